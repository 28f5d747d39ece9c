//! The rows of the two tables.

use std::ops::Range;

use rusqlite::{Connection, Result, params};

use crate::journal::entry::{Position, checksum};

pub(super) const SNAPSHOT_PART_BYTES: usize = 1 << 20;
const PAGE_BYTES: usize = 4096;

/// Numbers the snapshots of one store. Format 1 has only generation 0.
pub(super) type Generation = i64;

/// The generation of the snapshot that counts.
pub(super) fn current_generation(connection: &Connection) -> Result<Generation> {
    let sql = "SELECT coalesce(max(part), 0) >> 32 FROM snapshot WHERE part & 0xffffffff = 0";
    connection.query_row(sql, [], |row| row.get(0))
}

/// The numbers of a generation's parts.
pub(super) fn parts_of(generation: Generation) -> Range<i64> {
    generation << 32..(generation + 1) << 32
}

/// The size of the snapshot that counts.
pub(super) fn snapshot_bytes(connection: &Connection) -> Result<u64> {
    let parts = parts_of(current_generation(connection)?);
    let sql = "SELECT total(length(data)) FROM snapshot WHERE part >= ?1 AND part < ?2";
    let bytes: f64 = connection.query_row(sql, [parts.start, parts.end], |row| row.get(0))?;
    Ok(bytes as u64)
}

/// Writes the part `index` of a snapshot whose whole has the checksum `crc`.
pub(super) fn put_snapshot_part(
    connection: &Connection,
    generation: Generation,
    index: usize,
    position: Position,
    crc: u32,
    snapshot: &[u8],
) -> Result<()> {
    let data = snapshot
        .chunks(SNAPSHOT_PART_BYTES)
        .nth(index)
        .unwrap_or_default();
    let part = parts_of(generation).start + index as i64;
    let sql = "INSERT INTO snapshot VALUES (?1, ?2, ?3, ?4)";
    connection.execute(sql, params![part, signed(position), crc, data])?;
    Ok(())
}

/// Writes an entry. It replaces any row at that position, since a write that failed may still have
/// reached the disk.
pub(super) fn put_entry(
    connection: &Connection,
    position: Position,
    kept: bool,
    records: &[u8],
) -> Result<()> {
    let mut insert =
        connection.prepare_cached("INSERT OR REPLACE INTO journal VALUES (?1, ?2, ?3, ?4)")?;
    insert.execute(params![
        signed(position),
        kept,
        checksum(position, kept, records),
        records
    ])?;
    Ok(())
}

/// About how much of the file an entry of `bytes` takes, if its neighbours are of the same size.
///
/// A row's tail fills whole overflow pages, and the rest shares a page with as many others as fit.
/// The figures are those of "B-tree Pages" in SQLite's file format documentation.
pub(super) fn footprint(bytes: usize) -> usize {
    const MIN_LOCAL: usize = 489;
    const MAX_LOCAL: usize = PAGE_BYTES - 35;
    const OVERFLOW: usize = PAGE_BYTES - 4;
    let payload = bytes + 12;
    let local = match payload {
        ..=MAX_LOCAL => payload,
        _ => {
            let remainder = MIN_LOCAL + (payload - MIN_LOCAL) % OVERFLOW;
            if remainder <= MAX_LOCAL {
                remainder
            } else {
                MIN_LOCAL
            }
        }
    };
    let rows_per_page = ((PAGE_BYTES - 8) / (local + 12)).max(1);
    (payload - local).div_ceil(OVERFLOW) * PAGE_BYTES + PAGE_BYTES / rows_per_page
}

/// A position as SQLite stores it.
pub(super) fn signed(position: Position) -> i64 {
    position.try_into().unwrap_or(i64::MAX)
}
