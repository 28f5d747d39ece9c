//! An endpoint's node behind its lock, as its calls and its background tasks share it.
//!
//! Everything that waits on the node goes through here. It knows nothing of sockets or of the event
//! manager: those are built on it, and owned by [`crate::core::Core`].

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use sss_messaging::Monitor;

use crate::metrics::Metrics;
use crate::node::{Arrival, Edition, Ending, Node, Outgoing};
use crate::protocol::frame::Frame;
use crate::protocol::{LinkId, Question};
use crate::signature::Pins;
use crate::url::Url;
use crate::{Error, Properties, Result, Session, State};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) session: Session,
    pub(crate) url: Url,
    /// How long a peer may be silent or unreachable.
    pub(crate) link_timeout: Duration,
    pub(crate) max_message_bytes: u64,
    pub(crate) replays: bool,
    pub(crate) edition: Edition,
    /// What it tells its peers of itself.
    pub(crate) label: String,
}

impl Settings {
    /// The time between two heartbeats, or two ticks of the node. A peer may have a shorter link
    /// timeout, so it is never more than a second.
    pub(crate) fn beat_time(&self) -> Duration {
        (self.link_timeout / 8).min(Duration::from_secs(1))
    }
}

pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) metrics: Arc<Metrics>,
    node: Monitor<Node>,
    /// Called under the node's lock each time that it closes.
    on_close: Box<dyn Fn() + Send + Sync>,
    probing: tokio::sync::Mutex<()>,
    pins: Pins,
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
            pins: Pins::default(),
        }
    }

    /// For reading, and for changes that nobody waits for.
    #[inline]
    pub(crate) fn node(&self) -> MutexGuard<'_, Node> {
        self.node.lock()
    }

    /// Changes the node, and wakes whoever waits on it.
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

    /// Waits until `check` has a result. It is safe to cancel.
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

    /// Ticks the node for as long as it runs.
    pub(crate) async fn keep_time(self: Arc<Self>) {
        let pause = self.settings.beat_time();
        loop {
            tokio::time::sleep(pause).await;
            self.update(|node| node.tick(pause));
        }
    }

    /// Reads a frame's envelope and checks its signature, which takes too long to do under the lock.
    #[inline]
    pub(crate) fn examine(&self, frame: Frame, properties: Properties) -> Result<Arrival> {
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

    /// Queues something on the links once they have room, and returns its number.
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

    /// Waits until all that was sent on links has arrived everywhere, or cannot any more.
    pub(crate) async fn probe(&self) -> Result<()> {
        // One at a time, or a steady stream of probes could keep any caller from seeing them all come back.
        let _turn = self.probing.lock().await;
        self.node().begin_probe()?;
        let finish = |node: &mut Node| node.finish_probe().map(|is_back| is_back.then_some(()));
        self.wait(|node| finish(node).transpose()).await
    }

    /// Asks the server of its group, which may be this endpoint.
    pub(crate) async fn ask(&self, question: Question) -> Result<Vec<String>> {
        let number = self.node().ask(question);
        let answer = |node: &mut Node| match node.group.answers.get(&number) {
            Some(None) => None,
            Some(Some(_)) => node.group.answers.remove(&number).flatten(),
            None => Some(Err(closed())),
        };
        self.wait(answer).await
    }

    pub(crate) fn end_link(&self, id: LinkId, cause: impl ToString) {
        self.update(|node| node.end_link(id, &Ending::Dropped(cause.to_string())));
    }
}

pub(crate) fn closed() -> Error {
    Error::incorrect_state("the endpoint has closed")
}
