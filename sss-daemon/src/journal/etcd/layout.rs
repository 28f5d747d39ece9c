//! The journal's keys in etcd, under `PREFIX/COMPONENT/`.
//!
//! | Key | Holds |
//! |---|---|
//! | `now/head` | The format's version, how far the journal reaches, and a checksum. Nothing past that counts. |
//! | `now/snapshot` | The position of the snapshot, and its size |
//! | `now/needless` | Before which positions `log/` and `kept/` are to be deleted. The first release ignores it. |
//! | `now/leader/LEASE` | A candidate of etcd's election, and where it listens |
//! | `log/POSITION/PART`, `kept/POSITION/PART` | An entry, in parts that fit a request |
//! | `snapshots/POSITION/PART` | The snapshot |
//! | `reserve/PIECE/PART` | Zeros, which keep room for emptying a full etcd |
//! | `creator` | Nothing. While the journal is being made, its revision says who may go on making it. |

use std::ops::Range;
use std::str::FromStr;

use anyhow::{Context as _, Result, ensure};
use etcd_client::{DeleteOptions, GetOptions, KeyValue, TxnOp};
use serde::{Deserialize, Serialize};

use crate::journal::entry::{Entry, Extent, Format, Position, checksum};

/// The small keys share this prefix, so that one call reads them all.
pub(super) const NOW_PREFIX: &str = "now/";
pub(super) const HEAD_KEY: &str = "now/head";
pub(super) const SNAPSHOT_KEY: &str = "now/snapshot";
pub(super) const NEEDLESS_KEY: &str = "now/needless";
pub(super) const ELECTION_PREFIX: &str = "now/leader";
pub(super) const CREATOR_KEY: &str = "creator";

/// etcd's defaults allow a request 1.5 MiB and 128 operations.
const PART_BYTES: usize = 1 << 20;
const MAX_OPERATIONS: usize = 100;

/// A family of keys that are numbered by position.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum KeySpace {
    Log,
    Kept,
    Snapshots,
    Reserve,
}

/// Names the keys of one daemon's journal, and builds the operations on them.
#[derive(Clone)]
pub(super) struct Layout(String);

/// The value of `now/head`. Its serialised form is part of the format.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) format: Format,
    /// The revision at which its writer stood for election, so that no two leaders write the same
    /// head.
    term: i64,
    /// Every write raises this, so a delayed copy of a write finds another head, and fails.
    step: u64,
    /// Whether the journal began as a copy of a state folder.
    pub(super) was_copied: bool,
    pub(super) extent: Extent,
}

/// The entries before these positions may be deleted, since the snapshot stands for them.
#[derive(Clone, Copy, Default)]
pub(super) struct NeedlessBefore {
    pub(super) log: Position,
    pub(super) kept: Position,
}

/// A state in etcd on which the daemon must not start. Other failures to load are retried.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct UnusableState(pub(super) String);

impl Head {
    pub(super) fn first(format: Format, was_copied: bool, extent: Extent) -> Self {
        Self {
            format,
            term: 0,
            step: 0,
            was_copied,
            extent,
        }
    }

    pub(super) fn next(self, term: i64, extent: Extent) -> Self {
        Self {
            term,
            step: self.step + 1,
            extent,
            ..self
        }
    }

    pub(super) fn read(stored: &KeyValue) -> Result<Self> {
        let key = String::from_utf8_lossy(stored.key());
        if let Ok((found, _)) = postcard::take_from_bytes::<i64>(stored.value()) {
            let problem = format!(
                "{key} in etcd has format version {found}, and this release reads up to {}; run a newer release",
                Format::CURRENT.0
            );
            ensure!(Format(found) <= Format::CURRENT, UnusableState(problem));
        }
        let head = postcard::from_bytes::<Self>(stored.value())
            .ok()
            .filter(|head| head.to_bytes() == stored.value());
        head.ok_or_else(|| checksum_error(stored).into())
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        let mut bytes = postcard::to_stdvec(&self).expect("a head is plain data");
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }
}

impl NeedlessBefore {
    /// Reads `now/needless`. If that is missing or does not fit the snapshot, nothing is deleted
    /// until the next snapshot.
    pub(super) fn read(stored: Option<&KeyValue>, snapshot_at: Position) -> Self {
        let pair: Option<(Position, Position)> = stored.and_then(read_pair);
        pair.filter(|(log, kept)| *log.max(kept) <= snapshot_at + 1)
            .map_or_else(Self::default, |(log, kept)| Self { log, kept })
    }
}

