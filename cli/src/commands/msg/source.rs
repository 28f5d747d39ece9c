//! Lists and reads the files, folders and links that are to be sent.

use std::fs::{self, File, Metadata};
use std::io::{self, IsTerminal, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Mode, OFlags};

use super::protocol::{Entry, Kind, MAX_DEPTH, PERMISSION_BITS, stays_inside};
use crate::output::note;

/// The most that is read from a stream at once.
const MAX_STREAM_READ_BYTES: u64 = 1 << 20;

/// An entry, and where it is on this machine.
#[derive(Clone)]
pub(super) struct Source {
    path: PathBuf,
    pub(super) entry: Entry,
}

/// The data of an entry, as it is being read.
pub(super) struct Reader {
    input: Box<dyn Read + Send>,
    /// `None` for a stream, whose bytes are sent as they come.
    pub(super) total: Option<u64>,
    /// The file's mode when it was opened, which may be long after it was listed.
    pub(super) mode: Option<u32>,
}

/// Lists all entries in the order of sending. What cannot be sent fails here, before any peer is
/// kept waiting.
pub(super) fn list(paths: &[PathBuf]) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    for path in paths {
        if is_stdin(path) {
            sources.push(Source {
                path: path.clone(),
                entry: Entry::default(),
            });
        } else {
            add_tree(path, 0, &mut sources)?;
        }
    }
    Ok(sources)
}

fn add_tree(path: &Path, depth: usize, sources: &mut Vec<Source>) -> Result<()> {
    let shown = path.display();
    let unreadable = || format!("cannot read {shown}");
    // A link that is named on the command line is followed.
    let metadata = if depth == 0 {
        path.metadata()
    } else {
        path.symlink_metadata()
    };
    let metadata = metadata.with_context(unreadable)?;
    ensure!(
        depth <= MAX_DEPTH,
        "{shown} is more than {MAX_DEPTH} folders deep"
    );
    let name = match path.file_name() {
        Some(name) => name.into(),
        None => path.canonicalize()?.file_name().unwrap_or_default().into(),
    };
    sources.push(Source {
        path: path.into(),
        entry: Entry {
            name,
            depth,
            kind: kind_of(path, &metadata, depth)?,
            mode: metadata.is_dir().then(|| metadata.mode() & PERMISSION_BITS),
        },
    });
    if metadata.is_dir() {
        let children = fs::read_dir(path).with_context(unreadable)?;
        let children = children.map(|child| Ok(child?.path()));
        let mut children: Vec<_> = children
            .collect::<io::Result<_>>()
            .with_context(unreadable)?;
        children.sort();
        for child in children {
            add_tree(&child, depth + 1, sources)?;
        }
    }
    Ok(())
}

fn kind_of(path: &Path, metadata: &Metadata, depth: usize) -> Result<Kind> {
    let shown = path.display();
    if metadata.is_dir() {
        Ok(Kind::Folder)
    } else if metadata.is_file() || depth == 0 {
        Ok(Kind::File)
    } else if metadata.is_symlink() {
        let target = path.read_link()?;
        ensure!(
            stays_inside(&target, depth),
            "the link {shown} may lead outside its folder; pipe the folder through tar"
        );
        Ok(Kind::Link(target))
    } else {
        bail!("{shown} is no file, folder or link; pipe its folder through tar")
    }
}

impl Source {
    pub(super) fn describe(&self) -> String {
        if is_stdin(&self.path) {
            "standard input".into()
        } else {
            self.path.display().to_string()
        }
    }

    /// Opens the entry. For a named pipe, this blocks until the pipe has a writer.
    pub(super) fn open(&self) -> Result<Reader> {
        let reader = |input, total, mode| Ok(Reader { input, total, mode });
        if self.entry.kind != Kind::File {
            return reader(Box::new(io::empty()), Some(0), self.entry.mode);
        }
        if is_stdin(&self.path) {
            if io::stdin().is_terminal() {
                note("type what to send, and end it with Ctrl-D");
            }
            return reader(Box::new(io::stdin()), None, None);
        }
        let mut flags = OFlags::RDONLY | OFlags::CLOEXEC;
        flags.set(OFlags::NOFOLLOW, self.entry.depth > 0);
        let file = File::from(rustix::fs::open(&self.path, flags, Mode::empty())?);
        let metadata = file.metadata()?;
        // The files in /proc claim to be empty.
        let has_size = metadata.is_file() && metadata.len() > 0;
        let mode = metadata
            .is_file()
            .then(|| metadata.mode() & PERMISSION_BITS);
        reader(Box::new(file), has_size.then_some(metadata.len()), mode)
    }
}

impl Reader {
    /// Reads the next part. `offset` is the number of bytes that have been read before.
    pub(super) fn read(&mut self, offset: u64, part_size: u64) -> Result<Vec<u8>> {
        let Some(total) = self.total else {
            let mut part = vec![0; part_size.min(MAX_STREAM_READ_BYTES) as usize];
            let length = self.input.read(&mut part)?;
            return Ok(part[..length].to_vec());
        };
        let size = part_size.min(total - offset);
        let mut part = Vec::new();
        part.try_reserve_exact(size as usize)
            .context("insufficient memory; lower --part-size")?;
        let length = (&mut self.input).take(size).read_to_end(&mut part)?;
        ensure!(length as u64 == size, "it shrank while it was being read");
        Ok(part)
    }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}
