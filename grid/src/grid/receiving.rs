//! The calls that receive.

use std::time::Duration;

use super::Grid;
use crate::error::Result;
use crate::message::{Message, Transport};
use crate::protocol::state::State;
use crate::status::Status;
use crate::subscription::{Subscriber, Subscription, call_handler};

/// Receiving, from every transport at once. Each call is safe to cancel.
impl Grid {
    /// Waits for the next message.
    ///
    /// Where a sender's timeout has left a gap, it fails once with
    /// [`Error::MissedMessages`](crate::Error::MissedMessages), and can then go on.
    pub async fn receive(&self) -> Result<Message> {
        // Taking one makes room, which a sender in this process may be waiting for.
        let next = self.member().wait_and_update(State::poll_receive);
        self.deadline().try_run("no message has come", next).await
    }

    /// The next message, if one has arrived.
    pub fn try_receive(&self) -> Result<Option<Message>> {
        self.member().update(State::poll_receive).transpose()
    }

    /// A status that expects `count` messages from each of the others.
    pub fn expecting(&self, count: usize) -> Status {
        let mut status = Status::default();
        for other in self.member().lock().participants() {
            status.expect(other.rank, count);
        }
        status
    }

    /// Takes the messages that `status` expects, in their order of arrival. Other messages stay.
    ///
    /// It returns when all have come, when those who still owe one have gone, or after `time`. Then
    /// [`Status::missing`] says who did not answer. By mail an answer can outlast its sender, and is waited for.
    pub async fn gather(&self, status: &mut Status, time: Duration) -> Result<Vec<Message>> {
        let member = self.member();
        let is_by_mail = self.transport == Transport::Mail;
        let mut turn = None;
        let arrived = async {
            turn = Some(self.inner.gather_lock.lock().await);
            let _reservation = member.reserve_inbox(status.expected.clone());
            let is_over =
                |state: &mut State| state.is_gather_over(status, is_by_mail).then_some(());
            member.wait(is_over).await;
        };
        _ = tokio::time::timeout(time, arrived).await;
        member.update(|state| state.finish_gather(status))
    }

    /// Gives every message to `handler`, on a task of the caller's runtime, until the result is dropped.
    ///
    /// The handler should not block. If it panics, it still gets the next message. In the place of
    /// missed messages it gets one whose [`Message::decode`] fails.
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
