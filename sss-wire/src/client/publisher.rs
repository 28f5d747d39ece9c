//! Publishing many events without waiting for each.

use std::collections::VecDeque;
use std::sync::Arc;

use super::outbox::{Receipt, Series, enqueue};
use crate::{Client, Error, Event};

/// Publishes events in order, without waiting for each one. [`Client::publisher`] creates one.
///
/// Call [`Publisher::flush`] to wait until all the events are stored. They are sent in batches, and
/// when a batch fails, the events queued behind it are not sent. So the stored events never have a
/// hole. After an error, continue from the first event that [`Publisher::confirmed`] does not
/// count. If the error was [`Error::OutcomeUnknown`], that may repeat one batch.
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
    /// The batches that hold its unconfirmed events, oldest first, with the number of events in
    /// each.
    receipts: VecDeque<(Receipt, u64)>,
    confirmed: u64,
    /// A reused buffer for encoding one event.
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
    /// On an error, this event was not queued. The error is about either this event or an earlier
    /// batch.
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

    /// How many of this publisher's events were known to be stored, as of the last `send` or
    /// `flush`.
    pub fn confirmed(&self) -> u64 {
        self.confirmed
    }

    /// Counts the events of completed batches. It returns a failure once, and then starts a new
    /// series.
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
        let is_stored = |receipt: &Receipt| matches!(receipt.get(), Some(Ok(())));
        if !self.receipts.iter().all(|(receipt, _)| is_stored(receipt)) {
            tracing::warn!(
                "a publisher was dropped before its events were confirmed; call flush first"
            );
        }
    }
}
