//! Publishes the changes in the outbox to the event manager, each exactly once.
//!
//! The loop is: seal a batch in the journal, publish it until the event manager has it, and seal
//! the next. A batch that an earlier leader sealed is published under the id that it already has.

use std::time::Duration;

use sss_daemon::journal::Journal;
use sss_net::Backoff;
use sss_wire::{Client, RefusalKind};
use tokio::time::{Instant, sleep};

use crate::outbox::{BatchId, SealedBatch};
use crate::state::{Command, State};

/// The pause after a batch, in which more changes can gather. Each batch costs a sync in both
/// daemons.
const BATCH_INTERVAL: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// How long publishing may fail before that is logged. The daemons start and stop in either order,
/// so a short outage is normal.
const WARNING_DELAY: Duration = Duration::from_secs(2);
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) async fn relay_changes(journal: Journal<State>, client: Client) {
    let client = client.with_timeout(PUBLISH_TIMEOUT);
    let outbox_filled = journal.state().outbox_filled.clone();
    let mut next_id = BatchId {
        producer: rand::random(),
        batch: 1,
    };
    loop {
        let (sealed, is_empty) = {
            let outbox = &journal.state().outbox;
            (outbox.sealed().cloned(), outbox.len() == 0)
        };
        if let Some(sealed) = sealed {
            let published_as = publish(&client, &sealed).await;
            // A batch from an earlier leader has another producer id, and uses up no number of
            // ours.
            if sealed.id == next_id {
                next_id = BatchId {
                    batch: published_as.batch + 1,
                    ..published_as
                };
            }
            if !journal.state().outbox.has_full_batch() {
                sleep(BATCH_INTERVAL).await;
            }
        } else if is_empty {
            outbox_filled.notified().await;
            continue;
        }
        while journal.submit(Command::Seal(next_id)).await.is_err() {
            sleep(MAX_BACKOFF).await;
        }
    }
}

/// Retries until the event manager has the batch, and returns the id under which it was accepted. A
/// batch that cannot be written as XML is given up, with a fresh producer id as the result.
async fn publish(client: &Client, sealed: &SealedBatch) -> BatchId {
    // A full batch takes milliseconds to encode, which is too long for the serving thread.
    let copy = sealed.clone();
    let encoded = tokio::task::spawn_blocking(move || copy.to_xml()).await;
    let events = match encoded.unwrap_or_else(|_| sealed.to_xml()) {
        Ok(events) => events,
        Err(refusal) => {
            tracing::error!("cannot announce some changes: {refusal}");
            return BatchId {
                producer: rand::random(),
                batch: 0,
            };
        }
    };
    let mut id = sealed.id;
    let mut backoff = Backoff::up_to(MAX_BACKOFF);
    let mut reported_cause = None;
    let started = Instant::now();
    while let Err(error) = client
        .publish_batch(&format!("{:032x}", id.producer), id.batch, &events)
        .await
    {
        // An event manager that was restored from a backup expects an earlier batch number. It
        // accepts any number from a new producer.
        if error.refusal_kind() == Some(&RefusalKind::Invalid) {
            id.producer = rand::random();
        }
        let cause = error.to_string();
        if started.elapsed() >= WARNING_DELAY && reported_cause.as_ref() != Some(&cause) {
            sss_net::warn_throttled!("location events wait in the journal: {cause}");
            reported_cause = Some(cause);
        }
        sleep(backoff.pause()).await;
    }
    if reported_cause.is_some() {
        tracing::info!("location events reach the event manager again");
    }
    id
}
