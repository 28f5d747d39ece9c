//! Waking the `get-event` requests that wait, when an event matches more than a few.

use std::time::Duration;

use sss_daemon::Context;
use sss_daemon::journal::Journal;

use crate::state::State;

/// What a woken `get-event` costs, with its search and its reply.
const WATCHER_COST: Duration = Duration::from_micros(50);

/// Wakes the requests that are due, slowly enough that new requests are still served.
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
