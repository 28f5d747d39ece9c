//! The calls that receive.

use std::time::Duration;

use super::Grid;
use crate::error::Result;
use crate::message::Message;
use crate::protocol::state::State;
use crate::status::Status;
use crate::subscription::{Subscriber, Subscription, call_handler};

/// Receiving, from every transport at once. Each call is safe to cancel.
impl Grid {
    /// Waits for the next message.
    ///
    /// Where a sender timed out and left a gap, this fails once with
    /// [`Error::MissedMessages`](crate::Error::MissedMessages). The next call goes on after the
    /// gap.
    pub async fn receive(&self) -> Result<Message> {
        // Taking a message makes room, which a sender in this process may be waiting for.
        let next = self.member().wait_and_update(State::poll_receive);
        self.deadline().try_run("no message has come", next).await
    }

    /// Returns the next message if one has arrived, without waiting.
    pub fn try_receive(&self) -> Result<Option<Message>> {
        self.member().update(State::poll_receive).transpose()
    }

    /// Returns a status that expects `count` messages from each of the others, for a gather that
    /// follows no scatter.
    pub fn expecting(&self, count: usize) -> Status {
        let mut status = Status::default();
        for other in self.member().lock().participants() {
            status.expect(other.rank, count);
        }
        status
    }

    /// Takes the messages that `status` expects, in their order of arrival. Other messages stay in
    /// the inbox.
    ///
    /// This returns when all have come, when the participants that still owe one have gone, or
    /// after `timeout`. [`Status::missing`] then says who did not answer. By mail an answer can
    /// arrive after its sender has gone, so a gather by mail waits for those too.
    pub async fn gather(&self, status: &mut Status, timeout: Duration) -> Result<Vec<Message>> {
        let member = self.member();
        // The guard lives out here so that the lock is still held while the answers are taken.
        let mut gather_guard = None;
        let arrived = async {
            gather_guard = Some(self.inner.gather_lock.lock().await);
            let _reservation = member.reserve_inbox(status.expected.clone());
            let is_over =
                |state: &mut State| state.is_gather_over(status, self.transport).then_some(());
            member.wait(is_over).await;
        };
        _ = tokio::time::timeout(timeout, arrived).await;
        member.update(|state| state.finish_gather(status))
    }

    /// Passes every message to `handler` until the returned [`Subscription`] is dropped.
    ///
    /// The handler runs on a task of the caller's runtime, and should not block. If it panics, it
    /// still gets the next message. Where messages were missed, it gets a message whose
    /// [`Message::decode`] fails.
    pub fn subscribe(
        &self,
        mut handler: impl FnMut(Message) + Send + 'static,
    ) -> Result<Subscription> {
        let (subscriber, subscription) = Subscriber::new(self.member())?;
        tokio::spawn(async move {
            while let Some(message) = subscriber.next().await {
                call_handler(&mut handler, message);
                tokio::task::consume_budget().await;
            }
        });
        Ok(subscription)
    }
}
