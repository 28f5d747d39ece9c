//! The history on disk: the events that have left the cache.
//!
//! It is a folder of SQLite files, each with a stretch of the log in [blocks](crate::stored::Block).
//! Only the newest file is written to, and room is freed by removing the oldest. That needs no room
//! itself, and damage to one file cannot hold up the others.
//!
//! An event stays in memory, and its record in the journal, until it is synced here. So a crash
//! loses nothing: each start begins a new file at the oldest event that the journal has. Where files
//! overlap, the later one counts.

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

pub(crate) use self::backup::{attachments, write_attachments};
use self::folder::Folder;
pub(crate) use self::folder::remove_history;
pub(crate) use self::reader::Reader;
pub(crate) use self::writer::Writer;

/// How many deliveries may read at once.
const READERS: usize = 2;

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
    /// Why writes fail, while they do.
    pub(crate) fault: Mutex<Option<String>>,
    /// Publishers wait for this while too many events are not yet written.
    pub(crate) written: Notify,
}

impl History {
    fn new(state_folder: &Path) -> Arc<Self> {
        Arc::new(Self {
            folder: Folder::under(state_folder),
            readers: Semaphore::new(READERS),
            fault: Mutex::default(),
            written: Notify::new(),
        })
    }

    /// What its files take.
    pub(crate) fn bytes(&self) -> u64 {
        self.folder.bytes()
    }

    /// It blocks, and so is for other threads than the serving one.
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
