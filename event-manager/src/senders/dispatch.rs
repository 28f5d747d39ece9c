//! Starting and waking senders.

use std::sync::Arc;
use std::time::Duration;

use sss_daemon::Context;
use sss_daemon::journal::Journal;

use super::sender::{Sender, SenderContext};
use crate::state::State;

const MAX_WOKEN_PER_ROUND: usize = 128;
/// What it costs to start or wake one sender.
const WAKING_COST: Duration = Duration::from_micros(2);

/// Makes sure that each stream with something to deliver has a sender that is awake.
pub(crate) async fn dispatch(context: Context, journal: Journal<State>) {
    let wakeups = journal.state().wakeups.clone();
    let shared = Arc::new(SenderContext::new(context, journal));
    let mut streams = Vec::new();
    loop {
        wakeups.senders.notified().await;
        shared.journal.state().with_planner(|planner, _| {
            streams.extend(std::iter::from_fn(|| planner.next_to_wake()).take(MAX_WOKEN_PER_ROUND));
        });
        let cost = WAKING_COST * streams.len() as u32;
        for stream in streams.drain(..) {
            if let Some(sender) = Sender::wake_or_create(&shared, stream) {
                shared.context.spawn_with_grace(sender.run());
            }
        }
        shared.context.pacer().spend(cost).await;
    }
}
