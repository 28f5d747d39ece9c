//! A participant's handle.

mod receiving;
mod scattering;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::task::JoinHandle;

pub use self::receiving::Subscription;
use crate::core::Core;
use crate::door::named;
use crate::packet::Notice;
use crate::{Builder, Change, Error, Participant, Rank, Result, Transport};

const LEFT: &str = "it has left";

/// A participant in a communicator. Clones are the same participant, which leaves unannounced when the last is dropped.
#[derive(Clone)]
pub struct Grid {
    core: Arc<Core>,
    presence: Arc<Presence>,
    transport: Transport,
}

struct Presence {
    core: Arc<Core>,
    keeper: Mutex<Option<JoinHandle<Result<()>>>>,
    gathering: tokio::sync::Mutex<()>,
    lease: Duration,
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.core.update(|state| state.go_out(LEFT));
    }
}

/// Joining, leaving, and who else is there.
impl Grid {
    /// Starts to describe a participant in this communicator.
    pub fn builder(communicator: impl Into<String>) -> Builder {
        Builder::new(communicator.into())
    }

    pub(crate) fn new(
        core: Arc<Core>,
        keeper: JoinHandle<Result<()>>,
        lease: Duration,
        transport: Transport,
    ) -> Self {
        let presence = Presence {
            core: core.clone(),
            keeper: Some(keeper).into(),
            gathering: Default::default(),
            lease,
        };
        Self {
            core,
            presence: Arc::new(presence),
            transport,
        }
    }

    /// Its own rank.
    pub fn rank(&self) -> Rank {
        self.core.own.rank
    }

    /// The other participants, by rank.
    pub fn destinations(&self) -> Vec<Participant> {
        self.core
            .state
            .lock()
            .links
            .values()
            .map(|link| link.peer.clone())
            .collect()
    }

    /// How many others there are.
    pub fn destination_count(&self) -> usize {
        self.core.state.lock().links.len()
    }

    /// The parm of another participant.
    pub fn parm(&self, rank: Rank) -> Option<String> {
        self.core
            .state
            .lock()
            .links
            .get(&rank)
            .map(|link| link.peer.parm.clone())
    }

    /// The others that have this parm.
    pub fn ranks_with_parm(&self, parm: &str) -> Vec<Rank> {
        self.core
            .state
            .lock()
            .links
            .values()
            .filter(|link| link.peer.parm == parm)
            .map(|link| link.peer.rank)
            .collect()
    }

    /// Waits until there are at least `count` others.
    pub async fn wait_for(&self, count: usize) -> Result<()> {
        self.core
            .wait(|state| {
                (state.out.is_some() || state.links.len() >= count).then(|| state.check_in())
            })
            .await
    }

    /// Who joins and leaves from now on.
    pub fn changes(&self) -> Changes {
        let news = self
            .core
            .state
            .lock()
            .changes
            .as_ref()
            .map_or_else(|| broadcast::channel(1).1, broadcast::Sender::subscribe);
        Changes {
            news,
            core: Arc::downgrade(&self.core),
        }
    }

    /// Puts another participant out, for everyone. If the directory fails, nothing changes.
    pub async fn remove(&self, rank: Rank) -> Result<()> {
        self.core.state.lock().check_in()?;
        if !self.core.state.lock().links.contains_key(&rank) {
            return Err(Error::NoDestination(rank));
        }
        let with_rank = named(&self.core.component).tier(rank);
        let listed = self
            .core
            .client
            .get_locations(std::slice::from_ref(&with_rank))
            .await?;
        for location in listed {
            if self.core.participant_at(&location).is_some() {
                let details = location.schema_version().unwrap_or_default();
                let only = with_rank.clone().schema_version(details);
                self.core.client.delete_locations(&[only]).await?;
            }
        }
        self.core
            .announce(&Notice::Left(rank), self.transport)
            .await;
        self.core.update(|state| state.heed(Notice::Left(rank)));
        Ok(())
    }

    /// Flushes, tells the others, and deregisters. It has left even if this fails.
    ///
    /// It waits no longer than its lease for a receiver that takes nothing.
    pub async fn leave(self) -> Result<()> {
        let flushed = self.flush_while_it_moves().await;
        self.core
            .announce(&Notice::Left(self.rank()), self.transport)
            .await;
        self.core.update(|state| state.go_out(LEFT));
        let Some(keeper) = self.presence.keeper.lock().take() else {
            return flushed;
        };
        flushed.and(keeper.await.unwrap_or(Ok(())))
    }
}

impl std::fmt::Debug for Grid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Grid")
            .field("component", &self.core.component)
            .field("own", &self.core.own)
            .finish_non_exhaustive()
    }
}

/// News of the other participants, in order.
#[derive(Debug)]
pub struct Changes {
    news: broadcast::Receiver<Change>,
    core: Weak<Core>,
}

impl Changes {
    /// Waits for the next. A reader that falls 4,096 behind gets an error, and can then go on.
    pub async fn next(&mut self) -> Result<Change> {
        self.news.recv().await.map_err(|error| match error {
            RecvError::Lagged(count) => Error::MissedChanges(count),
            RecvError::Closed => Error::Out {
                reason: self
                    .core
                    .upgrade()
                    .and_then(|core| core.state.lock().out)
                    .unwrap_or(LEFT)
                    .into(),
            },
        })
    }
}
