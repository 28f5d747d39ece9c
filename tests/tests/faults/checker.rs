//! The history checker on the real programs, and on histories that break each promise.

use sss_tests::history::Promise::*;
use sss_tests::history::*;

/// The checker holds a whole history in memory, and the table of latest events must have room for
/// all of it.
const MAX_FAULTS_PER_SCHEDULE: u64 = 1000;

/// `SSS_FAULTS` and `SSS_SEED` make the run longer, or another one. A long run goes on with the
/// next seeds.
fn run_schedule(has_history: bool) {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let mut seed = setting("SSS_SEED", 1);
    let mut left = setting("SSS_FAULTS", 72);
    while left > 0 {
        let faults = left.min(MAX_FAULTS_PER_SCHEDULE);
        let history = run(seed, faults as usize, has_history);
        print!(
            "seed {seed}, {} a history: ",
            if has_history { "with" } else { "without" }
        );
        history.assert_promises_kept();
        seed += 1;
        left -= faults;
    }
}

#[test]
fn the_promises_hold_under_a_schedule_of_faults() {
    run_schedule(false);
}

#[test]
fn with_a_history_nothing_is_lost_under_a_schedule_of_faults() {
    run_schedule(true);
}

const SECOND: Time = 1_000_000;

/// Four events, of which the cache still has the last two. `slow` was stopped while `quick` got
/// them all.
fn sound_history() -> History {
    let log: Vec<LoggedEvent> = (1..=4)
        .map(|seq| LoggedEvent {
            seq,
            component: "publisher".into(),
            msg: "odd".into(),
            data: format!("e{seq}"),
        })
        .collect();
    let published = log.iter().flat_map(|event| {
        [Observation::Asked, Observation::Acknowledged].map(|observation| {
            (
                event.seq * SECOND,
                observation(Change::Event(event.data.clone())),
            )
        })
    });
    let stream = |observations| Stream {
        kinds: vec!["odd".into()],
        observations,
        ..Stream::default()
    };
    let quick = stream((1..=4).map(|seq| received(seq, seq)).collect());
    let slow = stream(vec![
        (10 * SECOND, Observation::Lost(2)),
        received(10, 3),
        received(10, 4),
    ]);
    History {
        publishers: [("publisher".into(), published.collect())].into(),
        streams: [("quick".into(), quick), ("slow".into(), slow)].into(),
        cached: log[2..].to_vec(),
        watched: log,
        stalls: vec![Stall {
            subscriber: "slow".into(),
            during: 0..9 * SECOND,
        }],
        ..History::default()
    }
}

fn received(second: Time, seq: u64) -> (Time, Observation) {
    (
        second * SECOND,
        Observation::Received(format!("e{seq}"), Some(seq)),
    )
}

fn stream<'a>(history: &'a mut History, name: &str) -> &'a mut Stream {
    history.streams.get_mut(name).unwrap()
}

fn acknowledge(history: &mut History, change: Change) {
    history
        .publishers
        .get_mut("publisher")
        .unwrap()
        .push((20 * SECOND, Observation::Acknowledged(change)));
}

fn announce(history: &mut History, msg: &str, data: &str) {
    history.cached.push(LoggedEvent {
        seq: history.cached.last().unwrap().seq + 1,
        component: "announcer".into(),
        msg: msg.into(),
        data: data.into(),
    });
}

/// The last event of each pair.
fn replay(history: &History) -> Vec<LoggedEvent> {
    let mut latest: Vec<LoggedEvent> = Vec::new();
    for event in history.watched.iter().chain(&history.cached) {
        let is_same_pair = |other: &LoggedEvent| {
            (&other.component, &other.data) == (&event.component, &event.data)
        };
        latest.retain(|other| other.seq != event.seq && !is_same_pair(other));
        latest.push(event.clone());
    }
    latest.sort_by_key(|event| event.seq);
    latest
}

#[track_caller]
fn assert_breaks(promises: &[Promise], change: impl FnOnce(&mut History)) {
    let mut history = sound_history();
    change(&mut history);
    if history.latest.is_empty() {
        history.latest = replay(&history);
    }
    let violations = check(&history);
    let broken: std::collections::BTreeSet<Promise> = violations
        .iter()
        .map(|violation| violation.promise)
        .collect();
    assert_eq!(Vec::from_iter(broken), promises, "{violations:?}");
}

