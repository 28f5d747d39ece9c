//! Copies of a daemon's state, for snapshots and for backups.

use sss_schemas::Refusal;

/// A copy of the state. Calling it encodes the copy, which the journal does on another thread.
pub type Snapshot = Box<dyn FnOnce() -> Vec<u8> + Send>;

/// A daemon's whole state at one moment, for a backup. It is encoded later, on another thread.
pub struct Image {
    /// The state, less what kept records hold.
    pub snapshot: Snapshot,
    /// The kept entries that go with the snapshot.
    pub kept: Box<dyn ExactSizeIterator<Item = Vec<u8>> + Send>,
    /// What the daemon keeps beside its journal, in a form of its own.
    pub attachments: Box<dyn Iterator<Item = Result<Vec<u8>, Refusal>> + Send>,
}

impl Image {
    /// The image of a state that is all in its snapshot.
    pub fn of(snapshot: Snapshot) -> Self {
        Self {
            snapshot,
            kept: Box::new(std::iter::empty()),
            attachments: Box::new(std::iter::empty()),
        }
    }
}

impl std::fmt::Debug for Image {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Image").finish_non_exhaustive()
    }
}
