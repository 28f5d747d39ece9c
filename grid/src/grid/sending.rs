//! The calls that send.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Grid;
use crate::encoding::encode;
use crate::error::{Error, Result};
use crate::message::Transport;
use crate::participant::Rank;
use crate::protocol::packet::Outgoing;
use crate::protocol::state::State;
use crate::status::Status;

/// Sending. A value can be anything that serde serialises.
impl Grid {
    /// Sends a value to one participant.
    ///
    /// This returns once the message is queued, or the SMTP server has accepted it. Use
    /// [`Grid::flush`] to wait until it has arrived.
    pub async fn send(&self, rank: Rank, value: &(impl Serialize + ?Sized)) -> Result<()> {
        let deadline = self.deadline();
        let message = Outgoing {
            bytes: encode(value)?,
            ranks: vec![rank],
        };
        let sender = &self.inner.sender;
        let mut status = sender.send(vec![message], self.unicast(), deadline).await?;
        match status.failures.remove(&rank) {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// Sends one value to every other participant.
    ///
    /// The status expects one answer from each, and can be passed to [`Grid::gather`]. A failure to
    /// reach one participant is in [`Status::failures`], and does not fail the call.
    pub async fn scatter(&self, value: &(impl Serialize + ?Sized)) -> Result<Status> {
        let deadline = self.deadline();
        let message = Outgoing {
            bytes: encode(value)?,
            ranks: self.other_ranks()?,
        };
        // Early answers must not wait for room, or their senders might stop reading this scatter.
        let answers = message.ranks.iter().map(|rank| (*rank, 1)).collect();
        let _reservation = self.member().reserve_inbox(answers);
        self.inner
            .sender
            .send(vec![message], self.transport, deadline)
            .await
    }

    /// Distributes the items among the others round-robin, starting with the lowest rank.
    ///
    /// The status expects one answer for each item, and [`Status::assignments`] says who got which.
    pub async fn scatter_each(
        &self,
        items: impl IntoIterator<Item = impl Serialize>,
    ) -> Result<Status> {
        let deadline = self.deadline();
        let mut receivers = self.other_ranks()?.into_iter().cycle();
        let mut messages = Vec::new();
        let mut assignments = Vec::new();
        let mut answers = BTreeMap::new();
        for item in items {
            let rank = receivers.next().ok_or(Error::Alone)?;
            messages.push(Outgoing {
                bytes: encode(&item)?,
                ranks: vec![rank],
            });
            assignments.push(rank);
            *answers.entry(rank).or_default() += 1;
        }
        let _reservation = self.member().reserve_inbox(answers);
        let mut status = self
            .inner
            .sender
            .send(messages, self.unicast(), deadline)
            .await?;
        status.assignments = assignments;
        Ok(status)
    }

    /// Waits until each message sent over UDP is acknowledged, or its receiver has gone.
    ///
    /// [`Error::Undelivered`] names the receivers that went without acknowledging. After a timeout
    /// it also names those that were still being waited for, whose messages stay queued.
    pub async fn flush(&self) -> Result<()> {
        let flushed = self
            .deadline()
            .run(self.member().wait(State::poll_flush))
            .await;
        flushed.unwrap_or_else(|| self.member().lock().time_out_flush())
    }

    fn other_ranks(&self) -> Result<Vec<Rank>> {
        let state = self.member().lock();
        state.check_not_out()?;
        Ok(state.ranks())
    }

    /// The transport for a message that has a single receiver.
    fn unicast(&self) -> Transport {
        match self.transport {
            Transport::Mail => Transport::Mail,
            _ => Transport::Udp,
        }
    }
}
