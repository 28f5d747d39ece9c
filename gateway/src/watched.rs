//! Something that is read from files, and read again when they change.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Mutex, watch};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A file that has just changed may be half written, and gets this long to be finished.
const DEBOUNCE_DELAY: Duration = Duration::from_millis(100);

/// What shows whether a file has changed.
#[derive(PartialEq)]
struct FileVersion {
    inode: u64,
    bytes: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
}

/// The version of each file, or `None` for one that is missing.
type FileVersions = Vec<Option<FileVersion>>;

/// A value that can be read from its files again.
pub(crate) trait Reread: Send + Sync + Sized + 'static {
    /// Its files.
    fn paths(&self) -> Vec<PathBuf>;

    /// The value from now on. It may block.
    fn reread(&self) -> Self;

    /// What was wrong with the files when they were last read.
    fn problem(&self) -> Option<&str>;
}

/// The latest value that was read from some files.
pub(crate) struct Watched<T> {
    current: watch::Sender<Arc<T>>,
    /// The files as they were last read. The lock also lets only one refresh run at a time.
    versions: Arc<Mutex<FileVersions>>,
}

impl<T: Reread> Watched<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            current: watch::Sender::new(value.into()),
            versions: Arc::default(),
        }
    }

    pub(crate) fn get(&self) -> Arc<T> {
        self.current.borrow().clone()
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Arc<T>> {
        self.current.subscribe()
    }

    /// Reads the files again if they have changed, or were wrong.
    pub(crate) async fn refresh(&self) {
        let mut versions = self.versions.clone().lock_owned().await;
        let current = self.current.clone();
        let refresh = move || {
            let old = current.borrow().clone();
            let now = versions_of(&old.paths());
            if now == *versions && old.problem().is_none() {
                return;
            }
            if now != *versions {
                std::thread::sleep(DEBOUNCE_DELAY);
            }
            *versions = versions_of(&old.paths());
            let new = old.reread();
            if let Some(problem) = new.problem()
                && new.problem() != old.problem()
            {
                tracing::error!("{problem}");
            }
            current.send_replace(new.into());
        };
        drop(tokio::task::spawn_blocking(refresh).await);
    }

    /// As [`Watched::refresh`], but it fails with what is wrong.
    pub(crate) async fn reload(&self) -> Result<()> {
        self.refresh().await;
        match self.get().problem() {
            Some(problem) => anyhow::bail!("{problem}"),
            None => Ok(()),
        }
    }

    pub(crate) async fn refresh_forever(&self) {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            self.refresh().await;
        }
    }
}

fn versions_of(paths: &[PathBuf]) -> FileVersions {
    let version = |path: &PathBuf| {
        let file = path.metadata().ok()?;
        Some(FileVersion {
            inode: file.ino(),
            bytes: file.len(),
            changed_seconds: file.ctime(),
            changed_nanoseconds: file.ctime_nsec(),
        })
    };
    paths.iter().map(version).collect()
}
