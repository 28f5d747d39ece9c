//! A whole endpoint: its node, and the tasks, socket and lease that it has while it is open.
//!
//! `endpoint` and `opening` call this module, which keeps two rules:
//!
//! - Whenever the node closes, by a call or because its last peer has left, its [`Resources`] are
//!   taken away and cleaned up in the background. `close` and the next `serve` wait for the
//!   cleanup, so the port and the name are free again.
//! - The node's lock is always taken before the lock of the resources.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use sss_wire::Lease;
use tokio::runtime::Handle;
use tokio::sync::{Notify, OnceCell, oneshot};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::bus::Bus;
use crate::node::{MAX_PEERS_IN_TEXT, Node};
use crate::protocol::Purpose;
use crate::shared::{Settings, Shared};
use crate::timeout::GRACE_PERIOD;
use crate::url::{Scheme, Url};
use crate::{Error, ErrorKind, Properties, Result, State, Timeout};

/// How long a peer has to hang up after it is told goodbye.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);
/// The limit on the cleanup, which must release a name and a subscription at the daemons.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Core {
    pub(crate) shared: Arc<Shared>,
    pub(crate) resources: Mutex<Resources>,
    /// Held while the endpoint opens or closes, so that those do not overlap.
    pub(crate) lifecycle: tokio::sync::Mutex<()>,
    /// Cancels a call that is still opening the endpoint.
    pub(crate) closing: Notify,
    cleanup_tasks: TaskTracker,
}

/// What an open endpoint owns beside its node. Dropping this stops every task but those of the
/// links.
#[derive(Default)]
pub(crate) struct Resources {
    /// A child endpoint from `serve_once` shares its parent's listener, since a broken link is
    /// resumed there.
    pub(crate) listener: Option<Arc<Listener>>,
    /// The registration of an `sss://` name.
    pub(crate) lease: Option<Lease>,
    pub(crate) bus: Arc<OnceCell<Bus>>,
    /// The calls to `serve_once` that wait for a child endpoint, newest first.
    pub(crate) child_waiters: Vec<oneshot::Sender<Owner>>,
    /// Whether `serve_once` has been called since the endpoint opened.
    pub(crate) has_used_serve_once: bool,
    /// The back end on which the endpoint last served or connected.
    pub(crate) scheme: Option<Scheme>,
    runtime: Option<Handle>,
    ticker: Option<AbortOnDropHandle<()>>,
    link_tasks: TaskTracker,
}

/// A bound socket, and the task that accepts on it.
pub(crate) struct Listener {
    pub(crate) url: Url,
    pub(crate) task: AbortOnDropHandle<()>,
}

/// Closes the endpoint when the application drops its last handle.
pub(crate) struct Owner(pub(crate) Arc<Core>);

impl Core {
    pub(crate) fn new(settings: Settings, properties: Properties) -> Arc<Self> {
        Arc::new_cyclic(|core: &Weak<Self>| {
            let core = core.clone();
            let on_close = move || {
                if let Some(core) = core.upgrade() {
                    core.detach();
                }
            };
            let cleanup_tasks = TaskTracker::new();
            // Waiting for a closed tracker returns whenever it has no task.
            cleanup_tasks.close();
            Self {
                shared: Arc::new(Shared::new(settings, properties, on_close)),
                resources: Mutex::default(),
                lifecycle: tokio::sync::Mutex::default(),
                closing: Notify::new(),
                cleanup_tasks,
            }
        })
    }

    pub(crate) fn bus(&self) -> Arc<OnceCell<Bus>> {
        self.resources.lock().bus.clone()
    }

    /// Refuses a back end that cannot be used beside the current one.
    pub(crate) fn check_back_end(&self, scheme: Scheme) -> Result<()> {
        match self.resources.lock().scheme {
            Some(current) if (current == Scheme::Udp) != (scheme == Scheme::Udp) => {
                Err(Error::new(
                    ErrorKind::IncorrectUrl,
                    "one endpoint cannot mix udp:// with other back ends",
                ))
            }
            _ => Ok(()),
        }
    }

    /// Binds the endpoint to the current runtime, and starts ticking. Call this under the node's
    /// lock, as the node opens.
    pub(crate) fn attach(&self, scheme: Scheme) {
        let resources = &mut *self.resources.lock();
        resources.scheme = Some(scheme);
        resources.runtime = Some(Handle::current());
        let start = || AbortOnDropHandle::new(tokio::spawn(self.shared.clone().run_ticks()));
        resources.ticker.get_or_insert_with(start);
    }

