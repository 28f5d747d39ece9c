//! A server that answers requests on any number of listeners.
//!
//! A [`Component`](crate::Component) runs one for you. Use this module directly to serve without
//! registering, or on several wires. Bind a [`Listener`] for each address, and start a [`Server`]
//! with a [`Handler`]:
//!
//! ```
//! use sss_wire::server::{Listener, Server};
//! use sss_wire::wire::Wires;
//! use sss_wire::{Config, Request};
//!
//! # #[tokio::main] async fn main() -> Result<(), sss_wire::Error> {
//! let wires = Wires::new(Config::parse(b"<locations/>", "sss.conf")?);
//! let listener = Listener::bind(&wires, "http", ([127, 0, 0, 1], 0).into(), &["left", "right"])?;
//! let server = Server::start([listener], |request: Request| async move {
//!     format!("this is {}", request.component())
//! });
//! server.shutdown().await;
//! # Ok(()) }
//! ```
//!
//! The server protects itself without any setting:
//!
//! - A handshake has 10 s. A request has 60 s to arrive once it has begun, and at most 16 MiB.
//! - All connections share one memory budget. A request that does not fit is refused as
//!   `unavailable`.
//! - When connections near the process's limit on open files, the idlest are closed.
//! - A connection is closed when its secret or certificate is no longer accepted.

// A request's way: `accept_loop` below adds the connection to `peers`, and spawns a
// `connection_task`, which passes each `request` to the handler.
mod connection_task;
mod credential_review;
mod listener;
mod peers;
mod request;
mod user_shares;

use std::sync::Arc;
use std::time::Duration;

use sss_net::warn_throttled;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub use listener::Listener;
pub use peers::Traffic;
pub use request::{Handler, Reply, Request};

use self::peers::Peers;
use self::user_shares::UserShares;
use crate::Error;

/// How long a shutdown waits for the requests that are being handled.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(8);
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(50);
const MAX_QUEUED_LISTENERS: usize = 64;

/// A running server. Dropping it starts a shutdown, but does not wait for it.
#[derive(Debug)]
pub struct Server {
    tasks: TaskTracker,
    stop: DropGuard,
    traffic: Traffic,
    late_listeners: LateListeners,
}

/// Adds listeners to a server that is running.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct LateListeners(mpsc::Sender<(Listener, CancellationToken)>);

/// What the tasks of one server share.
struct Shared<H> {
    handler: H,
    peers: Arc<Peers>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Server {
    /// Starts to serve on the current tokio runtime, and returns at once.
    pub fn start(listeners: impl IntoIterator<Item = Listener>, handler: impl Handler) -> Self {
        let peers = Peers::new(peers::default_max_connections(), None);
        Self::start_with(listeners, handler, peers)
    }

    /// Like [`Server::start`], for a daemon. It takes an explicit limit on connections, and
    /// enforces users' quotas.
    #[doc(hidden)]
    pub fn start_limited(
        listeners: impl IntoIterator<Item = Listener>,
        handler: impl Handler,
        max_connections: usize,
    ) -> Self {
        let peers = Peers::new(max_connections, Some(UserShares::default()));
        Self::start_with(listeners, handler, peers)
    }

    fn start_with(
        listeners: impl IntoIterator<Item = Listener>,
        handler: impl Handler,
        peers: Peers,
    ) -> Self {
        let tasks = TaskTracker::new();
        let stop = CancellationToken::new();
        let peers = Arc::new(peers);
        let shared = Arc::new(Shared {
            handler,
            peers,
            tasks: tasks.clone(),
            stop: stop.clone(),
        });
        for listener in listeners {
            shared.spawn_until_stopped(accept_loop(listener, shared.clone()));
        }
        let (late_listeners, arrivals) = mpsc::channel(MAX_QUEUED_LISTENERS);
        let traffic = Traffic(shared.peers.clone());
        shared.spawn_until_stopped(credential_review::review_regularly(shared.peers.clone()));
        shared.spawn_until_stopped(serve_late_listeners(arrivals, shared.clone()));
        Self {
            tasks,
            stop: stop.drop_guard(),
            traffic,
            late_listeners: LateListeners(late_listeners),
        }
    }

    /// Returns a handle for adding listeners later, as when this machine gets a new address.
    #[doc(hidden)]
    pub fn late_listeners(&self) -> LateListeners {
        self.late_listeners.clone()
    }

    /// Closes the connections whose credentials are no longer accepted, without waiting for the
    /// regular review.
    #[doc(hidden)]
    pub async fn review_credentials(&self) {
        credential_review::review(&self.traffic.0).await;
    }

    /// Returns a handle for reading the server's connection counts.
    pub fn traffic(&self) -> Traffic {
        self.traffic.clone()
    }

    /// Stops accepting connections, and waits up to eight seconds for the requests that are being
    /// handled.
    ///
    /// Handlers learn of the shutdown through [`Request::interrupted`].
    pub async fn shutdown(self) {
        drop(self.stop);
        self.tasks.close();
        if tokio::time::timeout(SHUTDOWN_TIMEOUT, self.tasks.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                connections = self.tasks.len(),
                "stopped before every request was answered"
            );
        }
    }
}

impl LateListeners {
    /// Accepts on `listener` until the returned guard is dropped. Connections that are open by then
    /// stay open.
    pub fn add(&self, listener: Listener) -> Result<DropGuard, Error> {
        let close = CancellationToken::new();
        match self.0.try_send((listener, close.clone())) {
            Ok(()) => Ok(close.drop_guard()),
            Err(_) => Err(Error::Local(
                "the server takes no more listeners just now".into(),
            )),
        }
    }
}

impl<H> Shared<H> {
    fn spawn_until_stopped(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.tasks
            .spawn(self.stop.clone().run_until_cancelled_owned(task));
    }
}

async fn serve_late_listeners<H: Handler>(
    mut arrivals: mpsc::Receiver<(Listener, CancellationToken)>,
    shared: Arc<Shared<H>>,
) {
    while let Some((listener, close)) = arrivals.recv().await {
        let accept = close.run_until_cancelled_owned(accept_loop(listener, shared.clone()));
        shared.spawn_until_stopped(accept);
    }
}

async fn accept_loop<H: Handler>(listener: Listener, shared: Arc<Shared<H>>) {
    loop {
        shared.peers.wait_for_room().await;
        match listener.socket.accept().await {
            Ok((socket, address)) => {
                let guard =
                    shared
                        .peers
                        .add(address, listener.service.clone(), shared.stop.child_token());
                shared
                    .tasks
                    .spawn(connection_task::serve(socket, guard, shared.clone()));
            }
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            // Most likely the descriptors are used up. Trying again at once would spin.
            Err(error) => {
                warn_throttled!(
                    "cannot accept a connection on {}: {error}",
                    listener.address()
                );
                shared.peers.evict_idlest();
                tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await;
            }
        }
    }
}
