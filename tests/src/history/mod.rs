//! Runs real daemons, publishers and subscribers under a seeded schedule of faults, records what
//! each saw, and checks that record against the five promises.
//!
//! The publishers and subscribers are *actors*: processes of `examples/actor.rs`, each of which
//! appends what it sees to an [`ObservationFile`]. `testbed` owns all the processes. `schedule` and
//! `replicated` choose the faults, for single daemons and for replicas. They return a [`History`],
//! which [`check()`] judges without looking at any process.

mod check;
mod observation_file;
mod replicated;
mod schedule;
mod testbed;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use check::{Promise, Violation, check};
pub use observation_file::ObservationFile;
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
    /// The removal of this component's location.
    Removal(String),
    /// A subscription to this `data`.
    Subscription(String),
    /// A report that this component's location is down.
    Down(String),
    /// A maintenance mark on this host. A component's host has the component's name.
    Mark(String),
    /// An exclusive hold on this component's name.
    Ownership(String),
}

/// One thing that an actor saw.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Observation {
    /// A new run of the process began.
    Started,
    /// The actor is about to ask for a change.
    Asked(Change),
    /// The change was acknowledged.
    Acknowledged(Change),
    /// The actor got the event with this `data`, and with this `seq` if its stream has numbers.
    Received(String, Option<u64>),
    /// The actor was told that at most this many events were lost.
    Lost(u64),
}

/// One event of the log.
#[derive(Clone, Debug, PartialEq)]
pub struct LoggedEvent {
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
    pub observations: Vec<(Time, Observation)>,
    /// The times of the faults that can have lost an acknowledgement or the stream's position.
    pub disturbances: Vec<Range<Time>>,
}

/// A time for which one subscriber was stopped, and nothing else was wrong.
#[derive(Clone, Debug)]
pub struct Stall {
    /// The subscriber.
    pub subscriber: String,
    /// The stall lasted until everyone else had made progress, or until waiting was given up.
    pub during: Range<Time>,
}

/// All that was seen in one run.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// What each publisher saw.
    pub publishers: BTreeMap<String, Vec<(Time, Observation)>>,
    /// What each subscriber saw.
    pub streams: BTreeMap<String, Stream>,
    /// The log, as a watcher read it during the run.
    pub watched: Vec<LoggedEvent>,
    /// All that is kept of the log, after a last power cut.
    pub cached: Vec<LoggedEvent>,
    /// The newest event of each pair of `component` and `data`, after that power cut.
    pub latest: Vec<LoggedEvent>,
    /// Whether the event manager has a history on disk, so that nothing may be lost.
    pub keeps_everything: bool,
    /// What the daemons hold beside events, after a last power cut.
    pub held: BTreeSet<Change>,
    /// The times when a subscriber was stopped to see whether it holds up others.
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
            .filter(|(_, observation)| matches!(observation, Observation::Acknowledged(_)));
        let observations = || {
            self.streams
                .values()
                .flat_map(|stream| &stream.observations)
                .map(|(_, observation)| observation)
        };
        format!(
            "{} faults {:?}; {} changes acknowledged, {} events received, {} losses reported",
            self.faults.values().sum::<usize>(),
            self.faults,
            acknowledged.count(),
            observations()
                .filter(|observation| matches!(observation, Observation::Received(..)))
                .count(),
            observations()
                .filter(|observation| matches!(observation, Observation::Lost(_)))
                .count(),
        )
    }
}
