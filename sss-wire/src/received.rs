//! The items that a subscription or a watch yields.

use std::fmt;

use crate::Event;

/// The next item from [`Events`](crate::Events) or a [`Watch`](crate::Watch): an event, or notice
/// that events are missing.
///
/// No variant will be added, so a `match` needs no wildcard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Received {
    /// An event that matches the filters.
    Event(Event),
    /// Events that might have matched are lost. Rebuild any state that you derive from events.
    Gap(Gap),
}

/// A run of events that can no longer be delivered. It displays as an explanation for a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// An upper bound on how many were missed. It is `None` if the event manager has lost its log,
    /// or was restored from a backup.
    pub at_most: Option<u64>,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.at_most {
            Some(count) => write!(
                f,
                "up to {count} events left the cache before they were read, and are gone or damaged"
            ),
            None => f.write_str(
                "the event manager has started a new log or was restored, so events may have been missed",
            ),
        }
    }
}
