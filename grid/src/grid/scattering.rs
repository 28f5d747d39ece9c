//! The calls that send.

use std::collections::BTreeMap;

use serde::Serialize;

use super::receiving::Awaiting;
use crate::message::encode;
use crate::packet::Kind;
use crate::{Error, Grid, Rank, Result, Status, Transport};

/// Sending. A value can be anything that serde serialises.
impl Grid {
    /// The same participant, sending on another transport.
    pub fn via(&self, transport: Transport) -> Self {
        Self {
            transport,
            ..self.clone()
        }
    }

    /// Sends to one participant. It returns once the message is queued, or the SMTP server has taken it.
    pub async fn send(&self, rank: Rank, value: &(impl Serialize + ?Sized)) -> Result<()> {
        let status = self
            .core
            .send(
                Kind::Message,
                vec![(encode(value)?, vec![rank])],
                self.unicast(),
            )
            .await?;
        status.failures.into_values().next().map_or(Ok(()), Err)
    }

    /// Sends one value to every other participant.
    pub async fn scatter(&self, value: &(impl Serialize + ?Sized)) -> Result<Status> {
        self.core
            .send(
                Kind::Message,
                vec![(encode(value)?, self.ranks()?)],
                self.transport,
            )
            .await
    }

    /// Deals the items out to the others in turn, from the lowest rank on.
    pub async fn scatter_each(
        &self,
        items: impl IntoIterator<Item = impl Serialize>,
    ) -> Result<Status> {
        let (ranks, mut messages, mut assignments) = (self.ranks()?, Vec::new(), Vec::new());
        for (item, place) in items.into_iter().zip(0usize..) {
            let rank = ranks[place.checked_rem(ranks.len()).ok_or(Error::Alone)?];
            messages.push((encode(&item)?, vec![rank]));
            assignments.push(rank);
        }
        let mut answers = BTreeMap::new();
        assignments
            .iter()
            .for_each(|rank| *answers.entry(*rank).or_default() += 1);
        let _awaiting = Awaiting::begin(&self.core, answers);
        Ok(Status {
            assignments,
            ..self
                .core
                .send(Kind::Message, messages, self.unicast())
                .await?
        })
    }

    /// Waits until each message on UDP is acknowledged or its receiver has gone, and reports those that have gone.
    pub async fn flush(&self) -> Result<()> {
        self.core
            .wait(|state| {
                let is_done = state.out.is_some()
                    || !state
                        .links
                        .values()
                        .any(|link| link.has_unacknowledged_message());
                is_done.then(
                    || match Vec::from_iter(std::mem::take(&mut state.undelivered)) {
                        ranks if ranks.is_empty() => state.check_in(),
                        ranks => Err(Error::Undelivered { ranks }),
                    },
                )
            })
            .await
    }

    /// Gives up once a whole lease has passed with no acknowledgement.
    pub(super) async fn flush_while_it_moves(&self) -> Result<()> {
        let owed = || -> Vec<(Rank, u64)> {
            let state = self.core.state.lock();
            let waiting = state
                .links
                .values()
                .filter(|link| link.has_unacknowledged_message());
            waiting
                .map(|link| (link.peer.rank, link.acknowledged))
                .collect()
        };
        loop {
            let before = owed();
            match tokio::time::timeout(self.presence.lease, self.flush()).await {
                Ok(flushed) => return flushed,
                Err(_) if owed() == before => {
                    let mut ranks = std::mem::take(&mut self.core.state.lock().undelivered);
                    ranks.extend(before.into_iter().map(|(rank, _)| rank));
                    return Err(Error::Undelivered {
                        ranks: ranks.into_iter().collect(),
                    });
                }
                Err(_) => {}
            }
        }
    }

    fn ranks(&self) -> Result<Vec<Rank>> {
        let state = self.core.state.lock();
        state
            .check_in()
            .map(|()| state.links.keys().copied().collect())
    }

    fn unicast(&self) -> Transport {
        if self.transport == Transport::Mail {
            Transport::Mail
        } else {
            Transport::Udp
        }
    }
}