#[test]
fn the_checker_passes_a_sound_history_and_a_repeat_that_a_fault_explains() {
    assert_breaks(&[], |_| {});
    assert_breaks(&[], |history| {
        stream(history, "quick").observations.push(received(30, 4));
        stream(history, "quick")
            .disturbances
            .push(20 * SECOND..21 * SECOND);
    });
}

#[test]
fn the_checker_finds_what_was_acknowledged_or_seen_and_is_gone() {
    assert_breaks(&[Durable], |history| {
        acknowledge(history, Change::Event("e5".into()))
    });
    assert_breaks(&[Durable], |history| {
        acknowledge(history, Change::Subscription("s".into()))
    });
    assert_breaks(&[Durable], |history| {
        history.cached.pop();
    });
    assert_breaks(&[Durable], |history| {
        stream(history, "quick").observations.push(received(30, 5))
    });
    assert_breaks(&[Durable], |history| {
        acknowledge(history, Change::Location("l".into()));
        announce(history, "location-added", "l");
    });
    assert_breaks(&[Durable], |history| {
        acknowledge(history, Change::Removal("l".into()));
        announce(history, "location-removed", "l");
        history.held.insert(Change::Location("l".into()));
    });
}

#[test]
fn the_checker_finds_a_lost_report_mark_or_owner() {
    for change in [Change::Down, Change::Mark, Change::Ownership] {
        for (is_held, promises) in [(true, &[][..]), (false, &[Durable])] {
            assert_breaks(promises, |history| {
                acknowledge(history, change("l".into()));
                announce(history, "location-down", "l");
                if is_held {
                    history
                        .held
                        .extend([change("l".into()), Change::Down("l".into())]);
                }
            });
        }
    }
}

#[test]
fn the_checker_finds_disorder_and_a_number_used_twice() {
    assert_breaks(&[Ordered, Complete], |history| {
        stream(history, "quick").observations.swap(2, 3)
    });
    assert_breaks(&[Ordered], |history| {
        history.watched[3].data = "another".into()
    });
    assert_breaks(&[Ordered], |history| {
        stream(history, "quick").observations[0].1 = Observation::Received("e1".into(), Some(9))
    });
    assert_breaks(&[Ordered], |history| {
        history.publishers.get_mut("publisher").unwrap().swap(1, 3)
    });
}

#[test]
fn the_checker_finds_a_missing_event_and_a_needless_repeat() {
    assert_breaks(&[Complete], |history| {
        stream(history, "quick").observations.remove(2);
    });
    assert_breaks(&[Complete], |history| {
        stream(history, "quick").observations.pop();
    });
    assert_breaks(&[Complete], |history| {
        stream(history, "quick").observations.push(received(30, 4))
    });
    assert_breaks(&[Complete], |history| announce(history, "even", "e4"));
    assert_breaks(&[Complete], |history| {
        let quick = stream(history, "quick");
        quick.observations.push(received(30, 4));
        quick.disturbances.push(20 * SECOND..21 * SECOND);
        quick.drops_repeats = true;
    });
}

#[test]
fn the_checker_finds_a_loss_that_is_unreported_understated_or_reported_late() {
    assert_breaks(&[NeverSilent], |history| {
        stream(history, "slow").observations.remove(0);
    });
    assert_breaks(&[NeverSilent], |history| {
        stream(history, "slow").observations[0].1 = Observation::Lost(1)
    });
    assert_breaks(&[NeverSilent], |history| {
        stream(history, "slow").observations.swap(0, 1)
    });
}

#[test]
fn the_checker_finds_those_that_a_stalled_subscriber_held_up() {
    let delay = |observations: &mut Vec<(Time, Observation)>| {
        for (time, _) in observations {
            *time += 9 * SECOND;
        }
    };
    assert_breaks(&[Isolated], |history| {
        delay(&mut stream(history, "quick").observations)
    });
    assert_breaks(&[Isolated], |history| {
        delay(history.publishers.get_mut("publisher").unwrap())
    });
}

#[test]
fn the_checker_finds_a_missing_or_outdated_latest_event() {
    assert_breaks(&[Latest], |history| history.latest = history.cached.clone());
    assert_breaks(&[Latest], |history| {
        announce(history, "location-added", "l");
        history.latest = replay(history);
        announce(history, "location-removed", "l");
    });
}

#[test]
fn the_checker_allows_no_loss_where_there_is_a_history() {
    assert_breaks(&[Durable, Complete], |history| {
        history.keeps_everything = true
    });
}
