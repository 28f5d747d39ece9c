//! Brings the locations into agreement with the maintenance marks.
//!
//! A change to the marks is one small record. The locations that it affects are then found on
//! another thread and stored in parts, so look-ups go on meanwhile.

use std::time::Duration;

use sss_daemon::journal::Journal;
use sss_daemon::{Context, Micros};
use sss_schemas::Refusal;

use crate::state::{Command, State};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Finishes applying the marks where a crash, a change of leader or a full disk has interrupted
/// that.
pub(crate) async fn keep_marks_applied(context: Context, journal: Journal<State>) {
    let marks_unapplied = journal.state().marks_unapplied.clone();
    loop {
        match apply_marks(&context, &journal).await {
            Ok(()) => marks_unapplied.notified().await,
            Err(_) => tokio::time::sleep(RETRY_INTERVAL).await,
        }
    }
}

/// Updates every location that does not agree with the current marks.
pub(crate) async fn apply_marks(
    context: &Context,
    journal: &Journal<State>,
) -> Result<(), Refusal> {
    let (marks, rows) = {
        let state = journal.state();
        (state.marks.clone(), state.registered().rows().clone())
    };
    let part_size = journal.part_size();
    let find_stale = async move {
        let stale = rows
            .iter()
            .filter(|(_, row)| row.maintenance() != marks.reason_for(&row.location))
            .map(|(_, row)| row.location.clone());
        part_size
            .split(stale, |location| location.size())
            .collect::<Vec<_>>()
    };
    let at = Micros::now();
    for locations in context.off_thread(find_stale).await? {
        journal
            .submit(Command::ApplyMarks { locations, at })
            .await?;
    }
    Ok(())
}
