//! Running the planner's scans, away from the serving thread and outside the state's lock.

use std::time::Duration;

use sss_daemon::journal::Journal;
use sss_daemon::{Context, ExitOnPanic};
use sss_net::warn_throttled;
use tokio::task::yield_now;
use tokio::time::sleep;

use crate::history::History;
use crate::planner::StepBudget;
use crate::state::State;
use crate::stored::Archive;

/// The length of one slice, which is about two milliseconds. Then the next stream gets a slice.
const STEPS_PER_SCAN: usize = 2_000_000;
/// How long scans wait after the history could not be read.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Starts a thread whenever there are scans to run. The thread ends when none is left.
pub(crate) async fn scan(context: Context, journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    loop {
        wakeups.scans.notified().await;
        let has_scans = journal.state().core().planner.has_scans();
        if !has_scans {
            continue;
        }
        let outcome = context.off_thread(scan_until_done(journal.clone())).await;
        if outcome.is_err() {
            return;
        }
    }
}

async fn scan_until_done(journal: Journal<State>) {
    let _guard = ExitOnPanic;
    let history = journal.state().history.clone();
    let mut reader = history.as_ref().map(History::reader);
    loop {
        let (discarded, scan) = journal.state().with_planner(|planner, stored| {
            (planner.take_discarded_matchers(), planner.next_scan(stored))
        });
        // Freeing a large matcher is slow, so it happens here, outside the lock.
        drop(discarded);
        let Some(mut scan) = scan else { return };
        let archive = reader.as_mut().map(|reader| -> &mut dyn Archive { reader });
        if let Err(refusal) = scan.run(&mut StepBudget::new(STEPS_PER_SCAN), archive) {
            warn_throttled!("a replay has to wait: {refusal}");
            sleep(RETRY_INTERVAL).await;
        }
        journal
            .state()
            .with_planner(|planner, stored| planner.finish_scan(stored, scan));
        // Yield, so that the task can be cancelled when the daemon stops.
        yield_now().await;
    }
}
