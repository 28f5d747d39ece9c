//! The task that delivers one stream's events to its subscriber.
//!
//! [`Sender::run`] is a loop. It asks the planner for the next [`Step`] under the state's lock, and
//! takes that step with the lock released. [`Sender::send`] writes one message, waits for the
//! reply, and reports an acknowledgement or a failure to the planner.
//!
//! A stream has at most one sender, and a sender has at most one delivery in flight, which keeps
//! events in order. The sender ends when it has neither events to deliver nor an open connection.

use std::collections::hash_map::Entry;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use sss_daemon::journal::Journal;
use sss_daemon::{Context, Micros};
use sss_net::{Budget, warn_throttled};
use sss_schemas::{Location, Quoted, limits, reply, xml};
use sss_wire::wire::Connection;
use tokio::sync::Notify;
use tokio::time::{Sleep, sleep, sleep_until};

use super::payload::Payload;
use super::permits::{Permit, Permits};
use crate::planner::{Failure, Recall, Receipt, Session, Step, StreamHandle};
use crate::state::State;
use crate::stored::Seq;

/// A delivery costs far more than an event does. So while more senders than this are busy, each
/// waits for [`BATCHING_DELAY`] after a delivery that was not full, to let events accumulate.
const BATCHING_THRESHOLD: usize = 16;
const BATCHING_DELAY: Duration = Duration::from_millis(4);
/// While events are being published, a replay from disk waits this long between deliveries.
/// Otherwise it would keep two processors busy, and publishers would have to wait for one.
const REPLAY_DELAY: Duration = Duration::from_millis(1);
/// How long a sender waits after the history could not be read.
const RECALL_RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// These costs estimate how long each kind of step keeps the serving thread, for the pacer.
const CONNECTING_COST: Duration = Duration::from_micros(200);
const SENDING_COST: Duration = Duration::from_micros(15);
const STEP_COST: Duration = Duration::from_micros(2);
const BYTES_PER_MICROSECOND: u64 = 1000;

/// What all senders share.
pub(super) struct SenderContext {
    pub(super) context: Context,
    pub(super) journal: Journal<State>,
    /// The senders that are running, and how to wake each.
    running: Mutex<HashMap<StreamHandle, Arc<Notify>>>,
    budget: Arc<Budget>,
    permits: Permits,
    /// Its reference count is the number of busy senders: those that are delivering to a working
    /// subscriber, or are in their batching delay.
    busy: Arc<()>,
}

pub(super) struct Sender {
    shared: Arc<SenderContext>,
    stream: StreamHandle,
    session: Session,
    woken: Arc<Notify>,
    open: Option<OpenConnection>,
    /// Where the log ended at the last recall. A change shows that events are being published.
    end_of_log: Seq,
    timer: Pin<Box<Sleep>>,
}

/// An open connection to the subscriber.
struct OpenConnection {
    connection: Connection,
    permit: Permit,
    /// Whether a delivery on this connection has been acknowledged.
    has_worked: bool,
}

/// A [`Step`] that borrows nothing from the state, so that it can be taken without the lock.
enum OwnedStep {
    Exit,
    /// Wait until woken, or until this time.
    Wait(Option<Instant>),
    Connect {
        location: Location,
        timeout: Duration,
    },
    Recall(Recall),
    Send(Payload, Receipt),
}

/// Why a delivery was not acknowledged.
struct DeliveryError {
    failure: Failure,
    /// The explanation for the log.
    cause: String,
}

impl DeliveryError {
    fn new(failure: Failure, cause: String) -> Self {
        Self { failure, cause }
    }
}

impl SenderContext {
    pub(super) fn new(context: Context, journal: Journal<State>) -> Self {
        Self {
            permits: Permits::new(context.max_outgoing_connections()),
            context,
            journal,
            running: Mutex::default(),
            budget: Arc::default(),
            busy: Arc::default(),
        }
    }
}

impl Sender {
    /// Wakes the stream's sender. If the stream has none, returns a new one, which the caller must
    /// run.
    pub(super) fn wake_or_create(
        shared: &Arc<SenderContext>,
        stream: StreamHandle,
    ) -> Option<Self> {
        let woken = match shared.running.lock().entry(stream) {
            Entry::Occupied(running) => {
                running.get().notify_one();
                return None;
            }
            Entry::Vacant(vacant) => vacant.insert(Arc::default()).clone(),
        };
        Some(Self {
            shared: shared.clone(),
            stream,
            session: Session::new(stream),
            woken,
            open: None,
            end_of_log: 0,
            timer: Box::pin(sleep(limits::DELIVERY_TIME)),
        })
    }

