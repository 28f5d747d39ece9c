//! Accepting connections, each of which makes a new link or resumes one.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use sss_wire::wire::Identity;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::admission::{MAX_NEWCOMERS, admit};
use crate::core::{Core, Listener};
use crate::metrics::Applicant;
use crate::protocol::{Greeting, LinkId};
use crate::transport::pipe::{HANDSHAKE_TIME, Pipe, out_of_turn};
use crate::transport::stream::{self, Reconnection, Resumption};
use crate::url::Url;
use crate::{Correctness, Error, Properties, Result, Session};

/// The socket to accept on, which is replaced when this machine's address changes.
type Sockets = watch::Receiver<Option<Arc<TcpListener>>>;

/// What the accepting task needs. It outlives its owner while endpoints from `serve_once` have links to resume.
struct Acceptor {
    owner: Weak<Core>,
    url: Url,
    session: Session,
    correctness: Correctness,
    links: Mutex<HashMap<LinkId, Resumable>>,
}

/// The way back into a link whose connection has broken.
struct Resumable {
    reconnections: mpsc::Sender<Reconnection>,
    /// Only the user who made the link may resume it.
    uid: Option<u32>,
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

pub(super) fn accept_on(
    mut sockets: Sockets,
    core: &Arc<Core>,
    properties: Properties,
    url: Url,
) -> Listener {
    let acceptor = Arc::new(Acceptor {
        owner: Arc::downgrade(core),
        url: url.clone(),
        session: core.shared.settings.session.clone(),
        correctness: properties.correctness,
        links: Mutex::default(),
    });
    let accept_all = async move {
        let mut newcomers = JoinSet::new();
        loop {
            while newcomers.try_join_next().is_some()
                || newcomers.len() >= MAX_NEWCOMERS && newcomers.join_next().await.is_some()
            {
            }
            match accept(&mut sockets).await {
                Ok((socket, peer)) => {
                    drop(newcomers.spawn(greet_or_warn(acceptor.clone(), socket, peer)))
                }
                Err(error) => {
                    sss_net::warn_throttled!("cannot accept a connection: {error}");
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

async fn greet_or_warn(acceptor: Arc<Acceptor>, socket: TcpStream, peer: SocketAddr) {
    if let Err(error) = greet(&acceptor, socket, peer).await {
        sss_net::warn_throttled!(%peer, "a peer could not connect to {}: {error}", acceptor.url);
    }
}

async fn greet(acceptor: &Acceptor, socket: TcpStream, peer: SocketAddr) -> Result<()> {
    let offered = acceptor
        .owner
        .upgrade()
        .map_or(acceptor.correctness, |owner| {
            owner.shared.node().properties.correctness
        });
    let handshake = async {
        let mut pipe =
            Pipe::accept(socket, acceptor.url.scheme(), offered, &acceptor.session).await?;
        pipe.hear().await.map(|greeting| (pipe, greeting))
    };
    let (mut pipe, greeting) = timeout(HANDSHAKE_TIME, handshake)
        .await
        .map_err(|_| Error::no_success("its handshake took over 10 s"))??;
    let uid = pipe.identity.as_ref().and_then(Identity::uid);
    let decline = |reason| Greeting::Declined(Error::no_success(reason));
    let refusal = match (greeting, acceptor.owner.upgrade()) {
        (Greeting::Resume(id, received), _) => {
            let link = acceptor
                .links
                .lock()
                .get(&id)
                .filter(|link| link.uid == uid)
                .map(|link| link.reconnections.clone());
            match link.as_ref().map(mpsc::Sender::try_reserve) {
                Some(Ok(room)) => {
                    room.send((pipe, received));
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
            match admit(&owner, hello, applicant, &acceptor.url).await {
                Ok((core, welcome)) => {
                    let (reconnections, waiting) = mpsc::channel(1);
                    let mut links = acceptor.links.lock();
                    links.retain(|_, link| !link.reconnections.is_closed());
                    links.insert(id, Resumable { reconnections, uid });
                    let shared = core.shared.clone();
                    core.spawn_link(async move {
                        match pipe.say(&Greeting::Welcome(welcome)).await {
                            Ok(()) => {
                                stream::run(shared, id, pipe, Resumption::Await(waiting)).await
                            }
                            Err(error) => shared.end_link(id, error.message()),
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
