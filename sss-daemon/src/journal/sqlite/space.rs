//! Room on the disk: keeping a little in reserve, and giving back what is free.
//!
//! Even deleting needs room, since it goes through the write-ahead log. So a store keeps a file
//! beside it that only takes up room, which it gives up to shrink itself on a full disk.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rusqlite::{Connection, Result};
use rustix::fs::{FallocateFlags, fallocate};

const MIB: u64 = 1 << 20;
const RESERVE_FILE: &str = "reserve";
/// Enough to empty a full write-ahead log into the store. The room for a snapshot comes on top.
pub(super) const LOG_RESERVE_BYTES: u64 = 6 << 20;
/// Up to this many free pages are soon used again, so giving them back would be wasted work.
const SPARE_PAGES: i64 = 2048;
const PAGES_PER_STEP: i64 = 256;
/// With less room than this, a store that has just opened may be unable to write.
const LOW_SPACE_BYTES: u64 = 8 << 20;

pub(super) struct Reserve {
    store: PathBuf,
    path: PathBuf,
    /// The size of the last snapshot, which is the best guess at the next.
    pub(super) snapshot_bytes: u64,
}

impl Reserve {
    pub(super) fn beside(store: &Path) -> Self {
        Self {
            store: store.to_owned(),
            path: store.with_file_name(RESERVE_FILE),
            snapshot_bytes: 0,
        }
    }

    /// The size that the reserve should have, in whole MiB. It grows with the store, since a small
    /// store has little to give back.
    pub(super) fn wanted_bytes(&self) -> u64 {
        let store_bytes = self.store.metadata().map_or(0, |store| store.len());
        let wanted = (store_bytes / 2).min(LOG_RESERVE_BYTES + self.snapshot_bytes);
        wanted / MIB * MIB
    }

    /// Brings the reserve to its size, unless that would take the last of the room.
    pub(super) fn fill(&self) {
        let held = self.path.metadata().map_or(0, |file| file.len());
        let wanted = self.wanted_bytes();
        let lacks_room = wanted > held && available_bytes(&self.store) < wanted - held + MIB;
        if wanted == held || lacks_room {
            return;
        }
        if let Err(error) = self.resize(held, wanted) {
            tracing::debug!("cannot set room aside: {error}");
        }
    }

    fn resize(&self, held: u64, wanted: u64) -> io::Result<()> {
        let mut file = File::options().append(true).create(true).open(&self.path)?;
        if wanted < held {
            return file.set_len(wanted);
        }
        if fallocate(&file, FallocateFlags::empty(), 0, wanted).is_ok() {
            return Ok(());
        }
        // Changes wait while zeros are written, so the rest is left for the next time.
        let missing = (wanted - held).min(LOG_RESERVE_BYTES);
        io::copy(&mut io::repeat(0).take(missing), &mut file).map(drop)
    }

    pub(super) fn release(&self) {
        drop(fs::remove_file(&self.path));
    }
}

pub(super) fn is_low(store: &Path) -> bool {
    available_bytes(store) < LOW_SPACE_BYTES
}

fn available_bytes(path: &Path) -> u64 {
    rustix::fs::statvfs(path).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Gives some free pages back to the file system, and says whether it should be called again.
///
/// `has_begun` is whether the call before said so.
pub(super) fn release_free_pages(connection: &Connection, has_begun: bool) -> Result<bool> {
    let number = |pragma| connection.pragma_query_value(None, pragma, |row| row.get::<_, i64>(0));
    let free = number("freelist_count")?;
    let tolerated = if has_begun { 0 } else { SPARE_PAGES };
    if free <= tolerated {
        // The file is cut short only when the log is emptied into it.
        if has_begun {
            connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)")?;
        }
        return Ok(false);
    }
    if number("auto_vacuum")? != 0 {
        let mut vacuum =
            connection.prepare(&format!("PRAGMA incremental_vacuum({PAGES_PER_STEP})"))?;
        let mut freed = vacuum.query([])?;
        while freed.next()?.is_some() {}
        return Ok(true);
    }
    // A store of the first release can only be rebuilt whole, which pays once it is mostly empty.
    if free > number("page_count")? / 2 {
        connection.execute_batch("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")?;
        return Ok(true);
    }
    Ok(false)
}
