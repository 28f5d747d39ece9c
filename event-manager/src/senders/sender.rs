//! The task that delivers one stream.

use std::collections::hash_map::Entry;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use sss_daemon::journal::Journal;
use sss_daemon::{Context, Micros};
use sss_net::Budget;
use sss_net::warn_throttled;
use sss_schemas::{Location, Quoted, limits, reply, xml};
use sss_wire::wire::Connection;
use tokio::sync::Notify;
use tokio::time::{Sleep, sleep, sleep_until};

use super::payload::Payload;
use super::permits::{Permit, Permits};
use crate::planner::{Failure, Recall, Receipt, Session, Step, StreamHandle};
use crate::state::State;
use crate::stored::Seq;

/// A delivery costs far more than an event. So while this many senders are busy, each lets events
/// gather after one.
const BATCHING_THRESHOLD: usize = 16;
const GATHER: Duration = Duration::from_millis(4);
/// While events are being published, a replay from disk rests between deliveries. Otherwise it keeps
/// two processors busy, and publishers wait for one.
const REPLAY_PAUSE: Duration = Duration::from_millis(1);
/// How long it rests when the history cannot be read.
const RECALL_PAUSE: Duration = Duration::from_secs(1);
/// What each kind of step costs the serving thread.
const CONNECTING_COST: Duration = Duration::from_micros(200);
const SENDING_COST: Duration = Duration::from_micros(15);
const STEP_COST: Duration = Duration::from_micros(2);
const BYTES_A_MICROSECOND: u64 = 1000;

/// What all senders share.
pub(super) struct Shared {
    pub(super) context: Context,
    pub(super) journal: Journal<State>,
    /// The senders that are running, and how to wake each.
    running: Mutex<HashMap<StreamHandle, Arc<Notify>>>,
    budget: Arc<Budget>,
    permits: Permits,
    /// Each sender that is delivering to a working subscriber, or letting events gather, has a clone.
    busy: Arc<()>,
}

pub(super) struct Sender {
    shared: Arc<Shared>,
    stream: StreamHandle,
    session: Session,
    woken: Arc<Notify>,
    link: Option<Link>,
    /// Where the log ended at its last recall.
    end_of_log: Seq,
    timer: Pin<Box<Sleep>>,
}

/// An open connection to the subscriber.
struct Link {
    connection: Connection,
    permit: Permit,
    has_worked: bool,
}

/// A [`Step`], with all that it needs from the state.
enum Task {
    Leave,
    Wait(Option<Instant>),
    Connect {
        location: Location,
        timeout: Duration,
    },
    Recall(Recall),
    Send(Payload, Receipt),
}

