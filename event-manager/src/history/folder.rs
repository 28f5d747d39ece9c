//! Which files the history has. Each is named after the cursor before its first event.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use sss_schemas::Cursor;

use crate::stored::Seq;

const NAME: &str = "history";
const EXTENSION: &str = "db";
/// SQLite's rollback journal, which is empty between transactions.
const JOURNAL_EXTENSION: &str = "db-journal";

#[derive(Debug)]
pub(super) struct Folder {
    path: PathBuf,
    /// Keyed by the first event of each file.
    files: Mutex<BTreeMap<Seq, FileEntry>>,
}

#[derive(Clone, Copy, Debug)]
struct FileEntry {
    start: Cursor,
    bytes: u64,
}

/// One file, and the range of events that are read from it.
#[derive(Clone, Debug)]
pub(super) struct FileExtent {
    pub(super) path: PathBuf,
    pub(super) first: Seq,
    /// Where the next file begins, if there is one.
    pub(super) end: Option<Seq>,
    pub(super) bytes: u64,
}

impl Folder {
    pub(super) fn under(state_folder: &Path) -> Self {
        Self {
            path: state_folder.join(NAME),
            files: Mutex::default(),
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Creates the folder if necessary, and lists its files. A file whose cursor fails
    /// `of_this_log` is renamed, and then ignored.
    pub(super) fn load(&self, of_this_log: impl Fn(Cursor) -> bool) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.path)?;
        File::open(self.path.join(".."))?.sync_all()?;
        for entry in fs::read_dir(&self.path)? {
            let path = entry?.path();
            match start_of(&path) {
                Some(start) if of_this_log(start) => self.list(start)?,
                Some(_) => {
                    let name = path.display();
                    tracing::warn!("renaming {name} to *.foreign, since it is not of this log");
                    fs::rename(&path, path.with_extension("foreign"))?;
                    remove_empty_journal(&path);
                }
                None => {}
            }
        }
        Ok(())
    }

    pub(super) fn path_of(&self, start: Cursor) -> PathBuf {
        self.path.join(format!("{start}.{EXTENSION}"))
    }

    /// Adds a file to the list that readers use, or updates its size.
    pub(super) fn list(&self, start: Cursor) -> io::Result<()> {
        let bytes = self.path_of(start).metadata()?.len();
        self.files
            .lock()
            .insert(start.seq() + 1, FileEntry { start, bytes });
        Ok(())
    }

    /// The file that would have the event `seq`, or else the first one after it.
    pub(super) fn file_at(&self, seq: Seq) -> Option<FileExtent> {
        let files = self.files.lock();
        let before = files.range(..=seq).next_back();
        let (&first, listed) = before.or_else(|| files.first_key_value())?;
        Some(FileExtent {
            path: self.path_of(listed.start),
            first,
            end: files.range(first + 1..).next().map(|(next, _)| *next),
            bytes: listed.bytes,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.files.lock().values().map(|file| file.bytes).sum()
    }

    /// Updates the size of a file in the list.
    pub(super) fn refresh(&self, extent: &FileExtent) -> io::Result<()> {
        start_of(&extent.path).map_or(Ok(()), |start| self.list(start))
    }

    pub(super) fn remove(&self, extent: &FileExtent) -> io::Result<()> {
        remove_file(&extent.path)?;
        self.files.lock().remove(&extent.first);
        Ok(())
    }

    /// Removes the files that begin at the event `seq` or later.
    pub(super) fn remove_from(&self, seq: Seq) -> io::Result<()> {
        while let Some(last) = self.file_at(Seq::MAX).filter(|last| last.first >= seq) {
            self.remove(&last)?;
        }
        Ok(())
    }
}

/// Removes a history that is no longer wanted. Files that are not part of it stay.
pub(crate) fn remove_history(state_folder: &Path) -> io::Result<()> {
    let folder = Folder::under(state_folder);
    if !folder.path.exists() {
        return Ok(());
    }
    folder.load(|_| true)?;
    let bytes = folder.bytes();
    if bytes > 0 {
        tracing::warn!(bytes, "removing the history, since --history is not given");
    }
    folder.remove_from(0)?;
    // This fails if other files are left, which is fine.
    let _ = fs::remove_dir(&folder.path);
    Ok(())
}

/// Removes a file and its rollback journal, if they are there.
pub(super) fn remove_file(path: &Path) -> io::Result<()> {
    for path in [&path.with_extension(JOURNAL_EXTENSION), path] {
        match fs::remove_file(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// Removes the rollback journal of a file that is finished.
pub(super) fn remove_empty_journal(path: &Path) {
    let journal = path.with_extension(JOURNAL_EXTENSION);
    if journal.metadata().is_ok_and(|journal| journal.len() == 0) {
        let _ = fs::remove_file(journal);
    }
}

fn start_of(path: &Path) -> Option<Cursor> {
    let name = path.file_name()?.to_str()?;
    let start: Cursor = name
        .strip_suffix(EXTENSION)?
        .strip_suffix('.')?
        .parse()
        .ok()?;
    (start.seq() < Seq::MAX - 1).then_some(start)
}
