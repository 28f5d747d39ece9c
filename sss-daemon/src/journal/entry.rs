//! What every store holds: numbered entries, each with the records of one group commit.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Numbers the journal's entries.
pub type Position = u64;

/// The version of what is stored. A release reads every format up to its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Format(pub(super) i64);

impl Format {
    /// The format of the first release. Replicas keep to it until all of them know a later one.
    pub const FIRST: Self = Self(1);
    /// The format that this code writes. Once a release has shipped it, raise it before changing a
    /// store's layout, a record or a snapshot, and add a folder to `tests/fixtures`.
    ///
    /// The shipped formats are those that have a folder in the last release:
    /// `git ls-tree $(cat tests/released/commit) tests/fixtures/`.
    pub const CURRENT: Self = Self(2);
}

/// These tags mark the items of a large request. A plain record starts with the number of its
/// variant, which is far lower.
const FIRST_STAGED: u8 = 0x7d;
const STAGED: u8 = 0x7e;
const STEP: u8 = 0x7f;

/// The unit that a store writes and reads: consecutive items of one group.
pub(super) struct Entry {
    pub(super) position: Position,
    /// Whether the entry stays after a snapshot. Kept records and others never share an entry.
    pub(super) kept: bool,
    /// The encoded items.
    pub(super) records: Vec<u8>,
}

/// One item of an entry.
pub(super) enum Item<R> {
    Record(R),
    /// A part of a large request, which changes nothing yet.
    Staged {
        is_first: bool,
        record: R,
    },
    /// Applies the oldest staged record. The first step commits the whole request.
    Step,
}

impl Entry {
    pub(super) fn new(position: Position, kept: bool) -> Self {
        Self {
            position,
            kept,
            records: Vec::with_capacity(4096),
        }
    }

    pub(super) fn push(&mut self, item: Item<&impl Serialize>) {
        let record = match item {
            Item::Record(record) => record,
            Item::Staged { is_first, record } => {
                self.records
                    .push(if is_first { FIRST_STAGED } else { STAGED });
                record
            }
            Item::Step => {
                self.records.push(STEP);
                return;
            }
        };
        postcard::to_io(record, &mut self.records)
            .expect("records are plain data, and a vector takes any write");
    }

    pub(super) fn items<R: DeserializeOwned>(&self) -> Result<Vec<Item<R>>, String> {
        let unreadable = |error| format!("entry {} is unreadable ({error})", self.position);
        let mut items = Vec::new();
        let mut rest = self.records.as_slice();
        while let Some((&tag, after_tag)) = rest.split_first() {
            let (item, after_item) = match tag {
                STEP => (Item::Step, after_tag),
                FIRST_STAGED | STAGED => {
                    let (record, after) =
                        postcard::take_from_bytes(after_tag).map_err(unreadable)?;
                    let is_first = tag == FIRST_STAGED;
                    (Item::Staged { is_first, record }, after)
                }
                _ => {
                    let (record, after) = postcard::take_from_bytes(rest).map_err(unreadable)?;
                    (Item::Record(record), after)
                }
            };
            items.push(item);
            rest = after_item;
        }
        Ok(items)
    }
}

/// The content of an entry that has these records.
pub fn encode_records(records: &[impl Serialize]) -> Vec<u8> {
    let mut entry = Entry::new(0, true);
    for record in records {
        entry.push(Item::Record(record));
    }
    entry.records
}

/// How far the journal reaches, and how much has been written since its snapshot.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Extent {
    /// The position of the last entry.
    pub(super) last: Position,
    /// The position of the last entry that the snapshot covers.
    pub(super) snapshot_at: Position,
    pub(super) snapshot_bytes: usize,
    /// The room that the entries after the snapshot take in the store.
    pub(super) bytes_since: usize,
}

impl Extent {
    /// Counts an entry that takes `bytes` in its store.
    pub(super) fn add_entry(&mut self, position: Position, bytes: usize) {
        self.last = position;
        self.bytes_since += bytes;
    }
}

/// The checksum of an entry or a snapshot. SQLite and etcd check their own structure, but not the
/// values in it.
pub(super) fn checksum(position: Position, kept: bool, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&position.to_le_bytes());
    hasher.update(&[kept.into()]);
    hasher.update(data);
    hasher.finalize()
}
