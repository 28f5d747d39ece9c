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
    /// By their first events.
    files: Mutex<BTreeMap<Seq, Listed>>,
}

#[derive(Clone, Copy, Debug)]
struct Listed {
    start: Cursor,
    bytes: u64,
}

/// One file, and the events for which it counts.
#[derive(Clone, Debug)]
pub(super) struct Part {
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

    /// Creates the folder if need be, and lists its files. Those that are not `of_this_log` are set aside.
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

    /// Lets readers find a file, or notes its new size.
    pub(super) fn list(&self, start: Cursor) -> io::Result<()> {
        let bytes = self.path_of(start).metadata()?.len();
        self.files
            .lock()
            .insert(start.seq() + 1, Listed { start, bytes });
        Ok(())
    }

    /// The file that would have the event `seq`, or else the first one after it.
    pub(super) fn part_at(&self, seq: Seq) -> Option<Part> {
        let files = self.files.lock();
        let before = files.range(..=seq).next_back();
        let (&first, listed) = before.or_else(|| files.first_key_value())?;
        Some(Part {
            path: self.path_of(listed.start),
            first,
            end: files.range(first + 1..).next().map(|(next, _)| *next),
            bytes: listed.bytes,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.files.lock().values().map(|file| file.bytes).sum()
    }

    /// Reads the size of a file anew.
    pub(super) fn refresh(&self, part: &Part) -> io::Result<()> {
        start_of(&part.path).map_or(Ok(()), |start| self.list(start))
    }

    pub(super) fn remove(&self, part: &Part) -> io::Result<()> {
        remove_file(&part.path)?;
        self.files.lock().remove(&part.first);
        Ok(())
    }

    /// Removes the files that begin at the event `seq` or later.
    pub(super) fn remove_from(&self, seq: Seq) -> io::Result<()> {
        while let Some(last) = self.part_at(Seq::MAX).filter(|last| last.first >= seq) {
            self.remove(&last)?;
        }
        Ok(())
    }
}

/// Frees the disk of a history that is no longer wanted. Files of any other name stay.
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
    drop(fs::remove_dir(&folder.path));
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
        drop(fs::remove_file(journal));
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