    pub(super) async fn run(mut self) {
        let shared = self.shared.clone();
        let mut stopping = pin!(shared.context.stopping());
        let mut cost = STEP_COST;
        loop {
            // The cost of a step is paid in advance, so it is estimated from the step before.
            shared.context.pacer().spend(cost).await;
            // A replica that has lost the leadership must not start a delivery from its old state.
            if shared.context.is_stopping() {
                return;
            }
            match self.next_step() {
                OwnedStep::Exit => return,
                // Give up the connection only when there is nothing to send. Otherwise an event for
                // many streams would close each connection just before it is needed.
                OwnedStep::Wait(_) if self.open.is_some() && shared.permits.are_scarce() => {
                    self.disconnect()
                }
                OwnedStep::Wait(until) => tokio::select! {
                    biased;
                    () = self.wait(until) => cost = SENDING_COST,
                    () = &mut stopping => return,
                },
                // Boxed, because the future of a handshake is large and thousands of senders only
                // wait.
                OwnedStep::Connect { location, timeout } => tokio::select! {
                    () = Box::pin(self.connect(&location, timeout)) => cost = SENDING_COST,
                    () = &mut stopping => return,
                },
                OwnedStep::Recall(recall) => tokio::select! {
                    () = Box::pin(self.recall(recall)) => cost = SENDING_COST,
                    () = &mut stopping => return,
                },
                OwnedStep::Send(payload, receipt) => {
                    cost = STEP_COST
                        + Duration::from_micros(payload.len() as u64 / BYTES_PER_MICROSECOND);
                    self.send(payload, receipt).await;
                }
            }
        }
    }

    fn next_step(&mut self) -> OwnedStep {
        // Notice a kept connection that the subscriber has closed. A new connection is used
        // regardless, so that a subscriber which closes at once counts as failing.
        if let Some(open) = &mut self.open
            && open.has_worked
            && !open.connection.is_idle()
        {
            self.disconnect();
        }
        let is_connected = self.open.is_some();
        self.shared.journal.state().with_planner(|planner, stored| {
            match planner.next_step(stored, &mut self.session, is_connected, Instant::now()) {
                Step::Exit => {
                    // This happens under the state's lock, so that no wake-up can come in between
                    // and be lost.
                    self.shared.running.lock().remove(&self.stream);
                    OwnedStep::Exit
                }
                Step::Idle => OwnedStep::Wait(None),
                Step::Pause(until) => OwnedStep::Wait(until),
                Step::Connect { location, timeout } => OwnedStep::Connect { location, timeout },
                Step::Recall(recall) => OwnedStep::Recall(recall),
                Step::Send(delivery) => {
                    OwnedStep::Send(Payload::of(&delivery, stored.log()), delivery.receipt)
                }
            }
        })
    }

