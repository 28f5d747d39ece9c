//! Listening on an endpoint's URL, and for `sss://` registering it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use sss_wire::internal::{
    Advertised, Advertiser, Holding, Identity, LocalService, MUNGE, Retry, all_interfaces,
    has_address, is_loopback_host, public_name,
};
use sss_wire::{Client, Lease, Location, LocationField, RefusalKind};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::admission::admit;
use super::pipe::{Pipe, out_of_turn, wire_for};
use super::stream::{self, Comeback, Mending};
use super::{HANDSHAKE_TIME, resolve, udp};
use crate::bus::Bus;
use crate::core::Core;
use crate::metrics::Applicant;
use crate::node::Role;
use crate::protocol::{Greeting, LinkId};
use crate::url::{Scheme, Url, component};
use crate::{Correctness, Error, ErrorKind, Properties, Result, Session, Topology};

/// What a location of an endpoint has as its protocol.
pub(super) const PROTOCOL: &str = "saga";
/// Connections that are still shaking hands. Others wait in the kernel's backlog.
pub(super) const MOST_NEWCOMERS: usize = 1024;

/// The socket to accept on, which is replaced when this machine's address changes.
type Sockets = watch::Receiver<Option<Arc<TcpListener>>>;

/// A bound socket, and the task that accepts on it.
pub(crate) struct Listener {
    pub(crate) url: Url,
    task: AbortOnDropHandle<()>,
}

/// What the accepting task needs. It outlives its owner while endpoints from `serve_once` have links to resume.
struct Gate {
    owner: Weak<Core>,
    url: Url,
    session: Session,
    correctness: Correctness,
    links: Mutex<HashMap<LinkId, Resumable>>,
}

/// The way back into a link whose connection has broken.
struct Resumable {
    comebacks: mpsc::Sender<Comeback>,
    /// Only the user who made the link may resume it.
    uid: Option<u32>,
}

impl Listener {
    pub(crate) async fn close(self) {
        self.task.abort();
        drop(self.task.await);
    }
}

/// Opens the endpoint for peers, unless it listens already.
pub(crate) async fn listen(core: &Arc<Core>) -> Result<()> {
    let (properties, id) = {
        let node = core.node();
        match node.role {
            _ if node.is_listening => return Ok(()),
            Some(Role::Client) if node.properties.has_one_server() => {
                return Err(Error::incorrect_state(format!(
                    "{} has one server, and this endpoint is its client",
                    node.properties.topology
                )));
            }
            Some(Role::Server) => {
                return Err(Error::incorrect_state(
                    "an endpoint from serve_once has one peer; serve on its parent",
                ));
            }
            _ => (node.properties, node.id),
        }
    };
    let (settings, scheme) = (&core.settings, core.settings.url.scheme());
    properties.check(scheme)?;
    if core
        .attachments
        .lock()
        .url
        .as_ref()
        .is_some_and(|other| (other.scheme() == Scheme::Udp) != (scheme == Scheme::Udp))
    {
        return Err(Error::new(
            ErrorKind::IncorrectUrl,
            "one endpoint cannot mix udp:// with other back ends",
        ));
    }
    let (listener, lease) = match &settings.url {
        Url::Socket { host, port, .. } => {
            let address = address_to_bind(core, host, *port).await?;
            (bind(core, properties, address, host).await?, None)
        }
        Url::Named { name, .. } => register(core, properties, name, id).await?,
    };
    let url = listener.url.clone();
    {
        let attachments = &mut *core.attachments.lock();
        (attachments.listener, attachments.lease, attachments.url) =
            (Some(Arc::new(listener)), lease, Some(url.clone()));
        attachments.runtime = Some(tokio::runtime::Handle::current());
    }
    core.update(|node| node.open(Role::Server, Some(&url.to_string())));
    let founded = Bus::found(core, properties, &url).await;
    core.update(|node| {
        if founded.is_ok() {
            node.is_listening = true
        } else {
            node.shut()
        }
    });
    founded.map(drop)
}

