//! Opening, reading and writing the SQLite store.
//!
//! An open store holds the lock on its folder. It changes nothing until
//! [`SqliteStore::begin_writing`], so a store that turns out to be damaged is left exactly as it
//! was found.

use std::fs::File;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Row};
use sss_schemas::Refusal;

use super::compaction::Compaction;
use super::create::{APPLICATION_ID, Seed, create, lock};
use super::rows::{self, signed};
use super::space::{self, Reserve};
use super::wal;
use crate::journal::entry::{Entry, Extent, Format, Position, checksum};
use crate::journal::error::OpenError;
use crate::journal::storage::{CompactionProgress, NewSnapshot, Storage, WriteError};
use crate::state_folder::{STORE_FILE, WAL_FILE};

/// A probe writes as much as the write that failed, within these bounds.
const PROBE_BYTES: RangeInclusive<usize> = 16 << 10..=1 << 20;
/// A compaction before its time must give back at least this much.
const MIN_RECLAIMED_BYTES: u64 = 1 << 20;
/// A daemon that has written this many groups is busy enough for its log to be given its full size.
const APPENDS_BEFORE_GROWING: u64 = 100;

/// In exclusive mode the write-ahead log needs no shared memory, which network file systems lack.
const SETTINGS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA synchronous = FULL;
    PRAGMA temp_store = MEMORY;";

pub(in crate::journal) struct SqliteStore {
    connection: Connection,
    path: PathBuf,
    format: Format,
    /// The format to which it is raised before the next write.
    wanted_format: Format,
    reserve: Reserve,
    /// How many appends there have been since the store was opened.
    appends: u64,
    /// Compactions have already packed the entries up to here.
    packed_up_to: Position,
    /// Whether the disk looked full when writing began.
    needs_probe: bool,
    _folder_lock: File,
}

