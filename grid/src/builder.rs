//! Describing a participant, and joining its communicator.
//!
//! [`Builder::join`] is the one place where the parts of a participant are put together.

use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use sss_wire::Client;
use sss_wire::advertise::Advertiser;

use crate::admission::Admission;
use crate::deadline::Deadline;
use crate::directory::listing::Listing;
use crate::directory::registration::Registration;
use crate::error::{Error, Result};
use crate::grid::{Grid, GridInner};
use crate::mail::{Mail, MailSender};
use crate::member::Member;
use crate::membership::Membership;
use crate::participant::Participant;
use crate::protocol::limits::Limits;
use crate::protocol::notice::{Notice, Peer, VERSION};
use crate::protocol::state::State;
use crate::sender::Sender;
use crate::station::Station;
use crate::udp::{Binding, Listener};

/// A newcomer's notice carries its parm, and must fit in one piece.
const MAX_PARM_BYTES: usize = 16 << 10;
const DEFAULT_TTL: Duration = Duration::from_secs(15);

/// Joining.
impl Grid {
    /// Starts to describe a participant of the communicator with this name.
    pub fn builder(communicator: impl Into<String>) -> Builder {
        Builder {
            communicator: communicator.into(),
            client: None,
            station: Station::default(),
            parm: String::new(),
            ttl: DEFAULT_TTL,
            bind: None,
            multicast: None,
            mail: None,
        }
    }
}

/// The settings of a participant that has yet to [join](Builder::join). Each has a default.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    communicator: String,
    client: Option<Client>,
    station: Station,
    parm: String,
    ttl: Duration,
    bind: Option<SocketAddr>,
    multicast: Option<Multicast>,
    mail: Option<Mail>,
}

#[derive(Clone, Copy, Debug)]
struct Multicast {
    group: SocketAddrV4,
    /// The IP time to live.
    hops: u8,
}

impl Builder {
    /// Uses this client's configuration and secret, rather than the default configuration.
    pub fn client(self, client: &Client) -> Self {
        Self {
            client: Some(client.clone()),
            ..self
        }
    }

    /// Shares listeners and memory with this station's participants, rather than the process's.
    pub fn station(self, station: &Station) -> Self {
        Self {
            station: station.clone(),
            ..self
        }
    }

    /// Sets the participant's *parm*: text of up to 16 KiB for the others to read, such as its
    /// role.
    pub fn parm(self, parm: impl Into<String>) -> Self {
        Self {
            parm: parm.into(),
            ..self
        }
    }

    /// Sets the participant's lease, in whole seconds: how long it stays a destination after a
    /// crash. The default is 15.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Listens for UDP here. The default is a free port at `$SSS_HOST`, or else at the address of
    /// this machine that the rest of the cluster can reach.
    pub fn bind(self, address: SocketAddr) -> Self {
        Self {
            bind: Some(address),
            ..self
        }
    }

    /// Sends each [`Grid::scatter`] just once, to this multicast group, for the participants that
    /// joined with the same group.
    ///
    /// `hops` is the IP time to live: 0 reaches this host, 1 its subnet, and each further hop
    /// crosses a router.
    pub fn multicast(self, group: SocketAddrV4, hops: u8) -> Self {
        Self {
            multicast: Some(Multicast { group, hops }),
            ..self
        }
    }

    /// Sends by mail, unless [`Grid::via`] says otherwise, and reads a mailbox.
    pub fn mail(self, mail: Mail) -> Self {
        Self {
            mail: Some(mail),
            ..self
        }
    }

