//! The five promises, as rules about a history.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Change, History, LoggedEvent, Observation, Stall, Stream, Time};

/// A delivery that a fault has already cut off can still be read this much later.
const MAX_TIME_IN_FLIGHT: Time = 2_000_000;

/// What the daemons promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// What was acknowledged survives.
    Durable,
    /// Streams are in order, and no number is used twice.
    Ordered,
    /// Every match arrives, and is repeated only for a reason.
    Complete,
    /// A loss is reported, with an upper bound.
    NeverSilent,
    /// A stalled subscriber holds up nobody.
    Isolated,
    /// The latest events are those that a replay of the whole log leaves.
    Latest,
}

/// A broken promise, and the evidence.
#[derive(Clone, Debug)]
pub struct Violation {
    /// The promise that was broken.
    pub promise: Promise,
    /// What was seen, in words.
    pub evidence: String,
}

impl Violation {
    pub(crate) fn new(promise: Promise, evidence: String) -> Self {
        Self { promise, evidence }
    }
}

/// Every violation in `history`.
pub fn check(history: &History) -> Vec<Violation> {
    let mut found = Vec::new();
    let log = check_log(history, &mut found);
    check_changes(history, &log, &mut found);
    found.extend(check_latest(history, &log));
    if history.keeps_everything {
        found.extend(check_nothing_is_lost(history));
    }
    let oldest_cached = history.cached.first().map_or(u64::MAX, |event| event.seq);
    for (name, stream) in &history.streams {
        for violation in check_stream(stream, &log, oldest_cached) {
            let evidence = format!("{name}: {}", violation.evidence);
            found.push(Violation::new(violation.promise, evidence));
        }
    }
    for stall in &history.stalls {
        found.extend(check_stall(history, stall));
    }
    found
}

/// Checks that both readings of the log agree and have no gaps, and returns the whole log.
fn check_log<'a>(history: &'a History, found: &mut Vec<Violation>) -> Vec<&'a LoggedEvent> {
    let mut log = BTreeMap::new();
    for event in history.watched.iter().chain(&history.cached) {
        if let Some(other) = log.insert(event.seq, event).filter(|other| *other != event) {
            found.push(Violation::new(
                Promise::Ordered,
                format!("one number was used for {other:?} and for {event:?}"),
            ));
        }
    }
    for reading in [&history.watched, &history.cached] {
        for pair in reading
            .windows(2)
            .filter(|pair| pair[1].seq != pair[0].seq + 1)
        {
            let promise = if pair[1].seq > pair[0].seq {
                Promise::Durable
            } else {
                Promise::Ordered
            };
            found.push(Violation::new(
                promise,
                format!("the log goes from {} to {}", pair[0].seq, pair[1].seq),
            ));
        }
    }
    if history.watched.last().map(|event| event.seq) > history.cached.last().map(|event| event.seq)
    {
        found.push(Violation::new(
            Promise::Durable,
            "the end of the log was seen, and is gone".into(),
        ));
    }
    log.into_values().collect()
}

fn check_latest(history: &History, log: &[&LoggedEvent]) -> Option<Violation> {
    let by_pair = log
        .iter()
        .map(|event| ((&event.component, &event.data), *event));
    let mut replayed: Vec<&LoggedEvent> =
        HashMap::<_, _>::from_iter(by_pair).into_values().collect();
    replayed.sort_by_key(|event| event.seq);
    let indexes = 0..replayed.len().max(history.latest.len());
    let (listed, expected) = indexes
        .map(|index| (history.latest.get(index), replayed.get(index).copied()))
        .find(|(listed, expected)| listed != expected)?;
    Some(Violation::new(
        Promise::Latest,
        format!("{listed:?} is listed in the place of {expected:?}"),
    ))
}