impl SqliteStore {
    /// Opens and checks the store, and changes nothing in it. A new one starts with `seed`.
    pub(in crate::journal) fn open(
        folder: &Path,
        component: &str,
        seed: &Seed<'_>,
    ) -> Result<Self, OpenError> {
        let folder_lock = lock(folder)?;
        let path = folder.join(STORE_FILE);
        let wal_path = folder.join(WAL_FILE);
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
            Err(_) => create(folder, &path, component, seed)
                .map_err(|error| OpenError::unusable(&path, error))?,
        }
        let connection = connect(&path).map_err(|error| classify(&path, error))?;
        let format = check(&connection, &path, component)?;
        Ok(Self {
            connection,
            reserve: Reserve::beside(&path),
            path,
            format,
            wanted_format: format,
            appends: 0,
            packed_up_to: 0,
            needs_probe: false,
            _folder_lock: folder_lock,
        })
    }

    #[cfg(feature = "etcd")]
    pub(in crate::journal) fn format(&self) -> Format {
        self.format
    }

    pub(in crate::journal) fn path(&self) -> &Path {
        &self.path
    }

    /// The snapshot, and the position of the last entry that it covers.
    pub(in crate::journal) fn snapshot(&self) -> Result<(Position, Vec<u8>), OpenError> {
        let read = || {
            let parts = rows::parts_of(rows::current_generation(&self.connection)?);
            let sql = "SELECT position, crc, data FROM snapshot WHERE part >= ?1 AND part < ?2 ORDER BY part";
            let mut statement = self.connection.prepare(sql)?;
            let mut rows = statement.query([parts.start, parts.end])?;
            let mut found = None;
            let mut bytes = Vec::new();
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
    pub(in crate::journal) fn read<T>(
        &self,
        positions: RangeInclusive<Position>,
        consume: impl FnOnce(&mut dyn Iterator<Item = Result<Entry, OpenError>>) -> Result<T, OpenError>,
    ) -> Result<T, OpenError> {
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

    /// Ends the read-only phase, once everything has loaded. What is written will have `format`.
    pub(in crate::journal) fn begin_writing(&mut self, format: Format) -> Result<(), OpenError> {
        let allowed = self
            .connection
            .set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false);
        allowed.map_err(|error| classify(&self.path, error))?;
        // This syncs what a killed process left in the page cache before anybody sees it, and
        // clears a torn tail. On a full disk it fails, and the daemon still starts, for reading.
        let emptied = self
            .connection
            .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        if let Err(error) = &emptied {
            tracing::warn!("{}", self.describe(error));
        }
        self.needs_probe = emptied.is_err() || space::is_low(&self.path);
        self.wanted_format = format;
        self.reserve.snapshot_bytes = rows::snapshot_bytes(&self.connection).unwrap_or(0);
        self.reserve.fill();
        Ok(())
    }

    /// Adds all the entries or none, and syncs.
    pub(in crate::journal) fn insert(&mut self, entries: &[Entry]) -> Result<(), String> {
        self.appends += 1;
        if self.appends == APPENDS_BEFORE_GROWING
            && let Err(error) = wal::grow(&self.path.with_file_name(WAL_FILE))
        {
            tracing::debug!("cannot grow the log ahead of its use: {error}");
        }
        self.upgrade()?;
        let insert = |connection: &Connection| {
            for entry in entries {
                rows::put_entry(connection, entry.position, entry.kept, &entry.records)?;
            }
            Ok(())
        };
        let inserted = match entries {
            [_] => insert(&self.connection),
            _ => self.connection.transaction().and_then(|transaction| {
                insert(&transaction)?;
                transaction.commit()
            }),
        };
        inserted.map_err(|error| self.describe(&error))
    }

    /// Closes a store that was just built, and checks that all of it is in [`STORE_FILE`].
    pub(in crate::journal) fn close_for_moving(self) -> anyhow::Result<()> {
        let folder = self.path.parent().unwrap_or(&self.path).to_owned();
        // SQLite empties its log into the file and removes it, unless there is no room.
        drop(self);
        anyhow::ensure!(
            !folder.join(WAL_FILE).exists(),
            "cannot finish the store in {}; check its free space",
            folder.display()
        );
        Ok(())
    }

    fn describe(&self, error: &rusqlite::Error) -> String {
        format!("cannot write {} ({error})", self.path.display())
    }
}

impl Storage for SqliteStore {
    const MIN_BYTES_BETWEEN_SNAPSHOTS: usize = 4 << 20;
    /// With the snapshot and the reserve, that makes three times the state.
    const SNAPSHOT_RATIO: usize = 1;

    type Compaction = Compaction;

    fn footprint(bytes: usize) -> usize {
        rows::footprint(bytes)
    }

    fn append(&mut self, entries: &[Entry], _: Extent) -> Result<(), WriteError> {
        self.insert(entries).map_err(|cause| WriteError {
            refusal: Refusal::unavailable(format!(
                "nothing was changed: {cause}; retry once the disk has room"
            )),
            cause,
        })
    }

    /// The write-ahead log has room of its own, so only emptying it shows that the file can grow.
    fn probe(&mut self, bytes: usize) -> Result<(), String> {
        let bytes = bytes.clamp(*PROBE_BYTES.start(), *PROBE_BYTES.end());
        let sql = format!(
            "PRAGMA wal_checkpoint(PASSIVE);
            INSERT OR REPLACE INTO snapshot VALUES (-1, 0, 0, zeroblob({bytes}));
            PRAGMA wal_checkpoint(PASSIVE);
            DELETE FROM snapshot WHERE part = -1;"
        );
        self.upgrade()?;
        self.connection
            .execute_batch(&sql)
            .map_err(|error| self.describe(&error))?;
        self.reserve.fill();
        Ok(())
    }

    fn needs_probe(&self) -> bool {
        self.needs_probe
    }

    /// Format 2 has the same tables, and only allows more in them.
    fn upgrade(&mut self) -> Result<(), String> {
        if self.format < self.wanted_format {
            let raised = self
                .connection
                .pragma_update(None, "user_version", self.wanted_format.0);
            raised.map_err(|error| self.describe(&error))?;
            self.format = self.wanted_format;
        }
        Ok(())
    }

    fn prepare_to_shrink(&mut self, extent: Extent, oldest_kept: Position) -> bool {
        let sql = "SELECT
            (SELECT total(length(data)) FROM journal WHERE position < ?1)
            + (SELECT total(length(data)) FROM journal WHERE position >= max(?1, ?2) AND NOT kept)
            + (SELECT freelist_count * page_size / 2.0 FROM pragma_freelist_count, pragma_page_size)";
        let bounds = [signed(oldest_kept), signed(extent.snapshot_at)];
        let needless: f64 = self
            .connection
            .query_row(sql, bounds, |row| row.get(0))
            .unwrap_or(0.0);
        let is_low = space::is_low(&self.path);
        // What the log takes of the reserve must be won back, or the next shortage would find none.
        let mut cost = self.reserve.wanted_bytes().min(space::LOG_RESERVE_BYTES);
        if !is_low {
            cost += extent.snapshot_bytes as u64;
        }
        let is_worthwhile = needless as u64 >= cost + MIN_RECLAIMED_BYTES;
        if is_worthwhile && is_low {
            self.reserve.release();
            drop(
                self.connection
                    .execute_batch("PRAGMA wal_checkpoint(PASSIVE)"),
            );
        }
        is_worthwhile
    }

    fn begin_compaction(&mut self, snapshot: NewSnapshot) -> Compaction {
        self.reserve.snapshot_bytes = snapshot.bytes.len() as u64;
        Compaction::new(snapshot)
    }

    fn continue_compaction(
        &mut self,
        compaction: &mut Compaction,
    ) -> Result<CompactionProgress, String> {
        self.upgrade()?;
        let progress = compaction.advance(&mut self.connection, &mut self.packed_up_to);
        let progress = progress.map_err(|error| self.describe(&error))?;
        if progress == CompactionProgress::Finished {
            self.reserve.fill();
        }
        Ok(progress)
    }
}

/// Checks that the file is a sound store of `component`, and returns its format.
fn check(connection: &Connection, path: &Path, component: &str) -> Result<Format, OpenError> {
    let failed = |error| classify(path, error);
    let number = |pragma| {
        connection
            .pragma_query_value(None, pragma, |row| row.get::<_, i64>(0))
            .map_err(failed)
    };
    let text = |sql| {
        connection
            .query_row(sql, [], |row| row.get::<_, String>(0))
            .map_err(failed)
    };

    let format = Format(number("user_version")?);
    if number("application_id")? != APPLICATION_ID || format < Format::FIRST {
        return Err(OpenError::damaged(
            path,
            "it is not marked as an SSS journal",
        ));
    }
    if format > Format::CURRENT {
        return Err(OpenError::Newer {
            path: path.to_owned(),
            found: format.0,
            known: Format::CURRENT.0,
        });
    }
    let verdict = text("PRAGMA quick_check(1)")?;
    if verdict != "ok" {
        return Err(OpenError::damaged(path, verdict.replace('\n', " ")));
    }
    let owner = text("SELECT component FROM owner")?;
    if owner != component {
        let path = path.to_owned();
        return Err(OpenError::Foreign { path, owner });
    }
    Ok(format)
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    // If the store turns out to be damaged, closing it must leave both files as they were.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.execute_batch(SETTINGS)?;
    connection.pragma_update(None, "journal_size_limit", wal::USUAL_BYTES as i64)?;
    Ok(connection)
}

/// Tells from an error of SQLite whether the store is locked, out of reach or damaged.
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
