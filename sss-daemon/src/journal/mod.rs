//! The only way in which lasting state changes.
//!
//! A command is *planned* against the state, which turns it into a record or a refusal. The records
//! of all waiting commands are written with one sync, and only then *applied*. So nothing is
//! acknowledged or seen before it is on disk, and a failed write leaves nothing to undo. Reads never
//! touch the disk.
//!
//! A daemon implements [`Machine`] and calls [`Journal`]. Behind that, the committer's thread writes
//! to a state folder or to etcd.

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
pub use self::origin::{Examination, Origin};
