//! The only way in which lasting state changes.
//!
//! A command is *planned* against the state, which turns it into a record or a refusal. The records of all waiting
//! commands are written with one sync, and only then *applied*. So nothing is acknowledged or seen before it is on
//! disk, and a failed write leaves nothing to undo. Reads never touch the disk.

mod committer;
mod error;
mod load;
mod sqlite;
mod wal;

use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sss_schemas::Refusal;
use tokio::sync::{mpsc, oneshot};

pub use error::OpenError;

use self::committer::Job;
use crate::metrics::Syncs;

/// Commands that may wait for the disk. Their senders wait behind them.
const QUEUED_COMMANDS: usize = 4096;

/// Numbers the journal's entries. One entry holds the records of one group commit.
pub type Position = u64;

/// A state that a journal keeps. It does no I/O.
pub trait Machine: Send + 'static {
    /// A wish to change the state.
    type Command: Send;
    /// A change that has been decided. Its serialised form is part of the store's format.
    type Record: Serialize + DeserializeOwned + Send;
    /// What applying a record tells whoever sent the command.
    type Outcome: Default + Send;
    /// What the earlier records of a group will change, as far as planning needs to know.
    type Draft: Default;
    /// The whole state, less what kept records hold. Its serialised form is part of the store's format.
    type Snapshot: Serialize + DeserializeOwned + Send;

    /// Decides what `command` does. `None` means that there is nothing to change.
    fn plan(&mut self, command: Self::Command, draft: &mut Self::Draft) -> Result<Option<Self::Record>, Refusal>;

    /// Carries out a record, which is stored at `position`. Replaying the journal must give the same state.
    fn apply(&mut self, record: Self::Record, position: Position) -> Self::Outcome;

    /// Takes back a record that could not be written.
    fn abandon(&mut self, record: Self::Record);

    /// Whether a record stays in the journal after a snapshot, because it is too bulky to copy into one.
    fn is_kept(_record: &Self::Record) -> bool {
        false
    }

    /// The position of the oldest kept record that is still needed.
    fn oldest_kept(&self) -> Option<Position> {
        None
    }

    /// Copies the state.
    fn snapshot(&self) -> Self::Snapshot;

    /// Fills a new machine from a snapshot and the kept records before it. An error says what does not add up.
    fn restore(
        &mut self,
        snapshot: Self::Snapshot,
        kept: impl Iterator<Item = (Position, Self::Record)>,
    ) -> Result<(), String>;
}

/// A [`Machine`] and its store. Clones share both.
pub struct Journal<M: Machine> {
    shared: Arc<Shared<M>>,
    /// `None` if nothing is stored.
    jobs: Option<mpsc::Sender<Job<M>>>,
}

struct Shared<M> {
    state: Mutex<M>,
    /// Why the last write failed, until one succeeds.
    fault: Mutex<Option<String>>,
}

impl<M: Machine> Journal<M> {
    /// A journal that reads and stores nothing.
    pub fn in_memory(machine: M) -> Self {
        Self { shared: Arc::new(Shared { state: Mutex::new(machine), fault: Mutex::default() }), jobs: None }
    }

    /// Loads the state of `component` from `folder` into `machine`. The folder is created if need be, and locked.
    pub(crate) async fn open(
        folder: &Path,
        component: &'static str,
        machine: M,
        syncs: Syncs,
    ) -> Result<Self, OpenError> {
        let path = folder.to_owned();
        let loaded = tokio::task::spawn_blocking(move || load::load(&path, component, machine)).await;
        let (machine, store, tally) = loaded.map_err(|error| OpenError::unusable(folder, error))??;

        let shared = Self::in_memory(machine).shared;
        let jobs = committer::start(shared.clone(), store, tally, syncs)
            .map_err(|error| OpenError::unusable(folder, error))?;
        Ok(Self { shared, jobs: Some(jobs) })
    }

    /// The state, for reading and for changes that need not last.
    pub fn state(&self) -> MutexGuard<'_, M> {
        self.shared.state.lock()
    }

    /// Plans, stores and applies `command`. Once it is queued, it takes effect even if this is cancelled.
    pub async fn submit(&self, command: M::Command) -> Result<M::Outcome, Refusal> {
        let Some(jobs) = &self.jobs else {
            let mut state = self.state();
            let record = state.plan(command, &mut M::Draft::default())?;
            return Ok(record.map(|record| state.apply(record, 0)).unwrap_or_default());
        };
        let stopping = || Refusal::unavailable("the daemon is stopping; retry shortly");
        let (reply, outcome) = oneshot::channel();
        jobs.send(Job::Commit(command, reply)).await.map_err(|_| stopping())?;
        outcome.await.map_err(|_| stopping())?
    }

    /// Whether changes outlast the process.
    pub fn is_durable(&self) -> bool {
        self.jobs.is_some()
    }

    /// Why changes are being refused, if they are.
    pub fn fault(&self) -> Option<String> {
        self.shared.fault.lock().clone()
    }

    /// Commits what is queued, and closes the store.
    pub async fn close(&self) {
        let (reply, closed) = oneshot::channel();
        if let Some(jobs) = &self.jobs
            && jobs.send(Job::Close(reply)).await.is_ok()
        {
            closed.await.unwrap_or_default();
        }
    }
}

impl<M: Machine> Clone for Journal<M> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone(), jobs: self.jobs.clone() }
    }
}

impl<M: Machine> std::fmt::Debug for Journal<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Journal").field("durable", &self.is_durable()).finish_non_exhaustive()
    }
}

/// Consecutive records that are all kept, or all not.
struct Entry {
    position: Position,
    kept: bool,
    records: Vec<u8>,
}

/// How far the journal reaches, and how much has been written since its snapshot.
#[derive(Clone, Copy, Default)]
struct Tally {
    last: Position,
    snapshot_at: Position,
    snapshot_bytes: usize,
    bytes_since: usize,
}

impl Tally {
    fn count(&mut self, position: Position, bytes: usize) {
        const ROW_OVERHEAD: usize = 32;
        self.last = position;
        self.bytes_since += bytes + ROW_OVERHEAD;
    }

    /// Waiting for twice a snapshot's size bounds both the store and the share of writes that snapshots take.
    fn wants_snapshot(&self) -> bool {
        self.bytes_since > (2 * self.snapshot_bytes).max(4 << 20)
    }
}
