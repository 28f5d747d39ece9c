//! Answers the planner's inquiries about subscribers, and drops those that are gone.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use sss_daemon::journal::Journal;
use sss_daemon::{Context, Micros};
use sss_net::warn_throttled;
use sss_schemas::{EventField, Item, Location, Quoted, SERVICE_DIRECTORY};
use sss_wire::Error;
use tokio::task::{JoinSet, yield_now};
use tokio::time::{sleep, timeout_at};

use crate::core::Command;
use crate::locator::{Freshness, Locator};
use crate::planner::{Cause, Verdict, is_removal};
use crate::state::State;
use crate::stored::Log;

/// Every subscriber is checked on this many times within the subscriber timeout.
const SWEEPS_A_TIMEOUT: u32 = 40;
const MIN_SWEEP_INTERVAL: Duration = Duration::from_millis(250);
const MAX_SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// Lets inquiries gather, when many subscribers fail at once.
const MIN_PAUSE: Duration = Duration::from_millis(20);
const MAX_PAUSE: Duration = Duration::from_millis(500);
/// A look-up is followed by a pause this many times as long, which bounds its load on the directory.
const PAUSE_FACTOR: u32 = 4;
const REMOVALS_A_SLICE: usize = 1024;

/// `timeout` is the subscriber timeout.
pub(crate) async fn track_subscribers(
    journal: Journal<State>,
    locator: Locator,
    timeout: Duration,
) {
    let wakeups = journal.state().wakeups.clone();
    let sweep_interval = (timeout / SWEEPS_A_TIMEOUT).clamp(MIN_SWEEP_INTERVAL, MAX_SWEEP_INTERVAL);
    let mut next_sweep = Instant::now();
    loop {
        let started = Instant::now();
        let mut verdicts = journal.state().with_planner(|planner, stored| {
            if started >= next_sweep {
                planner.check_on_everyone();
                next_sweep = started + sweep_interval;
            }
            planner.overdue(stored, started, timeout)
        });
        let mut pause = MAX_PAUSE;
        match inquire(&journal, &locator, timeout).await {
            Ok(more) => {
                verdicts.extend(more);
                pause = (started.elapsed() * PAUSE_FACTOR).clamp(MIN_PAUSE, MAX_PAUSE);
            }
            Err(error) => {
                warn_throttled!(
                    "cannot look up subscribers, so their last known locations stay in use: {error}"
                );
            }
        }
        // Side by side, so that they share their syncs.
        let drops: JoinSet<_> = verdicts
            .into_iter()
            .map(|verdict| carry_out(journal.clone(), verdict))
            .collect();
        if drops.join_all().await.contains(&false) {
            pause = MAX_PAUSE;
        }
        sleep(pause).await;
        drop(timeout_at(next_sweep.into(), wakeups.inquiries.notified()).await);
    }
}

/// Takes up the removals that were announced just before the last stop, and may not be settled.
pub(crate) async fn recall_removals(context: Context, journal: Journal<State>) {
    let log = {
        let state = journal.state();
        if state.core().stored.tables().stream_count() == 0 {
            return;
        }
        state.log().clone()
    };
    let Ok(removed) = context.off_thread(async move { last_removed(&log) }).await else {
        return;
    };
    let mut removed = removed.into_iter();
    while removed.len() > 0 {
        journal.state().with_planner(|planner, stored| {
            for location in removed.by_ref().take(REMOVALS_A_SLICE) {
                planner.recall_removal(stored, &location);
            }
        });
        yield_now().await;
    }
}

async fn inquire(
    journal: &Journal<State>,
    locator: &Locator,
    timeout: Duration,
) -> Result<Vec<Verdict>, Error> {
    let inquiries = journal
        .state()
        .with_planner(|planner, stored| planner.take_inquiries(stored));
    if inquiries.is_empty() {
        return Ok(Vec::new());
    }
    let names = inquiries
        .iter()
        .map(|inquiry| inquiry.subscriber.clone())
        .collect();
    let answers = locator.locate(names, Freshness::Current).await;
    let now = Instant::now();
    journal
        .state()
        .with_planner(|planner, stored| match answers {
            Ok(answers) => {
                let answered = inquiries.into_iter().zip(answers);
                let verdicts = answered.filter_map(|(inquiry, answer)| {
                    planner.settle(stored, inquiry, &answer.locations, now, timeout)
                });
                Ok(verdicts.collect())
            }
            Err(error) => {
                for inquiry in &inquiries {
                    planner.repeat_inquiry(stored, inquiry);
                }
                Err(error)
            }
        })
}

/// Says whether the journal took it.
async fn carry_out(journal: Journal<State>, verdict: Verdict) -> bool {
    let command = Command::Drop {
        verdict: verdict.clone(),
        at: Micros::now(),
    };
    let subscriber = Quoted(&verdict.inquiry.subscriber);
    match journal.submit(command).await {
        Ok(dropped) if !dropped.contains(&true) => {}
        Ok(_) if verdict.cause == Cause::Deregistered => {
            tracing::debug!(%subscriber, "plain subscriptions went with the last location");
        }
        Ok(_) => {
            journal.state().dropped += 1;
            warn_throttled!(%subscriber, cause = ?verdict.cause, "dropped a subscriber after the subscriber timeout");
        }
        Err(_) => {
            journal
                .state()
                .with_planner(|planner, stored| planner.repeat_inquiry(stored, &verdict.inquiry));
            return false;
        }
    }
    true
}

/// The locations whose removal is the last that the directory has said about their component.
fn last_removed(log: &Log) -> Vec<Location> {
    let mut removals = HashMap::default();
    for event in log.events(0..log.next()) {
        let field = |field| event.get(field).unwrap_or_default();
        if field(EventField::Component) != SERVICE_DIRECTORY {
            continue;
        }
        if is_removal(&field(EventField::Msg)) {
            removals.insert(field(EventField::Data).into_owned(), event);
        } else {
            removals.remove(&*field(EventField::Data));
        }
    }
    let locations = removals
        .values()
        .filter_map(|event| Location::from_xml(&event.get(EventField::Body)?).ok());
    locations.collect()
}