fn check_nothing_is_lost(history: &History) -> Vec<Violation> {
    let mut found = Vec::new();
    if let Some(oldest) = history.cached.first().filter(|oldest| oldest.seq != 1) {
        found.push(Violation::new(
            Promise::Durable,
            format!("the history begins at {}", oldest.seq),
        ));
    }
    for (name, stream) in &history.streams {
        if stream
            .observations
            .iter()
            .any(|(_, observation)| matches!(observation, Observation::Lost(_)))
        {
            found.push(Violation::new(
                Promise::Complete,
                format!("{name} has lost events that are kept"),
            ));
        }
    }
    found
}

/// Checks that each acknowledged change is kept, and is in the log once and in order.
fn check_changes(history: &History, log: &[&LoggedEvent], found: &mut Vec<Violation>) {
    let mut logged: BTreeMap<Change, Vec<u64>> = BTreeMap::new();
    for event in log {
        let change = match event.msg.as_str() {
            "location-added" => Change::Location,
            "location-removed" => Change::Removal,
            "location-down" => Change::Down,
            _ => Change::Event,
        };
        logged
            .entry(change(event.data.clone()))
            .or_default()
            .push(event.seq);
    }
    for observations in history.publishers.values() {
        let asked: BTreeSet<&Change> = observations
            .iter()
            .filter_map(|(_, observation)| {
                if let Observation::Asked(change) = observation {
                    Some(change)
                } else {
                    None
                }
            })
            .collect();
        for (change, numbers) in asked
            .iter()
            .filter_map(|change| logged.get_key_value(*change))
            .filter(|(_, numbers)| numbers.len() > 1)
        {
            found.push(Violation::new(
                Promise::Complete,
                format!("{change:?} is in the log as {numbers:?}"),
            ));
        }
        let mut last_event = 0;
        for (_, observation) in observations {
            let Observation::Acknowledged(change) = observation else {
                continue;
            };
            let seq = logged.get(change).map(|numbers| numbers[0]);
            let is_kept = match change {
                Change::Event(_) => seq.is_some(),
                Change::Location(name) => {
                    seq.is_some()
                        && (history.held.contains(change)
                            || asked.contains(&Change::Removal(name.clone())))
                }
                Change::Removal(name) => {
                    seq.is_some() && !history.held.contains(&Change::Location(name.clone()))
                }
                Change::Subscription(_) | Change::Ownership(_) => history.held.contains(change),
                Change::Down(_) => seq.is_some() && history.held.contains(change),
                Change::Mark(name) => {
                    let down = Change::Down(name.clone());
                    history.held.contains(change)
                        && history.held.contains(&down)
                        && logged.contains_key(&down)
                }
            };
            if !is_kept {
                found.push(Violation::new(
                    Promise::Durable,
                    format!("{change:?} was acknowledged, and is gone or was never announced"),
                ));
            }
            if let (Change::Event(_), Some(seq)) = (change, seq) {
                if last_event > seq {
                    found.push(Violation::new(
                        Promise::Ordered,
                        format!("{change:?} is ahead of an event that its publisher sent earlier"),
                    ));
                }
                last_event = seq;
            }
        }
    }
}

