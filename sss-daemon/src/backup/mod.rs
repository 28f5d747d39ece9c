//! Backups of a running daemon.
//!
//! A backup is made from the state in memory, so it is the same whatever the journal is stored in.
//! The daemon takes an [`Image`], which costs it next to nothing. A client then asks for that page by
//! page, and writes a state folder of its own.
//!
//! ```text
//! <get-backup/>                      <backup id="7" page="0">BASE64</backup>
//! <get-backup id="7" page="1"/>      <backup id="7" page="1">BASE64</backup>
//! ```

mod pages;
mod receiving;
mod sending;

use sss_schemas::Refusal;

pub use self::receiving::take;
pub(crate) use self::sending::{Transfers, is_request};
use crate::journal::Snapshot;

/// The attachments of a backup, as they arrive.
pub type Attachments<'a> = &'a mut dyn Iterator<Item = anyhow::Result<Vec<u8>>>;

/// A daemon's whole state at one moment. It is encoded later, on another thread.
pub struct Image {
    /// The snapshot.
    pub snapshot: Snapshot,
    /// The kept entries that go with it.
    pub kept: Box<dyn ExactSizeIterator<Item = Vec<u8>> + Send>,
    /// What the daemon keeps beside its journal, in a form of its own.
    pub attachments: Box<dyn Iterator<Item = Result<Vec<u8>, Refusal>> + Send>,
}

impl Image {
    /// That of a state which is all in its snapshot.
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
