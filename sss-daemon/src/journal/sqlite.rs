//! The journal in an SQLite file.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::ops::RangeInclusive;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Row, params};
use sss_schemas::Refusal;

use super::{Backing, Entry, FORMAT_VERSION, OpenError, Position, Tally, Unwritten, checksum, wal};

pub(super) const FILE: &str = "journal.db";
/// "SSSJ"
const APPLICATION_ID: i64 = 0x5353_534a;
const SNAPSHOT_PART_BYTES: usize = 1 << 20;

/// A daemon that has written this many groups is busy enough for its log to be given its full size.
const APPENDS_BEFORE_GROWING: u64 = 100;

const SCHEMA: &str = "
    CREATE TABLE owner (component TEXT NOT NULL);
    CREATE TABLE snapshot (part INTEGER PRIMARY KEY, position INTEGER NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE TABLE journal (position INTEGER PRIMARY KEY, kept INTEGER NOT NULL, crc INTEGER NOT NULL, data BLOB NOT NULL);";

/// In exclusive mode the write-ahead log needs no shared memory, which network file systems lack.
const SETTINGS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA synchronous = FULL;
    PRAGMA temp_store = MEMORY;
    PRAGMA journal_size_limit = 8388608;";

pub(super) struct Store {
    connection: Connection,
    path: PathBuf,
    appends: u64,
    _folder_lock: File,
}

impl Store {
    /// Opens and checks the store, and changes nothing in it. A new one starts with `first_snapshot`.
    pub(super) fn open(
        folder: &Path,
        component: &str,
        first_snapshot: &[u8],
    ) -> Result<Self, OpenError> {
        let folder_lock = lock(folder)?;
        let (path, wal_path) = (folder.join(FILE), folder.join("journal.db-wal"));
        // SQLite would take a missing or empty file for a new one, and delete the log beside it.
        match path.metadata() {
            Ok(metadata) if metadata.len() == 0 => {
                return Err(OpenError::damaged(&path, "it is empty"));
            }
            Ok(_) => wal::check(&wal_path)?,
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                return Err(OpenError::unusable(&path, error));
            }
            Err(_) if wal_path.exists() => {
                return Err(OpenError::damaged(
                    &path,
                    "it is missing, but its log is there",
                ));
            }
            Err(_) => create(folder, &path, component, first_snapshot)
                .map_err(|error| OpenError::unusable(&path, error))?,
        }
        let connection = connect(&path).map_err(|error| classify(&path, error))?;
        let store = Self {
            connection,
            path,
            appends: 0,
            _folder_lock: folder_lock,
        };
        store.check(component)?;
        Ok(store)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// The snapshot, and the position of the last entry that it covers.
    pub(super) fn snapshot(&self) -> Result<(Position, Vec<u8>), OpenError> {
        let read = || {
            let mut statement = self
                .connection
                .prepare("SELECT position, crc, data FROM snapshot ORDER BY part")?;
            let (mut rows, mut found, mut bytes) = (statement.query([])?, None, Vec::new());
            while let Some(row) = rows.next()? {
                found = Some((row.get::<_, i64>(0)? as Position, row.get::<_, u32>(1)?));
                bytes.extend_from_slice(row.get_ref(2)?.as_blob()?);
            }
            Ok((found, bytes))
        };
        match read().map_err(|error| classify(&self.path, error))? {
            (Some((position, crc)), bytes) if crc == checksum(position, false, &bytes) => {
                Ok((position, bytes))
            }
            _ => Err(OpenError::damaged(
                &self.path,
                "its snapshot is missing or fails its checksum",
            )),
        }
    }

    /// Gives `consume` the entries at these positions, in order.
    pub(super) fn read(
        &self,
        positions: RangeInclusive<Position>,
        consume: impl FnOnce(
            &mut dyn Iterator<Item = Result<Entry, OpenError>>,
        ) -> Result<(), OpenError>,
    ) -> Result<(), OpenError> {
        let failed = |error| classify(&self.path, error);
        let query = "SELECT position, kept, crc, data FROM journal WHERE position BETWEEN ?1 AND ?2 ORDER BY position";
        let mut statement = self.connection.prepare(query).map_err(failed)?;
        let columns = |row: &Row<'_>| {
            let entry = Entry {
                position: row.get::<_, i64>(0)? as Position,
                kept: row.get(1)?,
                records: row.get(3)?,
            };
            Ok((entry, row.get::<_, u32>(2)?))
        };
        let rows = statement
            .query_map(
                [signed(*positions.start()), signed(*positions.end())],
                columns,
            )
            .map_err(failed)?;
        consume(&mut rows.map(|row| match row.map_err(failed)? {
            (entry, crc) if crc == checksum(entry.position, entry.kept, &entry.records) => {
                Ok(entry)
            }
            (entry, _) => Err(OpenError::damaged(
                &self.path,
                format!("entry {} fails its checksum", entry.position),
            )),
        }))
    }

    /// Ends the read-only phase, once everything has loaded.
    pub(super) fn begin_writing(&mut self) -> Result<(), OpenError> {
        let allowed = self
            .connection
            .set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false);
        allowed.map_err(|error| classify(&self.path, error))?;
        // This syncs what a killed process left in the page cache before anybody sees it, and clears a torn tail.
        // On a full disk it fails, and the daemon still starts, for reading.
        if let Err(error) = self
            .connection
            .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
        {
            tracing::warn!("{}", self.describe(&error));
        }
        Ok(())
    }

    /// Adds all the entries or none, and syncs.
    pub(super) fn insert(&mut self, entries: &[Entry]) -> Result<(), String> {
        self.appends += 1;
        if self.appends == APPENDS_BEFORE_GROWING
            && let Err(error) = wal::grow(&self.path.with_extension("db-wal"))
        {
            tracing::debug!("cannot grow the log ahead of its use: {error}");
        }
        // A write that failed may still have reached the disk, so its position can be taken.
        let sql = "INSERT OR REPLACE INTO journal VALUES (?1, ?2, ?3, ?4)";
        let insert = |connection: &Connection| {
            let mut insert = connection.prepare_cached(sql)?;
            entries.iter().try_for_each(
                |Entry {
                     position,
                     kept,
                     records,
                 }| {
                    insert
                        .execute(params![
                            signed(*position),
                            kept,
                            checksum(*position, *kept, records),
                            records
                        ])
                        .map(drop)
                },
            )
        };
        if entries.len() == 1 {
            insert(&self.connection).map_err(|error| self.describe(&error))
        } else {
            self.transaction(insert)
        }
    }

    fn transaction(
        &mut self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<()>,
    ) -> Result<(), String> {
        let outcome = self
            .connection
            .transaction()
            .and_then(|transaction| work(&transaction).and_then(|()| transaction.commit()));
        outcome.map_err(|error| self.describe(&error))
    }

    fn check(&self, component: &str) -> Result<(), OpenError> {
        let failed = |error| classify(&self.path, error);
        let number = |pragma| {
            self.connection
                .pragma_query_value(None, pragma, |row| row.get::<_, i64>(0))
                .map_err(failed)
        };
        let text = |sql| {
            self.connection
                .query_row(sql, [], |row| row.get::<_, String>(0))
                .map_err(failed)
        };
        match (number("application_id")?, number("user_version")?) {
            (APPLICATION_ID, FORMAT_VERSION) => {}
            (APPLICATION_ID, found) if found > FORMAT_VERSION => {
                return Err(OpenError::Newer {
                    path: self.path.clone(),
                    found,
                    known: FORMAT_VERSION,
                });
            }
            _ => {
                return Err(OpenError::damaged(
                    &self.path,
                    "it is not marked as an SSS journal",
                ));
            }
        }
        let verdict = text("PRAGMA quick_check(1)")?;
        if verdict != "ok" {
            return Err(OpenError::damaged(&self.path, verdict.replace('\n', " ")));
        }
        let owner = text("SELECT component FROM owner")?;
        if owner == component {
            Ok(())
        } else {
            Err(OpenError::Foreign {
                path: self.path.clone(),
                owner,
            })
        }
    }

    fn describe(&self, error: &rusqlite::Error) -> String {
        format!("cannot write {} ({error})", self.path.display())
    }
}

