//! The calls that send.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Grid;
use crate::encoding::encode;
use crate::error::{Error, Result};
use crate::message::Transport;
use crate::participant::Rank;
use crate::protocol::packet::Addressed;
use crate::protocol::state::State;
use crate::status::Status;

/// Sending. A value can be anything that serde serialises.
impl Grid {
    /// Sends to one participant. It returns once the message is queued, or the SMTP server has taken it.
    pub async fn send(&self, rank: Rank, value: &(impl Serialize + ?Sized)) -> Result<()> {
        let deadline = self.deadline();
        let message = Addressed {
            bytes: encode(value)?,
            ranks: vec![rank],
        };
        let sent = self
            .inner
            .sender
            .send(vec![message], self.unicast(), deadline);
        sent.await?.failures.remove(&rank).map_or(Ok(()), Err)
    }

    /// Sends one value to every other participant.
    pub async fn scatter(&self, value: &(impl Serialize + ?Sized)) -> Result<Status> {
        let deadline = self.deadline();
        let message = Addressed {
            bytes: encode(value)?,
            ranks: self.other_ranks()?,
        };
        let answers = message.ranks.iter().map(|rank| (*rank, 1)).collect();
        let _reservation = self.member().reserve_inbox(answers);
        self.inner
            .sender
            .send(vec![message], self.transport, deadline)
            .await
    }

    /// Deals the items out to the others in turn, from the lowest rank on.
    pub async fn scatter_each(
        &self,
        items: impl IntoIterator<Item = impl Serialize>,
    ) -> Result<Status> {
        let deadline = self.deadline();
        let mut turns = self.other_ranks()?.into_iter().cycle();
        let mut messages = Vec::new();
        let mut assignments = Vec::new();
        let mut answers = BTreeMap::new();
        for item in items {
            let rank = turns.next().ok_or(Error::Alone)?;
            messages.push(Addressed {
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

    /// Waits until each message on UDP is acknowledged or its receiver has gone, and reports those that have gone.
    ///
    /// After a timeout it also names those that it still waited for, whose messages stay queued.
    pub async fn flush(&self) -> Result<()> {
        let flushed = self
            .deadline()
            .run(self.member().wait(State::poll_flush))
            .await;
        flushed.unwrap_or_else(|| self.member().lock().time_out_flush())
    }

    fn other_ranks(&self) -> Result<Vec<Rank>> {
        let state = self.member().lock();
        state.check_in()?;
        Ok(state.ranks())
    }

    fn unicast(&self) -> Transport {
        match self.transport {
            Transport::Mail => Transport::Mail,
            _ => Transport::Udp,
        }
    }
}
