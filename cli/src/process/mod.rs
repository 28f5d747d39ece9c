//! Supervising other programs, for `run` and `--exec`.
//!
//! Each program gets a process group of its own, so that whatever it starts can be ended with it.
//! The [`Reaper`] collects every child of this process. The [`Guardian`] is a second process, which
//! ends the groups if this one dies or freezes.

mod group;
mod guard;
mod guardian;
mod lock;
mod reaper;
mod signals;
mod terminal;

pub(crate) use group::{Group, Supervisor};
pub(crate) use guard::Guard;
pub(crate) use guardian::Guardian;
pub(crate) use lock::lock;
pub(crate) use reaper::Reaper;
pub(crate) use signals::Signals;
