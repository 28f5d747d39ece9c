//! The history on disk: the events that have left the cache.
//!
//! The history is a folder of SQLite files, each with a range of the log in
//! [blocks](crate::stored::Block). Only the newest file is written to, and space is freed by
//! removing the oldest. That works even on a full disk, and damage to one file cannot affect the
//! others.
//!
//! An event stays in memory, and its record stays in the journal, until it has been synced here. So
//! a crash loses nothing: each start begins a new file at the oldest event that the journal still
//! has. Where files overlap, the later one counts.
//!
//! | Module | Job |
//! |---|---|
//! | `writer` | Appends and expires blocks, for the task in `tasks/archiving.rs` |
//! | `reader` | Reads blocks, for searches, scans and deliveries |
//! | `folder` | The list of files |
//! | `file` | The SQL for one file |
//! | `backup` | Copies the history into a backup |

mod backup;
mod file;
mod folder;
mod reader;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_schemas::Refusal;
use tokio::sync::{Notify, Semaphore};

pub(crate) use self::backup::{BackupCounts, attachments, write_attachments};
use self::folder::Folder;
pub(crate) use self::folder::remove_history;
pub(crate) use self::reader::Reader;
pub(crate) use self::writer::Writer;

/// How many deliveries may read at once.
const MAX_CONCURRENT_READS: usize = 2;

/// How much history is kept.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
}

/// What the writer and the readers share.
#[derive(Debug)]
pub(crate) struct History {
    folder: Folder,
    readers: Semaphore,
    /// The reason why writes are failing, if they are.
    pub(crate) fault: Mutex<Option<String>>,
    /// Notified after each attempt to write. Publishers wait for it while too many events are
    /// unwritten.
    pub(crate) written: Notify,
}

impl History {
    fn new(state_folder: &Path) -> Arc<Self> {
        Arc::new(Self {
            folder: Folder::under(state_folder),
            readers: Semaphore::new(MAX_CONCURRENT_READS),
            fault: Mutex::default(),
            written: Notify::new(),
        })
    }

    /// The total size of the files.
    pub(crate) fn bytes(&self) -> u64 {
        self.folder.bytes()
    }

    /// A reader blocks, so it must not be used on the serving thread.
    pub(crate) fn reader(self: &Arc<Self>) -> Reader {
        Reader::new(self.clone())
    }

    /// Does a short read on another thread.
    pub(crate) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&mut Reader) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let _permit = self.readers.acquire().await;
        let mut reader = self.reader();
        let done = tokio::task::spawn_blocking(move || read(&mut reader)).await;
        done.map_err(|_| Refusal::unavailable("reading the history was cut short"))?
    }
}
