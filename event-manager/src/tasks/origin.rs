//! Detecting that the journal was restored from a backup, and forking the log if it was.
//!
//! The journal records its *origin*, which identifies the store that it was written to. If the
//! store now looks different, events may have been lost whose numbers would be used again. The log
//! then continues under a new id (see `stored/lineage.rs`), and no event is accepted until that
//! fork has been stored.

use std::time::Duration;

use sss_daemon::journal::{Format, Journal, OriginCheck};
use sss_daemon::{Context, Micros};
use sss_net::warn_throttled;
use sss_schemas::Refusal;

use crate::core::Command;
use crate::state::State;
use crate::stored::record::Fork;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Checks the origin when this replica starts to lead. By the time this returns, it is either safe
/// to accept events, or they are refused while a background task keeps trying to store the fork.
pub(crate) async fn check_origin(context: &Context, journal: &Journal<State>) {
    let mut unrecorded = None;
    if journal.format() > Format::FIRST {
        match examine(journal).await {
            Ok(None) => return,
            Ok(Some(found)) => {
                if found.is_restored && store_origin(journal, found).await.is_ok() {
                    return;
                }
                unrecorded = Some(found);
            }
            Err(_) => {}
        }
    }
    context.spawn(retry_until_recorded(journal.clone(), unrecorded));
}

/// Records a new origin as the daemon stops. A backup from during this run is then recognised as
/// one, even if it is restored among this run's own files.
pub(crate) async fn renew_origin(journal: &Journal<State>) {
    if journal.format() == Format::FIRST {
        return;
    }
    if let Ok(Some(found)) = examine(journal).await {
        let _ = store_origin(journal, found).await;
    }
}

async fn retry_until_recorded(journal: Journal<State>, mut unrecorded: Option<OriginCheck>) {
    journal.upgraded().await;
    loop {
        if unrecorded.is_none() {
            match examine(&journal).await {
                Ok(None) => return,
                Ok(found) => unrecorded = found,
                Err(error) => {
                    warn_throttled!("cannot tell whether the journal is a backup: {error}")
                }
            }
        }
        if let Some(found) = unrecorded
            && store_origin(&journal, found).await.is_ok()
        {
            return;
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

/// Compares the store with the recorded origin, and refuses events for as long as it may be a
/// backup.
async fn examine(journal: &Journal<State>) -> std::io::Result<Option<OriginCheck>> {
    let (origin, last_change) = {
        let state = journal.state();
        let stored = &state.core().stored;
        (stored.origin(), stored.last_change())
    };
    let found = journal.check_origin(origin, last_change).await;
    let may_be_restored = match &found {
        Ok(found) => found.is_some_and(|found| found.is_restored),
        Err(_) => true,
    };
    journal
        .state()
        .change(|core| core.may_be_restored = may_be_restored);
    found
}

/// Stores the new origin, together with a fork if the journal was restored.
async fn store_origin(journal: &Journal<State>, found: OriginCheck) -> Result<(), Refusal> {
    let OriginCheck {
        origin,
        is_restored,
    } = found;
    if !is_restored && journal.state().core().stored.origin() == Some(origin) {
        return Ok(());
    }
    let fork = is_restored.then(|| Fork {
        log: rand::random(),
        at: Micros::now(),
    });
    journal.submit(Command::SetOrigin { origin, fork }).await?;
    if is_restored {
        tracing::info!(
            "the journal was copied or restored, so cursors from after the copy are refused"
        );
        journal.state().change(|core| core.may_be_restored = false);
    }
    journal.forget_origins_before(origin).await;
    Ok(())
}
