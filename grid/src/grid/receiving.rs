//! The calls that receive.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use crate::core::Core;
use crate::state::State;
use crate::{Error, Grid, Message, Rank, Result, Status, Transport};

/// Receiving, from every transport at once. Each call is safe to cancel.
impl Grid {
    /// Waits for the next message.
    pub async fn receive(&self) -> Result<Message> {
        let message = self.core.wait(|state| next(state, false)).await;
        // A neighbour may be waiting for room.
        self.core.update(|_| message)
    }

    /// The next message, if one has arrived.
    pub fn try_receive(&self) -> Result<Option<Message>> {
        self.core.update(|state| next(state, false)).transpose()
    }

    /// A status that expects `count` messages from each of the others.
    pub fn expecting(&self, count: usize) -> Status {
        let mut status = Status::default();
        self.core
            .state
            .lock()
            .links
            .keys()
            .for_each(|rank| status.expect(*rank, count));
        status
    }

    /// Takes the messages that `status` expects, in their order of arrival. Other messages stay.
    ///
    /// It returns when all have come, when those who still owe one have gone, or after `time`. Then
    /// [`Status::missing`] says who did not answer. By mail an answer can outlast its sender, and is waited for.
    pub async fn gather(&self, status: &mut Status, time: Duration) -> Result<Vec<Message>> {
        let is_by_mail = self.transport == Transport::Mail;
        let arrived = async {
            let _turn = self.presence.gathering.lock().await;
            let _awaiting = Awaiting::begin(&self.core, status.expected.clone());
            let is_over = |state: &mut State| {
                let is_settled = |(rank, count)| {
                    state.inbox.count(rank) >= count || !is_by_mail && state.has_departed(rank)
                };
                (state.out.is_some() || state.is_subscribed || status.missing().all(is_settled))
                    .then_some(())
            };
            self.core.wait(is_over).await;
        };
        drop(tokio::time::timeout(time, arrived).await);
        self.core.update(|state| match state.is_subscribed {
            true => Err(Error::Subscribed),
            false => Some(state.inbox.take(&mut status.expected))
                .filter(|taken| !taken.is_empty())
                .map_or_else(|| state.check_in().map(|()| Vec::new()), Ok),
        })
    }

    /// Gives every message to `handler`, on a task of its own, until the result is dropped. It should not block.
    pub fn subscribe(
        &self,
        mut handler: impl FnMut(Message) + Send + 'static,
    ) -> Result<Subscription> {
        if self
            .core
            .update(|state| std::mem::replace(&mut state.is_subscribed, true))
        {
            return Err(Error::Subscribed);
        }
        let core = self.core.clone();
        let task = tokio::spawn(async move {
            while let Ok(message) = core.wait(|state| next(state, true)).await {
                handler(core.update(|_| message));
                tokio::task::consume_budget().await;
            }
        });
        Ok(Subscription {
            core: self.core.clone(),
            _task: AbortOnDropHandle::new(task),
        })
    }
}

/// What had arrived can still be read once the participant is out.
fn next(state: &mut State, as_handler: bool) -> Option<Result<Message>> {
    if state.is_subscribed != as_handler {
        return Some(Err(Error::Subscribed));
    }
    state
        .inbox
        .pop()
        .map(Ok)
        .or_else(|| state.check_in().err().map(Err))
}

/// Keeps the inbox open to this many messages from each rank, until it is dropped.
pub(super) struct Awaiting<'a>(&'a Core, Arc<BTreeMap<Rank, usize>>);

impl<'a> Awaiting<'a> {
    pub(super) fn begin(core: &'a Core, counts: BTreeMap<Rank, usize>) -> Self {
        let counts = Arc::new(counts);
        core.update(|state| state.inbox.awaited.push(counts.clone()));
        Self(core, counts)
    }
}

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        self.0
            .state
            .lock()
            .inbox
            .awaited
            .retain(|counts| !Arc::ptr_eq(counts, &self.1));
    }
}

/// Keeps a handler subscribed.
#[must_use = "dropping it ends the subscription"]
pub struct Subscription {
    core: Arc<Core>,
    _task: AbortOnDropHandle<()>,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.core.update(|state| state.is_subscribed = false);
    }
}

impl std::fmt::Debug for Subscription {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}
