//! What a feed of events yields.

use std::fmt;

use crate::Event;

/// The next thing in a feed: an event, or word that some are missing. There will be no third kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Received {
    /// An event that matches.
    Event(Event),
    /// Events that might have matched are gone. Rebuild whatever you derive from them.
    Gap(Gap),
}

/// Events that can no longer be delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// The most that were missed. It is unknown when the event manager has lost its log, or the end of it.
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
