//! Running the look-ups that the planner asks for, and dropping the subscribers that are gone.
//!
//! The planner makes the decisions, in `planner/liveness.rs`. This task talks to the directory and
//! to the journal for it.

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
use crate::planner::{DropCause, DropDecision, is_removal};
use crate::state::State;
use crate::stored::Log;

/// A *sweep* looks up every subscriber. This many run within one subscriber timeout.
const SWEEPS_PER_TIMEOUT: u32 = 40;
const MIN_SWEEP_INTERVAL: Duration = Duration::from_millis(250);
const MAX_SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// The shortest pause between look-ups, so that subscribers which fail together share a request.
const MIN_LOOKUP_INTERVAL: Duration = Duration::from_millis(20);
const MAX_LOOKUP_INTERVAL: Duration = Duration::from_millis(500);
/// A look-up is followed by a pause this many times as long, to limit the directory's load.
const PAUSE_FACTOR: u32 = 4;
const REMOVALS_PER_SLICE: usize = 1024;

/// Keeps the locations of subscribers up to date, and drops those that have been absent or failing
/// for `timeout`.
pub(crate) async fn track_subscribers(
    journal: Journal<State>,
    locator: Locator,
    timeout: Duration,
) {
    let wakeups = journal.state().wakeups.clone();
    let sweep_interval =
        (timeout / SWEEPS_PER_TIMEOUT).clamp(MIN_SWEEP_INTERVAL, MAX_SWEEP_INTERVAL);
    let mut next_sweep = Instant::now();
    loop {
        let started = Instant::now();
        let mut decisions = journal.state().with_planner(|planner, stored| {
            if started >= next_sweep {
                planner.request_lookup_of_all();
                next_sweep = started + sweep_interval;
            }
            planner.overdue_streams(stored, started, timeout)
        });
        let mut pause = MAX_LOOKUP_INTERVAL;
        match run_lookups(&journal, &locator, timeout).await {
            Ok(more) => {
                decisions.extend(more);
                pause = (started.elapsed() * PAUSE_FACTOR)
                    .clamp(MIN_LOOKUP_INTERVAL, MAX_LOOKUP_INTERVAL);
            }
            Err(error) => {
                warn_throttled!(
                    "cannot look up subscribers, so their last known locations stay in use: {error}"
                );
            }
        }
        // Submit the drops concurrently, so that they share their syncs.
        let drops: JoinSet<_> = decisions
            .into_iter()
            .map(|decision| submit_drop(journal.clone(), decision))
            .collect();
        if drops.join_all().await.contains(&false) {
            pause = MAX_LOOKUP_INTERVAL;
        }
        sleep(pause).await;
        let _ = timeout_at(next_sweep.into(), wakeups.lookups.notified()).await;
    }
}

/// Repeats the look-ups for locations whose removal the directory announced before this replica
/// began to lead. The earlier leader may have stopped before it acted on them.
pub(crate) async fn recheck_removals(context: Context, journal: Journal<State>) {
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
            for location in removed.by_ref().take(REMOVALS_PER_SLICE) {
                planner.recheck_removal(stored, &location);
            }
        });
        yield_now().await;
    }
}

/// Asks the directory about the subscribers that are queued, and returns the drops that follow.
async fn run_lookups(
    journal: &Journal<State>,
    locator: &Locator,
    timeout: Duration,
) -> Result<Vec<DropDecision>, Error> {
    let lookups = journal
        .state()
        .with_planner(|planner, stored| planner.take_lookups(stored));
    if lookups.is_empty() {
        return Ok(Vec::new());
    }
    let names = lookups
        .iter()
        .map(|lookup| lookup.subscriber.clone())
        .collect();
    let answers = locator.locate(names, Freshness::Current).await;
    let now = Instant::now();
    journal
        .state()
        .with_planner(|planner, stored| match answers {
            Ok(answers) => {
                let mut decisions = Vec::new();
                for (lookup, answer) in lookups.into_iter().zip(answers) {
                    let decision =
                        planner.finish_lookup(stored, lookup, &answer.locations, now, timeout);
                    decisions.extend(decision);
                }
                Ok(decisions)
            }
            Err(error) => {
                for lookup in &lookups {
                    planner.retry_lookup(stored, lookup);
                }
                Err(error)
            }
        })
}

/// Returns whether the journal accepted the drop. If not, the subscriber is looked up again.
async fn submit_drop(journal: Journal<State>, decision: DropDecision) -> bool {
    let command = Command::Drop {
        decision: decision.clone(),
        at: Micros::now(),
    };
    let subscriber = Quoted(&decision.lookup.subscriber);
    match journal.submit(command).await {
        // The decision no longer held, so nothing was dropped.
        Ok(dropped) if !dropped.contains(&true) => {}
        Ok(_) if decision.cause == DropCause::Deregistered => {
            tracing::debug!(%subscriber, "plain subscriptions went with the last location");
        }
        Ok(_) => {
            journal.state().dropped_subscribers += 1;
            warn_throttled!(%subscriber, cause = ?decision.cause, "dropped a subscriber after the subscriber timeout");
        }
        Err(_) => {
            journal
                .state()
                .with_planner(|planner, stored| planner.retry_lookup(stored, &decision.lookup));
            return false;
        }
    }
    true
}

/// For each component, the location that was removed, if the directory's last cached event about
/// that component is a removal.
fn last_removed(log: &Log) -> Vec<Location> {
    let mut removals = HashMap::default();
    for event in log.events(0..log.next_seq()) {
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
