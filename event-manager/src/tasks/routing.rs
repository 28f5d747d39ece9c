//! Finishing the work that applying a record has left, so that a publisher need not wait for it.

use std::time::Instant;

use sss_daemon::Context;
use sss_daemon::journal::Journal;

use crate::state::State;

/// Routes the remaining new events, and clears away dropped streams. Each round does one slice, and
/// wakes this task again if work is left.
pub(crate) async fn do_deferred_work(context: Context, journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    loop {
        wakeups.deferred_work.notified().await;
        let started = Instant::now();
        journal
            .state()
            .change(|core| core.do_deferred_work(started));
        context.pacer().spend(started.elapsed()).await;
    }
}
