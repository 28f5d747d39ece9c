//! Answering requests on any number of listeners, within the limits on memory, time and connections.
//!
//! ```
//! use sss_wire::server::{Listener, Server};
//! use sss_wire::wire::Wires;
//! use sss_wire::{Config, Request};
//!
//! # #[tokio::main] async fn main() -> Result<(), sss_wire::Error> {
//! let wires = Wires::new(Config::parse(b"<locations/>", "sss.conf")?);
//! let listener = Listener::bind(&wires, "http", ([127, 0, 0, 1], 0).into(), &["left", "right"])?;
//! let server = Server::start([listener], |request: Request| async move { format!("this is {}", request.component()) });
//! server.shutdown().await;
//! # Ok(()) }
//! ```

mod conversation;
mod credentials;
mod listener;
mod peers;
mod request;
mod shares;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub use listener::Listener;
pub use peers::Traffic;
pub use request::{Handler, Reply, Request};

use self::peers::Peers;
use self::shares::Shares;
use crate::Error;
use sss_net::warn_throttled;

/// How long a shutdown waits for requests in hand.
const GRACE: Duration = Duration::from_secs(8);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const QUEUED_LISTENERS: usize = 64;

/// A running server. Dropping it stops it without waiting.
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

struct Shared<H> {
    handler: H,
    peers: Arc<Peers>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Server {
    /// Serves on the current tokio runtime.
    pub fn start(listeners: impl IntoIterator<Item = Listener>, handler: impl Handler) -> Self {
        let peers = Peers::new(peers::default_max_connections(), None);
        Self::start_with(listeners, handler, peers)
    }

    /// The same for a daemon, which shares out its open files itself, and holds users to their quotas.
    #[doc(hidden)]
    pub fn start_limited(
        listeners: impl IntoIterator<Item = Listener>,
        handler: impl Handler,
        max_connections: usize,
    ) -> Self {
        let peers = Peers::new(max_connections, Some(Shares::default()));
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
            tasks.spawn(
                stop.clone()
                    .run_until_cancelled_owned(accept_all(listener, shared.clone())),
            );
        }
        let (late_listeners, arrivals) = mpsc::channel(QUEUED_LISTENERS);
        let traffic = Traffic(shared.peers.clone());
        let review = credentials::review_regularly(shared.peers.clone());
        tasks.spawn(stop.clone().run_until_cancelled_owned(review));
        tasks.spawn(
            stop.clone()
                .run_until_cancelled_owned(serve_late(arrivals, shared)),
        );
        Self {
            tasks,
            stop: stop.drop_guard(),
            traffic,
            late_listeners: LateListeners(late_listeners),
        }
    }

    /// A way to serve on an address that this machine gets later.
    #[doc(hidden)]
    pub fn late_listeners(&self) -> LateListeners {
        self.late_listeners.clone()
    }

    /// Closes the connections that its wires would no longer accept. It does so regularly anyway.
    #[doc(hidden)]
    pub async fn review_credentials(&self) {
        credentials::review(&self.traffic.0).await;
    }

    /// A view of its connections.
    pub fn traffic(&self) -> Traffic {
        self.traffic.clone()
    }

    /// Stops accepting, interrupts waiting requests, and finishes those in hand.
    pub async fn shutdown(self) {
        drop(self.stop);
        self.tasks.close();
        if tokio::time::timeout(GRACE, self.tasks.wait())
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
    /// Accepts on `listener` until the result is dropped. Its connections outlast that.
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

async fn serve_late<H: Handler>(
    mut arrivals: mpsc::Receiver<(Listener, CancellationToken)>,
    shared: Arc<Shared<H>>,
) {
    while let Some((listener, close)) = arrivals.recv().await {
        let accept = close.run_until_cancelled_owned(accept_all(listener, shared.clone()));
        shared
            .tasks
            .spawn(shared.stop.clone().run_until_cancelled_owned(accept));
    }
}

async fn accept_all<H: Handler>(listener: Listener, shared: Arc<Shared<H>>) {
    loop {
        shared.peers.room().await;
        match listener.socket.accept().await {
            Ok((socket, address)) => {
                let seat =
                    shared
                        .peers
                        .seat(address, listener.service.clone(), shared.stop.child_token());
                shared
                    .tasks
                    .spawn(conversation::serve(socket, seat, shared.clone()));
            }
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            // Most likely the descriptors are used up. Trying again at once would spin.
            Err(error) => {
                warn_throttled!(
                    "cannot accept a connection on {}: {error}",
                    listener.address()
                );
                shared.peers.evict_idlest();
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