    pub(crate) fn spawn_link(&self, task: impl Future<Output = ()> + Send + 'static) {
        let tasks = self.resources.lock().link_tasks.clone();
        tasks.spawn(task);
    }

    /// Waits until the resources from the last time that the endpoint was open have been freed.
    pub(crate) async fn wait_for_cleanup(&self) {
        self.cleanup_tasks.wait().await;
    }

    /// Waits until every sent message has arrived everywhere, and reports the peers where one did
    /// not.
    pub(crate) async fn flush(&self) -> Result<()> {
        let flushed = match self.bus().get() {
            Some(bus) => bus.flush().await,
            None => Ok(()),
        };
        self.shared.probe().await?;
        self.shared.node().take_failures().and(flushed)
    }

    /// Closes the link to one peer, or with `None` the whole endpoint. An error reports lost
    /// messages, and closing has still happened.
    pub(crate) async fn close(&self, peer: Option<&str>, timeout: Timeout) -> Result<()> {
        let shared = &self.shared;
        let deadline = timeout.deadline();
        if peer.is_none() {
            self.closing.notify_waiters();
        }
        let _lifecycle = timeout.limit(self.lifecycle.lock()).await;
        if peer.is_none() {
            shared.update(|node| node.quota = 0);
            self.resources.lock().child_waiters.clear();
        }
        let flushed = Timeout::until(deadline).limit(self.flush()).await;
        let flushed = flushed.unwrap_or_else(|| Err(flush_timeout_error(&shared.node())));

        let grace = Timeout::until(deadline).at_least(GRACE_PERIOD).deadline();
        shared.update(|node| node.say_goodbye(peer));
        let hung_up = shared.wait(|node| (!node.has_leaving_links()).then_some(()));
        Timeout::until(grace)
            .at_most(GOODBYE_TIMEOUT)
            .limit(hung_up)
            .await;
        let unacknowledged = shared.update(|node| {
            node.end_leaving_links();
            if peer.is_none() {
                node.close();
                node.discard_inbox();
            }
            node.take_failures()
        });
        Timeout::until(grace)
            .at_least(GRACE_PERIOD / 4)
            .limit(self.wait_for_cleanup())
            .await;
        flushed.and(unacknowledged)
    }

    fn detach(&self) {
        let resources = std::mem::take(&mut *self.resources.lock());
        if let Some(runtime) = resources.runtime.clone() {
            let clean_up =
                async { tokio::time::timeout(CLEANUP_TIMEOUT, resources.clean_up()).await };
            self.cleanup_tasks.spawn_on(clean_up, &runtime);
        }
    }
}

impl Resources {
    async fn clean_up(mut self) {
        self.child_waiters.clear();
        self.ticker = None;
        let free_port = async {
            // The links on udp:// use the listener's socket.
            self.link_tasks.close();
            self.link_tasks.wait().await;
            if let Some(listener) = self.listener.and_then(Arc::into_inner) {
                listener.task.abort();
                // The socket is closed only once the aborted task has been dropped.
                drop(listener.task.await);
            }
        };
        let free_name = async {
            if let Some(lease) = self.lease
                && let Err(error) = lease.release().await
            {
                tracing::warn!("the name stays registered until its lease runs out: {error}");
            }
        };
        let unsubscribe = async {
            if let Some(bus) = self.bus.get() {
                bus.close().await;
            }
        };
        tokio::join!(free_port, free_name, unsubscribe);
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let core = self.0.clone();
        let runtime = core.resources.lock().runtime.clone();
        if let Some(runtime) = runtime.filter(|_| core.shared.node().state() == State::Open) {
            runtime.spawn(async move {
                let timeout = core.shared.settings.link_timeout.into();
                if let Err(error) = core.close(None, timeout).await {
                    tracing::warn!("an endpoint was dropped: {error}");
                }
            });
        }
    }
}

/// The error for a flush that timed out, which names the peers that it was waiting for.
fn flush_timeout_error(node: &Node) -> Error {
    let links = node
        .unsettled(Purpose::Probe)
        .chain(node.unsettled(Purpose::Marker));
    let peers: Vec<String> = links.map(|link| link.peer.to_string()).collect();
    let names = match peers.len() {
        0 => "the event manager".into(),
        count => peers[..count.min(MAX_PEERS_IN_TEXT)].join(", "),
    };
    let text = format!("closed while messages were still unacknowledged by {names}");
    Error::new(ErrorKind::Timeout, text).with_peers(peers)
}