impl Backing for Store {
    const SNAPSHOT_AFTER: usize = 4 << 20;

    fn append(&mut self, entries: &[Entry], _: Tally) -> Result<(), Unwritten> {
        self.insert(entries).map_err(|cause| Unwritten {
            refusal: Refusal::unavailable(format!(
                "nothing was changed: {cause}; retry once the disk has room"
            )),
            cause,
        })
    }

    fn compact(
        &mut self,
        snapshot: &[u8],
        covered: RangeInclusive<Position>,
        oldest_kept: Position,
    ) -> Result<(), String> {
        self.transaction(|connection| {
            let range = [signed(*covered.start()), signed(*covered.end())];
            connection.execute(
                "DELETE FROM journal WHERE position < ?1",
                [signed(oldest_kept)],
            )?;
            connection.execute(
                "DELETE FROM journal WHERE position BETWEEN ?1 AND ?2 AND NOT kept",
                range,
            )?;
            write_snapshot(connection, *covered.end(), snapshot)
        })
    }
}

fn lock(folder: &Path) -> Result<File, OpenError> {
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
fn create(folder: &Path, path: &Path, component: &str, snapshot: &[u8]) -> anyhow::Result<()> {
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
    connection.pragma_update(None, "application_id", APPLICATION_ID)?;
    connection.pragma_update(None, "user_version", FORMAT_VERSION)?;
    connection.execute_batch(SCHEMA)?;
    connection.execute("INSERT INTO owner VALUES (?1)", [component])?;
    write_snapshot(&connection, 0, snapshot)?;
    connection.execute_batch("PRAGMA journal_mode = WAL")?;
    connection.close().map_err(|(_, error)| error)?;

    File::open(&draft)?.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(folder)?.sync_all()?;
    // The folders above may be new too. One that cannot be read was not made here.
    for parent in fs::canonicalize(folder)?.ancestors().skip(1) {
        drop(File::open(parent).and_then(|parent| parent.sync_all()));
    }
    Ok(())
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    // If the store turns out to be damaged, closing it must leave both files as they were.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.execute_batch(SETTINGS)?;
    Ok(connection)
}

fn write_snapshot(
    connection: &Connection,
    position: Position,
    snapshot: &[u8],
) -> rusqlite::Result<()> {
    let crc = checksum(position, false, snapshot);
    connection.execute("DELETE FROM snapshot", [])?;
    for (data, part) in snapshot.chunks(SNAPSHOT_PART_BYTES).zip(0i64..) {
        connection.execute(
            "INSERT INTO snapshot VALUES (?1, ?2, ?3, ?4)",
            params![part, signed(position), crc, data],
        )?;
    }
    Ok(())
}

fn signed(position: Position) -> i64 {
    position.try_into().unwrap_or(i64::MAX)
}

fn classify(path: &Path, error: rusqlite::Error) -> OpenError {
    use ErrorCode::*;
    match error.sqlite_error_code() {
        Some(DatabaseBusy | DatabaseLocked) => OpenError::InUse(path.to_owned()),
        Some(
            CannotOpen | PermissionDenied | ReadOnly | DiskFull | SystemIoFailure | OutOfMemory,
        ) => OpenError::unusable(path, error),
        _ => OpenError::damaged(path, error),
    }
}
