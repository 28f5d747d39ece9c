//! The journal: the only way in which a daemon's lasting state changes.
//!
//! A daemon implements [`Machine`] for its state, and sends commands to a [`Journal`]:
//!
//! ```text
//! command --plan--> record --write and sync--> entry in the store --apply--> state, answer
//! ```
//!
//! What must stay true:
//!
//! - A record is applied only after it is stored. So nothing is acknowledged or seen before it is
//!   on disk, and a failed write leaves nothing to undo.
//! - The snapshot and the entries after it, replayed in order, give the same state again.
//! - Reads use the state in memory, and never touch the store.
//!
//! | Word | Meaning |
//! |---|---|
//! | record | One change that has been decided |
//! | group | The commands that were waiting together, and are written with one sync |
//! | entry | Records of one group, stored under a number: their [`Position`] |
//! | snapshot | The encoded state as of one position, which replaces the entries up to there |
//! | kept entry | One that stays after a snapshot, since its records (events) are too bulky to copy |
//! | compaction | Storing a new snapshot, and deleting what it replaces |
//!
//! To read the code, start at `handle` and follow a command into `committer`. That writes through
//! the trait in `storage`, which `sqlite` (one daemon) and `etcd` (replicas) implement. `replay`
//! loads what is stored, and `large` carries out a request that is too large for one group.

mod committer;
mod entry;
mod error;
#[cfg(feature = "etcd")]
pub(crate) mod etcd;
mod folder;
mod handle;
pub(crate) mod image;
mod large;
mod machine;
mod origin;
mod replay;
mod sqlite;
mod storage;

pub use self::entry::{Format, Position, encode_records};
pub(crate) use self::error::outcome_unknown;
pub use self::error::{OpenError, is_outcome_unknown};
pub use self::folder::check_folder;
pub(crate) use self::folder::{create_folder, open_folder};
pub use self::handle::Journal;
pub use self::image::Snapshot;
pub use self::large::PartSize;
pub use self::machine::{Machine, decode_snapshot, encode_snapshot};
pub use self::origin::{Origin, OriginCheck};
