//! `--cursor-file`: keeps a watch's position across runs.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use sss_wire::Cursor;

use crate::output::note;
use crate::process;

/// How often the cursor is saved while no event matches. Without that, the next run would report
/// the unrelated events that have left the cache as a gap. It is longer than one request of a
/// watch, since the cursor moves only when a request ends.
pub(super) const IDLE_SAVE_INTERVAL: Duration = Duration::from_secs(35);
/// The most that is read from the file. A cursor is far shorter.
const MAX_BYTES: u64 = 1024;

/// A file that holds one cursor, locked against other watches.
pub(super) struct CursorFile {
    path: PathBuf,
    saved: Option<Cursor>,
    /// No cursor before this one is saved.
    threshold: Option<Cursor>,
    /// The lock is on a second file, since each save replaces the cursor file.
    lock: File,
}

impl CursorFile {
    pub(super) fn lock(path: &Path) -> Result<Self> {
        let unusable =
            |error: io::Error| anyhow!("cannot use {} as the cursor file: {error}", path.display());
        // A save renames a new file over this path, which must not replace a link or /dev/null.
        let path = path
            .canonicalize()
            .or_else(|_| std::path::absolute(path))
            .map_err(unusable)?;
        if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return Err(unusable(io::Error::other("it is not a plain file")));
        }
        let lock = File::options()
            .create(true)
            .append(true)
            .open(path.with_added_extension("lock"))
            .map_err(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path,
                saved: None,
                threshold: None,
                lock,
            }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another watch is using {}; give each its own cursor file",
                    path.display()
                )
            }
            Err(TryLockError::Error(error)) => Err(unusable(error)),
        }
    }

    /// Waits until the programs of an earlier watch on this file have ended, and returns a lock for
    /// this watch's guardian to hold.
    pub(super) async fn lock_programs(&self) -> Result<OwnedFd> {
        let file = self.lock.metadata()?;
        let name = format!("watch/{}/{}", file.dev(), file.ino());
        process::lock(&name).await.context("cannot take a lock")
    }

    /// Returns the saved cursor, or `None` if the file is missing or empty.
    pub(super) fn read(&self) -> Result<Option<Cursor>> {
        let mut bytes = Vec::new();
        match File::open(&self.path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.with_context(|| format!("cannot read {}", self.path.display()))?,
        };
        let no_cursor = || {
            anyhow!(
                "{} holds no cursor; check its name, or overwrite it with --move and --since",
                self.path.display()
            )
        };
        let text = sss_schemas::xml::decode(&bytes).map_err(|_| no_cursor())?;
        if text.trim().is_empty() {
            note(format_args!(
                "{} is empty, so the watch starts as if it were new",
                self.path.display()
            ));
            return Ok(None);
        }
        text.trim().parse().map(Some).map_err(|_| no_cursor())
    }

    pub(super) fn save_nothing_before(&mut self, cursor: Cursor) {
        self.threshold = Some(cursor);
    }

    /// Saves `cursor` atomically. After a power cut, the file holds this cursor or the previous
    /// one.
    pub(super) fn save(&mut self, cursor: Cursor) -> Result<()> {
        if let Some(threshold) = self.threshold
            && cursor.seq() < threshold.seq()
        {
            return Ok(());
        }
        self.threshold = None;
        if self.saved == Some(cursor) {
            return Ok(());
        }
        self.saved = Some(cursor);
        let replace = || {
            let temporary = self.path.with_added_extension("new");
            let mut file = File::create(&temporary)?;
            file.write_all(format!("{cursor}\n").as_bytes())?;
            file.sync_all()?;
            fs::rename(temporary, &self.path)?;
            File::open(self.path.parent().unwrap_or(Path::new("/")))?.sync_all()
        };
        replace().with_context(|| format!("cannot write {}", self.path.display()))
    }
}
