//! One SQLite file of the history.
//!
//! The tables `blocks` and `summaries` have a row for each block, keyed by the number of the event
//! after it. They are separate so that a search can read the summaries without touching the blocks.
//! The table `span` has one row, with the times of the whole file. Every row has a checksum,
//! because SQLite checks only its own structure.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Result, Row, params};

use crate::stored::{Block, Seq, Summary, TimeRange};

/// "SSSH" in ASCII.
const APPLICATION_ID: i64 = 0x5353_5348;
/// The format of the whole state in which the history first appeared.
const FORMAT: i64 = 2;
/// How long a reader and the writer of the newest file wait for each other's lock.
const BUSY_TIMEOUT: Duration = Duration::from_secs(20);

/// With a rollback journal an append is written only once, and no shared memory is needed.
const SETTINGS: &str = "
    PRAGMA journal_mode = TRUNCATE;
    PRAGMA synchronous = FULL;
    PRAGMA temp_store = MEMORY;";
const SCHEMA: &str = "
    CREATE TABLE blocks (next INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE TABLE summaries (next INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE TABLE span (next INTEGER PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);";

pub(super) struct HistoryFile(Connection);

/// The result of looking for the first block that reaches past an event.
pub(super) enum BlockRow {
    Intact(Block),
    /// The row fails its checksum, or cannot be decoded.
    Damaged,
    /// The file has no such block.
    Missing,
}

/// A block, ready to be written.
pub(super) struct EncodedBlock {
    pub(super) end: Seq,
    pub(super) times: TimeRange,
    block: Vec<u8>,
    summary: Vec<u8>,
}

impl EncodedBlock {
    pub(super) fn of(block: &Block) -> Self {
        Self {
            end: block.seqs().end,
            times: block.times(),
            block: postcard::to_stdvec(block).expect("blocks are plain data"),
            summary: Summary::encode(block),
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        (self.block.len() + self.summary.len()) as u64
    }
}

impl HistoryFile {
    pub(super) fn create(path: &Path) -> anyhow::Result<Self> {
        let mut options = fs::File::options();
        options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        let mut file = Self::open(path)?;
        file.0.execute_batch(SETTINGS)?;
        let transaction = file.0.transaction()?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", FORMAT)?;
        transaction.execute_batch(SCHEMA)?;
        transaction.commit()?;
        Ok(file)
    }

    /// Even a reader may have to write, to roll back what a crash has left.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        Ok(Self(connection))
    }

    /// Adds all the blocks or none, and syncs. `events` and `times` describe the whole file
    /// afterwards.
    pub(super) fn append(
        &mut self,
        blocks: &[EncodedBlock],
        events: Range<Seq>,
        times: TimeRange,
    ) -> Result<()> {
        let transaction = self.0.transaction()?;
        let insert = |sql, end: Seq, data: &[u8]| {
            let values = params![end as i64, checksum(end, data), data];
            transaction.prepare_cached(sql)?.execute(values)
        };
        for encoded in blocks {
            insert(
                "INSERT INTO blocks VALUES (?1, ?2, ?3)",
                encoded.end,
                &encoded.block,
            )?;
            insert(
                "INSERT INTO summaries VALUES (?1, ?2, ?3)",
                encoded.end,
                &encoded.summary,
            )?;
        }
        transaction.execute("DELETE FROM span", [])?;
        insert(
            "INSERT INTO span VALUES (?1, ?2, ?3)",
            events.end,
            &Summary::encode_span(events, times),
        )?;
        transaction.commit()
    }

    /// Reads the first block that reaches past the event `seq`.
    pub(super) fn block_at(&self, seq: Seq) -> Result<BlockRow> {
        let sql = "SELECT next, crc, data FROM blocks WHERE next > ?1 ORDER BY next LIMIT 1";
        let read = |row: &Row<'_>| {
            let (_, data) = checked(row)?;
            let block = data.and_then(|data| postcard::from_bytes(data).ok());
            Ok(block.map_or(BlockRow::Damaged, BlockRow::Intact))
        };
        let mut statement = self.0.prepare_cached(sql)?;
        let row = statement.query_row([seq as i64], read).optional()?;
        Ok(row.unwrap_or(BlockRow::Missing))
    }

    /// Calls `visit` with the end and the summary of each block that reaches past the event `seq`,
    /// until it returns `false`. A damaged summary is `None`.
    pub(super) fn visit_summaries(
        &self,
        seq: Seq,
        visit: impl FnMut(Seq, Option<Summary<'_>>) -> bool,
    ) -> Result<()> {
        self.visit(
            "SELECT next, crc, data FROM summaries WHERE next > ?1 ORDER BY next",
            seq,
            visit,
        )
    }

    /// Like [`HistoryFile::visit_summaries`], for the single summary of the whole file.
    pub(super) fn visit_span(
        &self,
        seq: Seq,
        visit: impl FnMut(Seq, Option<Summary<'_>>) -> bool,
    ) -> Result<()> {
        self.visit(
            "SELECT next, crc, data FROM span WHERE next > ?1",
            seq,
            visit,
        )
    }

    fn visit(
        &self,
        sql: &str,
        seq: Seq,
        mut visit: impl FnMut(Seq, Option<Summary<'_>>) -> bool,
    ) -> Result<()> {
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query([seq as i64])?;
        while let Some(row) = rows.next()? {
            let (end, data) = checked(row)?;
            let summary = data.and_then(|data| postcard::from_bytes(data).ok());
            let should_continue = visit(end, summary);
            if !should_continue {
                break;
            }
        }
        Ok(())
    }

    /// Removes the oldest blocks, so that those which stay take about `bytes`.
    pub(super) fn shrink_to(&mut self, bytes: u64) -> Result<()> {
        let sql = "SELECT coalesce(max(next), 0) FROM (
            SELECT next, sum(length(data)) OVER (ORDER BY next DESC) AS total FROM blocks
        ) WHERE total > ?1";
        let last: i64 = self.0.query_row(sql, [bytes as i64], |row| row.get(0))?;
        self.0.execute_batch(&format!(
            "PRAGMA temp_store = MEMORY;
            BEGIN;
            DELETE FROM blocks WHERE next <= {last};
            DELETE FROM summaries WHERE next <= {last};
            COMMIT;
            VACUUM;"
        ))
    }
}

/// A row's key, and its data if that passes the checksum.
fn checked<'r>(row: &'r Row<'_>) -> Result<(Seq, Option<&'r [u8]>)> {
    let end = row.get::<_, i64>(0)? as Seq;
    Ok(match (row.get_ref(1)?, row.get_ref(2)?) {
        (ValueRef::Integer(crc), ValueRef::Blob(data)) if crc == i64::from(checksum(end, data)) => {
            (end, Some(data))
        }
        _ => (end, None),
    })
}

fn checksum(end: Seq, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&end.to_le_bytes());
    hasher.update(data);
    hasher.finalize()
}
