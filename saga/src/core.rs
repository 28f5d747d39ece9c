//! What an endpoint's handle and its background tasks share.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use sss_wire::Lease;
use tokio::sync::{Notify, oneshot};
use tokio_util::task::TaskTracker;

use crate::bus::Bus;
use crate::metrics::Metrics;
use crate::node::{Arrival, Edition, Ending, Node, Outgoing};
use crate::protocol::{Envelope, LinkId, Purpose};
use crate::signature::Pins;
use crate::transport::Listener;
use crate::transport::frame::{Frame, Kind};
use crate::url::Url;
use crate::{Endpoint, Error, ErrorKind, Properties, Result, Session, State};

/// How long a peer has to hang up after it is told goodbye.
const GOODBYE_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) session: Session,
    pub(crate) url: Url,
    /// How long a peer may be silent or unreachable.
    pub(crate) link_timeout: Duration,
    pub(crate) most_message_bytes: u64,
    pub(crate) replays: bool,
    pub(crate) edition: Edition,
}

pub(crate) struct Core {
    pub(crate) settings: Settings,
    node: Mutex<Node>,
    changed: Notify,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) attachments: Mutex<Attachments>,
    /// Held while it opens or closes, so that those do not overlap.
    pub(crate) lifecycle: tokio::sync::Mutex<()>,
    pub(crate) link_tasks: TaskTracker,
    probing: tokio::sync::Mutex<()>,
    pins: Pins,
}

/// What an open endpoint has running beside its links. Dropping it stops it all.
#[derive(Default)]
pub(crate) struct Attachments {
    /// An endpoint from `serve_once` has its parent's, since a broken link is resumed there.
    pub(crate) listener: Option<Arc<Listener>>,
    pub(crate) lease: Option<Lease>,
    pub(crate) bus: Arc<tokio::sync::OnceCell<Bus>>,
    /// The calls to `serve_once` that wait, and whether there has been one.
    pub(crate) adopters: Vec<oneshot::Sender<Endpoint>>,
    pub(crate) has_adopted: bool,
    /// What it serves, or else what it connected to.
    pub(crate) url: Option<Url>,
    pub(crate) runtime: Option<tokio::runtime::Handle>,
}

impl Core {
    pub(crate) fn new(settings: Settings, properties: Properties) -> Arc<Self> {
        let metrics = Arc::<Metrics>::default();
        Arc::new(Self {
            node: Mutex::new(Node::new(properties, settings.edition, metrics.clone())),
            settings,
            changed: Notify::new(),
            metrics,
            attachments: Mutex::default(),
            lifecycle: tokio::sync::Mutex::default(),
            link_tasks: TaskTracker::new(),
            probing: tokio::sync::Mutex::default(),
            pins: Pins::default(),
        })
    }

