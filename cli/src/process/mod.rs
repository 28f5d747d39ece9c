//! Supervises other programs, for `run` and `--exec`.
//!
//! A [`Supervisor`] starts each program in a process [`Group`] of its own, so that whatever the
//! program starts can be ended with it. Two things must stay true:
//!
//! - Only the [`Reaper`] waits for children of this process. Any other `wait` would race with it.
//! - No running program outlives this process for long, even after a SIGKILL. The [`Guardian`] sees
//!   to that. It is the handle of a second process, the hidden command [`Guard`], which ends the
//!   groups if this process dies, or misses a deadline because it is frozen.
//!
//! `terminal` does job control, `signals` catches the signals to pass on, and `lock` keeps two
//! processes on one machine from running the same thing.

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
