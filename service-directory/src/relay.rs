//! Publishes the directory's changes, each exactly once.

use std::time::Duration;

use sss_daemon::journal::Journal;
use sss_net::Backoff;
use sss_wire::{Client, RefusalKind};
use tokio::time::{Instant, sleep};

use crate::outbox::{Label, Sealed};
use crate::state::{Command, State};

/// A batch costs a sync in each daemon, so under load changes are left to gather.
const GATHER: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// The daemons start and stop in either order, so a short wait for the other is no news.
const QUIET_TIME: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) async fn relay(journal: Journal<State>, client: Client) {
    let client = client.with_timeout(TIMEOUT);
    let changed = journal.state().changed.clone();
    let mut next = Label {
        producer: rand::random(),
        batch: 1,
    };
    loop {
        let (sealed, waiting) = {
            let outbox = &journal.state().outbox;
            (outbox.sealed().cloned(), outbox.next_batch_len())
        };
        match sealed {
            Some(sealed) => {
                let label = publish(&client, &sealed).await;
                if sealed.label == next {
                    next = Label {
                        batch: label.batch + 1,
                        ..label
                    };
                }
                if !journal.state().outbox.has_full_batch() {
                    sleep(GATHER).await;
                }
            }
            None if waiting == 0 => {
                changed.notified().await;
                continue;
            }
            None => {}
        }
        while journal.submit(Command::Seal(next)).await.is_err() {
            sleep(MAX_BACKOFF).await;
        }
    }
}

/// Returns once the event manager has the batch, with the label under which it took it.
async fn publish(client: &Client, sealed: &Sealed) -> Label {
    // A full batch takes milliseconds to write, for which clients should not wait.
    let copy = sealed.clone();
    let events = match tokio::task::spawn_blocking(move || copy.to_xml())
        .await
        .unwrap_or_else(|_| sealed.to_xml())
    {
        Ok(events) => events,
        Err(refusal) => {
            tracing::error!("cannot announce some changes: {refusal}");
            return Label {
                producer: rand::random(),
                batch: 0,
            };
        }
    };
    let (mut label, mut backoff, mut reported) = (sealed.label, Backoff::up_to(MAX_BACKOFF), None);
    let started = Instant::now();
    while let Err(error) = client
        .publish_batch(&format!("{:032x}", label.producer), label.batch, &events)
        .await
    {
        // An event manager that was restored from a backup expects an earlier number.
        if error.refusal_kind() == Some(&RefusalKind::Invalid) {
            label.producer = rand::random();
        }
        let cause = error.to_string();
        if started.elapsed() >= QUIET_TIME && reported.as_ref() != Some(&cause) {
            sss_net::warn_throttled!("location events wait in the journal: {cause}");
            reported = Some(cause);
        }
        sleep(backoff.pause()).await;
    }
    if reported.is_some() {
        tracing::info!("location events reach the event manager again");
    }
    label
}