async fn address_to_bind(core: &Core, host: &str, port: u16) -> Result<SocketAddr> {
    let deadline = Instant::now() + core.settings.link_timeout;
    let addresses = loop {
        match resolve(&core.settings.session, host, port).await {
            Err(error) if Instant::now() < deadline => {
                sss_wire::warn_throttled!("cannot serve yet: {}", error.message());
            }
            resolved => break resolved?,
        }
        sleep(Duration::from_millis(250)).await;
    };
    let is_loopback = |address: &SocketAddr| address.ip().is_loopback();
    // Debian maps a machine's own name to loopback, which is not what it means to the peers.
    if !is_loopback_host(host) && addresses.iter().any(is_loopback) {
        return Ok((all_interfaces(), port).into());
    }
    let own = addresses.iter().find(|address| has_address(address.ip()));
    Ok(*own.unwrap_or(&addresses[0]))
}

async fn bind(
    core: &Arc<Core>,
    properties: Properties,
    address: SocketAddr,
    host: &str,
) -> Result<Listener> {
    let scheme = core.settings.url.scheme();
    // Peers need a name that leads here.
    let host = match host.parse::<IpAddr>() {
        Ok(given) if given.is_unspecified() => public_name()?,
        _ => host.into(),
    };
    let failed = |error: io::Error| {
        let kind = match error.kind() {
            io::ErrorKind::AddrInUse if properties.has_one_server() => ErrorKind::IncorrectState,
            io::ErrorKind::PermissionDenied => ErrorKind::PermissionDenied,
            _ => ErrorKind::NoSuccess,
        };
        Error::new(kind, format!("cannot serve on {address}: {error}"))
    };
    if scheme == Scheme::Udp {
        let socket = udp::bind(address).map_err(failed)?;
        let url = Url::Socket {
            scheme,
            host,
            port: socket.local_addr().map_err(failed)?.port(),
        };
        return Ok(Listener {
            task: AbortOnDropHandle::new(tokio::spawn(udp::serve(
                socket,
                Arc::downgrade(core),
                url.clone(),
            ))),
            url,
        });
    }
    let socket = sss_wire::internal::listen(address).map_err(failed)?;
    let port = socket.local_addr().map_err(failed)?.port();
    let (_, sockets) = watch::channel(Some(Arc::new(socket)));
    Ok(accept_on(
        sockets,
        core,
        properties,
        Url::Socket { scheme, host, port },
    ))
}

async fn register(
    core: &Arc<Core>,
    properties: Properties,
    name: &str,
    id: u64,
) -> Result<(Listener, Option<Lease>)> {
    let (session, patience) = (&core.settings.session, core.settings.link_timeout);
    let (client, wire) = (
        session.client()?.with_patience(patience),
        wire_for(Scheme::Sss, properties.correctness, session)?,
    );
    // The registration may travel on another wire, where the directory would record no user.
    let user = match wire.as_deref() {
        Some(MUNGE) => Some(own_uid(&client, patience).await?.to_string()),
        _ => None,
    };
    // With `Any`, the first peer may still ask for TLS, which checks a name.
    let may_use_tls = properties.correctness == Correctness::Any && session.credentials().is_ok();
    let wire = match may_use_tls {
        true => "ssl",
        false => wire.as_deref().unwrap_or_default(),
    };
    let advertiser = Advertiser::new(client.wires(), wire);

    let is_shared = properties.topology == Topology::PeerToPeer;
    let url = Url::Named {
        name: name.into(),
        id: is_shared.then(|| format!("{id:016x}")),
    };
    let (component, meta) = (component(name), url.to_string());
    let (current_socket, sockets) = watch::channel(None);
    let describe = move |choice: &Advertised| {
        let failed =
            |error| sss_wire::Error::Local(format!("cannot serve on {}: {error}", choice.listen));
        let socket = sss_wire::internal::listen((choice.listen, 0).into()).map_err(failed)?;
        let port = socket.local_addr().map_err(failed)?.port();
        drop(current_socket.send(Some(Arc::new(socket))));
        let mut location = Location::new(&component, &choice.host, port, PROTOCOL)?;
        if let Some(uid) = &user {
            location = location.with(LocationField::User, uid)?;
        }
        Ok(location
            .with(LocationField::Meta, &meta)?
            .with_ttl(patience)?)
    };
    let lease = client
        .hold_local(
            LocalService::new(advertiser, describe),
            Holding::of(!is_shared),
        )
        .await;
    let lease = lease.map_err(|error| match error.refusal_kind() {
        Some(RefusalKind::Conflict) => {
            Error::incorrect_state(format!("sss://{name} has its one server: {error}"))
        }
        _ => error.into(),
    })?;
    Ok((accept_on(sockets, core, properties, url), Some(lease)))
}

