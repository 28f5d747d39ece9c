//! The five promises, as rules about a history.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Change, History, Logged, Note, Stall, Stream, Time};

/// A delivery that a fault has already cut off can still be read this much later.
const IN_FLIGHT: Time = 2_000_000;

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
pub type Violation = (Promise, String);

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
        let violations = check_stream(stream, &log, oldest_cached);
        found.extend(
            violations
                .into_iter()
                .map(|(promise, evidence)| (promise, format!("{name}: {evidence}"))),
        );
    }
    found.extend(
        history
            .stalls
            .iter()
            .flat_map(|stall| check_stall(history, stall)),
    );
    found
}

/// Returns the whole log.
fn check_log<'a>(history: &'a History, found: &mut Vec<Violation>) -> Vec<&'a Logged> {
    let mut log = BTreeMap::new();
    for event in history.watched.iter().chain(&history.cached) {
        if let Some(other) = log.insert(event.seq, event).filter(|other| *other != event) {
            found.push((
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
            found.push((
                promise,
                format!("the log goes from {} to {}", pair[0].seq, pair[1].seq),
            ));
        }
    }
    if history.watched.last().map(|event| event.seq) > history.cached.last().map(|event| event.seq)
    {
        found.push((
            Promise::Durable,
            "the end of the log was seen, and is gone".into(),
        ));
    }
    log.into_values().collect()
}

fn check_latest(history: &History, log: &[&Logged]) -> Option<Violation> {
    let by_pair = log
        .iter()
        .map(|event| ((&event.component, &event.data), *event));
    let mut replayed: Vec<&Logged> = HashMap::<_, _>::from_iter(by_pair).into_values().collect();
    replayed.sort_by_key(|event| event.seq);
    let places = 0..replayed.len().max(history.latest.len());
    let (listed, expected) = places
        .map(|place| (history.latest.get(place), replayed.get(place).copied()))
        .find(|(listed, expected)| listed != expected)?;
    Some((
        Promise::Latest,
        format!("{listed:?} is listed in the place of {expected:?}"),
    ))
}

fn check_nothing_is_lost(history: &History) -> Vec<Violation> {
    let mut found = Vec::new();
    if let Some(oldest) = history.cached.first().filter(|oldest| oldest.seq != 1) {
        found.push((
            Promise::Durable,
            format!("the history begins at {}", oldest.seq),
        ));
    }
    for (name, stream) in &history.streams {
        if stream
            .notes
            .iter()
            .any(|(_, note)| matches!(note, Note::Lost(_)))
        {
            found.push((
                Promise::Complete,
                format!("{name} has lost events that are kept"),
            ));
        }
    }
    found
}

fn check_changes(history: &History, log: &[&Logged], found: &mut Vec<Violation>) {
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
    for notes in history.publishers.values() {
        let asked: BTreeSet<&Change> = notes
            .iter()
            .filter_map(|(_, note)| {
                if let Note::Asked(change) = note {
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
            found.push((
                Promise::Complete,
                format!("{change:?} is in the log as {numbers:?}"),
            ));
        }
        let mut last_event = 0;
        for (_, note) in notes {
            let Note::Acknowledged(change) = note else {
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
                found.push((
                    Promise::Durable,
                    format!("{change:?} was acknowledged, and is gone or was never announced"),
                ));
            }
            if let (Change::Event(_), Some(seq)) = (change, seq)
                && std::mem::replace(&mut last_event, seq) > seq
            {
                found.push((
                    Promise::Ordered,
                    format!("{change:?} is ahead of an event that its publisher sent earlier"),
                ));
            }
        }
    }
}

fn check_stream(stream: &Stream, log: &[&Logged], oldest_cached: u64) -> Vec<Violation> {
    let owed: Vec<&Logged> = log
        .iter()
        .copied()
        .filter(|event| stream.kinds.contains(&event.msg))
        .collect();
    let places: HashMap<&str, usize> = owed
        .iter()
        .enumerate()
        .rev()
        .map(|(place, event)| (&*event.data, place))
        .collect();
    let mut found = Vec::new();
    let mut last_seen = HashMap::<usize, Time>::new();
    // The first event that is still owed, the same within this run, and the losses reported since.
    let mut next = 0;
    let mut next_in_run = 0;
    let mut reported = 0;
    let check_skip = |skipped: &[&Logged], reported: u64| {
        let last = skipped.last().filter(|_| skipped.len() as u64 > reported)?;
        let promise = if last.seq >= oldest_cached {
            Promise::Complete
        } else {
            Promise::NeverSilent
        };
        Some((
            promise,
            format!(
                "{} events up to {} never came, and {reported} were reported lost",
                skipped.len(),
                last.seq
            ),
        ))
    };
    for (time, note) in &stream.notes {
        let (data, seq) = match note {
            Note::Started => {
                next_in_run = 0;
                continue;
            }
            Note::Lost(count) => {
                reported += count;
                continue;
            }
            Note::Received(data, seq) => (data, seq),
            Note::Asked(_) | Note::Acknowledged(_) => continue,
        };
        let Some(&place) = places.get(data.as_str()) else {
            found.push((
                Promise::Durable,
                format!("it got {data:?}, which is no match in the log"),
            ));
            continue;
        };
        if seq.is_some_and(|seq| seq != owed[place].seq) {
            found.push((
                Promise::Ordered,
                format!("it got {:?} under the number {seq:?}", owed[place]),
            ));
        }
        match last_seen.insert(place, *time) {
            None if place >= next => {
                found.extend(check_skip(
                    &owed[next..place],
                    std::mem::take(&mut reported),
                ));
                next = place + 1;
            }
            None => found.push((
                Promise::Ordered,
                format!("{data:?} came after a later event"),
            )),
            Some(_) if stream.drops_repeats && place < next_in_run => {
                found.push((
                    Promise::Complete,
                    format!("{data:?} was handled twice in one run"),
                ));
            }
            Some(before)
                if !stream
                    .disturbances
                    .iter()
                    .any(|fault| fault.start <= *time && before <= fault.end + IN_FLIGHT) =>
            {
                found.push((
                    Promise::Complete,
                    format!("{data:?} was repeated with no fault to explain it"),
                ));
            }
            Some(_) => {}
        }
        next_in_run = next_in_run.max(place + 1);
    }
    found.extend(check_skip(&owed[next..], reported));
    found
}

/// Those who did not get on while the subscriber of `stall` was stopped.
pub(super) fn check_stall(history: &History, stall: &Stall) -> Vec<Violation> {
    fn during<'a>(notes: &'a [(Time, Note)], stall: &Stall) -> impl Iterator<Item = &'a Note> {
        let start = notes.partition_point(|(time, _)| *time < stall.during.start);
        notes[start..]
            .iter()
            .take_while(|(time, _)| *time < stall.during.end)
            .map(|(_, note)| note)
    }
    let asked = history
        .publishers
        .values()
        .flat_map(|notes| during(notes, stall));
    let new: BTreeSet<&String> = asked
        .filter_map(|note| {
            if let Note::Asked(Change::Event(data)) = note {
                Some(data)
            } else {
                None
            }
        })
        .collect();
    let got_on = |notes| {
        during(notes, stall).any(|note| matches!(note, Note::Acknowledged(Change::Event(data)) | Note::Received(data, _) if new.contains(data)))
    };

    let others = history
        .streams
        .iter()
        .filter(|(name, _)| **name != stall.subscriber)
        .map(|(name, stream)| (name, &stream.notes));
    let held_up = history
        .publishers
        .iter()
        .chain(others)
        .filter(|(_, notes)| !got_on(notes));
    held_up
        .map(|(name, _)| {
            (
                Promise::Isolated,
                format!("{name} was held up while {} was stopped", stall.subscriber),
            )
        })
        .collect()
}
