//! Publishing in batches that form by themselves: while one request is under way, the next one fills.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use sss_schemas::limits;
use tokio::sync::{Notify, SetOnce};

use crate::{Client, Error, Event, Refusal, RefusalKind};

const BATCH_BYTES: usize = 128 << 10;
/// Publishing waits while this many batches are queued.
const MOST_BATCHES: usize = 8;
/// Room for the root element around a batch.
const ENVELOPE_BYTES: usize = 256;

type Receipt = Arc<SetOnce<Result<(), Error>>>;
/// Batches that belong together, and the failure after which no more of them is sent.
type Series = Arc<SetOnce<Error>>;

/// Publishes events in order without waiting for each one. Call [`Publisher::flush`] to learn that all are stored.
///
/// It leaves no hole: when a batch fails, the events queued behind it are not sent. After that error, go on from the
/// first event that [`Publisher::confirmed`] does not count. With [`Error::OutcomeUnknown`] that may repeat a batch.
///
/// ```no_run
/// # async fn run(client: sss_wire::Client) -> Result<(), sss_wire::Error> {
/// let mut publisher = client.publisher();
/// for node in 0..100_000 {
///     publisher.send(&sss_wire::Event::new("monitor", "node-up", format!("node{node}"))).await?;
/// }
/// publisher.flush().await
/// # }
/// ```
#[derive(Debug)]
pub struct Publisher {
    client: Client,
    series: Series,
    /// The batches that hold its unconfirmed events, oldest first, and how many each holds.
    receipts: VecDeque<(Receipt, u64)>,
    confirmed: u64,
    scratch: String,
}

impl Publisher {
    pub(super) fn new(client: Client) -> Self {
        Self {
            client,
            series: Series::default(),
            receipts: VecDeque::new(),
            confirmed: 0,
            scratch: String::new(),
        }
    }

    /// Queues an event, waiting only while the queue is full.
    ///
    /// On an error this event was not queued. The error is either its own, or that of a batch sent earlier.
    pub async fn send(&mut self, event: &Event) -> Result<(), Error> {
        self.take_receipts()?;
        self.scratch.clear();
        event.write(&mut self.scratch)?;
        let receipt = enqueue(&self.client, &self.scratch, Some(&self.series)).await;
        match self.receipts.back_mut() {
            Some((last, count)) if Arc::ptr_eq(last, &receipt) => *count += 1,
            _ => self.receipts.push_back((receipt, 1)),
        }
        Ok(())
    }

    /// Waits until every queued event is stored, or a batch has failed.
    pub async fn flush(&mut self) -> Result<(), Error> {
        while let Some((receipt, _)) = self.receipts.front() {
            receipt.wait().await;
            self.take_receipts()?;
        }
        Ok(())
    }

    /// How many of its events were known to be stored at the last `send` or `flush`.
    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    fn take_receipts(&mut self) -> Result<(), Error> {
        while let Some((receipt, count)) = self
            .receipts
            .pop_front_if(|(receipt, _)| receipt.initialized())
        {
            if let Some(Err(error)) = receipt.get() {
                self.receipts.clear();
                self.series = Series::default();
                return Err(error.clone());
            }
            self.confirmed += count;
        }
        Ok(())
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        if self
            .receipts
            .iter()
            .any(|(receipt, _)| !matches!(receipt.get(), Some(Ok(()))))
        {
            tracing::warn!(
                "a publisher was dropped before its events were confirmed; call flush first"
            );
        }
    }
}

pub(super) async fn publish(client: &Client, events: &[Event]) -> Result<(), Error> {
    let mut text = String::new();
    for event in events {
        event.write(&mut text)?;
        if text.len() > limits::MESSAGE_BYTES - ENVELOPE_BYTES {
            return Err(Refusal::too_large(
                "these events have more than 16 MiB together; publish them in parts",
            )
            .into());
        }
    }
    if text.is_empty() {
        return Ok(());
    }
    match enqueue(client, &text, None).await.wait().await.clone() {
        // The event at fault may be another caller's, so these go again alone.
        Err(error) if error.refusal_kind() == Some(&RefusalKind::Forbidden) => {
            enqueue(client, &text, Some(&Series::default()))
                .await
                .wait()
                .await
                .clone()
        }
        outcome => outcome,
    }
}

