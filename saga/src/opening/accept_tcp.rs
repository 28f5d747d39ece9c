//! Accepting connections, each of which makes a new link or resumes one.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use sss_wire::wire::Identity;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::admission::{MAX_HANDSHAKES, admit};
use crate::core::{Core, Listener};
use crate::metrics::ConnectingPeer;
use crate::protocol::{Handshake, Hello, LinkId};
use crate::transport::connection::{Connection, HANDSHAKE_TIMEOUT, protocol_violation};
use crate::transport::tcp::{self, Reconnection, Resumption};
use crate::url::Url;
use crate::{Correctness, Error, Properties, Result, Session};

const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// The socket to accept on, which is replaced when this machine's address changes.
type Sockets = watch::Receiver<Option<Arc<TcpListener>>>;

/// The state of the accepting task. It outlives its owner while child endpoints from `serve_once`
/// have links to resume.
struct Acceptor {
    owner: Weak<Core>,
    url: Url,
    session: Session,
    correctness: Correctness,
    links: Mutex<HashMap<LinkId, Resumable>>,
}

/// Hands a new connection to the task of a link whose connection has broken.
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

/// Starts the task that accepts connections for `core`.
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
        let mut handshakes = JoinSet::new();
        loop {
            while handshakes.try_join_next().is_some() {}
            if handshakes.len() >= MAX_HANDSHAKES {
                handshakes.join_next().await;
            }
            match accept(&mut sockets).await {
                Ok((socket, peer)) => {
                    handshakes.spawn(handle_or_warn(acceptor.clone(), socket, peer));
                }
                Err(error) => {
                    sss_net::warn_throttled!("cannot accept a connection: {error}");
                    sleep(ACCEPT_RETRY_INTERVAL).await;
                }
            }
        }
    };
    Listener {
        url,
        task: AbortOnDropHandle::new(tokio::spawn(accept_all)),
    }
}

async fn handle_or_warn(acceptor: Arc<Acceptor>, socket: TcpStream, peer: SocketAddr) {
    if let Err(error) = acceptor.handle(socket, peer).await {
        sss_net::warn_throttled!(%peer, "a peer could not connect to {}: {error}", acceptor.url);
    }
}

impl Acceptor {
    /// Secures a new connection, and does what its first message asks.
    async fn handle(&self, socket: TcpStream, peer: SocketAddr) -> Result<()> {
        let offered = match self.owner.upgrade() {
            Some(owner) => owner.shared.node().properties.correctness,
            None => self.correctness,
        };
        let handshake = async {
            let mut connection =
                Connection::accept(socket, self.url.scheme(), offered, &self.session).await?;
            let request = connection.receive().await?;
            Result::<_>::Ok((connection, request))
        };
        let (connection, request) = timeout(HANDSHAKE_TIMEOUT, handshake)
            .await
            .map_err(|_| Error::no_success("its handshake took over 10 s"))??;
        match request {
            Handshake::Hello(hello) => self.create_link(connection, hello, peer).await,
            Handshake::Resume { link, received } => {
                self.resume_link(connection, link, received).await
            }
            _ => Err(protocol_violation()),
        }
    }

    async fn create_link(
        &self,
        mut connection: Connection,
        mut hello: Hello,
        peer: SocketAddr,
    ) -> Result<()> {
        let Some(owner) = self.owner.upgrade() else {
            return decline(connection, "it has closed").await;
        };
        hello.properties.correctness = connection.correctness;
        let id = hello.link;
        let connecting_peer = ConnectingPeer::new(peer, connection.identity.clone());
        let admitted = admit(&owner, hello, connecting_peer, &self.url).await;
        drop(owner);
        let (core, welcome) = match admitted {
            Ok(admitted) => admitted,
            Err(refusal) => return connection.send(&refusal).await,
        };

        let (reconnections, waiting) = mpsc::channel(1);
        let uid = uid_of(&connection);
        let mut links = self.links.lock();
        links.retain(|_, link| !link.reconnections.is_closed());
        links.insert(id, Resumable { reconnections, uid });
        let shared = core.shared.clone();
        core.spawn_link(async move {
            match connection.send(&Handshake::Welcome(welcome)).await {
                Ok(()) => tcp::run(shared, id, connection, Resumption::Await(waiting)).await,
                Err(error) => shared.end_link(id, error.message()),
            }
        });
        Ok(())
    }

    async fn resume_link(&self, connection: Connection, id: LinkId, received: u64) -> Result<()> {
        let reconnections = self
            .links
            .lock()
            .get(&id)
            .filter(|link| link.uid == uid_of(&connection))
            .map(|link| link.reconnections.clone());
        match reconnections.as_ref().map(mpsc::Sender::try_reserve) {
            Some(Ok(permit)) => {
                permit.send(Reconnection {
                    connection,
                    received,
                });
                Ok(())
            }
            // An earlier reconnection is still queued. The client will try again if it needs to.
            Some(Err(TrySendError::Full(()))) => Ok(()),
            _ => decline(connection, "it has closed, or has given this link up").await,
        }
    }
}

fn uid_of(connection: &Connection) -> Option<u32> {
    connection.identity.as_ref().and_then(Identity::uid)
}

async fn decline(mut connection: Connection, reason: &str) -> Result<()> {
    connection
        .send(&Handshake::Declined(Error::no_success(reason)))
        .await
}
