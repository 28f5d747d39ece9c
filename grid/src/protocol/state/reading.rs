//! Handing the inbox's messages to the application: by receive, gather or a subscribed handler.

use super::{State, SubscriberId};
use crate::error::{Error, Result};
use crate::message::{Message, Transport};
use crate::status::Status;

impl State {
    pub(crate) fn subscribe(&mut self) -> Result<SubscriberId> {
        if self.subscriber.is_some() {
            return Err(Error::Subscribed);
        }
        let id = SubscriberId(self.next_number());
        self.subscriber = Some(id);
        Ok(id)
    }

    pub(crate) fn unsubscribe(&mut self, id: SubscriberId) {
        if self.subscriber == Some(id) {
            self.subscriber = None;
        }
    }

    /// Returns the next message for `receive`, with a gap as an error, or `None` if the call must
    /// wait.
    pub(crate) fn poll_receive(&mut self) -> Option<Result<Message>> {
        let next = self.poll_inbox(None)?;
        Some(next.and_then(Message::into_result))
    }

    /// Returns the next message or gap, or `None` if the reader must wait. While there is a
    /// subscriber, any other `reader` gets an error.
    pub(crate) fn poll_inbox(&mut self, reader: Option<SubscriberId>) -> Option<Result<Message>> {
        if self.subscriber != reader {
            return Some(Err(Error::Subscribed));
        }
        match self.inbox.pop() {
            Some(message) => Some(Ok(message)),
            None => self.check_not_out().err().map(Err),
        }
    }

    /// Whether a gather has nothing left to wait for.
    pub(crate) fn is_gather_over(&self, status: &Status, transport: Transport) -> bool {
        // A mail can arrive after its sender has departed.
        let is_by_mail = transport == Transport::Mail;
        let is_settled = |(rank, count)| {
            self.inbox.count(rank) >= count || (!is_by_mail && self.has_departed(rank))
        };
        self.is_out() || self.subscriber.is_some() || status.missing().all(is_settled)
    }

    /// Takes the answers that have come. Being out is an error only if there are none.
    pub(crate) fn finish_gather(&mut self, status: &mut Status) -> Result<Vec<Message>> {
        if self.subscriber.is_some() {
            return Err(Error::Subscribed);
        }
        let answers = self.inbox.take_expected(status);
        if answers.is_empty() {
            self.check_not_out()?;
        }
        Ok(answers)
    }
}
