//! The delivery planner: who is owed what, how much to send at once, where to, and when to give up.
//!
//! It reads the stored state and never changes it. It has no sockets, tasks or clock: time is an
//! argument, and whoever drives it asks what there is to do. All that it knows can be worked out
//! again from the stored state, so losing it in a crash causes repeats and nothing worse.
//!
//! An event finds its streams in one of two ways. The *router* matches each new event once, against
//! all subscriptions, and notes it in the streams' *backlogs*. A *scan* matches a part of the log
//! against one stream's subscriptions, for whatever the router could not note: a replay, a backlog
//! that grew too long, a changed filter, a pattern that costs too much. Both work in short slices.
//!
//! Events in the history on disk are owed like any others. A scan reads them to match them, and a
//! *recall* reads them again for their delivery.

mod backlog;
mod counting;
mod delivery;
mod matcher;
mod matching;
mod presence;
mod progress;
mod recall;
mod room;
mod router;
mod scans;
mod session;
mod streams;
mod takeover;
mod tracking;
mod verdicts;
mod window;

pub(crate) use self::delivery::{Delivery, Receipt, Step};
pub(crate) use self::matching::Allowance;
pub(crate) use self::presence::is_removal;
pub(crate) use self::recall::Recall;
#[cfg(test)]
pub(crate) use self::scans::Scan;
pub(crate) use self::session::{Failure, Session};
pub(crate) use self::streams::StreamHandle;
pub(crate) use self::tracking::{Limits, Planner};
pub(crate) use self::verdicts::{Cause, Verdict};
