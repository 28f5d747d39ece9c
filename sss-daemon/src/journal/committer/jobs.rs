//! What passes between the committer and the rest of the daemon.

use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use sss_schemas::Refusal;
use tokio::sync::{oneshot, watch};

use crate::journal::entry::{Format, Position};
use crate::journal::image::Image;
use crate::journal::large::LargeRequest;
use crate::journal::machine::Machine;

pub(super) type Outcome<M> = Result<<M as Machine>::Outcome, Refusal>;
pub(super) type Answer<M> = oneshot::Sender<Outcome<M>>;
/// The answers of one group.
pub(super) type Answers<M> = Vec<(Answer<M>, Outcome<M>)>;

/// What the committer can be asked to do.
pub(in crate::journal) enum Job<M: Machine> {
    Commit(M::Command, Answer<M>),
    Large(Box<LargeRequest<M>>),
    /// Try a failing store again.
    Probe,
    /// Try a compaction that failed again.
    Shrink,
    /// Raise the format, since all replicas know the current one.
    #[cfg_attr(not(feature = "etcd"), allow(dead_code))]
    Upgrade,
    SnapshotEncoded(Vec<u8>),
    /// Copy the state, as soon as no large request is half done.
    Image(oneshot::Sender<Image>),
    /// Commit what is queued, and stop. The sender is dropped once the store is closed.
    Close(oneshot::Sender<()>),
}

/// What the committer, or a follower, shares with every handle of the journal.
pub(in crate::journal) struct Shared<M> {
    pub(in crate::journal) state: Mutex<M>,
    /// Why writes fail, while they do.
    pub(in crate::journal) fault: Mutex<Option<String>>,
    /// Whether a compaction has failed, and no retry has been asked for since.
    pub(super) compaction_has_failed: AtomicBool,
    /// The last entry that the committer has applied.
    pub(in crate::journal) applied: watch::Sender<Position>,
    pub(in crate::journal) format: watch::Sender<Format>,
}

impl<M> Shared<M> {
    pub(in crate::journal) fn new(machine: M, format: Format) -> Self {
        Self {
            state: Mutex::new(machine),
            fault: Mutex::default(),
            compaction_has_failed: AtomicBool::default(),
            applied: watch::Sender::default(),
            format: watch::Sender::new(format),
        }
    }
}