async fn own_uid(client: &Client, patience: Duration) -> Result<u32> {
    let (munge, mut retry) = (client.wires().munge()?, Retry::within(patience));
    loop {
        match munge.own_uid().await {
            Err(error) if error.is_transient() => retry.pause_or(error).await?,
            outcome => return Ok(outcome?),
        }
    }
}

async fn accept(sockets: &mut Sockets) -> io::Result<(TcpStream, SocketAddr)> {
    loop {
        let socket = sockets
            .borrow_and_update()
            .clone()
            .ok_or(io::ErrorKind::NotConnected)?;
        tokio::select! {
            accepted = socket.accept() => return accepted,
            Ok(()) = sockets.changed() => {}
        }
    }
}

fn accept_on(mut sockets: Sockets, core: &Arc<Core>, properties: Properties, url: Url) -> Listener {
    let (owner, session) = (Arc::downgrade(core), core.settings.session.clone());
    let gate = Arc::new(Gate {
        owner,
        url: url.clone(),
        session,
        correctness: properties.correctness,
        links: Mutex::default(),
    });
    let accept_all = async move {
        let mut newcomers = JoinSet::new();
        loop {
            while newcomers.try_join_next().is_some()
                || newcomers.len() >= MOST_NEWCOMERS && newcomers.join_next().await.is_some()
            {
            }
            match accept(&mut sockets).await {
                Ok((socket, peer)) => {
                    drop(newcomers.spawn(greet_or_warn(gate.clone(), socket, peer)))
                }
                Err(error) => {
                    sss_wire::warn_throttled!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(50)).await;
                }
            }
        }
    };
    Listener {
        url,
        task: AbortOnDropHandle::new(tokio::spawn(accept_all)),
    }
}

async fn greet_or_warn(gate: Arc<Gate>, socket: TcpStream, peer: SocketAddr) {
    if let Err(error) = greet(&gate, socket, peer).await {
        sss_wire::warn_throttled!(%peer, "a peer could not connect to {}: {error}", gate.url);
    }
}

async fn greet(gate: &Gate, socket: TcpStream, peer: SocketAddr) -> Result<()> {
    let offered = gate.owner.upgrade().map_or(gate.correctness, |owner| {
        owner.node().properties.correctness
    });
    let handshake = async {
        let mut pipe = Pipe::accept(socket, gate.url.scheme(), offered, &gate.session).await?;
        pipe.hear().await.map(|greeting| (pipe, greeting))
    };
    let (mut pipe, greeting) = timeout(HANDSHAKE_TIME, handshake)
        .await
        .map_err(|_| Error::no_success("its handshake took over 10 s"))??;
    let user = pipe.identity.as_ref().and_then(Identity::user);
    let uid = user.map(|user| user.uid());
    let decline = |reason| Greeting::Declined(Error::no_success(reason));
    let refusal = match (greeting, gate.owner.upgrade()) {
        (Greeting::Resume(id, received), _) => {
            let link = gate
                .links
                .lock()
                .get(&id)
                .filter(|link| link.uid == uid)
                .map(|link| link.comebacks.clone());
            match link.as_ref().map(mpsc::Sender::try_reserve) {
                Some(Ok(place)) => {
                    place.send((pipe, received));
                    return Ok(());
                }
                Some(Err(mpsc::error::TrySendError::Full(()))) => return Ok(()),
                _ => decline("it has closed, or has given this link up"),
            }
        }
        (Greeting::Hello(mut hello), Some(owner)) => {
            hello.properties.correctness = pipe.correctness;
            let id = hello.link;
            let applicant = Applicant::new(peer, pipe.identity.clone());
            match admit(&owner, hello, applicant, &gate.url).await {
                Ok((core, welcome)) => {
                    let (comebacks, waiting) = mpsc::channel(1);
                    let mut links = gate.links.lock();
                    links.retain(|_, link| !link.comebacks.is_closed());
                    links.insert(id, Resumable { comebacks, uid });
                    core.clone().link_tasks.spawn(async move {
                        match pipe.say(&Greeting::Welcome(welcome)).await {
                            Ok(()) => stream::run(core, id, pipe, Mending::Await(waiting)).await,
                            Err(error) => core.end_link(id, error.message()),
                        }
                    });
                    return Ok(());
                }
                Err(refusal) => refusal,
            }
        }
        (Greeting::Hello(_), None) => decline("it has closed"),
        _ => return Err(out_of_turn()),
    };
    pipe.say(&refusal).await
}