    /// For reading, and for changes that nobody waits for.
    #[inline]
    pub(crate) fn node(&self) -> MutexGuard<'_, Node> {
        self.node.lock()
    }

    /// Changes the node, and wakes whoever waits on it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Node) -> T) -> T {
        let mut node = self.node.lock();
        let was_open = node.state() == State::Open;
        let outcome = change(&mut node);
        let stale = (was_open && node.state() == State::Closed).then(|| self.detach());
        drop((node, stale));
        self.changed.notify_waiters();
        outcome
    }

    /// Waits until `check` has a result. It is safe to cancel.
    #[inline]
    pub(crate) async fn wait<T>(&self, mut check: impl FnMut(&mut Node) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            let (found, has_drained) = {
                let mut node = self.node.lock();
                (check(&mut node), std::mem::take(&mut node.has_drained))
            };
            if has_drained {
                self.changed.notify_waiters();
            }
            match found {
                Some(found) => return found,
                None => changed.await,
            }
        }
    }

    pub(crate) fn bus(&self) -> Arc<tokio::sync::OnceCell<Bus>> {
        self.attachments.lock().bus.clone()
    }

    /// Reads a frame's envelope and checks its signature, which takes too long to do under the lock.
    #[inline]
    pub(crate) fn examine(&self, frame: Frame, properties: Properties) -> Result<Arrival> {
        let (envelope, signature) = if frame.kind == Kind::Data {
            Envelope::decode(&frame.meta)?
        } else {
            Default::default()
        };
        let is_signed = properties.correctness.needs_certificates()
            && matches!(envelope.purpose, Purpose::Message | Purpose::Parcel);
        let fault = match &envelope.origin {
            _ if frame.skipped > 0 => Some(Error::no_success(format!(
                "insufficient memory for a message of {} bytes",
                frame.skipped
            ))),
            Some(origin) if is_signed => self
                .pins
                .verify(
                    self.settings.session.credentials()?,
                    &origin.url,
                    &frame.meta,
                    signature,
                    &frame.payload,
                )
                .err(),
            _ => None,
        };
        Ok(Arrival {
            frame,
            envelope,
            fault,
        })
    }

    /// Queues something on the links once they have room, and returns its number.
    #[inline]
    pub(crate) async fn send_on_links(&self, mut outgoing: Outgoing) -> Result<u64> {
        let needs_room = matches!(outgoing.purpose, Purpose::Message | Purpose::Parcel);
        self.wait(|node| {
            match node.check_open().and_then(|()| {
                outgoing
                    .receiver
                    .as_ref()
                    .map_or(Ok(()), |one| node.check_receiver(one))
            }) {
                Ok(()) => {
                    (!needs_room || node.has_room_for(&outgoing)).then(|| node.send(&mut outgoing))
                }
                Err(error) => Some(Err(error)),
            }
        })
        .await
    }

    /// Waits until all that was sent on links has arrived everywhere, or cannot any more.
    pub(crate) async fn probe(&self) -> Result<()> {
        // One at a time, or a steady stream of probes could keep any caller from seeing them all come back.
        let _turn = self.probing.lock().await;
        {
            let mut node = self.node();
            if !node.links.is_empty() {
                node.send(&mut Outgoing {
                    purpose: Purpose::Probe,
                    ..Outgoing::default()
                })?;
            }
        }
        self.wait(|node| node.is_settled(Purpose::Probe).then_some(Ok(())))
            .await
    }

    /// Waits until all that was sent has arrived everywhere, and reports where it did not.
    pub(crate) async fn flush(&self) -> Result<()> {
        let flushed = match self.bus().get() {
            Some(bus) => bus.flush().await,
            None => Ok(()),
        };
        self.probe().await?;
        self.node().take_failures().and(flushed)
    }

    /// Closes the link to one peer, or with `None` the whole endpoint. It is closed even if this fails.
    pub(crate) async fn close(&self, peer: Option<&str>, timeout: crate::Timeout) -> Result<()> {
        let _lifecycle = self.lifecycle.lock().await;
        if peer.is_none() {
            self.update(|node| node.quota = 0);
            self.attachments.lock().adopters.clear();
        }
        let flushed = timeout
            .limit(self.flush())
            .await
            .unwrap_or_else(|| Err(self.unflushed()));
        let (mut listener, mut lease, mut bus) = (None, None, Arc::default());
        if peer.is_none() {
            let attachments = &mut *self.attachments.lock();
            (listener, lease, bus) = (
                attachments.listener.take(),
                attachments.lease.take(),
                std::mem::take(&mut attachments.bus),
            );
        }
        self.update(|node| node.say_goodbye(peer));
        drop(
            tokio::time::timeout(
                GOODBYE_TIME,
                self.wait(|node| (!node.has_leaving_links()).then_some(())),
            )
            .await,
        );
        let unacknowledged = self.update(|node| {
            node.end_leaving_links();
            if peer.is_none() {
                node.shut();
                node.discard_inbox();
            }
            node.take_failures()
        });
        if peer.is_none() {
            self.wind_up(listener, lease, bus.get()).await;
        }
        flushed.and(unacknowledged)
    }

    pub(crate) fn end_link(&self, id: LinkId, cause: impl ToString) {
        self.update(|node| node.end_link(id, &Ending::Dropped(cause.to_string())));
    }

    /// Frees its port and its name before `close` returns, so that they can be served again at once.
    async fn wind_up(
        &self,
        listener: Option<Arc<Listener>>,
        lease: Option<Lease>,
        bus: Option<&Bus>,
    ) {
        let wound_up = async {
            self.link_tasks.close();
            self.link_tasks.wait().await;
            if let Some(listener) = listener.and_then(Arc::into_inner) {
                listener.close().await;
            }
            if let Some(Err(error)) =
                futures_util::future::OptionFuture::from(lease.map(Lease::release)).await
            {
                tracing::warn!("the name stays registered until its lease runs out: {error}");
            }
            futures_util::future::OptionFuture::from(bus.map(Bus::close)).await;
        };
        drop(tokio::time::timeout(2 * GOODBYE_TIME, wound_up).await);
    }

    fn unflushed(&self) -> Error {
        let node = self.node();
        let peers: Vec<String> = node
            .unsettled(Purpose::Probe)
            .chain(node.unsettled(Purpose::Marker))
            .map(|link| link.peer.to_string())
            .collect();
        let at = if peers.is_empty() {
            "the event manager".into()
        } else {
            peers[..peers.len().min(8)].join(", ")
        };
        Error::new(
            ErrorKind::Timeout,
            format!("closed while messages were still unacknowledged by {at}"),
        )
        .with_peers(peers)
    }

    fn detach(&self) -> Attachments {
        self.pins.clear();
        let attachments = &mut *self.attachments.lock();
        let runtime = attachments.runtime.clone();
        std::mem::replace(
            attachments,
            Attachments {
                runtime,
                ..Attachments::default()
            },
        )
    }
}
