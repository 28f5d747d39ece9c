//! Writes a set of new files: all of them or none, and never over an existing one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::output::{Fields, Row};

/// A file that is yet to be written. It has no `Debug`, since it may hold a secret.
pub(crate) struct NewFile {
    path: PathBuf,
    purpose: &'static str,
    text: String,
    mode: u32,
}

impl NewFile {
    pub(super) fn public(path: PathBuf, purpose: &'static str, text: String) -> Self {
        Self {
            path,
            purpose,
            text,
            mode: 0o644,
        }
    }

    /// A file that only its owner can read, from the moment that it exists.
    pub(super) fn private(path: PathBuf, purpose: &'static str, text: String) -> Self {
        Self {
            path,
            purpose,
            text,
            mode: 0o600,
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Writes the file. Its path is added to `created` as soon as there is something to clean up.
    fn create<'a>(&'a self, created: &mut Vec<&'a Path>) -> io::Result<()> {
        if let Some(folder) = self.path.parent() {
            fs::create_dir_all(folder)?;
        }
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .mode(self.mode)
            .open(&self.path)?;
        created.push(&self.path);
        // The daemons and every user's components must read a public file, whatever root's umask.
        // A file system without modes may refuse, and then has no such problem.
        drop(file.set_permissions(fs::Permissions::from_mode(self.mode)));
        file.write_all(self.text.as_bytes())?;
        file.sync_all()
    }
}

impl Row for NewFile {
    const ELEMENT: &str = "file";
    const LIST: &str = "files";
    const COLUMNS: &[&str] = &["created", "purpose"];

    fn fields(&self) -> Fields<'_> {
        vec![
            ("created", self.path.to_string_lossy()),
            ("purpose", self.purpose.into()),
        ]
    }
}

/// Whether anything is at `path`, even a broken link.
pub(crate) fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}

/// Writes all `files` or none. The first one is written last, so that a program which finds the
/// configuration also finds the files that it names.
pub(crate) fn create_all(files: &[NewFile]) -> Result<()> {
    if let Some(taken) = files.iter().find(|file| exists(&file.path)) {
        bail!(
            "{} already exists, so nothing was written; move it away, or choose another folder",
            taken.path.display()
        );
    }
    let mut created = Vec::new();
    for file in files.iter().rev() {
        if let Err(error) = file.create(&mut created) {
            for path in created {
                drop(fs::remove_file(path));
            }
            bail!(
                "cannot write {}: {error}; check that you may write to its folder",
                file.path.display()
            );
        }
    }
    Ok(())
}
