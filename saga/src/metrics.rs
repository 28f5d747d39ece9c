//! Being told what happens to an endpoint, by callback or as a stream.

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

const QUEUED_FOR_CALLBACKS: usize = 1 << 17;
const QUEUED_FOR_STREAMS: usize = 1024;

named! {
    /// What can happen to an endpoint.
    Metric {
        /// Its state changed. The value is the new state.
        State,
        /// A peer wants to connect. The value is its URL, and a callback can refuse it.
        Connect,
        /// A peer has closed its connection, or has been given up. The value is its URL.
        Closed,
        /// `recv` has something more to give: a message, or an error in the place of some. The value
        /// is their sender, or empty if that is not known.
        Message,
    }
}

/// One firing of a metric.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MetricEvent {
    /// Which metric.
    pub metric: Metric,
    /// Its new value.
    pub value: Arc<str>,
    /// For [`Metric::Closed`]: the peer vanished, and did not say goodbye.
    pub dropped: bool,
    applicant: Option<Arc<Applicant>>,
}

/// A peer that wants to connect.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Applicant {
    address: SocketAddr,
    identity: Option<Identity>,
    is_admitted: OnceLock<()>,
}

impl Applicant {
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
        Some(self.applicant.as_ref()?.identity.as_ref()?.name())
    }

    /// In a `Connect` callback, where the peer is.
    pub fn peer_address(&self) -> Option<SocketAddr> {
        Some(self.applicant.as_ref()?.address)
    }

    /// In a `Connect` callback, lets the peer in although it runs as another user. A callback that
    /// returns an error still refuses it.
    pub fn admit(&self) {
        if let Some(applicant) = &self.applicant {
            applicant.is_admitted.get_or_init(|| ());
        }
    }
}

/// Names a callback, for removing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cookie(u64);

/// The firings of all metrics, in order. A reader that falls 1,024 behind gets an error that says how many it missed.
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

type Callback = Arc<Mutex<dyn FnMut(&MetricEvent) -> Result<bool> + Send>>;
type Callbacks = Arc<Mutex<Vec<(Cookie, Metric, Callback)>>>;

enum Job {
    /// A bundle's firings take one place in the queue, so that a whole window of messages fits.
    Tell { event: MetricEvent, times: usize },
    /// May this peer connect?
    Ask(MetricEvent, oneshot::Sender<Result<()>>),
}

/// Callbacks run one at a time on a thread of their own, so they may block, and may use a blocking endpoint.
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
            let ((jobs, queue), callbacks) = (
                mpsc::sync_channel(QUEUED_FOR_CALLBACKS),
                self.callbacks.clone(),
            );
            let run = move || queue.into_iter().for_each(|job: Job| job.run(&callbacks));
            std::thread::Builder::new()
                .name("saga-callbacks".into())
                .spawn(run)
                .map_err(Error::no_success)?;
            *thread = Some(jobs);
        }
        let cookie = Cookie(rand::random());
        self.callbacks
            .lock()
            .push((cookie, metric, Arc::new(Mutex::new(callback))));
        self.listened_to.fetch_or(1 << metric as u8, Relaxed);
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
            .get_or_insert_with(|| broadcast::Sender::new(QUEUED_FOR_STREAMS))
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
        if self.listened_to.load(Relaxed) & 1 << metric as u8 == 0 {
            return;
        }
        let event = MetricEvent {
            metric,
            value: value.clone(),
            dropped,
            applicant: None,
        };
        self.streams
            .lock()
            .iter()
            .for_each(|streams| (0..times).for_each(|_| drop(streams.send(event.clone()))));
        // Its callbacks have been asked already.
        if metric != Metric::Connect
            && self
                .thread
                .lock()
                .as_ref()
                .is_some_and(|thread| thread.try_send(Job::Tell { event, times }).is_err())
        {
            sss_net::warn_throttled!(
                "callbacks are so far behind that they miss firings of {metric}"
            );
        }
    }

    /// Refuses a peer that a `Connect` callback refuses, and another user that none admits.
    pub(crate) async fn authorize(&self, url: &Arc<str>, applicant: Applicant) -> Result<()> {
        let applicant = Arc::new(applicant);
        self.ask_callbacks(MetricEvent {
            metric: Metric::Connect,
            value: url.clone(),
            dropped: false,
            applicant: Some(applicant.clone()),
        })
        .await?;
        match &applicant.identity {
            Some(other) if other.is_other_user() && applicant.is_admitted.get().is_none() => {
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
            Some(thread) => drop(thread.try_send(Job::Ask(event, verdict))),
            None => return Ok(()),
        }
        answer
            .await
            .unwrap_or_else(|_| Err(Error::no_success("its callbacks are too far behind")))
    }
}

/// The value that each metric last had.
#[derive(Debug)]
pub(crate) struct Values([Arc<str>; Metric::ALL.len()]);

impl Values {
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
            Self::Ask(event, answer) => drop(answer.send(call(callbacks, &event))),
            Self::Tell { event, times } => {
                for error in (0..times).filter_map(|_| call(callbacks, &event).err()) {
                    sss_net::warn_throttled!("a callback for {} failed: {error}", event.metric);
                }
            }
        }
    }
}

fn call(callbacks: &Callbacks, event: &MetricEvent) -> Result<()> {
    let due: Vec<_> = callbacks
        .lock()
        .iter()
        .filter(|(_, metric, _)| *metric == event.metric)
        .cloned()
        .collect();
    let mut verdict = Ok(());
    for (cookie, _, callback) in due {
        let outcome = catch_unwind(AssertUnwindSafe(|| callback.lock()(event)));
        // A guard that fails in any way must not let a peer in.
        match outcome.unwrap_or_else(|_| Err(Error::no_success("a callback panicked"))) {
            Ok(true) => {}
            Ok(false) => drop(remove(callbacks, cookie)),
            Err(error) => verdict = Err(error),
        }
    }
    verdict
}

/// The callback is returned, so that it is dropped outside the lock.
fn remove(callbacks: &Callbacks, cookie: Cookie) -> Option<Callback> {
    let mut callbacks = callbacks.lock();
    let place = callbacks.iter().position(|(own, ..)| *own == cookie)?;
    Some(callbacks.remove(place).2)
}
