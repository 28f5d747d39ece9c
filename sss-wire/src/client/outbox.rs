//! The queue through which a client publishes events.
//!
//! Batches form by themselves: while one is being sent, the next one fills. At most one [`Sender`]
//! task runs for each outbox, and it sends one batch at a time, which keeps events in order. Each
//! batch carries a producer id and a number, so the event manager can recognise a repeat.
//!
//! `Client::publish` waits for its batch's [`Receipt`] at once. A `Publisher` collects its receipts
//! and checks them later.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use sss_schemas::limits;
use tokio::sync::{Notify, SetOnce};

use crate::{Client, Error, Event, Refusal, RefusalKind};

/// Events are added to a batch only up to this size. One call's events are never split.
const MAX_BATCH_BYTES: usize = 128 << 10;
/// Publishing waits while this many batches are queued.
const MAX_QUEUED_BATCHES: usize = 8;
/// Room for the root element around a batch.
const ENVELOPE_BYTES: usize = 256;

/// The outcome of one batch, once it is known.
pub(super) type Receipt = Arc<SetOnce<Result<(), Error>>>;
/// Identifies the batches of one `Publisher`. Once it holds an error, no more of them are sent.
pub(super) type Series = Arc<SetOnce<Error>>;

/// The batches that one client has yet to send.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    queue: Mutex<Queue>,
    /// Notified when a batch leaves the queue.
    has_room: Notify,
}

#[derive(Debug, Default)]
struct Queue {
    batches: VecDeque<Batch>,
    /// Whether a [`Sender`] task is running.
    has_sender: bool,
    /// `None` if the next batch must start a new producer. The sender holds it while it sends.
    producer: Option<Producer>,
}

/// The identity under which batches are numbered.
#[derive(Debug)]
struct Producer {
    id: String,
    /// The number of the last batch that was stored, or 0 if there is none.
    last_batch: u64,
}

impl Producer {
    fn new() -> Self {
        Self {
            id: format!("{:032x}", rand::random::<u128>()),
            last_batch: 0,
        }
    }
}

#[derive(Debug)]
struct Batch {
    /// The `<event>` elements, already encoded.
    events: String,
    /// `None` for the batches that calls of `Client::publish` share.
    series: Option<Series>,
    receipt: Receipt,
}

impl Batch {
    fn complete(&self, outcome: Result<(), Error>) {
        if let (Some(series), Err(error)) = (&self.series, &outcome) {
            drop(series.set(error.clone()));
        }
        drop(self.receipt.set(outcome));
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        if !self.receipt.initialized() {
            self.complete(Err(Error::Local(
                "the runtime stopped before the events were confirmed".into(),
            )));
        }
    }
}

/// Queues `events` in one batch, and waits until that is stored.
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
    let shared = enqueue(client, &text, None).await;
    match shared.wait().await.clone() {
        // The forbidden event may be another caller's, so these are sent again in a batch of their
        // own.
        Err(error) if error.refusal_kind() == Some(&RefusalKind::Forbidden) => {
            let alone = enqueue(client, &text, Some(&Series::default())).await;
            alone.wait().await.clone()
        }
        outcome => outcome,
    }
}

/// Adds encoded `events` to a batch of `series`, waiting while the queue is full.
pub(super) async fn enqueue(client: &Client, events: &str, series: Option<&Series>) -> Receipt {
    if let Some(receipt) = try_enqueue(client, events, series) {
        return receipt;
    }
    loop {
        let room = client.outbox.has_room.notified();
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
    if let Some(open) = latest.filter(|open| open.events.len() + events.len() <= MAX_BATCH_BYTES) {
        open.events.push_str(events);
        return Some(open.receipt.clone());
    }
    if queue.batches.len() >= MAX_QUEUED_BATCHES {
        return None;
    }
    let receipt = Receipt::default();
    queue.batches.push_back(Batch {
        events: events.into(),
        series: series.cloned(),
        receipt: receipt.clone(),
    });
    if !queue.has_sender {
        queue.has_sender = true;
        drop(queue);
        let sender = Sender {
            client: client.clone(),
            finished: false,
        };
        tokio::spawn(sender.run());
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
        while let Some((batch, mut producer)) = self.next_batch() {
            if let Some(failure) = batch.series.as_ref().and_then(|series| series.get()) {
                self.client.outbox.queue.lock().producer = Some(producer);
                batch.complete(Err(failure.clone()));
                continue;
            }
            let mut outcome = self.send(&batch, &producer).await;
            // An event manager that was restored from a backup expects an earlier number.
            let refusal = outcome.as_ref().err().and_then(Error::refusal_kind);
            if producer.last_batch > 0 && refusal == Some(&RefusalKind::Invalid) {
                producer = Producer::new();
                outcome = self.send(&batch, &producer).await;
            }
            // After a failure the number may or may not have been used, so the producer is dropped.
            if outcome.is_ok() {
                producer.last_batch += 1;
                self.client.outbox.queue.lock().producer = Some(producer);
            }
            batch.complete(outcome);
        }
    }

    async fn send(&self, batch: &Batch, producer: &Producer) -> Result<(), Error> {
        let number = producer.last_batch + 1;
        self.client
            .publish_batch(&producer.id, number, &batch.events)
            .await
    }

    /// Takes the next batch, and the producer to send it as. If there is no batch, this sender is
    /// finished.
    fn next_batch(&mut self) -> Option<(Batch, Producer)> {
        let mut queue = self.client.outbox.queue.lock();
        self.client.outbox.has_room.notify_waiters();
        let Some(batch) = queue.batches.pop_front() else {
            queue.has_sender = false;
            self.finished = true;
            return None;
        };
        let producer = queue.producer.take().unwrap_or_else(Producer::new);
        Some((batch, producer))
    }
}

impl Drop for Sender {
    /// If the runtime stops first, this fails the queued batches, and leaves the client usable on
    /// another runtime.
    fn drop(&mut self) {
        if !self.finished {
            *self.client.outbox.queue.lock() = Queue::default();
            self.client.outbox.has_room.notify_waiters();
        }
    }
}