/// Checks that a stream got each matching event in order, or else a report of its loss.
fn check_stream(stream: &Stream, log: &[&LoggedEvent], oldest_cached: u64) -> Vec<Violation> {
    let expected_events: Vec<&LoggedEvent> = log
        .iter()
        .copied()
        .filter(|event| stream.kinds.contains(&event.msg))
        .collect();
    let indexes: HashMap<&str, usize> = expected_events
        .iter()
        .enumerate()
        .rev()
        .map(|(index, event)| (&*event.data, index))
        .collect();
    let mut found = Vec::new();
    let mut last_seen = HashMap::<usize, Time>::new();
    // The index of the first event that has not come yet.
    let mut next = 0;
    // The index after the last event that has come since the subscriber was last started.
    let mut next_in_run = 0;
    // How many events were reported lost since the last new one came.
    let mut reported = 0;
    let check_skip = |skipped: &[&LoggedEvent], reported: u64| {
        let last = skipped.last().filter(|_| skipped.len() as u64 > reported)?;
        let promise = if last.seq >= oldest_cached {
            Promise::Complete
        } else {
            Promise::NeverSilent
        };
        Some(Violation::new(
            promise,
            format!(
                "{} events up to {} never came, and {reported} were reported lost",
                skipped.len(),
                last.seq
            ),
        ))
    };
    for (time, observation) in &stream.observations {
        let (data, seq) = match observation {
            Observation::Started => {
                next_in_run = 0;
                continue;
            }
            Observation::Lost(count) => {
                reported += count;
                continue;
            }
            Observation::Received(data, seq) => (data, seq),
            Observation::Asked(_) | Observation::Acknowledged(_) => continue,
        };
        let Some(&index) = indexes.get(data.as_str()) else {
            found.push(Violation::new(
                Promise::Durable,
                format!("it got {data:?}, which is no match in the log"),
            ));
            continue;
        };
        if seq.is_some_and(|seq| seq != expected_events[index].seq) {
            found.push(Violation::new(
                Promise::Ordered,
                format!(
                    "it got {:?} under the number {seq:?}",
                    expected_events[index]
                ),
            ));
        }
        match last_seen.insert(index, *time) {
            None if index >= next => {
                found.extend(check_skip(
                    &expected_events[next..index],
                    std::mem::take(&mut reported),
                ));
                next = index + 1;
            }
            None => found.push(Violation::new(
                Promise::Ordered,
                format!("{data:?} came after a later event"),
            )),
            Some(_) if stream.drops_repeats && index < next_in_run => {
                found.push(Violation::new(
                    Promise::Complete,
                    format!("{data:?} was handled twice in one run"),
                ));
            }
            Some(before)
                if !stream.disturbances.iter().any(|fault| {
                    fault.start <= *time && before <= fault.end + MAX_TIME_IN_FLIGHT
                }) =>
            {
                found.push(Violation::new(
                    Promise::Complete,
                    format!("{data:?} was repeated with no fault to explain it"),
                ));
            }
            Some(_) => {}
        }
        next_in_run = next_in_run.max(index + 1);
    }
    found.extend(check_skip(&expected_events[next..], reported));
    found
}

/// Finds the actors that made no progress while the subscriber of `stall` was stopped.
pub(super) fn check_stall(history: &History, stall: &Stall) -> Vec<Violation> {
    fn during<'a>(
        observations: &'a [(Time, Observation)],
        stall: &Stall,
    ) -> impl Iterator<Item = &'a Observation> {
        let start = observations.partition_point(|(time, _)| *time < stall.during.start);
        observations[start..]
            .iter()
            .take_while(|(time, _)| *time < stall.during.end)
            .map(|(_, observation)| observation)
    }
    let asked = history
        .publishers
        .values()
        .flat_map(|observations| during(observations, stall));
    let new: BTreeSet<&String> = asked
        .filter_map(|observation| {
            if let Observation::Asked(Change::Event(data)) = observation {
                Some(data)
            } else {
                None
            }
        })
        .collect();
    let has_progressed = |observations| {
        during(observations, stall).any(|observation| match observation {
            Observation::Acknowledged(Change::Event(data)) | Observation::Received(data, _) => {
                new.contains(data)
            }
            _ => false,
        })
    };

    let others = history
        .streams
        .iter()
        .filter(|(name, _)| **name != stall.subscriber)
        .map(|(name, stream)| (name, &stream.observations));
    let held_up = history
        .publishers
        .iter()
        .chain(others)
        .filter(|(_, observations)| !has_progressed(observations));
    held_up
        .map(|(name, _)| {
            Violation::new(
                Promise::Isolated,
                format!("{name} was held up while {} was stopped", stall.subscriber),
            )
        })
        .collect()
}
