//! SAGA's metrics, which tell the application what happens to an endpoint, by callback or as a
//! stream.
//!
//! The node fires metrics under its lock, so firing never blocks. Callbacks run one at a time on a
//! thread of their own, so they may block, and may use a blocking endpoint. `Connect` callbacks
//! also decide whether a peer is admitted.

use std::fmt;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::str::FromStr;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::task::{Context, Poll};

use futures_util::stream::{BoxStream, Stream, StreamExt, unfold};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sss_wire::wire::Identity;
use tokio::sync::{broadcast, oneshot};

use crate::properties::named;
use crate::{Error, ErrorKind, Result, State};

const MAX_QUEUED_FOR_CALLBACKS: usize = 1 << 17;
const MAX_QUEUED_FOR_STREAMS: usize = 1024;

named! {
    /// What can happen to an endpoint.
    Metric {
        /// The endpoint's state changed. The value is the new state.
        State,
        /// A peer wants to connect. The value is its URL, and a callback can refuse it.
        Connect,
        /// A peer has closed its connection, or has been given up. The value is its URL.
        Closed,
        /// `recv` has something more to give: a message, or an error in the place of some. The
        /// value is their sender, or empty if that is not known.
        Message,
    }
}

/// One firing of a metric.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MetricEvent {
    /// Which metric.
    pub metric: Metric,
    /// The metric's new value.
    pub value: Arc<str>,
    /// For [`Metric::Closed`]: the peer vanished, and did not say goodbye.
    pub dropped: bool,
    connecting_peer: Option<Arc<ConnectingPeer>>,
}

/// A peer that wants to connect.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct ConnectingPeer {
    address: SocketAddr,
    identity: Option<Identity>,
    is_admitted: OnceLock<()>,
}

impl ConnectingPeer {
    pub(crate) fn new(address: SocketAddr, identity: Option<Identity>) -> Self {
        Self {
            address: (address.ip().to_canonical(), address.port()).into(),
            identity,
            is_admitted: OnceLock::new(),
        }
    }
}

impl MetricEvent {
    /// The `RemoteID` of SAGA's context: the URL of the peer that it is about, if it is about one.
    pub fn remote_id(&self) -> Option<&str> {
        (self.metric != Metric::State && !self.value.is_empty()).then_some(&self.value)
    }

    /// In a `Connect` callback, the name that the peer has proved to have: its user on the `munge`
    /// wire, or that in its certificate.
    pub fn peer_name(&self) -> Option<&str> {
        Some(self.connecting_peer.as_ref()?.identity.as_ref()?.name())
    }

    /// In a `Connect` callback, where the peer is.
    pub fn peer_address(&self) -> Option<SocketAddr> {
        Some(self.connecting_peer.as_ref()?.address)
    }

    /// In a `Connect` callback, lets the peer in although it runs as another user. A callback that
    /// returns an error still refuses it.
    pub fn admit(&self) {
        if let Some(connecting_peer) = &self.connecting_peer {
            connecting_peer.is_admitted.get_or_init(|| ());
        }
    }
}

/// Names a callback, for removing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cookie(u64);

/// The firings of all metrics, in order. A reader that falls 1,024 behind gets an error that says
/// how many it missed.
pub struct MetricEvents(BoxStream<'static, Result<MetricEvent>>);

impl MetricEvents {
    /// The next firing, or `None` once the endpoint has been dropped.
    pub async fn next(&mut self) -> Option<Result<MetricEvent>> {
        self.0.next().await
    }
}

impl Stream for MetricEvents {
    type Item = Result<MetricEvent>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for MetricEvents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MetricEvents")
    }
}

/// Returns whether it wants to be called again.
type CallbackFn = dyn FnMut(&MetricEvent) -> Result<bool> + Send;
type Callbacks = Arc<Mutex<Vec<Callback>>>;

#[derive(Clone)]
struct Callback {
    cookie: Cookie,
    metric: Metric,
    function: Arc<Mutex<CallbackFn>>,
}

/// Work for the thread that runs the callbacks.
enum Job {
    /// Calls the callbacks `times` times. A bundle's firings are one job, so that a whole window of
    /// messages fits in the queue.
    Notify { event: MetricEvent, times: usize },
    /// Asks the callbacks whether a peer may connect.
    Authorize(MetricEvent, oneshot::Sender<Result<()>>),
}

/// The callbacks and streams of one endpoint.
#[derive(Default)]
pub(crate) struct Metrics {
    /// A bit for each metric that anyone has ever listened to.
    listened_to: AtomicU8,
    callbacks: Callbacks,
    thread: Mutex<Option<mpsc::SyncSender<Job>>>,
    streams: Mutex<Option<broadcast::Sender<MetricEvent>>>,
}

impl Metrics {
    pub(crate) fn add_callback(
        &self,
        metric: Metric,
        callback: impl FnMut(&MetricEvent) -> Result<bool> + Send + 'static,
    ) -> Result<Cookie> {
        let mut thread = self.thread.lock();
        if thread.is_none() {
            let (jobs, queue) = mpsc::sync_channel::<Job>(MAX_QUEUED_FOR_CALLBACKS);
            let callbacks = self.callbacks.clone();
            let run = move || {
                for job in queue {
                    job.run(&callbacks);
                }
            };
            std::thread::Builder::new()
                .name("saga-callbacks".into())
                .spawn(run)
                .map_err(Error::no_success)?;
            *thread = Some(jobs);
        }
        let cookie = Cookie(rand::random());
        self.callbacks.lock().push(Callback {
            cookie,
            metric,
            function: Arc::new(Mutex::new(callback)),
        });
        self.listened_to.fetch_or(bit_of(metric), Relaxed);
        Ok(cookie)
    }

