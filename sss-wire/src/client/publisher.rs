//! Publishing in batches that form by themselves: while one request is under way, the next one fills.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use sss_schemas::limits;
use tokio::sync::{Notify, SetOnce};

use crate::{Client, Error, Event, Refusal};

const BATCH_BYTES: usize = 128 << 10;
/// Publishing waits while this many batches are queued.
const MOST_BATCHES: usize = 8;
/// Room for the root element around a batch.
const ENVELOPE_BYTES: usize = 256;

type Receipt = Arc<SetOnce<Result<(), Error>>>;

/// Publishes events in order without waiting for each one. Call [`Publisher::flush`] to learn that all are stored.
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
    /// The batches that hold its unconfirmed events, oldest first.
    receipts: VecDeque<Receipt>,
    scratch: String,
}

impl Publisher {
    pub(super) fn new(client: Client) -> Self {
        Self { client, receipts: VecDeque::new(), scratch: String::new() }
    }

    /// Queues an event, waiting only while the queue is full.
    ///
    /// On an error this event was not queued. The error is either its own, or that of a batch sent earlier.
    pub async fn send(&mut self, event: &Event) -> Result<(), Error> {
        while let Some(receipt) = self.receipts.pop_front_if(|receipt| receipt.initialized()) {
            receipt.wait().await.clone()?;
        }
        self.scratch.clear();
        event.write(&mut self.scratch)?;
        let receipt = enqueue(&self.client, &self.scratch).await;
        if !self.receipts.back().is_some_and(|last| Arc::ptr_eq(last, &receipt)) {
            self.receipts.push_back(receipt);
        }
        Ok(())
    }

    /// Waits until every queued event is stored, or a batch has failed.
    pub async fn flush(&mut self) -> Result<(), Error> {
        while let Some(receipt) = self.receipts.front() {
            let outcome = receipt.wait().await.clone();
            self.receipts.pop_front();
            outcome?;
        }
        Ok(())
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        if self.receipts.iter().any(|receipt| !matches!(receipt.get(), Some(Ok(())))) {
            tracing::warn!("a publisher was dropped before its events were confirmed; call flush first");
        }
    }
}

pub(super) async fn publish(client: &Client, events: &[Event]) -> Result<(), Error> {
    let mut text = String::new();
    for event in events {
        event.write(&mut text)?;
        if text.len() > limits::MESSAGE_BYTES - ENVELOPE_BYTES {
            return Err(Refusal::too_large("these events have more than 16 MiB together; publish them in parts").into());
        }
    }
    if text.is_empty() { Ok(()) } else { enqueue(client, &text).await.wait().await.clone() }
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
    receipt: Receipt,
}

impl Drop for Batch {
    fn drop(&mut self) {
        if !self.receipt.initialized() {
            drop(self.receipt.set(Err(Error::Local("the runtime stopped before the events were confirmed".into()))));
        }
    }
}

async fn enqueue(client: &Client, events: &str) -> Receipt {
    if let Some(receipt) = try_enqueue(client, events) {
        return receipt;
    }
    loop {
        let room = client.outbox.room.notified();
        match try_enqueue(client, events) {
            Some(receipt) => return receipt,
            None => room.await,
        }
    }
}

fn try_enqueue(client: &Client, events: &str) -> Option<Receipt> {
    let mut queue = client.outbox.queue.lock();
    if let Some(open) = queue.batches.back_mut().filter(|open| open.events.len() + events.len() <= BATCH_BYTES) {
        open.events.push_str(events);
        return Some(open.receipt.clone());
    }
    if queue.batches.len() >= MOST_BATCHES {
        return None;
    }
    let receipt = Receipt::default();
    queue.batches.push_back(Batch { events: events.into(), receipt: receipt.clone() });
    if !std::mem::replace(&mut queue.sending, true) {
        drop(queue);
        tokio::spawn(Sender { client: client.clone(), finished: false }.run());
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
        while let Some((batch, (id, last))) = self.next() {
            let outcome = self.client.publish_batch(&id, last + 1, &batch.events).await;
            // After a failure that number may or may not be taken, so the next batch starts a new id.
            self.client.outbox.queue.lock().producer = outcome.is_ok().then_some((id, last + 1));
            drop(batch.receipt.set(outcome));
        }
    }

    fn next(&mut self) -> Option<(Batch, (String, u64))> {
        let mut queue = self.client.outbox.queue.lock();
        let batch = queue.batches.pop_front();
        (queue.sending, self.finished) = (batch.is_some(), batch.is_none());
        self.client.outbox.room.notify_waiters();
        Some((batch?, queue.producer.take().unwrap_or_else(|| (format!("{:032x}", rand::random::<u128>()), 0))))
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
