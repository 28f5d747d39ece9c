//! The handle to an open history, which the state holds and the writer and the readers share.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::folder::Folder;

/// How many deliveries may read at once.
const MAX_CONCURRENT_READS: usize = 2;

/// What the writer and the readers share.
#[derive(Debug)]
pub(crate) struct History {
    pub(super) folder: Folder,
    pub(super) readers: Semaphore,
    /// The reason why writes are failing, if they are.
    pub(crate) fault: Mutex<Option<String>>,
    /// Notified after each attempt to write. Publishers wait for it while too many events are
    /// unwritten.
    pub(crate) written: Notify,
}

impl History {
    pub(super) fn new(state_folder: &Path) -> Arc<Self> {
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
}
