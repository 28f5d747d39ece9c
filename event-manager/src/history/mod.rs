//! The history on disk: the events that have left the cache.
//!
//! The history is a folder of SQLite files, each with a range of the log in
//! [blocks](crate::stored::Block). Only the newest file is written to, and space is freed by
//! removing the oldest. That works even on a full disk, and damage to one file cannot affect the
//! others.
//!
//! An event stays in memory, and its record stays in the journal, until it has been synced here. So
//! a crash loses nothing: each start begins a new file at the oldest event that the journal still
//! has. Where files overlap, the later one counts.
//!
//! | Module | Job |
//! |---|---|
//! | `writer` | Appends and expires blocks, for the task in `tasks/archiving.rs` |
//! | `reader` | Reads blocks, for searches, scans and deliveries |
//! | `shared` | What the writer and the readers share |
//! | `folder` | The list of files |
//! | `file` | The SQL for one file |
//! | `backup` | Copies the history into a backup |

mod backup;
mod file;
mod folder;
mod reader;
mod shared;
mod writer;

pub(crate) use self::backup::{BackupCounts, attachments, write_attachments};

pub(crate) use self::folder::remove_history;
pub(crate) use self::shared::History;
pub(crate) use self::writer::{Retention, Writer};
