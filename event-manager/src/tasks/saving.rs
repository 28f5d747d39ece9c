//! Saving how far deliveries have come.

use std::time::Duration;

use sss_daemon::journal::Journal;
use sss_schemas::Refusal;

use crate::core::Command;
use crate::state::State;

/// After a crash, what was acknowledged within this time is delivered again.
const SAVE_INTERVAL: Duration = Duration::from_millis(200);
const SAVES_BETWEEN_TALLIES: u32 = 25;

pub(crate) async fn keep_saving(journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    for number in (1..=SAVES_BETWEEN_TALLIES).cycle() {
        wakeups.progress.notified().await;
        // What cannot be written is marked as unsaved again, and the journal has logged why.
        drop(save(&journal, number == SAVES_BETWEEN_TALLIES).await);
        tokio::time::sleep(SAVE_INTERVAL).await;
    }
}

/// Leaves no position or count unsaved.
pub(crate) async fn save_everything(journal: &Journal<State>) -> Result<(), Refusal> {
    save(journal, true).await
}

async fn save(journal: &Journal<State>, with_all_tallies: bool) -> Result<(), Refusal> {
    if with_all_tallies {
        journal
            .state()
            .with_planner(|planner, _| planner.include_postponed_tallies());
    }
    loop {
        journal
            .submit(Command::SaveProgress { with_all_tallies })
            .await?;
        if !journal.state().core().has_more_progress {
            return Ok(());
        }
        tokio::task::yield_now().await;
    }
}
