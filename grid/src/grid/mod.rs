//! The participant's handle, and the application's calls on it.
//!
//! The calls run on the caller's thread, and wait on the member's state. Each call computes its
//! deadline from the handle's timeout when it starts. This file has the calls about membership, and
//! `sending`, `receiving` and `leaving` have the rest.

mod leaving;
mod receiving;
mod sending;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_wire::Client;
use tokio::task::JoinHandle;

use crate::changes::Changes;
use crate::deadline::Deadline;
use crate::directory::listing::Listing;
use crate::error::Result;
use crate::member::Member;
use crate::message::Transport;
use crate::participant::{Participant, Rank};
use crate::protocol::notice::Notice;
use crate::protocol::state::LEFT;
use crate::sender::Sender;

/// A participant in a communicator. [`Grid::builder`] creates one.
///
/// Clones are handles to the same participant. When the last is dropped, the participant goes
/// without flushing or telling the others, so prefer [`Grid::leave`].
#[derive(Clone)]
pub struct Grid {
    inner: Arc<GridInner>,
    transport: Transport,
    timeout: Option<Duration>,
}

/// What the clones share.
pub(crate) struct GridInner {
    pub(crate) sender: Sender,
    pub(crate) client: Client,
    pub(crate) listing: Listing,
    pub(crate) lease: Duration,
    /// The first call to `leave` takes this, and waits for the task to deregister.
    pub(crate) membership_task: Mutex<Option<JoinHandle<Result<()>>>>,
    /// Lets one gather run at a time. Otherwise each would count the same answers as its own.
    pub(crate) gather_lock: tokio::sync::Mutex<()>,
}

impl Drop for GridInner {
    fn drop(&mut self) {
        self.sender.member.update(|state| state.mark_out(LEFT));
    }
}

/// Membership.
impl Grid {
    /// This participant's rank.
    pub fn rank(&self) -> Rank {
        self.member().own.rank
    }

    /// The other participants, in order of rank.
    pub fn destinations(&self) -> Vec<Participant> {
        self.member().lock().participants().cloned().collect()
    }

    /// How many other participants there are.
    pub fn destination_count(&self) -> usize {
        self.member().lock().participants().len()
    }

    /// The [parm](crate::Builder::parm) of another participant, or `None` if no other has this
    /// rank.
    pub fn parm(&self, rank: Rank) -> Option<String> {
        let state = self.member().lock();
        state.peer(rank).map(|peer| peer.participant.parm.clone())
    }

    /// The ranks of the other participants that have this parm.
    pub fn ranks_with_parm(&self, parm: &str) -> Vec<Rank> {
        let state = self.member().lock();
        let matching = state.participants().filter(|other| other.parm == parm);
        matching.map(Participant::rank).collect()
    }

    /// Waits until there are at least `count` other participants.
    pub async fn wait_for(&self, count: usize) -> Result<()> {
        let enough = self.member().wait(|state| match state.check_not_out() {
            Ok(()) if state.participants().len() < count => None,
            outcome => Some(outcome),
        });
        self.deadline()
            .try_run("too few others have joined", enough)
            .await
    }

    /// Follows who joins and leaves from now on.
    pub fn changes(&self) -> Changes {
        Changes::new(self.member(), self.timeout)
    }
}

/// Handles with other settings.
impl Grid {
    /// Returns a handle to the same participant that sends on another transport.
    pub fn via(&self, transport: Transport) -> Self {
        Self {
            transport,
            ..self.clone()
        }
    }

    /// Returns a handle to the same participant whose calls each wait no longer than `timeout`. By
    /// default there is no limit.
    ///
    /// A call that times out fails with [`Error::TimedOut`](crate::Error::TimedOut). A scatter
    /// instead records that error for each rank that it was waiting for, and a flush names those
    /// ranks. [`Grid::gather`] takes a timeout of its own.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout: Some(timeout),
            ..self.clone()
        }
    }
}

impl Grid {
    pub(crate) fn new(inner: GridInner) -> Self {
        let transport = match inner.sender.mail {
            Some(_) => Transport::Mail,
            None => Transport::Multicast,
        };
        Self {
            inner: Arc::new(inner),
            transport,
            timeout: None,
        }
    }

    pub(crate) fn member(&self) -> &Arc<Member> {
        &self.inner.sender.member
    }

    pub(crate) async fn announce(&self, notice: &Notice, deadline: Deadline) {
        self.inner
            .sender
            .announce(notice, self.transport, deadline)
            .await;
    }

    fn deadline(&self) -> Deadline {
        Deadline::after(self.timeout)
    }
}

impl std::fmt::Debug for Grid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Grid")
            .field("component", &self.inner.listing.component)
            .field("own", &self.member().own)
            .finish_non_exhaustive()
    }
}
