//! Something that is read from files, and read again when they change.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Mutex, watch};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A file that has just changed may be half written, and gets this long to be finished.
const WRITING_TIME: Duration = Duration::from_millis(100);

/// The inode, size and time of change of each file.
type Stamp = Vec<Option<(u64, u64, i64, i64)>>;

/// A value that can be read from its files again.
pub(crate) trait Reread: Send + Sync + Sized + 'static {
    /// Its files.
    fn paths(&self) -> Vec<PathBuf>;

    /// The value from now on. It may block.
    fn reread(&self) -> Self;

    /// What was wrong with the files when they were last read.
    fn problem(&self) -> Option<&str>;
}

pub(crate) struct Watched<T> {
    current: watch::Sender<Arc<T>>,
    /// The lock lets one look at the files go on at a time.
    stamp: Arc<Mutex<Stamp>>,
}

impl<T: Reread> Watched<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            current: watch::Sender::new(value.into()),
            stamp: Arc::default(),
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
        let mut stamp = self.stamp.clone().lock_owned().await;
        let current = self.current.clone();
        let refresh = move || {
            let old = current.borrow().clone();
            let now = stamp_of(&old.paths());
            if now == *stamp && old.problem().is_none() {
                return;
            }
            if now != *stamp {
                std::thread::sleep(WRITING_TIME);
            }
            *stamp = stamp_of(&old.paths());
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

    pub(crate) async fn keep_fresh(&self) {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            self.refresh().await;
        }
    }
}

fn stamp_of(paths: &[PathBuf]) -> Stamp {
    let stamp = |path: &PathBuf| {
        let file = path.metadata().ok()?;
        Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
    };
    paths.iter().map(stamp).collect()
}