impl Shared {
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
    /// Wakes the stream's sender. If it has none, it returns one, which the caller must run.
    pub(super) fn wake_or_create(shared: &Arc<Shared>, stream: StreamHandle) -> Option<Self> {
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
            link: None,
            end_of_log: 0,
            timer: Box::pin(sleep(limits::DELIVERY_TIME)),
        })
    }

    pub(super) async fn run(mut self) {
        let shared = self.shared.clone();
        let mut stopping = pin!(shared.context.stopping());
        let mut cost = STEP_COST;
        loop {
            shared.context.pacer().spend(cost).await;
            // A replica that has lost its place must begin no delivery from its old state.
            if shared.context.is_stopping() {
                return;
            }
            // The step before is the best guess at what this one will cost.
            match self.next_task() {
                Task::Leave => return,
                // Only now, or a broadcast would close each connection just before it is needed.
                Task::Wait(_) if self.link.is_some() && shared.permits.are_scarce() => {
                    self.disconnect()
                }
                Task::Wait(until) => tokio::select! {
                    biased;
                    () = self.wait(until) => cost = SENDING_COST,
                    () = &mut stopping => return,
                },
                // Boxed, since handshakes are large, and thousands of senders only wait.
                Task::Connect { location, timeout } => tokio::select! {
                    () = Box::pin(self.connect(&location, timeout)) => cost = SENDING_COST,
                    () = &mut stopping => return,
                },
                Task::Recall(recall) => tokio::select! {
                    () = Box::pin(self.recall(recall)) => cost = SENDING_COST,
                    () = &mut stopping => return,
                },
                Task::Send(payload, receipt) => {
                    cost = STEP_COST
                        + Duration::from_micros(payload.len() as u64 / BYTES_A_MICROSECOND);
                    self.send(payload, receipt).await;
                }
            }
        }
    }

    fn next_task(&mut self) -> Task {
        // A new connection is used in any case, so that one which is closed at once counts as failed.
        let is_spent = |link: &mut Link| link.has_worked && !link.connection.is_idle();
        if self.link.as_mut().is_some_and(is_spent) {
            self.disconnect();
        }
        let is_connected = self.link.is_some();
        self.shared.journal.state().with_planner(|planner, stored| {
            match planner.next_step(stored, &mut self.session, is_connected, Instant::now()) {
                Step::Leave => {
                    // Under the state's lock, so that no call to wake it comes in between.
                    self.shared.running.lock().remove(&self.stream);
                    Task::Leave
                }
                Step::Idle => Task::Wait(None),
                Step::Pause(until) => Task::Wait(until),
                Step::Connect { location, timeout } => Task::Connect { location, timeout },
                Step::Recall(recall) => Task::Recall(recall),
                Step::Send(delivery) => {
                    Task::Send(Payload::of(&delivery, stored.log()), delivery.receipt)
                }
            }
        })
    }

    /// It ends early if the subscriber closes the connection, or another sender needs it.
    async fn wait(&mut self, until: Option<Instant>) {
        let time_is_up = async {
            match until {
                Some(until) => Box::pin(sleep_until(until.into())).await,
                None => std::future::pending().await,
            }
        };
        let is_connected = self.link.is_some();
        let closed = async {
            match &mut self.link {
                Some(link) => drop(link.connection.receive().await),
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            () = self.woken.notified() => {}
            () = time_is_up => {}
            () = closed => self.disconnect(),
            () = self.shared.permits.demanded(), if is_connected => {}
        }
    }

    async fn connect(&mut self, location: &Location, timeout: Duration) {
        self.link = None;
        let Shared {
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
                self.link = Some(Link {
                    connection,
                    permit,
                    has_worked: false,
                });
            }
            Err(cause) => self.fail(Failure::Unreachable, None, &cause),
        }
    }

    async fn recall(&mut self, recall: Recall) {
        let (history, end_of_log) = {
            let state = self.shared.journal.state();
            (state.history.clone(), state.log().next())
        };
        let Some(history) = history else { return };
        if std::mem::replace(&mut self.end_of_log, end_of_log) != end_of_log {
            sleep(REPLAY_PAUSE).await;
        }
        match history.read(|reader| recall.run(reader)).await {
            Ok(recalled) => self.session.recalled = Some(Box::new(recalled)),
            Err(refusal) => {
                warn_throttled!("a delivery has to wait: {refusal}");
                sleep(RECALL_PAUSE).await;
            }
        }
    }

    async fn send(&mut self, payload: Payload, receipt: Receipt) {
        let Some(link) = &mut self.link else { return };
        let _busy = (!self.session.is_failing()).then(|| self.shared.busy.clone());
        let exchange = async {
            link.connection.send_parts(payload.parts()).await?;
            drop(payload);
            link.connection.reply().await
        };
        let reply = tokio::select! {
            biased;
            reply = exchange => Some(reply),
            () = self.shared.permits.timeout(self.timer.as_mut()) => None,
        };
        let outcome = match reply {
            None => Err((Failure::TimedOut, "no reply in time".to_owned())),
            Some(Ok(_)) if link.connection.had_no_content() => Ok(()),
            Some(Ok(reply)) => {
                check_acknowledgement(&reply).map_err(|cause| (Failure::Refused, cause))
            }
            Some(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                Err((Failure::Refused, error.to_string()))
            }
            // The subscriber may have closed a kept connection just before the delivery.
            Some(Err(_)) if link.has_worked => return self.disconnect(),
            Some(Err(error)) => Err((Failure::Closed, error.to_string())),
        };
        if let Err((failure, cause)) = outcome {
            return self.fail(failure, Some(&receipt), &cause);
        }
        link.has_worked = true;
        link.permit.mark_working();
        let is_turn_over = self.shared.permits.is_turn_over(&link.permit);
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
        if is_turn_over {
            self.disconnect();
        }
        if !is_full && Arc::strong_count(&self.shared.busy) > BATCHING_THRESHOLD {
            sleep(GATHER).await;
        }
    }

    fn disconnect(&mut self) {
        self.link = None;
        self.shared.journal.state().with_planner(|planner, stored| {
            planner.disconnected(stored, &self.session, Instant::now())
        });
    }

    fn fail(&mut self, failure: Failure, receipt: Option<&Receipt>, cause: &str) {
        self.link = None;
        let location = self.session.target().cloned();
        let failed = self.shared.journal.state().with_planner(|planner, stored| {
            let counts =
                planner.failed(stored, &mut self.session, failure, receipt, Instant::now());
            planner
                .key_of(stored, self.stream)
                .filter(|_| counts)
                .cloned()
        });
        if let Some((key, location)) = failed.zip(location) {
            let subscriber = Quoted(&key.subscriber);
            let stream = key.name.as_deref();
            warn_throttled!(%subscriber, ?stream, %location, "delivery failed, and will be retried: {cause}");
        }
    }
}

/// Any well-formed reply but `<error>` acknowledges.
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
