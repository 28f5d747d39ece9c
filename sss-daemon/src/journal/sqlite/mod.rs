//! The journal in an SQLite file.
//!
//! The table `journal` has a row for each entry. The table `snapshot` has the snapshot in parts,
//! numbered by generation and index. A generation's part 0 is written last, so the snapshot that
//! counts is the latest one that has it.

mod compaction;
mod create;
mod rows;
mod space;
mod store;
mod wal;

pub(super) use self::create::Seed;
pub(super) use self::store::SqliteStore;
