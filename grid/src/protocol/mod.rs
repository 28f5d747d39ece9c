//! Everything that a participant decides, without sockets, clocks or tasks.
//!
//! Nothing here does I/O. Time is an argument and randomness is seeded, so `simulation` can check
//! the delivery rule:
//!
//! - A message reaches each of its receivers once and in order, or its sender is told which rank
//!   missed it: by the status of the send, or by the next flush.
//! - Where a receiver missed messages and later ones follow, it reads an error in between.
//! - A call can give up waiting at any time without breaking the first two.
//!
//! Start with `state`, which owns a `link` to each peer, the `inbox` and the `mail_history`.
//!
//! # Terms
//!
//! | Term | Meaning |
//! |---|---|
//! | message | An encoded value of the application. |
//! | notice | What participants tell each other about joins, departures and gaps. |
//! | piece | What a link numbers and acknowledges: a message, a notice, or a part of one. |
//! | frame | A piece as it travels, with its targets: the ranks that it is for. |
//! | packet | The frames that go together to one address. |
//! | fragment | The part of a packet that fits one datagram. |
//! | seal | The header and the HMAC that `keys` puts around a fragment or a mail's packet. |
//! | out | The final state of a participant that has left, was removed or lost its lease. |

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
