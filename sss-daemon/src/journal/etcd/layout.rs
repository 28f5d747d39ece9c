//! The journal's keys in etcd, under `PREFIX/COMPONENT/`.
//!
//! | Key | Holds |
//! |---|---|
//! | `head` | The format's version, and how far the journal reaches. Nothing past that counts. |
//! | `log/POSITION/PART`, `kept/POSITION/PART` | An entry, in parts that fit a request |
//! | `snapshot` | The position of the snapshot, and its size |
//! | `snapshots/POSITION/PART` | The snapshot |
//! | `leader/LEASE` | A candidate of etcd's election, and where it listens |

use anyhow::{Context as _, Result, ensure};
use etcd_client::{DeleteOptions, GetOptions, KeyValue, TxnOp, TxnOpResponse, TxnResponse};
use serde::{Deserialize, Serialize};

use crate::journal::{Entry, FORMAT_VERSION, Position, Tally, checksum};

/// etcd's defaults allow a request 1.5 MiB and 128 operations.
const PART_BYTES: usize = 1 << 20;
const MOST_OPERATIONS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Space {
    Log,
    Kept,
    Snapshots,
}

#[derive(Clone)]
pub(super) struct Layout(String);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Head {
    version: i64,
    /// The revision at which its writer stood for election, so that no two leaders write the same head.
    pub(super) term: i64,
    pub(super) tally: Tally,
}

/// What a daemon must not start on. Other failures are worth another try.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Unusable(pub(super) String);

impl Head {
    pub(super) fn new(term: i64, tally: Tally) -> Self {
        Self { version: FORMAT_VERSION, term, tally }
    }

    pub(super) fn read(stored: &KeyValue) -> Result<Self> {
        let key = String::from_utf8_lossy(stored.key());
        if let Ok((found, _)) = postcard::take_from_bytes::<i64>(stored.value()) {
            let problem = format!(
                "{key} in etcd has format version {found}, and this release reads up to {FORMAT_VERSION}; run a newer release"
            );
            ensure!(found <= FORMAT_VERSION, Unusable(problem));
        }
        postcard::from_bytes(stored.value())
            .ok()
            .context(Unusable(format!("{key} in etcd is not the head of an SSS journal")))
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        postcard::to_stdvec(&self).expect("a head is plain data")
    }
}

impl Layout {
    pub(super) fn new(prefix: &str, component: &str) -> Self {
        Self(format!("{}/{component}/", prefix.trim_end_matches('/')))
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}{name}", self.0)
    }

    pub(super) fn get(&self, name: &str) -> TxnOp {
        TxnOp::get(self.key(name), None)
    }

    /// The first candidate, which is the leader.
    pub(super) fn get_leader(&self) -> TxnOp {
        let oldest =
            GetOptions::new().with_prefix().with_sort(etcd_client::SortTarget::Create, etcd_client::SortOrder::Ascend);
        TxnOp::get(self.key("leader/"), Some(oldest.with_limit(1)))
    }

    /// The parts at the positions `from..to`, as they were at `revision`.
    pub(super) fn get_range(&self, space: Space, from: Position, to: Position, revision: i64) -> TxnOp {
        TxnOp::get(
            self.start(space, from),
            Some(GetOptions::new().with_range(self.start(space, to)).with_revision(revision)),
        )
    }

    /// The first part from this position on.
    pub(super) fn get_first(&self, space: Space, from: Position, revision: i64) -> TxnOp {
        let all = GetOptions::new().with_range(self.start(space, Position::MAX)).with_revision(revision);
        TxnOp::get(self.start(space, from), Some(all.with_limit(1).with_keys_only()))
    }

    pub(super) fn delete_range(&self, space: Space, from: Position, to: Position) -> TxnOp {
        TxnOp::delete(self.start(space, from), Some(DeleteOptions::new().with_range(self.start(space, to))))
    }

    pub(super) fn put_snapshot_mark(&self, position: Position, bytes: usize) -> TxnOp {
        TxnOp::put(self.key("snapshot"), format!("{position} {bytes}"), None)
    }

    /// The puts for these values, grouped so that each group fits a request with a few small operations more.
    pub(super) fn put_all<'a>(&self, values: impl IntoIterator<Item = (Space, Position, &'a [u8])>) -> Vec<Vec<TxnOp>> {
        let (mut groups, mut bytes) = (vec![Vec::new()], 0);
        for (space, position, value) in values {
            let crc = checksum(position, space == Space::Kept, value).to_le_bytes();
            for (part, number) in [&crc, value].concat().chunks(PART_BYTES).zip(0u32..) {
                if bytes + part.len() > PART_BYTES || groups.last().is_some_and(|group| group.len() >= MOST_OPERATIONS)
                {
                    (bytes, _) = (0, groups.push(Vec::new()));
                }
                bytes += part.len();
                let last = groups.len() - 1;
                groups[last].push(TxnOp::put(format!("{}{number:06}", self.start(space, position)), part, None));
            }
        }
        groups
    }

    fn start(&self, space: Space, position: Position) -> String {
        format!("{}{}/{position:020}/", self.0, ["log", "kept", "snapshots"][space as usize])
    }
}

pub(super) fn stored(entry: &Entry) -> (Space, Position, &[u8]) {
    (if entry.kept { Space::Kept } else { Space::Log }, entry.position, &entry.records)
}

pub(super) fn position_of(part: &KeyValue) -> Option<Position> {
    part.key_str().ok()?.rsplit('/').nth(1)?.parse().ok()
}

/// Puts parts together again, and checks them.
pub(super) fn assemble(space: Space, parts: &[KeyValue]) -> Result<Vec<Entry>> {
    let whole = |parts: &[KeyValue]| {
        let (position, kept) = (position_of(&parts[0])?, space == Space::Kept);
        let mut records = parts.iter().map(KeyValue::value).collect::<Vec<_>>().concat();
        let crc = u32::from_le_bytes(*records.first_chunk()?);
        records.drain(..size_of::<u32>());
        (crc == checksum(position, kept, &records)).then_some(Entry { position, kept, records })
    };
    let damaged = |parts: &[KeyValue]| {
        Unusable(format!("{} in etcd fails its checksum; restore a backup", String::from_utf8_lossy(parts[0].key())))
    };
    Ok(parts
        .chunk_by(|one, next| position_of(one) == position_of(next))
        .map(|parts| whole(parts).ok_or_else(|| damaged(parts)))
        .collect::<Result<_, _>>()?)
}

/// The position and the size of the snapshot.
pub(super) fn read_snapshot_mark(found: &[KeyValue]) -> Result<(Position, usize)> {
    let mark = found.first().and_then(|mark| mark.value_str().ok()?.split_once(' '));
    let mark = mark.and_then(|(position, bytes)| position.parse().ok().zip(bytes.parse().ok()));
    mark.context(Unusable("the journal in etcd has lost its snapshot; restore a backup".into()))
}

/// What each of a transaction's gets found.
pub(super) fn found<const N: usize>(response: &TxnResponse) -> [Vec<KeyValue>; N] {
    let mut all = response
        .op_responses()
        .into_iter()
        .map(|one| if let TxnOpResponse::Get(mut got) = one { got.take_kvs() } else { Vec::new() });
    std::array::from_fn(|_| all.next().unwrap_or_default())
}
