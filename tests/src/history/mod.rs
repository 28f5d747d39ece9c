//! Runs real daemons, publishers and subscribers under a seeded schedule of faults, records what each saw, and checks
//! that record against the five promises.

mod check;
mod diary;
mod replicated;
mod schedule;
mod stage;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use check::{Promise, Violation, check};
pub use diary::Diary;
pub use replicated::run_on_replicas;
pub use schedule::run;

/// Microseconds on the monotonic clock, which all processes share.
pub type Time = u64;

/// The present.
pub fn now() -> Time {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

/// Something that a publisher has the daemons store. Each has a name that is used once.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Change {
    /// An event with this `data`.
    Event(String),
    /// A location of this component.
    Location(String),
    /// The removal of that location.
    Removal(String),
    /// A subscription to this `data`.
    Subscription(String),
    /// That location's report that it is down.
    Down(String),
    /// A maintenance mark on its host, which has the component's name.
    Mark(String),
    /// Its exclusive hold on that name.
    Ownership(String),
}

/// What one process saw.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Note {
    /// A new run of the process began.
    Started,
    /// It is about to ask for a change.
    Asked(Change),
    /// The change was acknowledged.
    Acknowledged(Change),
    /// It got the event with this `data`, and with this `seq` if its stream has numbers.
    Received(String, Option<u64>),
    /// It was told that at most this many events were lost.
    Lost(u64),
}

/// One event of the log.
#[derive(Clone, Debug, PartialEq)]
pub struct Logged {
    /// Its number.
    pub seq: u64,
    /// Its publisher.
    pub component: String,
    /// Its kind.
    pub msg: String,
    /// Its subject.
    pub data: String,
}

/// One subscriber's stream, which was subscribed before any publisher started.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    /// The kinds of event that it matches.
    pub kinds: Vec<String>,
    /// Whether `sss-wire` reads it, and so must drop repeats within a run.
    pub drops_repeats: bool,
    /// What it saw.
    pub notes: Vec<(Time, Note)>,
    /// The faults that can have lost an acknowledgement or a position of it.
    pub disturbances: Vec<Range<Time>>,
}

/// A time for which one subscriber was stopped, and nothing else was wrong.
#[derive(Clone, Debug)]
pub struct Stall {
    /// The subscriber.
    pub subscriber: String,
    /// It lasted until everyone else had made progress, or until waiting was given up.
    pub during: Range<Time>,
}

/// All that was seen in one run.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// What each publisher saw.
    pub publishers: BTreeMap<String, Vec<(Time, Note)>>,
    /// What each subscriber saw.
    pub streams: BTreeMap<String, Stream>,
    /// The log, as a watcher read it during the run.
    pub watched: Vec<Logged>,
    /// All that is kept of it, after a last power cut.
    pub cached: Vec<Logged>,
    /// The newest event of each pair, at the same time.
    pub latest: Vec<Logged>,
    /// Whether the event manager has a history on disk, so that nothing may be lost.
    pub keeps_everything: bool,
    /// What the daemons hold beside events, after a last power cut.
    pub held: BTreeSet<Change>,
    /// The tests of isolation.
    pub stalls: Vec<Stall>,
    /// How many faults of each kind there were.
    pub faults: BTreeMap<&'static str, usize>,
}

impl History {
    /// Prints its summary, and fails with the first violations if it has any.
    pub fn assert_promises_kept(&self) {
        println!("{}", self.summary());
        let violations = check(self);
        assert!(
            violations.is_empty(),
            "{} violations, first {:#?}",
            violations.len(),
            &violations[..violations.len().min(10)]
        );
    }

    /// The figures of the run, in one line.
    pub fn summary(&self) -> String {
        let acknowledged = self
            .publishers
            .values()
            .flatten()
            .filter(|(_, note)| matches!(note, Note::Acknowledged(_)));
        let notes = || {
            self.streams
                .values()
                .flat_map(|stream| &stream.notes)
                .map(|(_, note)| note)
        };
        format!(
            "{} faults {:?}; {} changes acknowledged, {} events received, {} losses reported",
            self.faults.values().sum::<usize>(),
            self.faults,
            acknowledged.count(),
            notes()
                .filter(|note| matches!(note, Note::Received(..)))
                .count(),
            notes().filter(|note| matches!(note, Note::Lost(_))).count(),
        )
    }
}