    pub(crate) fn remove_callback(&self, cookie: Cookie) -> Result<()> {
        remove(&self.callbacks, cookie).map(drop).ok_or_else(|| {
            Error::new(
                ErrorKind::DoesNotExist,
                "there is no callback with this cookie",
            )
        })
    }

    pub(crate) fn stream(&self) -> MetricEvents {
        let events = self
            .streams
            .lock()
            .get_or_insert_with(|| broadcast::Sender::new(MAX_QUEUED_FOR_STREAMS))
            .subscribe();
        self.listened_to.store(u8::MAX, Relaxed);
        let next = async |mut events: broadcast::Receiver<MetricEvent>| match events.recv().await {
            Ok(event) => Some((Ok(event), events)),
            Err(broadcast::error::RecvError::Lagged(count)) => Some((
                Err(Error::no_success(format!("missed {count} firings"))),
                events,
            )),
            Err(broadcast::error::RecvError::Closed) => None,
        };
        MetricEvents(unfold(events, next).boxed())
    }

    #[inline]
    pub(crate) fn fire(&self, metric: Metric, value: &Arc<str>, dropped: bool, times: usize) {
        if self.listened_to.load(Relaxed) & bit_of(metric) == 0 {
            return;
        }
        let event = MetricEvent {
            metric,
            value: value.clone(),
            dropped,
            connecting_peer: None,
        };
        if let Some(streams) = &*self.streams.lock() {
            for _ in 0..times {
                drop(streams.send(event.clone()));
            }
        }
        // The callbacks for `Connect` have already run, in `authorize`.
        if metric == Metric::Connect {
            return;
        }
        let is_missed = match &*self.thread.lock() {
            Some(thread) => thread.try_send(Job::Notify { event, times }).is_err(),
            None => false,
        };
        if is_missed {
            sss_net::warn_throttled!(
                "callbacks are so far behind that they miss firings of {metric}"
            );
        }
    }

    /// Decides whether a peer may connect. Any `Connect` callback can refuse it, and a peer that
    /// runs as another user needs a callback to admit it.
    pub(crate) async fn authorize(
        &self,
        url: &Arc<str>,
        connecting_peer: ConnectingPeer,
    ) -> Result<()> {
        let connecting_peer = Arc::new(connecting_peer);
        self.ask_callbacks(MetricEvent {
            metric: Metric::Connect,
            value: url.clone(),
            dropped: false,
            connecting_peer: Some(connecting_peer.clone()),
        })
        .await?;
        match &connecting_peer.identity {
            Some(other) if other.is_other_user() && connecting_peer.is_admitted.get().is_none() => {
                Err(Error::new(
                    ErrorKind::AuthorizationFailed,
                    format!("it belongs to another user, and does not admit {other}"),
                ))
            }
            _ => Ok(()),
        }
    }

    async fn ask_callbacks(&self, event: MetricEvent) -> Result<()> {
        let (verdict, answer) = oneshot::channel();
        match &*self.thread.lock() {
            Some(thread) => drop(thread.try_send(Job::Authorize(event, verdict))),
            None => return Ok(()),
        }
        answer
            .await
            .unwrap_or_else(|_| Err(Error::no_success("its callbacks are too far behind")))
    }
}

/// The value that each metric last had.
#[derive(Debug)]
pub(crate) struct MetricValues([Arc<str>; Metric::ALL.len()]);

impl MetricValues {
    pub(crate) fn new() -> Self {
        let mut values = Self(Default::default());
        values.set(Metric::State, &State::Closed.to_string().into());
        values
    }

    #[inline]
    pub(crate) fn set(&mut self, metric: Metric, value: &Arc<str>) {
        if !Arc::ptr_eq(&self.0[metric as usize], value) {
            self.0[metric as usize] = value.clone();
        }
    }

    pub(crate) fn get(&self, metric: Metric) -> &str {
        &self.0[metric as usize]
    }
}

impl Job {
    fn run(self, callbacks: &Callbacks) {
        match self {
            Self::Authorize(event, answer) => drop(answer.send(call(callbacks, &event))),
            Self::Notify { event, times } => {
                for _ in 0..times {
                    if let Err(error) = call(callbacks, &event) {
                        sss_net::warn_throttled!("a callback for {} failed: {error}", event.metric);
                    }
                }
            }
        }
    }
}

#[inline]
fn bit_of(metric: Metric) -> u8 {
    1 << metric as u8
}

/// Runs every callback for the metric of `event`, and returns the last error.
fn call(callbacks: &Callbacks, event: &MetricEvent) -> Result<()> {
    let due: Vec<_> = callbacks
        .lock()
        .iter()
        .filter(|callback| callback.metric == event.metric)
        .cloned()
        .collect();
    let mut verdict = Ok(());
    for callback in due {
        let outcome = catch_unwind(AssertUnwindSafe(|| callback.function.lock()(event)));
        // A guard that fails in any way must not let a peer in.
        match outcome.unwrap_or_else(|_| Err(Error::no_success("a callback panicked"))) {
            Ok(true) => {}
            Ok(false) => drop(remove(callbacks, callback.cookie)),
            Err(error) => verdict = Err(error),
        }
    }
    verdict
}

/// The callback is returned, so that it is dropped outside the lock.
fn remove(callbacks: &Callbacks, cookie: Cookie) -> Option<Callback> {
    let mut callbacks = callbacks.lock();
    let index = callbacks
        .iter()
        .position(|callback| callback.cookie == cookie)?;
    Some(callbacks.remove(index))
}