impl Layout {
    pub(super) fn new(prefix: &str, component: &str) -> Self {
        Self(format!("{}/{component}/", prefix.trim_end_matches('/')))
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}{name}", self.0)
    }

    /// The first key, and the options, for the parts at `positions`: as they were at `revision`, or
    /// are now.
    pub(super) fn range(
        &self,
        space: KeySpace,
        positions: Range<Position>,
        revision: Option<i64>,
    ) -> (String, GetOptions) {
        (
            self.start(space, positions.start),
            GetOptions::new()
                .with_range(self.start(space, positions.end))
                .with_revision(revision.unwrap_or(0)),
        )
    }

    /// A range that may have many keys needs a [`Sweep`](super::sweep::Sweep).
    pub(super) fn delete_range(&self, space: KeySpace, positions: Range<Position>) -> TxnOp {
        TxnOp::delete(
            self.start(space, positions.start),
            Some(DeleteOptions::new().with_range(self.start(space, positions.end))),
        )
    }

    pub(super) fn put_needless(&self, NeedlessBefore { log, kept }: NeedlessBefore) -> TxnOp {
        TxnOp::put(self.key(NEEDLESS_KEY), format!("{log} {kept}"), None)
    }

    pub(super) fn put_snapshot_mark(&self, position: Position, bytes: usize) -> TxnOp {
        TxnOp::put(self.key(SNAPSHOT_KEY), format!("{position} {bytes}"), None)
    }

    /// The puts for these values, grouped so that each group fits a request with a few small
    /// operations more.
    pub(super) fn put_all<'a>(
        &self,
        values: impl IntoIterator<Item = (KeySpace, Position, &'a [u8])>,
    ) -> Vec<Vec<TxnOp>> {
        let mut groups = vec![Vec::new()];
        let mut bytes = 0;
        for (space, position, value) in values {
            let crc = checksum(position, space == KeySpace::Kept, value).to_le_bytes();
            for (part, number) in [&crc, value].concat().chunks(PART_BYTES).zip(0u32..) {
                if bytes + part.len() > PART_BYTES
                    || groups
                        .last()
                        .is_some_and(|group| group.len() >= MAX_OPERATIONS)
                {
                    groups.push(Vec::new());
                    bytes = 0;
                }
                bytes += part.len();
                let last = groups.len() - 1;
                groups[last].push(TxnOp::put(
                    format!("{}{number:06}", self.start(space, position)),
                    part,
                    None,
                ));
            }
        }
        groups
    }

    /// What the keys of all parts at `position` start with.
    pub(super) fn start(&self, space: KeySpace, position: Position) -> String {
        let name = match space {
            KeySpace::Log => "log",
            KeySpace::Kept => "kept",
            KeySpace::Snapshots => "snapshots",
            KeySpace::Reserve => "reserve",
        };
        format!("{}{name}/{position:020}/", self.0)
    }
}

/// An entry as [`Layout::put_all`] takes it.
pub(super) fn entry_value(entry: &Entry) -> (KeySpace, Position, &[u8]) {
    let space = if entry.kept {
        KeySpace::Kept
    } else {
        KeySpace::Log
    };
    (space, entry.position, &entry.records)
}

pub(super) fn position_of(part: &KeyValue) -> Option<Position> {
    part.key_str().ok()?.rsplit('/').nth(1)?.parse().ok()
}

/// Puts parts together again, and checks them.
pub(super) fn assemble(space: KeySpace, parts: &[KeyValue]) -> Result<Vec<Entry>> {
    let whole = |parts: &[KeyValue]| {
        let position = position_of(&parts[0])?;
        let kept = space == KeySpace::Kept;
        let mut records = parts
            .iter()
            .map(KeyValue::value)
            .collect::<Vec<_>>()
            .concat();
        let crc = u32::from_le_bytes(*records.first_chunk()?);
        records.drain(..size_of::<u32>());
        (crc == checksum(position, kept, &records)).then_some(Entry {
            position,
            kept,
            records,
        })
    };
    Ok(parts
        .chunk_by(|one, next| position_of(one) == position_of(next))
        .map(|parts| whole(parts).ok_or_else(|| checksum_error(&parts[0])))
        .collect::<Result<_, _>>()?)
}

fn checksum_error(stored: &KeyValue) -> UnusableState {
    UnusableState(format!(
        "{} in etcd fails its checksum; restore a backup",
        String::from_utf8_lossy(stored.key())
    ))
}

/// The position and the size of the snapshot.
pub(super) fn read_snapshot_mark(found: Option<&KeyValue>) -> Result<(Position, usize)> {
    found.and_then(read_pair).context(UnusableState(
        "the journal in etcd has lost its snapshot; restore a backup".into(),
    ))
}

fn read_pair<A: FromStr, B: FromStr>(stored: &KeyValue) -> Option<(A, B)> {
    let (first, second) = stored.value_str().ok()?.split_once(' ')?;
    first.parse().ok().zip(second.parse().ok())
}
