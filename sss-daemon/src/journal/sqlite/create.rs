//! Making a state folder and a new store in it.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

use super::rows::{SNAPSHOT_PART_BYTES, put_snapshot_part};
use crate::journal::entry::{Format, Position, checksum};
use crate::journal::error::OpenError;

/// "SSSJ"
pub(super) const APPLICATION_ID: i64 = 0x5353_534a;

const SCHEMA: &str = "
    CREATE TABLE owner (component TEXT NOT NULL);
    CREATE TABLE snapshot (part INTEGER PRIMARY KEY, position INTEGER NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE TABLE journal (position INTEGER PRIMARY KEY, kept INTEGER NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL);";

/// What a new store starts with.
pub(in crate::journal) struct Seed<'a> {
    pub(in crate::journal) format: Format,
    /// The last entry that the snapshot covers.
    pub(in crate::journal) position: Position,
    pub(in crate::journal) snapshot: &'a [u8],
}

/// Creates the folder if need be, and locks it until the result is dropped.
pub(super) fn lock(folder: &Path) -> Result<File, OpenError> {
    let unusable = |error| OpenError::unusable(folder, error);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .map_err(unusable)?;
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(folder.join("lock"))
        .map_err(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(OpenError::InUse(folder.to_owned())),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
    }
}

/// Builds the store under another name, so that a crash leaves either a whole one or none.
pub(super) fn create(
    folder: &Path,
    path: &Path,
    component: &str,
    seed: &Seed<'_>,
) -> anyhow::Result<()> {
    let draft = folder.join("journal.new");
    File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&draft)?;
    let connection = Connection::open_with_flags(&draft, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.execute_batch(
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF",
    )?;
    connection.pragma_update(None, "auto_vacuum", "INCREMENTAL")?;
    connection.pragma_update(None, "application_id", APPLICATION_ID)?;
    connection.pragma_update(None, "user_version", seed.format.0)?;
    connection.execute_batch(SCHEMA)?;
    connection.execute("INSERT INTO owner VALUES (?1)", [component])?;
    let crc = checksum(seed.position, false, seed.snapshot);
    for index in 0..seed.snapshot.len().div_ceil(SNAPSHOT_PART_BYTES) {
        put_snapshot_part(&connection, 0, index, seed.position, crc, seed.snapshot)?;
    }
    connection.execute_batch("PRAGMA journal_mode = WAL")?;
    connection.close().map_err(|(_, error)| error)?;

    File::open(&draft)?.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(folder)?.sync_all()?;
    // The parent folders may be new too. One that cannot be opened is not, so errors are ignored.
    for parent in fs::canonicalize(folder)?.ancestors().skip(1) {
        drop(File::open(parent).and_then(|parent| parent.sync_all()));
    }
    Ok(())
}
