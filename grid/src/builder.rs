//! Describing a participant, and joining.

use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use sss_wire::internal::Advertiser;
use sss_wire::{Client, LocationField};

use crate::core::{Bells, Core};
use crate::entry::Entry;
use crate::handover::KeyServer;
use crate::mail::PostOffice;
use crate::packet::Notice;
use crate::state::State;
use crate::udp::{Binding, Listener};
use crate::{Error, Grid, Mail, Participant, Result, Station, Transport, keeper};

/// So that a newcomer's notice fits one piece.
const PARM_BYTES: usize = 16 << 10;

/// Describes a participant. Every setting has a default.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    communicator: String,
    client: Option<Client>,
    station: Station,
    parm: String,
    ttl: Duration,
    bind: Option<SocketAddr>,
    multicast: Option<(SocketAddrV4, u8)>,
    mail: Option<Mail>,
}

impl Builder {
    pub(crate) fn new(communicator: String) -> Self {
        let (station, ttl) = (Station::default(), Duration::from_secs(15));
        Self {
            communicator,
            client: None,
            station,
            parm: String::new(),
            ttl,
            bind: None,
            multicast: None,
            mail: None,
        }
    }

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

    /// Text of up to 16 KiB for the others to read.
    pub fn parm(self, parm: impl Into<String>) -> Self {
        Self {
            parm: parm.into(),
            ..self
        }
    }

    /// Sets how long it stays a destination after a crash, in whole seconds. The default is 15.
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

    /// Sends each [`Grid::scatter`] once to this group, for those who have it too.
    ///
    /// `hops` is the IP time to live: 0 reaches this host, 1 its subnet, and each further one crosses a router.
    pub fn multicast(self, group: SocketAddrV4, hops: u8) -> Self {
        Self {
            multicast: Some((group, hops)),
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

    /// Takes the next rank, and tells the others.
    pub async fn join(self) -> Result<Grid> {
        self.check()?;
        let client = self.client.map_or_else(Client::from_default_config, Ok)?;
        let component = format!("grid/{}", self.communicator);
        let station = self.station;
        let advertiser =
            Advertiser::new(client.wires(), "udp").bound_to(self.bind.map(|bind| bind.ip()));
        let interface = client.choose_address(&advertiser).await?;
        let bind = (interface, self.bind.map_or(0, |bind| bind.port())).into();
        let listener = Listener::share(
            &station,
            Binding::Own(bind, self.multicast.map_or(1, |(_, hops)| hops.into())),
        )
        .await?;
        let multicast = match (self.multicast, interface) {
            (None, _) => None,
            (Some((group, _)), IpAddr::V4(interface)) => {
                Some(Listener::share(&station, Binding::Group(group, interface)).await?)
            }
            _ => {
                return Err(Error::Setup(format!(
                    "multicast needs an IPv4 address to bind, not {interface}"
                )));
            }
        };
        let post_office = match &self.mail {
            Some(mail) => Some(Box::pin(PostOffice::open(mail, &station)).await?),
            None => None,
        };

        let Entry { door, group, user } = Entry::gain(&client, &component, &station).await?;
        let share_key_server = |key| {
            let start = || KeyServer::start(&client, interface, group.id, key);
            let place = (Station::runtime(), group.id, interface);
            station.0.key_servers.share(place, start)
        };
        let key_server = group.own_key.map(share_key_server).transpose()?;
        let rank = door.take_rank(&client, &component).await?;
        let (address, mail) = (listener.address, self.mail.map(|mail| mail.address));
        let own = Participant {
            rank,
            parm: self.parm,
            address,
            multicast: self.multicast.map(|(group, _)| group),
            mail,
        };
        let key_port = key_server.as_ref().map(|server| server.port);
        let mut location = own.to_location(&component, door.group, key_port, self.ttl)?;
        if let Some(uid) = user {
            location = location.with(LocationField::User, &uid.to_string())?;
        }
        let others = door.others.iter();
        let others = others.filter(|(_, theirs)| user.is_none() || *theirs == user);
        let state = State::new(rank, others.map(|(other, _)| other.clone()).collect()).into();
        let bells = Bells::default();
        let core = Arc::new(Core {
            own,
            component,
            client,
            group,
            listener,
            _multicast: multicast,
            user,
            _key_server: key_server,
            post_office,
            state,
            bells,
        });
        // Messages may come as soon as it is registered.
        core.group
            .members
            .write()
            .insert(rank, Arc::downgrade(&core));
        let lease = core.client.hold(location).await?;
        door.check()?;
        door.close().await;

        let transport = if core.post_office.is_some() {
            Transport::Mail
        } else {
            Transport::Multicast
        };
        let grid = Grid::new(
            core.clone(),
            tokio::spawn(keeper::keep(core.clone(), lease, self.ttl / 3)),
            self.ttl,
            transport,
        );
        core.announce(&Notice::Joined(core.own.clone()), transport)
            .await;
        Ok(grid)
    }

    fn check(&self) -> Result<()> {
        let problem = if self.communicator.is_empty() || self.communicator.contains('#') {
            "the name of a communicator must not be empty or hold a #"
        } else if self.parm.len() > PARM_BYTES {
            "a parm may have 16 KiB; send more as a message"
        } else if !(1..=86_400).contains(&self.ttl.as_secs()) {
            "the ttl must be between a second and a day"
        } else if self
            .multicast
            .is_some_and(|(group, _)| !group.ip().is_multicast() || group.port() == 0)
        {
            "a multicast group needs an address from 224.0.0.0 to 239.255.255.255, and a port"
        } else if self
            .mail
            .as_ref()
            .is_some_and(|mail| mail.address.contains(' '))
        {
            "a mail address must not hold a space"
        } else {
            return Ok(());
        };
        Err(Error::Setup(problem.into()))
    }
}
