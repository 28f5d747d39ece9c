//! A participant's handle, and the application's calls on it.
//!
//! The calls run on the caller's thread, and wait on the member's state. Each takes its deadline
//! from the handle when it starts.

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

/// A participant in a communicator. Clones are the same participant, which leaves unannounced when the last is dropped.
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
    /// The first to leave takes it, and waits for it.
    pub(crate) membership_task: Mutex<Option<JoinHandle<Result<()>>>>,
    /// Gathers take turns, or each would count the same answers as its own.
    pub(crate) gather_lock: tokio::sync::Mutex<()>,
}

impl Drop for GridInner {
    fn drop(&mut self) {
        self.sender.member.update(|state| state.go_out(LEFT));
    }
}

/// Who else is there.
impl Grid {
    /// Its own rank.
    pub fn rank(&self) -> Rank {
        self.member().own.rank
    }

    /// The other participants, by rank.
    pub fn destinations(&self) -> Vec<Participant> {
        self.member().lock().participants().cloned().collect()
    }

    /// How many others there are.
    pub fn destination_count(&self) -> usize {
        self.member().lock().participants().len()
    }

    /// The parm of another participant.
    pub fn parm(&self, rank: Rank) -> Option<String> {
        let state = self.member().lock();
        state.peer(rank).map(|peer| peer.participant.parm.clone())
    }

    /// The others that have this parm.
    pub fn ranks_with_parm(&self, parm: &str) -> Vec<Rank> {
        let state = self.member().lock();
        let matching = state.participants().filter(|other| other.parm == parm);
        matching.map(Participant::rank).collect()
    }

    /// Waits until there are at least `count` others.
    pub async fn wait_for(&self, count: usize) -> Result<()> {
        let enough = self.member().wait(|state| {
            (state.is_out() || state.participants().len() >= count).then(|| state.check_in())
        });
        self.deadline()
            .try_run("too few others have joined", enough)
            .await
    }

    /// Who joins and leaves from now on.
    pub fn changes(&self) -> Changes {
        Changes::new(self.member(), self.timeout)
    }
}

/// Handles with other settings.
impl Grid {
    /// The same participant, sending on another transport.
    pub fn via(&self, transport: Transport) -> Self {
        Self {
            transport,
            ..self.clone()
        }
    }

    /// The same participant, whose calls each wait no longer than `timeout`. The default is no limit.
    ///
    /// A call then fails with [`Error::TimedOut`](crate::Error::TimedOut). A scatter has that as the
    /// failure of each rank that it waited for, and a flush names those ranks. A gather has its own time.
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
