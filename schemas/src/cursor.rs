//! Positions in the event manager's log.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::{Quoted, Refusal, RefusalKind};

/// A place between two events of one log. Keep it as text, and give it back as `since`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    log: u64,
    seq: u64,
}

impl Cursor {
    /// The place just after the event `seq` of the log with the id `log`.
    #[doc(hidden)]
    pub fn new(log: u64, seq: u64) -> Self {
        Self { log, seq }
    }

    /// The id of its log.
    #[doc(hidden)]
    pub fn log(self) -> u64 {
        self.log
    }

    /// The number of the last event before it.
    pub fn seq(self) -> u64 {
        self.seq
    }
}

/// The later place is the greater. Places in different logs have no order, and a restore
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

/// Where to start reading events.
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
            _ => text
                .parse()
                .map(Self::Cursor)
                .or_else(|no_cursor| parse_time(text).map(Self::Time).ok_or(no_cursor)),
        }
    }
}

fn parse_time(text: &str) -> Option<SystemTime> {
    text.parse::<jiff::Timestamp>().ok()?.try_into().ok()
}

/// Names one run of a stream through the log. It grows when the stream is made (even) or moved (odd).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub(crate) u64);

impl Epoch {
    /// A later epoch. Starting from the clock keeps the epochs of different logs apart.
    pub fn next(self, clock: u64, moved: bool) -> Self {
        Self((self.0.max(clock) | 1) + 1 + u64::from(moved))
    }

    /// Whether it began with a move, after which events are meant to be handled again.
    pub fn is_move(self) -> bool {
        self.0 % 2 == 1
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
