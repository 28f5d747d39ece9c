//! Writes a received transfer to a folder or to standard output.
//!
//! The sender chooses the names, so none is ever used as a path. Each is one step from a folder
//! that is held open, and no link is followed. A file gets its name only once it is whole and
//! synced.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, RenameFlags, linkat, mkdirat, openat, renameat, renameat_with,
    statat, symlinkat, unlinkat,
};
use rustix::io::Errno;

use super::protocol::{Entry, Kind, MAX_DEPTH, PERMISSION_BITS, stays_inside};
use crate::output::{note, print, printable, printable_lines};

/// The longest name that leaves room for a number after it.
const MAX_NAME_BYTES: usize = 240;
/// The name for an entry whose own name cannot be used.
const FALLBACK_NAME: &str = "message";
/// A file is synced in steps of this size, so that no single sync keeps its sender waiting for
/// long.
const MAX_UNSYNCED_BYTES: usize = 64 << 20;
/// Set-group-id and sticky, which a folder at the receiver keeps if it has them.
const FOLDER_BITS: u32 = 0o3000;
/// The most files and folders that one transfer may replace in `--into` itself.
const MAX_TOP_NAMES: usize = 1 << 20;

pub(super) struct Sink {
    /// `None` is standard output.
    into: Option<PathBuf>,
    replaces: bool,
    /// The names that it has replaced in `into`. A second entry of that name gets a number.
    top_names: HashSet<OsString>,
    /// `into`, and then each folder that the current entry is in.
    folders: Vec<Folder>,
    file: Option<IncomingFile>,
}

struct Folder {
    handle: Arc<File>,
    /// This is used only in messages.
    path: PathBuf,
    /// The folder gets this mode only once it is complete, since the mode may forbid writing.
    mode: Option<u32>,
}

/// The file that is being written.
struct IncomingFile {
    file: File,
    temporary: TemporaryName,
    unsynced_bytes: usize,
}

/// A hidden name, which is removed when this is dropped.
struct TemporaryName {
    folder: Arc<File>,
    name: String,
}

/// The name under which an entry is saved.
struct Target<'a> {
    name: &'a OsStr,
    /// Whether it replaces an existing entry of that name. Otherwise it gets a number.
    replaces: bool,
}

impl Sink {
    pub(super) fn new(into: Option<&Path>, replaces: bool) -> Self {
        Self {
            into: into.map(Into::into),
            replaces,
            top_names: HashSet::new(),
            folders: Vec::new(),
            file: None,
        }
    }

    /// Closes the folders that `entry` is not in, and for a file creates a temporary one to write
    /// to.
    pub(super) fn begin(&mut self, entry: &Entry) -> Result<()> {
        let Some(into) = self.into.clone() else {
            ensure!(entry.kind == Kind::File, "a folder is coming; give --into");
            return Ok(());
        };
        let unwritable = || format!("cannot write in {}", into.display());
        if entry.depth == 0 {
            self.finish()?;
            self.folders.push(Folder {
                handle: File::open(&into).with_context(unwritable)?.into(),
                path: into.clone(),
                mode: None,
            });
        }
        ensure!(
            entry.depth < self.folders.len() && entry.depth <= MAX_DEPTH,
            "the sender has not named the folder of {:?}",
            entry.name
        );
        self.close_folders(entry.depth + 1)?;
        if entry.kind == Kind::File {
            let temporary = TemporaryName::new(self.folder()?);
            // Until a file has its own mode, nobody else may open it.
            let mode = Mode::from(if entry.mode.is_some() { 0o600 } else { 0o666 });
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let file = openat(&temporary.folder, &temporary.name, flags, mode);
            self.file = Some(IncomingFile {
                file: file.with_context(unwritable)?.into(),
                temporary,
                unsynced_bytes: 0,
            });
        }
        Ok(())
    }

    pub(super) fn write(&mut self, data: &[u8]) -> Result<()> {
        match &mut self.file {
            None if data.is_empty() => Ok(()),
            None if self.into.is_some() => bail!("a folder or a link came with data"),
            None if io::stdout().is_terminal() => {
                print(printable_lines(&String::from_utf8_lossy(data)))
            }
            None => print(data),
            Some(incoming) => {
                incoming.file.write_all(data)?;
                incoming.unsynced_bytes += data.len();
                if incoming.unsynced_bytes >= MAX_UNSYNCED_BYTES {
                    incoming.file.sync_data()?;
                    incoming.unsynced_bytes = 0;
                }
                Ok(())
            }
        }
    }

    /// Gives a complete file its name, or creates a link or a folder.
    pub(super) fn save(&mut self, entry: &Entry) -> Result<()> {
        if self.into.is_none() {
            return Ok(());
        }
        let Target { name, mut replaces } = self.target_for(entry)?;
        if replaces && entry.depth == 0 {
            ensure!(
                self.top_names.len() < MAX_TOP_NAMES,
                "there are too many files"
            );
            replaces = self.top_names.insert(name.into());
        }
        let incoming = self.file.take();
        let folder = self.folder()?;
        let name = match (&entry.kind, incoming) {
            (Kind::Link(target), _) => {
                ensure!(
                    stays_inside(target, entry.depth),
                    "the link may lead outside its folder"
                );
                let temporary = TemporaryName::new(folder);
                symlinkat(target, &temporary.folder, &temporary.name)?;
                temporary.rename(name, replaces)?
            }
            (
                _,
                Some(IncomingFile {
                    file, temporary, ..
                }),
            ) => {
                let kept_mode = || folder.mode_of_file(name).filter(|_| replaces);
                if let Some(mode) = entry.mode.or_else(kept_mode) {
                    file.set_permissions(Permissions::from_mode(mode))?;
                }
                file.sync_all()?;
                temporary.rename(name, replaces)?
            }
            (_, None) => {
                let child = folder.make_child(name, replaces, entry.mode)?;
                self.folders.push(child);
                return Ok(());
            }
        };
        // A folder of the transfer is synced later, when it is closed.
        if entry.depth == 0 {
            folder.handle.sync_all()?;
            note(format_args!("saved {}", folder.path.join(name).display()));
        }
        Ok(())
    }

