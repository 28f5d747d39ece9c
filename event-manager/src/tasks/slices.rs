//! Matching and waking that would take too long to do while an event is published.

use std::time::{Duration, Instant};

use sss_daemon::journal::Journal;
use sss_daemon::{Context, ExitOnPanic};
use sss_net::warn_throttled;
use tokio::task::yield_now;
use tokio::time::sleep;

use crate::history::History;
use crate::planner::Allowance;
use crate::state::State;
use crate::stored::Archive;

/// About two milliseconds. Streams that scan take turns of this length.
const STEPS_A_SCAN: usize = 2_000_000;
/// How long scans rest when the history cannot be read.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// What a woken `get-event` costs, with its search and its reply.
const WATCHER_COST: Duration = Duration::from_micros(50);

/// Finishes routing new events, and clearing away dropped streams.
pub(crate) async fn catch_up(context: Context, journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    loop {
        wakeups.catching_up.notified().await;
        let started = Instant::now();
        journal.state().change(|core| core.catch_up(started));
        context.pacer().spend(started.elapsed()).await;
    }
}

/// Wakes a crowd of waiting requests, a few at a time.
pub(crate) async fn wake_watchers(context: Context, journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    loop {
        wakeups.watchers.notified().await;
        while journal.state().watchers.has_due() {
            context.pacer().spend(WATCHER_COST).await;
            journal.state().watchers.wake_next();
        }
    }
}

/// Runs scans, on a thread of their own for as long as there are any.
pub(crate) async fn scan(context: Context, journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    loop {
        wakeups.scans.notified().await;
        let has_scans = journal.state().core().planner.has_scans();
        if has_scans
            && context
                .off_thread(scan_until_done(journal.clone()))
                .await
                .is_err()
        {
            return;
        }
    }
}

async fn scan_until_done(journal: Journal<State>) {
    let _guard = ExitOnPanic;
    let history = journal.state().history.clone();
    let mut reader = history.as_ref().map(History::reader);
    loop {
        let (garbage, scan) = journal
            .state()
            .with_planner(|planner, stored| (planner.take_garbage(), planner.next_scan(stored)));
        drop(garbage);
        let Some(mut scan) = scan else { return };
        let archive = reader.as_mut().map(|reader| -> &mut dyn Archive { reader });
        if let Err(refusal) = scan.run(&mut Allowance::of(STEPS_A_SCAN), archive) {
            warn_throttled!("a replay has to wait: {refusal}");
            sleep(RETRY_PAUSE).await;
        }
        journal
            .state()
            .with_planner(|planner, stored| planner.finish_scan(stored, scan));
        // This is where it is cancelled when the daemon stops.
        yield_now().await;
    }
}
