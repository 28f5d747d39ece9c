//! The only way in which lasting state changes.
//!
//! A command is *planned* against the state, which turns it into a record or a refusal. The records of all waiting
//! commands are written with one sync, and only then *applied*. So nothing is acknowledged or seen before it is on
//! disk, and a failed write leaves nothing to undo. Reads never touch the disk.

mod committer;
mod error;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
mod load;
mod sqlite;
mod wal;

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sss_schemas::{Refusal, RefusalKind};
use tokio::sync::{mpsc, oneshot, watch};

pub use error::OpenError;

use self::committer::Job;
use crate::metrics::Syncs;

/// Raise this whenever a store's layout, a record or a snapshot change, and migrate from every earlier version.
const FORMAT_VERSION: i64 = 1;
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
    fn plan(
        &mut self,
        command: Self::Command,
        draft: &mut Self::Draft,
    ) -> Result<Option<Self::Record>, Refusal>;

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
    /// `None` if nothing is stored. A replica gets its committer when it is elected.
    jobs: Option<Arc<OnceLock<mpsc::Sender<Job<M>>>>>,
}

struct Shared<M> {
    state: Mutex<M>,
    /// Why the last write failed, until one succeeds.
    fault: Mutex<Option<String>>,
    /// The last entry that the committer has applied.
    applied: watch::Sender<Position>,
}

impl<M: Machine> Journal<M> {
    /// A journal that reads and stores nothing.
    pub fn in_memory(machine: M) -> Self {
        Self {
            shared: Arc::new(Shared {
                state: Mutex::new(machine),
                fault: Mutex::default(),
                applied: watch::Sender::default(),
            }),
            jobs: None,
        }
    }

    /// Loads the state of `component` from `folder` into `machine`. The folder is created if need be, and locked.
    pub(crate) async fn open(
        folder: &Path,
        component: &'static str,
        machine: M,
        syncs: Syncs,
    ) -> Result<Self, OpenError> {
        let path = folder.to_owned();
        let loaded =
            tokio::task::spawn_blocking(move || load::load(&path, component, machine)).await;
        let (machine, store, tally) =
            loaded.map_err(|error| OpenError::unusable(folder, error))??;

        let shared = Self::in_memory(machine).shared;
        let jobs = committer::start(shared.clone(), store, tally, syncs)
            .map_err(|error| OpenError::unusable(folder, error))?;
        Ok(Self {
            shared,
            jobs: Some(Arc::new(jobs.into())),
        })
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
            return Ok(record
                .map(|record| state.apply(record, 0))
                .unwrap_or_default());
        };
        let stopping = || Refusal::unavailable("the daemon is stopping; retry shortly");
        let jobs = jobs
            .get()
            .ok_or_else(|| Refusal::unavailable("this replica does not lead; retry shortly"))?;
        let (reply, outcome) = oneshot::channel();
        jobs.send(Job::Commit(command, reply))
            .await
            .map_err(|_| stopping())?;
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
        if let Some(jobs) = self.jobs.as_ref().and_then(|jobs| jobs.get())
            && jobs.send(Job::Close(reply)).await.is_ok()
        {
            closed.await.unwrap_or_default();
        }
    }
}

impl<M: Machine> Clone for Journal<M> {
    fn clone(&self) -> Self {
        Self {
            shared: self.shared.clone(),
            jobs: self.jobs.clone(),
        }
    }
}

impl<M: Machine> std::fmt::Debug for Journal<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Journal")
            .field("durable", &self.is_durable())
            .finish_non_exhaustive()
    }
}

const OUTCOME_UNKNOWN: &str = "outcome-unknown";

/// The refusal that stands for no answer at all: the change may or may not have been stored.
pub(crate) fn outcome_unknown(cause: impl ToString) -> Refusal {
    Refusal::new(RefusalKind::from_name(OUTCOME_UNKNOWN), cause.to_string())
}

/// Whether a change that was refused may have been stored all the same.
pub fn is_outcome_unknown(refusal: &Refusal) -> bool {
    refusal.kind().name() == OUTCOME_UNKNOWN
}

/// Where the committer writes.
trait Backing: Send + 'static {
    /// The least that is written between two snapshots.
    const SNAPSHOT_AFTER: usize;

    /// Adds all the entries or none, durably. `after` is the tally once they are added.
    fn append(&mut self, entries: &[Entry], after: Tally) -> Result<(), Unwritten>;

    /// Replaces the snapshot with one that also covers `covered`, and removes entries that are no longer needed.
    fn compact(
        &mut self,
        snapshot: &[u8],
        covered: RangeInclusive<Position>,
        oldest_kept: Position,
    ) -> Result<(), String>;
}

/// Why an append failed.
struct Unwritten {
    cause: String,
    /// What clients are told.
    refusal: Refusal,
}

/// Consecutive records that are all kept, or all not.
struct Entry {
    position: Position,
    kept: bool,
    records: Vec<u8>,
}

/// How far the journal reaches, and how much has been written since its snapshot.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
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
    fn wants_snapshot(&self, least: usize) -> bool {
        self.bytes_since > (2 * self.snapshot_bytes).max(least)
    }
}

/// A store checks its own structure, but not what is stored in it.
fn checksum(position: Position, kept: bool, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&position.to_le_bytes());
    hasher.update(&[kept.into()]);
    hasher.update(data);
    hasher.finalize()
}
