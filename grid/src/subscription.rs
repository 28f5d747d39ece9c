//! Giving every message to a handler.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crate::error::Result;
use crate::member::Member;
use crate::message::Message;
use crate::protocol::state::SubscriberId;

/// Keeps the handler of a [`Grid::subscribe`](crate::Grid::subscribe) subscribed until this is
/// dropped.
#[must_use = "dropping it ends the subscription"]
pub struct Subscription {
    member: Arc<Member>,
    id: SubscriberId,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.member.update(|state| state.unsubscribe(self.id));
    }
}

impl std::fmt::Debug for Subscription {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}

/// The side of a subscription that the handler's task or thread holds.
///
/// Dropping either side ends the subscription. So if the task ends first, as it does when its
/// runtime shuts down, messages go to `receive` again.
pub(crate) struct Subscriber(Subscription);

impl Subscriber {
    pub(crate) fn new(member: &Arc<Member>) -> Result<(Self, Subscription)> {
        let id = member.update(|state| state.subscribe())?;
        let subscription = || Subscription {
            member: member.clone(),
            id,
        };
        Ok((Self(subscription()), subscription()))
    }

    /// Waits for the next message. Returns `None` once the subscription has ended, or the
    /// participant is out.
    pub(crate) async fn next(&self) -> Option<Message> {
        let Subscription { member, id } = &self.0;
        let next = member.wait_and_update(|state| state.poll_inbox(Some(*id)));
        next.await.ok()
    }
}

/// Calls the handler, so that a panic costs only the message that caused it.
pub(crate) fn call_handler(handler: &mut impl FnMut(Message), message: Message) {
    let sender = message.sender();
    let outcome = catch_unwind(AssertUnwindSafe(|| handler(message)));
    if outcome.is_err() {
        sss_net::warn_throttled!("the handler panicked on a message from rank {sender}");
    }
}
