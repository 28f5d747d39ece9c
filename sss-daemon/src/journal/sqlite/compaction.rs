//! Replacing the snapshot and tidying up after it, in transactions of about a megabyte.
//!
//! The store is whole after each of them, so a compaction may be cut off anywhere.

use rusqlite::{Connection, Result};

use super::rows::{self, Generation, SNAPSHOT_PART_BYTES, footprint, signed};
use super::space;
use crate::journal::entry::{Position, checksum};
use crate::journal::storage::{CompactionProgress, NewSnapshot};

const MAX_ROWS_PER_STEP: usize = 8192;
/// Deleting writes far less than it frees.
const DELETED_BYTES_PER_STEP: usize = 4 << 20;
const PACKED_BYTES_PER_STEP: usize = 1 << 20;
/// Rows are packed up to this size, at which the part of a page that is left over hardly counts.
const PACKED_ROW_BYTES: usize = 256 << 10;
/// Rows are packed if they would waste more than one part in this many.
const TOLERATED_WASTE: usize = 25;
/// A small row may waste this much, since the cache counts more than that for each event.
const TOLERATED_BYTES_PER_ROW: usize = 48;

pub(in crate::journal) struct Compaction {
    snapshot: NewSnapshot,
    generation: Generation,
    crc: u32,
    step: Step,
}

/// The stages of a compaction, in order.
enum Step {
    /// Removes the parts that an unfinished compaction left.
    Begin,
    /// Writes the part with this index. It counts down, since part 0 makes the snapshot count.
    WritePart(usize),
    DeleteOldParts,
    DeleteOldEntries,
    /// Deletes the entries that are not kept, and packs the others, after this position.
    Pack(Position),
    /// Returns free pages to the file system.
    ReleasePages {
        has_begun: bool,
    },
}

/// A row of the journal, without its records.
struct RowSize {
    position: Position,
    kept: bool,
    bytes: usize,
}

impl Compaction {
    pub(super) fn new(snapshot: NewSnapshot) -> Self {
        Self {
            snapshot,
            generation: 0,
            crc: 0,
            step: Step::Begin,
        }
    }

    /// Takes one step. `packed_up_to` is the position up to which entries have been packed, and
    /// outlasts this compaction.
    pub(super) fn advance(
        &mut self,
        connection: &mut Connection,
        packed_up_to: &mut Position,
    ) -> Result<CompactionProgress> {
        let position = *self.snapshot.covered.end();
        self.step = match self.step {
            Step::Begin => {
                self.generation = rows::current_generation(connection)? + 1;
                self.crc = checksum(position, false, &self.snapshot.bytes);
                let leftovers = rows::parts_of(self.generation).start;
                connection.execute("DELETE FROM snapshot WHERE part >= ?1", [leftovers])?;
                Step::WritePart(self.snapshot.bytes.len().saturating_sub(1) / SNAPSHOT_PART_BYTES)
            }
            Step::WritePart(index) => {
                rows::put_snapshot_part(
                    connection,
                    self.generation,
                    index,
                    position,
                    self.crc,
                    &self.snapshot.bytes,
                )?;
                if index == 0 {
                    self.snapshot.bytes = Vec::new();
                    self.step = Step::DeleteOldParts;
                    return Ok(CompactionProgress::Switched);
                }
                Step::WritePart(index - 1)
            }
            Step::DeleteOldParts => {
                const PARTS: usize = DELETED_BYTES_PER_STEP / SNAPSHOT_PART_BYTES;
                let sql = "DELETE FROM snapshot WHERE part IN (SELECT part FROM snapshot WHERE part < ?1 LIMIT ?2)";
                let deleted = connection
                    .execute(sql, [rows::parts_of(self.generation).start, PARTS as i64])?;
                if deleted < PARTS {
                    Step::DeleteOldEntries
                } else {
                    Step::DeleteOldParts
                }
            }
            Step::DeleteOldEntries => {
                let last_needless = self.snapshot.oldest_kept.saturating_sub(1).min(position);
                match sizes(connection, 0, last_needless, DELETED_BYTES_PER_STEP)?.last() {
                    Some(last) => {
                        connection.execute(
                            "DELETE FROM journal WHERE position <= ?1",
                            [signed(last.position)],
                        )?;
                        Step::DeleteOldEntries
                    }
                    None => Step::Pack(*packed_up_to),
                }
            }
            Step::Pack(after) => {
                let rows = sizes(connection, after, position, PACKED_BYTES_PER_STEP)?;
                prune_and_pack(connection, &rows)?;
                *packed_up_to = rows.last().map_or(position, |last| last.position);
                if *packed_up_to < position {
                    Step::Pack(*packed_up_to)
                } else {
                    Step::ReleasePages { has_begun: false }
                }
            }
            Step::ReleasePages { has_begun } => {
                if space::release_free_pages(connection, has_begun)? {
                    Step::ReleasePages { has_begun: true }
                } else {
                    return Ok(CompactionProgress::Finished);
                }
            }
        };
        Ok(CompactionProgress::Unfinished)
    }
}

