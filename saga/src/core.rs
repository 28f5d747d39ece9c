//! An endpoint as a whole: its node, and what runs beside that while it is open.
//!
//! Whenever the node closes, by a call or because its last peer has left, its attachments are
//! taken away and wound up in the background. `close` and the next `serve` wait for that, so the
//! port and the name are free again. The node's lock is always taken before that of the attachments.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use sss_wire::Lease;
use tokio::runtime::Handle;
use tokio::sync::{Notify, OnceCell, oneshot};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::bus::Bus;
use crate::node::Node;
use crate::protocol::Purpose;
use crate::shared::{Settings, Shared};
use crate::timeout::GRACE_TIME;
use crate::url::{Scheme, Url};
use crate::{Error, ErrorKind, Properties, Result, State, Timeout};

/// How long a peer has to hang up after it is told goodbye.
const GOODBYE_TIME: Duration = Duration::from_secs(2);
/// How long the daemons have to take back a name and a subscription.
const WIND_UP_TIME: Duration = Duration::from_secs(4);

pub(crate) struct Core {
    pub(crate) shared: Arc<Shared>,
    pub(crate) attachments: Mutex<Attachments>,
    /// Held while it opens or closes, so that those do not overlap.
    pub(crate) lifecycle: tokio::sync::Mutex<()>,
    /// Tells a call that is still opening it to give up.
    pub(crate) closing: Notify,
    winding_up: TaskTracker,
}

/// What an open endpoint has running beside its node. Dropping it stops all but its links.
#[derive(Default)]
pub(crate) struct Attachments {
    /// An endpoint from `serve_once` has its parent's, since a broken link is resumed there.
    pub(crate) listener: Option<Arc<Listener>>,
    pub(crate) lease: Option<Lease>,
    pub(crate) bus: Arc<OnceCell<Bus>>,
    /// The calls to `serve_once` that wait, and whether there has been one.
    pub(crate) adopters: Vec<oneshot::Sender<Owner>>,
    pub(crate) has_adopted: bool,
    pub(crate) is_on_udp: Option<bool>,
    runtime: Option<Handle>,
    clock: Option<AbortOnDropHandle<()>>,
    link_tasks: TaskTracker,
}

/// A bound socket, and the task that accepts on it.
pub(crate) struct Listener {
    pub(crate) url: Url,
    pub(crate) task: AbortOnDropHandle<()>,
}

/// Closes the endpoint when the application lets go of it.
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
            let winding_up = TaskTracker::new();
            // Waiting on it then ends whenever it has no task.
            winding_up.close();
            Self {
                shared: Arc::new(Shared::new(settings, properties, on_close)),
                attachments: Mutex::default(),
                lifecycle: tokio::sync::Mutex::default(),
                closing: Notify::new(),
                winding_up,
            }
        })
    }

    pub(crate) fn bus(&self) -> Arc<OnceCell<Bus>> {
        self.attachments.lock().bus.clone()
    }

    /// Refuses a back end that cannot be used beside the one that it has.
    pub(crate) fn check_back_end(&self, scheme: Scheme) -> Result<()> {
        match self.attachments.lock().is_on_udp {
            Some(is_on_udp) if is_on_udp != (scheme == Scheme::Udp) => Err(Error::new(
                ErrorKind::IncorrectUrl,
                "one endpoint cannot mix udp:// with other back ends",
            )),
            _ => Ok(()),
        }
    }

    /// Makes the current runtime its home. Call it as the node opens, under its lock.
    pub(crate) fn attach(&self, scheme: Scheme) {
        let attachments = &mut *self.attachments.lock();
        attachments.is_on_udp = Some(scheme == Scheme::Udp);
        attachments.runtime = Some(Handle::current());
        let start = || AbortOnDropHandle::new(tokio::spawn(self.shared.clone().keep_time()));
        attachments.clock.get_or_insert_with(start);
    }

    pub(crate) fn spawn_link(&self, task: impl Future<Output = ()> + Send + 'static) {
        let tasks = self.attachments.lock().link_tasks.clone();
        tasks.spawn(task);
    }

    /// Waits until what it had running when it was last open has stopped.
    pub(crate) async fn wound_up(&self) {
        self.winding_up.wait().await;
    }

    /// Waits until all that was sent has arrived everywhere, and reports where it did not.
    pub(crate) async fn flush(&self) -> Result<()> {
        let flushed = match self.bus().get() {
            Some(bus) => bus.flush().await,
            None => Ok(()),
        };
        self.shared.probe().await?;
        self.shared.node().take_failures().and(flushed)
    }

    /// Closes the link to one peer, or with `None` the whole endpoint. It is closed even if this fails.
    pub(crate) async fn close(&self, peer: Option<&str>, timeout: Timeout) -> Result<()> {
        let shared = &self.shared;
        let deadline = timeout.deadline();
        if peer.is_none() {
            self.closing.notify_waiters();
        }
        let _lifecycle = timeout.limit(self.lifecycle.lock()).await;
        if peer.is_none() {
            shared.update(|node| node.quota = 0);
            self.attachments.lock().adopters.clear();
        }
        let flushed = Timeout::until(deadline).limit(self.flush()).await;
        let flushed = flushed.unwrap_or_else(|| Err(unflushed(&shared.node())));

        let grace = Timeout::until(deadline).at_least(GRACE_TIME).deadline();
        shared.update(|node| node.say_goodbye(peer));
        let hung_up = shared.wait(|node| (!node.has_leaving_links()).then_some(()));
        Timeout::until(grace)
            .at_most(GOODBYE_TIME)
            .limit(hung_up)
            .await;
        let unacknowledged = shared.update(|node| {
            node.end_leaving_links();
            if peer.is_none() {
                node.shut();
                node.discard_inbox();
            }
            node.take_failures()
        });
        Timeout::until(grace)
            .at_least(GRACE_TIME / 4)
            .limit(self.wound_up())
            .await;
        flushed.and(unacknowledged)
    }

    fn detach(&self) {
        let attachments = std::mem::take(&mut *self.attachments.lock());
        if let Some(runtime) = attachments.runtime.clone() {
            let wind_up = async { tokio::time::timeout(WIND_UP_TIME, attachments.wind_up()).await };
            self.winding_up.spawn_on(wind_up, &runtime);
        }
    }
}

impl Attachments {
    async fn wind_up(mut self) {
        self.adopters.clear();
        self.clock = None;
        let free_port = async {
            // The links on udp:// use the listener's socket.
            self.link_tasks.close();
            self.link_tasks.wait().await;
            if let Some(listener) = self.listener.and_then(Arc::into_inner) {
                listener.task.abort();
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
        let runtime = core.attachments.lock().runtime.clone();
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

fn unflushed(node: &Node) -> Error {
    let links = node
        .unsettled(Purpose::Probe)
        .chain(node.unsettled(Purpose::Marker));
    let peers: Vec<String> = links.map(|link| link.peer.to_string()).collect();
    let at = match peers.len() {
        0 => "the event manager".into(),
        count => peers[..count.min(8)].join(", "),
    };
    let text = format!("closed while messages were still unacknowledged by {at}");
    Error::new(ErrorKind::Timeout, text).with_peers(peers)
}
