//! The cursor file.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use sss_wire::Cursor;

use crate::output::note;
use crate::process;

/// Far more than a cursor has.
const MOST_BYTES: u64 = 1024;

/// A file with one cursor in it, which only this process uses.
pub(super) struct Bookmark {
    path: PathBuf,
    saved: Option<Cursor>,
    /// Until a cursor has reached this one, none is saved.
    threshold: Option<Cursor>,
    /// Another file, since each save replaces the cursor's own.
    lock: File,
}

impl Bookmark {
    pub(super) fn lock(path: &Path) -> Result<Self> {
        let unusable =
            |error: io::Error| anyhow!("cannot use {} as the cursor file: {error}", path.display());
        // A save would replace a link, or /dev/null.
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

    /// Waits until the programs of an earlier watch with this file have ended. The guardian holds this lock.
    pub(super) async fn lock_programs(&self) -> Result<OwnedFd> {
        let file = self.lock.metadata()?;
        let name = format!("watch/{}/{}", file.dev(), file.ino());
        process::lock(&name).await.context("cannot take a lock")
    }

    /// `None` if the file is missing or empty.
    pub(super) fn read(&self) -> Result<Option<Cursor>> {
        let mut bytes = Vec::new();
        match File::open(&self.path).and_then(|file| file.take(MOST_BYTES).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.with_context(|| format!("cannot read {}", self.path.display()))?,
        };
        let wrong = || {
            anyhow!(
                "{} holds no cursor; check its name, or overwrite it with --move and --since",
                self.path.display()
            )
        };
        let text = sss_schemas::xml::decode(&bytes).map_err(|_| wrong())?;
        if text.trim().is_empty() {
            note(format_args!(
                "{} is empty, so the watch starts as if it were new",
                self.path.display()
            ));
            return Ok(None);
        }
        text.trim().parse().map(Some).map_err(|_| wrong())
    }

    pub(super) fn save_nothing_before(&mut self, cursor: Cursor) {
        self.threshold = Some(cursor);
    }

    /// After a power cut the file holds either this cursor or the one before.
    pub(super) fn save(&mut self, cursor: Cursor) -> Result<()> {
        self.threshold
            .take_if(|threshold| cursor.seq() >= threshold.seq());
        if self.threshold.is_some() || self.saved.replace(cursor) == Some(cursor) {
            return Ok(());
        }
        let replace = || {
            let draft = self.path.with_added_extension("new");
            let mut file = File::create(&draft)?;
            file.write_all(format!("{cursor}\n").as_bytes())?;
            file.sync_all()?;
            fs::rename(draft, &self.path)?;
            File::open(self.path.parent().unwrap_or(Path::new("/")))?.sync_all()
        };
        replace().with_context(|| format!("cannot write {}", self.path.display()))
    }
}