/// The first rows after `after` and up to `last`, until they have `max_bytes`.
fn sizes(
    connection: &Connection,
    after: Position,
    last: Position,
    max_bytes: usize,
) -> Result<Vec<RowSize>> {
    let sql = "SELECT position, kept, length(data) FROM journal WHERE position > ?1 AND position <= ?2 ORDER BY position";
    let mut statement = connection.prepare_cached(sql)?;
    let mut found = statement.query([signed(after), signed(last)])?;
    let mut rows = Vec::new();
    let mut total = 0;
    while total < max_bytes
        && rows.len() < MAX_ROWS_PER_STEP
        && let Some(row) = found.next()?
    {
        let bytes = row.get::<_, i64>(2)? as usize;
        total += bytes;
        rows.push(RowSize {
            position: row.get::<_, i64>(0)? as Position,
            kept: row.get(1)?,
            bytes,
        });
    }
    Ok(rows)
}

/// Deletes those of `rows` that are not kept, and packs the rest if they waste much of their pages.
fn prune_and_pack(connection: &mut Connection, rows: &[RowSize]) -> Result<()> {
    let (Some(first), Some(last)) = (rows.first(), rows.last()) else {
        return Ok(());
    };
    let transaction = connection.transaction()?;
    let sql = "DELETE FROM journal WHERE position BETWEEN ?1 AND ?2 AND NOT kept";
    transaction.execute(sql, [signed(first.position), signed(last.position)])?;

    let is_packable = |row: &&RowSize| row.kept && row.bytes < PACKED_ROW_BYTES / 4;
    let packable = || rows.iter().filter(is_packable);
    let content: usize = packable().map(|row| row.bytes).sum();
    let taken: usize = packable().map(|row| footprint(row.bytes)).sum();
    // A deleted row leaves a hole in a page that its neighbours still use.
    let holes: usize = rows
        .iter()
        .filter(|row| !row.kept)
        .map(|row| row.bytes.min(2048))
        .sum();
    let tolerated = content / TOLERATED_WASTE + TOLERATED_BYTES_PER_ROW * packable().count();
    if taken + holes > content + tolerated {
        let kept: Vec<&RowSize> = rows.iter().filter(|row| row.kept).collect();
        for neighbours in kept
            .split(|row| !is_packable(row))
            .filter(|run| run.len() > 1)
        {
            pack(&transaction, neighbours)?;
        }
    }
    transaction.commit()
}

/// Joins consecutive kept rows. A joined row has the position of its last part, so it stays for as
/// long as any of them would have.
fn pack(connection: &Connection, rows: &[&RowSize]) -> Result<()> {
    let mut take =
        connection.prepare_cached("DELETE FROM journal WHERE position = ?1 RETURNING crc, data")?;
    let mut packed = Vec::with_capacity(PACKED_ROW_BYTES);
    for (index, row) in rows.iter().enumerate() {
        take.query_one([signed(row.position)], |found| {
            let records = found.get_ref(1)?.as_blob()?;
            // A new checksum must not vouch for damage.
            if found.get::<_, u32>(0)? != checksum(row.position, true, records) {
                let cause = format!("entry {} fails its checksum", row.position);
                return Err(rusqlite::Error::ToSqlConversionFailure(cause.into()));
            }
            packed.extend_from_slice(records);
            Ok(())
        })?;
        if packed.len() >= PACKED_ROW_BYTES || index + 1 == rows.len() {
            rows::put_entry(connection, row.position, true, &packed)?;
            packed.clear();
        }
    }
    Ok(())
}