    /// Syncs the folders that are still open.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.close_folders(1)?;
        self.folders.clear();
        Ok(())
    }

    fn folder(&self) -> Result<&Folder> {
        self.folders.last().context("no entry has begun")
    }

    /// Completes and syncs the innermost folders, until only `kept` are open.
    fn close_folders(&mut self, kept: usize) -> Result<()> {
        while self.folders.len() > kept
            && let Some(folder) = self.folders.pop()
        {
            let shown = folder.path.display();
            folder
                .complete()
                .with_context(|| format!("cannot save {shown}"))?;
            if let [into] = &self.folders[..] {
                into.handle.sync_all()?;
                note(format_args!("saved {shown}"));
            }
        }
        Ok(())
    }

    /// Chooses the name for `entry`. Without `--replace`, the sender is not trusted to put a hidden
    /// file into `--into` itself, or one whose name looks like an option.
    fn target_for<'a>(&self, entry: &'a Entry) -> Result<Target<'a>> {
        let bytes = entry.name.as_bytes();
        let is_one_step =
            !matches!(bytes, b"" | b"." | b"..") && !bytes.contains(&b'/') && !bytes.contains(&0);
        let text = entry.name.to_string_lossy();
        let is_plain = bytes.len() <= MAX_NAME_BYTES
            && !text.starts_with(['.', '-'])
            && printable(&text) == text;
        if is_one_step && (is_plain || self.replaces || entry.depth > 0) {
            return Ok(Target {
                name: &entry.name,
                replaces: self.replaces,
            });
        }
        ensure!(entry.depth == 0, "that is no name of a file");
        Ok(Target {
            name: FALLBACK_NAME.as_ref(),
            replaces: false,
        })
    }
}

impl Folder {
    /// Creates and opens a subfolder. With `merges`, an existing one of that name is used.
    fn make_child(&self, name: &OsStr, merges: bool, mode: Option<u32>) -> Result<Self> {
        let name = claim_free_name(name, |name| match mkdirat(&self.handle, name, Mode::RWXU) {
            Err(Errno::EXIST) if merges => Ok(()),
            made => made,
        })?;
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = openat(&self.handle, &name, flags, Mode::empty());
        let handle = File::from(handle.context("what has that name is no folder")?);
        let current_mode = handle.metadata()?.mode();
        // While it is being filled, it lets in nobody whom either mode keeps out.
        let interim_mode = (current_mode & (mode.unwrap_or(PERMISSION_BITS) | FOLDER_BITS)) | 0o700;
        if interim_mode != current_mode & 0o7777 {
            handle.set_permissions(Permissions::from_mode(interim_mode))?;
        }
        Ok(Self {
            handle: handle.into(),
            path: self.path.join(name),
            mode: mode.map(|mode| mode | (current_mode & FOLDER_BITS)),
        })
    }

    fn mode_of_file(&self, name: &OsStr) -> Option<u32> {
        let mode = statat(&self.handle, name, AtFlags::SYMLINK_NOFOLLOW)
            .ok()?
            .st_mode;
        FileType::from_raw_mode(mode)
            .is_file()
            .then_some(mode & PERMISSION_BITS)
    }

    fn complete(&self) -> io::Result<()> {
        let current_mode = self.handle.metadata()?.mode() & 0o7777;
        if let Some(mode) = self.mode.filter(|mode| *mode != current_mode) {
            self.handle.set_permissions(Permissions::from_mode(mode))?;
        }
        self.handle.sync_all()
    }
}

impl TemporaryName {
    fn new(folder: &Folder) -> Self {
        Self {
            folder: folder.handle.clone(),
            name: format!(".incoming-{:016x}", rand::random::<u64>()),
        }
    }

    /// Gives the file its real name, and returns that, since it may have got a number.
    fn rename(self, name: &OsStr, replaces: bool) -> Result<OsString> {
        let folder = &self.folder;
        claim_free_name(name, |name| {
            if replaces {
                return renameat(folder, &self.name, folder, name);
            }
            match renameat_with(folder, &self.name, folder, name, RenameFlags::NOREPLACE) {
                // NFS has no such rename.
                Err(Errno::INVAL | Errno::NOSYS) => {
                    linkat(folder, &self.name, folder, name, AtFlags::empty())
                }
                renamed => renamed,
            }
        })
    }
}

impl Drop for TemporaryName {
    fn drop(&mut self) {
        // After a rename there is nothing to remove.
        _ = unlinkat(&self.folder, &self.name, AtFlags::empty());
    }
}

/// Tries `name`, `name.1`, `name.2` and so on, until `claim` finds one free.
fn claim_free_name(
    name: &OsStr,
    claim: impl Fn(&OsStr) -> rustix::io::Result<()>,
) -> Result<OsString> {
    let mut candidate = name.to_owned();
    let mut number = 0u64;
    loop {
        match claim(&candidate) {
            Err(Errno::EXIST) => number += 1,
            Err(error) => return Err(error.into()),
            Ok(()) => return Ok(candidate),
        }
        candidate = name.to_owned();
        candidate.push(format!(".{number}"));
    }
}
