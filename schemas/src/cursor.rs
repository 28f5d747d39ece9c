//! Positions in the event manager's log.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::{Quoted, Refusal, RefusalKind};

/// A position between two events in the event manager's log.
///
/// To resume reading later, keep the cursor as text (with `to_string` and `parse`), and pass it
/// back as [`Since::Cursor`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    log: u64,
    seq: u64,
}

impl Cursor {
    /// The position just after the event `seq`, in the log with the id `log`.
    #[doc(hidden)]
    pub fn new(log: u64, seq: u64) -> Self {
        Self { log, seq }
    }

    /// The id of the log that the cursor belongs to.
    #[doc(hidden)]
    pub fn log(self) -> u64 {
        self.log
    }

    /// The `seq` of the last event before the cursor.
    pub fn seq(self) -> u64 {
        self.seq
    }
}

/// A later position is greater. Cursors of different logs have no order, and restoring a backup
/// begins a new log.
impl PartialOrd for Cursor {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self.log == other.log).then(|| self.seq.cmp(&other.seq))
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}", self.log, self.seq)
    }
}

impl FromStr for Cursor {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let parse = || {
            let (log, seq) = text.split_once('-').filter(|(log, _)| log.len() == 16)?;
            Some(Self {
                log: u64::from_str_radix(log, 16).ok()?,
                seq: seq.parse().ok()?,
            })
        };
        parse().ok_or_else(|| {
            let advice = "since and until take start, now, an RFC 3339 time, or a cursor from an earlier reply";
            Refusal::new(
                RefusalKind::BadCursor,
                format!("{} is not a cursor; {advice}", Quoted(text)),
            )
        })
    }
}

/// Where in the log to start reading events, or to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Since {
    /// At the oldest event that is kept, in the cache or in the history on disk.
    Start,
    /// At the next event to be published.
    Now,
    /// Where an earlier reply or delivery ended.
    Cursor(Cursor),
    /// At the first event that the event manager received at this time or later.
    Time(SystemTime),
}

impl fmt::Display for Since {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Start => f.write_str("start"),
            Self::Now => f.write_str("now"),
            Self::Cursor(cursor) => cursor.fmt(f),
            Self::Time(time) => {
                let timestamp = jiff::Timestamp::try_from(*time.max(&UNIX_EPOCH));
                timestamp.unwrap_or(jiff::Timestamp::MAX).fmt(f)
            }
        }
    }
}

impl FromStr for Since {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        match text {
            "start" => Ok(Self::Start),
            "now" => Ok(Self::Now),
            _ => match text.parse() {
                Ok(cursor) => Ok(Self::Cursor(cursor)),
                Err(refusal) => parse_time(text).map(Self::Time).ok_or(refusal),
            },
        }
    }
}

fn parse_time(text: &str) -> Option<SystemTime> {
    text.parse::<jiff::Timestamp>().ok()?.try_into().ok()
}

/// Identifies one pass of a named stream through the log.
///
/// A stream gets a greater epoch when it is created and whenever it is moved. So a subscriber can
/// tell events that it is meant to handle again from a repeated delivery. The number is odd after a
/// move, and otherwise even.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub(crate) u64);

impl Epoch {
    /// Returns a greater epoch. It is also above `clock`, which keeps the epochs of different logs
    /// apart.
    pub fn next(self, clock: u64, moved: bool) -> Self {
        let next_even = (self.0.max(clock) | 1) + 1;
        Self(next_even + u64::from(moved))
    }

    /// Whether the epoch began with a move, after which events are meant to be handled again.
    pub fn is_move(self) -> bool {
        self.0 % 2 == 1
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
