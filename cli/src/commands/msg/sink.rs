//! Where a received file goes.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

use crate::output::{note, print, printable, printable_lines};

/// Leaves room for a number after it.
const LONGEST_NAME: usize = 240;

pub(super) enum Sink {
    StandardOutput,
    /// It gets its name once it is whole, and is removed if it never is.
    File(NamedTempFile),
}

impl Sink {
    pub(super) fn open(folder: Option<&Path>) -> Result<Self> {
        let Some(folder) = folder else {
            return Ok(Self::StandardOutput);
        };
        let file = tempfile::Builder::new()
            .prefix(".incoming-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder);
        file.map(Self::File)
            .with_context(|| format!("cannot write in {}", folder.display()))
    }

    pub(super) fn write(&mut self, data: &[u8]) -> Result<()> {
        match self {
            Self::StandardOutput if io::stdout().is_terminal() => {
                print(printable_lines(&String::from_utf8_lossy(data)))
            }
            Self::StandardOutput => print(data),
            Self::File(file) => Ok(file.write_all(data)?),
        }
    }

    /// The sender chooses `name`, so it may not lead elsewhere, hide the file, or replace another.
    pub(super) fn finish(self, name: &str) -> Result<()> {
        let Self::File(mut file) = self else {
            return Ok(());
        };
        let is_plain = (1..=LONGEST_NAME).contains(&name.len())
            && !name.starts_with(['.', '-'])
            && !name.contains('/')
            && printable(name) == name;
        let name = if is_plain { name } else { "message" };
        file.as_file().sync_all()?;
        let mut path = file.path().with_file_name(name);
        for number in 1u64.. {
            match file.persist_noclobber(&path) {
                Ok(_) => break,
                Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => {
                    file = failure.file
                }
                Err(failure) => return Err(failure.error.into()),
            }
            path.set_file_name(format!("{name}.{number}"));
        }
        File::open(path.with_file_name("."))?.sync_all()?;
        note(format_args!("saved {}", path.display()));
        Ok(())
    }
}