    /// Joins the communicator with the next free rank, and tells the other participants.
    ///
    /// Newcomers join one at a time, and this waits up to two minutes for those ahead of it.
    pub async fn join(mut self) -> Result<Grid> {
        self.check()?;
        let client = match self.client.take() {
            Some(client) => client,
            None => Client::from_default_config()?,
        };

        // Open the transports first, since that can be slow and the join lock holds up others.
        let shared = &self.station.0;
        let bind_ip = self.bind.map(|bind| bind.ip());
        let advertiser = Advertiser::new(client.wires(), "udp").bound_to(bind_ip);
        let interface = client.choose_address(&advertiser).await?;
        let listener = self.listen(interface).await?;
        let multicast_listener = self.listen_for_multicast(interface).await?;
        let mut mail_sender = None;
        let mut mailbox = None;
        if let Some(mail) = &self.mail {
            mail_sender = Some(Box::pin(MailSender::open(mail)).await?);
            mailbox = Some(Box::pin(shared.mailbox(mail)).await?);
        }

        // Take the join lock, the key and a rank.
        let component = format!("grid/{}", self.communicator);
        let Admission { lock, group, user } =
            Admission::acquire(&client, &component, &shared.router.groups).await?;
        let key_server = shared.key_server(&client, &group, interface)?;
        let participant = Participant {
            rank: lock.take_rank(&client, &component).await?,
            parm: self.parm,
            address: listener.address(),
            multicast: self.multicast.map(|multicast| multicast.group),
            mail: self.mail.map(|mail| mail.address),
        };
        let own = Registration {
            group: group.id,
            peer: Peer {
                participant: participant.clone(),
                version: VERSION,
                lease: Some(self.ttl),
            },
            key_port: key_server.as_ref().map(|server| server.port),
            user,
        };
        let location = own.to_location(&component)?;
        let listing = Listing {
            component,
            group: group.id,
            user,
        };

        // Start the member, with a link to each participant that is already registered.
        let others = lock
            .others
            .iter()
            .filter(|other| listing.includes(other))
            .map(|other| other.peer.clone())
            .collect();
        let state = State::new(&own.peer, others, Limits::default(), rand::random());
        let member = Arc::new(Member::new(
            participant,
            state,
            group.keys.clone(),
            listener,
        ));
        let membership = Membership {
            member: member.clone(),
            group: group.clone(),
            listing: listing.clone(),
            mailbox,
            _multicast_listener: multicast_listener,
            _key_server: key_server,
        };

        // Register. From here on, a failure or a cancellation drops `inner`, which deregisters.
        let mut inner = GridInner {
            sender: Sender {
                member,
                group,
                mail: mail_sender,
            },
            client,
            listing,
            lease: self.ttl,
            membership_task: Default::default(),
            gather_lock: Default::default(),
        };
        let task = membership.start(&inner.client, location).await?;
        *inner.membership_task.get_mut() = Some(task);
        lock.check_held()?;
        lock.release().await;

        let grid = Grid::new(inner);
        grid.announce(&Notice::Joined(own.peer), Deadline::after(None))
            .await;
        Ok(grid)
    }

    async fn listen(&self, interface: IpAddr) -> Result<Arc<Listener>> {
        let binding = Binding::Unicast {
            address: SocketAddr::new(interface, self.bind.map_or(0, |bind| bind.port())),
            hops: self.multicast.map_or(1, |multicast| multicast.hops),
        };
        self.station.0.listener(binding).await
    }

    async fn listen_for_multicast(&self, interface: IpAddr) -> Result<Option<Arc<Listener>>> {
        let Some(Multicast { group, .. }) = self.multicast else {
            return Ok(None);
        };
        let IpAddr::V4(interface) = interface else {
            return Err(Error::Setup(format!(
                "multicast needs an IPv4 address to bind, not {interface}"
            )));
        };
        let binding = Binding::Multicast { group, interface };
        self.station.0.listener(binding).await.map(Some)
    }

    fn check(&self) -> Result<()> {
        let is_bad_multicast =
            |Multicast { group, .. }| !group.ip().is_multicast() || group.port() == 0;
        // The registration separates its words with spaces.
        let is_bad_mail = |mail: &Mail| mail.address.contains(' ');
        let problem = if self.communicator.is_empty() || self.communicator.contains('#') {
            "the name of a communicator must not be empty or hold a #"
        } else if self.parm.len() > MAX_PARM_BYTES {
            "a parm may have 16 KiB; send more as a message"
        } else if !(1..=86_400).contains(&self.ttl.as_secs()) {
            "the ttl must be between a second and a day"
        } else if self.multicast.is_some_and(is_bad_multicast) {
            "a multicast group needs an address from 224.0.0.0 to 239.255.255.255, and a port"
        } else if self.mail.as_ref().is_some_and(is_bad_mail) {
            "a mail address must not hold a space"
        } else {
            return Ok(());
        };
        Err(Error::Setup(problem.into()))
    }
}
