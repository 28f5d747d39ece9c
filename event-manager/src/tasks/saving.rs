//! Saving how far deliveries have come, so that a restart does not repeat them.

use std::time::Duration;

use sss_daemon::journal::Journal;
use sss_schemas::Refusal;

use crate::core::Command;
use crate::planner::SaveScope;
use crate::state::State;

/// After a crash, the events that were acknowledged within this time are delivered again.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);
/// One save in this many includes the tallies that the others postpone.
const SAVES_PER_FULL_SAVE: u32 = 25;

pub(crate) async fn save_progress_periodically(journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    for number in (1..=SAVES_PER_FULL_SAVE).cycle() {
        wakeups.progress.notified().await;
        let scope = if number == SAVES_PER_FULL_SAVE {
            SaveScope::Full
        } else {
            SaveScope::Routine
        };
        // After an error the progress counts as unsaved again. The journal logs the cause.
        let _ = save(&journal, scope).await;
        tokio::time::sleep(SAVE_INTERVAL).await;
    }
}

/// Saves every position and tally, as the daemon does before it stops.
pub(crate) async fn save_all_progress(journal: &Journal<State>) -> Result<(), Refusal> {
    save(journal, SaveScope::Full).await
}

async fn save(journal: &Journal<State>, scope: SaveScope) -> Result<(), Refusal> {
    if scope == SaveScope::Full {
        journal
            .state()
            .with_planner(|planner, _| planner.include_postponed_tallies());
    }
    loop {
        journal.submit(Command::SaveProgress(scope)).await?;
        if !journal.state().core().has_more_progress {
            return Ok(());
        }
        tokio::task::yield_now().await;
    }
}
