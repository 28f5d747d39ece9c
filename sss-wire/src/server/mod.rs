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
mod listener;
mod peers;
mod request;

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub use listener::Listener;
#[doc(hidden)]
pub use listener::listen;
pub use peers::Traffic;
pub use request::{Handler, Reply, Request};

use self::peers::Peers;
use crate::warn_throttled;

/// How long a shutdown waits for requests in hand.
const GRACE: Duration = Duration::from_secs(8);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// A running server. Dropping it stops it without waiting.
#[derive(Debug)]
pub struct Server {
    tasks: TaskTracker,
    stop: DropGuard,
    traffic: Traffic,
}

struct Shared<H> {
    handler: H,
    peers: Arc<Peers>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Server {
    /// Serves on the current tokio runtime.
    pub fn start(listeners: impl IntoIterator<Item = Listener>, handler: impl Handler) -> Self {
        let (tasks, stop) = (TaskTracker::new(), CancellationToken::new());
        let peers = Arc::new(Peers::within_descriptor_limit());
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
        Self {
            tasks,
            stop: stop.drop_guard(),
            traffic: Traffic(shared.peers.clone()),
        }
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
