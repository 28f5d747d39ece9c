//! The node behind its lock, which the application's calls and the background tasks share.
//!
//! Everything that waits for the node waits here. A change that a task may be waiting for must go
//! through [`Shared::update`], which also notices when the node closes. This module knows nothing
//! of sockets or of the event manager. Those are built on top of it, and owned by
//! [`crate::core::Core`].

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use sss_messaging::Monitor;

use crate::metrics::Metrics;
use crate::node::{Arrival, Edition, Ending, Link, Node, Outgoing};
use crate::protocol::frame::Frame;
use crate::protocol::{LinkId, Request};
use crate::signature::PinnedCertificates;
use crate::url::Url;
use crate::{Error, Properties, Result, Session, State};

/// What the builder chose. Unlike the properties, none of it is negotiated with peers.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) session: Session,
    pub(crate) url: Url,
    /// How long a peer may be silent or unreachable.
    pub(crate) link_timeout: Duration,
    pub(crate) max_message_bytes: u64,
    /// Whether joining a channel first delivers what the event manager has cached of it.
    pub(crate) replays: bool,
    pub(crate) edition: Edition,
    /// The text with which the endpoint describes itself to its peers.
    pub(crate) label: String,
}

impl Settings {
    /// The time between two heartbeats, or two ticks of the node. It is at most a second, since a
    /// peer may have a shorter link timeout.
    pub(crate) fn heartbeat_interval(&self) -> Duration {
        (self.link_timeout / 8).min(Duration::from_secs(1))
    }
}

pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) metrics: Arc<Metrics>,
    node: Monitor<Node>,
    /// Called under the node's lock each time that the node closes.
    on_close: Box<dyn Fn() + Send + Sync>,
    /// Held by the one call whose probe is on its way.
    probing: tokio::sync::Mutex<()>,
    pins: PinnedCertificates,
}

impl Shared {
    pub(crate) fn new(
        settings: Settings,
        properties: Properties,
        on_close: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let metrics = Arc::<Metrics>::default();
        let node = Node::new(
            properties,
            settings.edition,
            settings.link_timeout,
            metrics.clone(),
        );
        Self {
            settings,
            metrics,
            node: Monitor::new(node),
            on_close: Box::new(on_close),
            probing: tokio::sync::Mutex::default(),
            pins: PinnedCertificates::default(),
        }
    }

    /// Locks the node without waking anyone. Use [`Shared::update`] for a change that a task may be
    /// waiting for.
    #[inline]
    pub(crate) fn node(&self) -> MutexGuard<'_, Node> {
        self.node.lock()
    }

    /// Runs `action` on a link without waking anyone. Returns `None` if the link has ended.
    #[inline]
    pub(crate) fn with_link<T>(
        &self,
        id: LinkId,
        action: impl FnOnce(&mut Link) -> T,
    ) -> Option<T> {
        self.node().links.get_mut(&id).map(action)
    }

    /// Changes the node, and wakes every waiting task.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Node) -> T) -> T {
        self.node.update(|node| {
            let was_open = node.state() == State::Open;
            let outcome = change(node);
            if was_open && node.state() == State::Closed {
                self.pins.clear();
                (self.on_close)();
            }
            outcome
        })
    }

    /// Runs `check` now and after each update, until it returns `Some`. Safe to cancel.
    #[inline]
    pub(crate) async fn wait<T>(&self, mut check: impl FnMut(&mut Node) -> Option<T>) -> T {
        let check_and_wake = |node: &mut Node| {
            let found = check(node);
            if std::mem::take(&mut node.has_drained) {
                self.node.wake_all();
            }
            found
        };
        self.node.wait(check_and_wake).await
    }

    /// Ticks the node until the task is aborted.
    pub(crate) async fn run_ticks(self: Arc<Self>) {
        let interval = self.settings.heartbeat_interval();
        loop {
            tokio::time::sleep(interval).await;
            self.update(|node| node.tick(interval));
        }
    }

    /// Decodes a frame's envelope and checks its signature. That is too slow to do under the lock.
    #[inline]
    pub(crate) fn decode_arrival(&self, frame: Frame, properties: Properties) -> Result<Arrival> {
        let (mut arrival, signature_bytes) = Arrival::read(frame)?;
        if properties.correctness.needs_certificates()
            && arrival.fault.is_none()
            && arrival.envelope.purpose.is_message()
            && let Some(origin) = &arrival.envelope.origin
        {
            let Frame { meta, payload, .. } = &arrival.frame;
            let signature = &meta[meta.len() - signature_bytes..];
            let credentials = self.settings.session.credentials()?;
            let checked = self
                .pins
                .verify(credentials, &origin.url, meta, signature, payload);
            arrival.fault = checked.err();
        }
        Ok(arrival)
    }

    /// Queues `outgoing` on the links once they have room, and returns its sequence number.
    #[inline]
    pub(crate) async fn send_on_links(&self, mut outgoing: Outgoing) -> Result<u64> {
        let mut try_sending = |node: &mut Node| {
            node.check_open()?;
            if let Some(receiver) = &outgoing.receiver {
                node.check_receiver(receiver)?;
            }
            if outgoing.purpose.is_message() && !node.has_room_for(&outgoing) {
                return Ok(None);
            }
            node.send(&mut outgoing).map(Some)
        };
        self.wait(|node| try_sending(node).transpose()).await
    }

    /// Waits until every frame sent on the links has arrived everywhere, or is known to be lost.
    pub(crate) async fn probe(&self) -> Result<()> {
        // Callers probe one at a time. Otherwise a steady stream of probes could keep each caller
        // from ever seeing them all come back.
        let _probing = self.probing.lock().await;
        self.node().begin_probe()?;
        let finish = |node: &mut Node| node.finish_probe().map(|is_back| is_back.then_some(()));
        self.wait(|node| finish(node).transpose()).await
    }

    /// Sends a request to the server of the group, which may be this endpoint, and waits for the
    /// response.
    pub(crate) async fn request(&self, request: Request) -> Result<Vec<String>> {
        let id = self.node().request(request);
        let take_response = |node: &mut Node| match node.group.responses.get(&id) {
            Some(None) => None,
            Some(Some(_)) => node.group.responses.remove(&id).flatten(),
            // Closing the node forgets all requests.
            None => Some(Err(closed())),
        };
        self.wait(take_response).await
    }

    pub(crate) fn end_link(&self, id: LinkId, cause: impl ToString) {
        self.update(|node| node.end_link(id, &Ending::Dropped(cause.to_string())));
    }
}

pub(crate) fn closed() -> Error {
    Error::incorrect_state("the endpoint has closed")
}
