//! What a participant decides, apart from sockets, clocks and tasks.
//!
//! Nothing here does I/O. Time is an argument and randomness is seeded, so `simulation` can hold it
//! to the delivery rule:
//!
//! - A message reaches each of its receivers once and in order, or its sender is told the rank
//!   that it missed: by the status of the send, or by the next flush.
//! - Where a receiver missed messages and later ones follow, it reads an error in between.
//! - Whatever a call waits for can be given up at any time without breaking the first two.

pub(crate) mod dispatch;
pub(crate) mod keys;
pub(crate) mod limits;
pub(crate) mod mail_history;
pub(crate) mod notice;
pub(crate) mod packet;
pub(crate) mod state;

mod inbox;
mod link;
#[cfg(test)]
mod simulation;