    /// Waits until the sender is woken or `until` has come. The wait ends early if the subscriber
    /// closes the connection, or another sender needs the permit.
    async fn wait(&mut self, until: Option<Instant>) {
        let time_is_up = async {
            match until {
                Some(until) => Box::pin(sleep_until(until.into())).await,
                None => std::future::pending().await,
            }
        };
        let is_connected = self.open.is_some();
        let closed = async {
            match &mut self.open {
                Some(open) => drop(open.connection.receive().await),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            () = self.woken.notified() => {}
            () = time_is_up => {}
            () = closed => self.disconnect(),
            () = self.shared.permits.wait_for_demand(), if is_connected => {}
        }
    }

    async fn connect(&mut self, location: &Location, timeout: Duration) {
        self.open = None;
        let SenderContext {
            context,
            permits,
            budget,
            ..
        } = &*self.shared;
        let permit = permits.take(self.session.is_failing()).await;
        context.pacer().spend(CONNECTING_COST).await;
        let opened = tokio::select! {
            opened = Connection::open(context.client().wires(), location, timeout) => {
                opened.map_err(|error| error.to_string())
            }
            () = permits.timeout(self.timer.as_mut()) => Err("no handshake in time".to_owned()),
        };
        match opened {
            Ok(connection) => {
                let connection = connection.on_budget(budget.clone());
                self.open = Some(OpenConnection {
                    connection,
                    permit,
                    has_worked: false,
                });
            }
            Err(cause) => self.fail(Failure::Unreachable, None, &cause),
        }
    }

    /// Reads the events of the next delivery from the history, and leaves them in the session.
    async fn recall(&mut self, recall: Recall) {
        let (history, end_of_log) = {
            let state = self.shared.journal.state();
            (state.history.clone(), state.log().next_seq())
        };
        let Some(history) = history else { return };
        let has_log_grown = self.end_of_log != end_of_log;
        self.end_of_log = end_of_log;
        if has_log_grown {
            sleep(REPLAY_DELAY).await;
        }
        match history.read(|reader| recall.run(reader)).await {
            Ok(recalled) => self.session.recalled = Some(Box::new(recalled)),
            Err(refusal) => {
                warn_throttled!("a delivery has to wait: {refusal}");
                sleep(RECALL_RETRY_INTERVAL).await;
            }
        }
    }

    /// Sends one delivery, waits for the reply, and reports the outcome to the planner.
    async fn send(&mut self, payload: Payload, receipt: Receipt) {
        let Some(open) = &mut self.open else { return };
        let _busy = (!self.session.is_failing()).then(|| self.shared.busy.clone());
        let exchange = async {
            open.connection.send_parts(payload.parts()).await?;
            drop(payload);
            open.connection.reply().await
        };
        let reply = tokio::select! {
            biased;
            reply = exchange => Some(reply),
            () = self.shared.permits.timeout(self.timer.as_mut()) => None,
        };
        let outcome = match reply {
            None => Err(DeliveryError::new(
                Failure::TimedOut,
                "no reply in time".to_owned(),
            )),
            Some(Ok(_)) if open.connection.had_no_content() => Ok(()),
            Some(Ok(reply)) => check_acknowledgement(&reply)
                .map_err(|cause| DeliveryError::new(Failure::Refused, cause)),
            Some(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                Err(DeliveryError::new(Failure::Refused, error.to_string()))
            }
            // The subscriber may have closed a kept connection just before this delivery. That is
            // no failure, and the next step reconnects.
            Some(Err(_)) if open.has_worked => {
                self.disconnect();
                return;
            }
            Some(Err(error)) => Err(DeliveryError::new(Failure::Closed, error.to_string())),
        };
        if let Err(DeliveryError { failure, cause }) = outcome {
            self.fail(failure, Some(&receipt), &cause);
            return;
        }
        open.has_worked = true;
        open.permit.mark_working();
        let should_release = self.shared.permits.should_release(&open.permit);
        let is_full = receipt.is_full;
        self.shared.journal.state().with_planner(|planner, stored| {
            planner.acknowledged(
                stored,
                &mut self.session,
                receipt,
                Instant::now(),
                Micros::now(),
            );
        });
        if should_release {
            self.disconnect();
        }
        let busy_senders = Arc::strong_count(&self.shared.busy);
        if !is_full && busy_senders > BATCHING_THRESHOLD {
            sleep(BATCHING_DELAY).await;
        }
    }

    fn disconnect(&mut self) {
        self.open = None;
        self.shared.journal.state().with_planner(|planner, stored| {
            planner.disconnected(stored, &self.session, Instant::now())
        });
    }

    /// Closes the connection, reports a failed attempt to the planner, and logs it.
    fn fail(&mut self, failure: Failure, receipt: Option<&Receipt>, cause: &str) {
        self.open = None;
        let location = self.session.target().cloned();
        let failed = self.shared.journal.state().with_planner(|planner, stored| {
            let is_counted =
                planner.failed(stored, &mut self.session, failure, receipt, Instant::now());
            if !is_counted {
                return None;
            }
            planner.key_of(stored, self.stream).cloned()
        });
        if let Some((key, location)) = failed.zip(location) {
            let subscriber = Quoted(&key.subscriber);
            let stream = key.name.as_deref();
            warn_throttled!(%subscriber, ?stream, %location, "delivery failed, and will be retried: {cause}");
        }
    }
}

/// Any well-formed reply other than `<error>` counts as an acknowledgement.
fn check_acknowledgement(bytes: &[u8]) -> Result<(), String> {
    if bytes == reply::ACKNOWLEDGEMENT.as_bytes() {
        return Ok(());
    }
    let not_xml = |error: xml::SyntaxError| format!("its reply is not XML: {error}");
    let text = xml::decode(bytes).map_err(not_xml)?;
    xml::root_name(&text).map_err(not_xml)?;
    match reply::refusal(&text) {
        Some(refusal) => Err(format!("it answered {}", Quoted(&refusal.to_string()))),
        None => Ok(()),
    }
}