/// The batches of one client, and the numbering that makes them safe to repeat.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    queue: Mutex<Queue>,
    room: Notify,
}

#[derive(Debug, Default)]
struct Queue {
    batches: VecDeque<Batch>,
    /// Whether a task is sending them.
    sending: bool,
    /// The producer id and the last number that was stored under it.
    producer: Option<(String, u64)>,
}

#[derive(Debug)]
struct Batch {
    events: String,
    /// Callers that each wait for their own events have none, and share a batch.
    series: Option<Series>,
    receipt: Receipt,
}

impl Batch {
    fn settle(&self, outcome: Result<(), Error>) {
        if let (Some(series), Err(error)) = (&self.series, &outcome) {
            drop(series.set(error.clone()));
        }
        drop(self.receipt.set(outcome));
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        if !self.receipt.initialized() {
            self.settle(Err(Error::Local(
                "the runtime stopped before the events were confirmed".into(),
            )));
        }
    }
}

async fn enqueue(client: &Client, events: &str, series: Option<&Series>) -> Receipt {
    if let Some(receipt) = try_enqueue(client, events, series) {
        return receipt;
    }
    loop {
        let room = client.outbox.room.notified();
        match try_enqueue(client, events, series) {
            Some(receipt) => return receipt,
            None => room.await,
        }
    }
}

fn try_enqueue(client: &Client, events: &str, series: Option<&Series>) -> Option<Receipt> {
    let mut queue = client.outbox.queue.lock();
    let latest = queue
        .batches
        .iter_mut()
        .rfind(|batch| batch.series.as_ref().map(Arc::as_ptr) == series.map(Arc::as_ptr));
    if let Some(open) = latest.filter(|open| open.events.len() + events.len() <= BATCH_BYTES) {
        open.events.push_str(events);
        return Some(open.receipt.clone());
    }
    if queue.batches.len() >= MOST_BATCHES {
        return None;
    }
    let receipt = Receipt::default();
    queue.batches.push_back(Batch {
        events: events.into(),
        series: series.cloned(),
        receipt: receipt.clone(),
    });
    if !std::mem::replace(&mut queue.sending, true) {
        drop(queue);
        tokio::spawn(
            Sender {
                client: client.clone(),
                finished: false,
            }
            .run(),
        );
    }
    Some(receipt)
}

/// The task that empties an outbox.
struct Sender {
    client: Client,
    finished: bool,
}

impl Sender {
    async fn run(mut self) {
        while let Some((batch, (mut id, last))) = self.next() {
            if let Some(failure) = batch.series.as_ref().and_then(|series| series.get()) {
                self.client.outbox.queue.lock().producer = Some((id, last));
                batch.settle(Err(failure.clone()));
                continue;
            }
            let mut number = last + 1;
            let mut outcome = self.client.publish_batch(&id, number, &batch.events).await;
            // An event manager that was restored from a backup expects an earlier number.
            let refusal = outcome.as_ref().err().and_then(Error::refusal_kind);
            if last > 0 && refusal == Some(&RefusalKind::Invalid) {
                id = new_producer_id();
                number = 1;
                outcome = self.client.publish_batch(&id, number, &batch.events).await;
            }
            // After a failure that number may or may not be taken, so the next batch starts a new id.
            self.client.outbox.queue.lock().producer = outcome.is_ok().then_some((id, number));
            batch.settle(outcome);
        }
    }

    fn next(&mut self) -> Option<(Batch, (String, u64))> {
        let mut queue = self.client.outbox.queue.lock();
        let batch = queue.batches.pop_front();
        (queue.sending, self.finished) = (batch.is_some(), batch.is_none());
        self.client.outbox.room.notify_waiters();
        Some((
            batch?,
            queue
                .producer
                .take()
                .unwrap_or_else(|| (new_producer_id(), 0)),
        ))
    }
}

impl Drop for Sender {
    /// If its runtime stops, those who wait are told, and the client stays usable on another.
    fn drop(&mut self) {
        if !self.finished {
            *self.client.outbox.queue.lock() = Queue::default();
            self.client.outbox.room.notify_waiters();
        }
    }
}

fn new_producer_id() -> String {
    format!("{:032x}", rand::random::<u128>())
}
