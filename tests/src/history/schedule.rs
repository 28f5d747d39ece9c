//! The seeded schedule of faults. Its sleeps are how long faults last; nothing is asserted about
//! them.

use std::collections::VecDeque;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::check::check_stall;
use super::testbed::{PUBLISHERS, SUBSCRIBERS, Testbed};
use super::{History, Stall, Time, now};
use crate::{DAEMONS, DIRECTORY, EVENTS, Signal, eventually};

const MAX_ACTIVE_FAULTS: usize = 3;
const FAULTS_BETWEEN_STALLS: usize = 12;
/// This is under the 30 s after which the event manager gives up on a delivery, so a timeout cannot
/// hide a hold-up.
const STALL_TIMEOUT: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill,
    Stop,
    Cut,
    Terminate,
    PowerCut,
    FailingDisk,
}

struct ActiveFault {
    fault: Fault,
    target: &'static str,
    since: Time,
}

struct Schedule {
    testbed: Testbed,
    random: StdRng,
    active: VecDeque<ActiveFault>,
}

/// Runs until there have been `faults` faults, and lets everything settle.
pub fn run(seed: u64, faults: usize, has_history: bool) -> History {
    let mut schedule = Schedule {
        testbed: Testbed::set_up(has_history),
        random: StdRng::seed_from_u64(seed),
        active: VecDeque::new(),
    };
    for number in 1..=faults {
        if number % FAULTS_BETWEEN_STALLS == 0 {
            schedule.stall_a_subscriber(number / FAULTS_BETWEEN_STALLS % 2 == 1);
            continue;
        }
        schedule.inject();
        sleep(Duration::from_millis(schedule.random.random_range(0..150)));
        let left = schedule.random.random_range(0..MAX_ACTIVE_FAULTS);
        schedule.heal_down_to(left);
        sleep(Duration::from_millis(schedule.random.random_range(0..100)));
    }
    schedule.finish()
}

impl Schedule {
    fn inject(&mut self) {
        use Fault::*;
        let candidates = [
            &DAEMONS[..],
            &[EVENTS, EVENTS, DIRECTORY],
            &PUBLISHERS,
            &SUBSCRIBERS,
        ]
        .concat();
        let healthy: Vec<&str> = candidates
            .into_iter()
            .filter(|name| self.active.iter().all(|active| active.target != *name))
            .collect();
        let target = *healthy.choose(&mut self.random).unwrap();
        let possible: &[Fault] = match target {
            DIRECTORY | EVENTS => &[Kill, Stop, Cut, Terminate, PowerCut, FailingDisk],
            // Their connections are cut at the daemons' proxies.
            _ if PUBLISHERS.contains(&target) => &[Kill, Stop],
            _ => &[Kill, Stop, Cut],
        };
        let fault = *possible.choose(&mut self.random).unwrap();
        self.begin(fault, target);
    }

    fn begin(&mut self, fault: Fault, target: &'static str) {
        self.active.push_back(ActiveFault {
            fault,
            target,
            since: now(),
        });
        let name = match fault {
            Fault::Kill => {
                self.testbed.kill(target);
                "kill"
            }
            Fault::Stop => {
                self.testbed.signal(target, Signal::STOP);
                "stop"
            }
            Fault::Cut => {
                self.testbed.cut_connections_to(target);
                "cut connections"
            }
            Fault::Terminate => {
                assert!(self.testbed.cluster.terminate(target).success());
                "clean restart"
            }
            Fault::PowerCut => {
                // The sectors get their own generator, since the number of draws depends on
                // what was written.
                let survival_chance = self.random.random_range(0.0..1.0);
                let mut sectors = StdRng::from_rng(&mut self.random);
                self.testbed
                    .cut_power(target, survival_chance, &mut sectors);
                "power cut"
            }
            Fault::FailingDisk => {
                self.testbed.fail_disk(target, true);
                "failing disk"
            }
        };
        *self.testbed.history.faults.entry(name).or_default() += 1;
    }

    fn heal_down_to(&mut self, left: usize) {
        while self.active.len() > left {
            let ActiveFault {
                fault,
                target,
                since,
            } = self.active.pop_front().unwrap();
            match fault {
                Fault::Kill | Fault::Terminate | Fault::PowerCut => self.testbed.start(target),
                Fault::Stop => self.testbed.signal(target, Signal::CONT),
                Fault::FailingDisk => self.testbed.fail_disk(target, false),
                Fault::Cut => {}
            }
            let loses_positions =
                target == EVENTS && matches!(fault, Fault::Kill | Fault::PowerCut);
            for (name, stream) in &mut self.testbed.history.streams {
                if loses_positions || name == target {
                    stream.disturbances.push(since..now());
                }
            }
        }
    }

    /// Stops one subscriber until all others have made progress. With `for_long`, it stays stopped
    /// until its events and its lease are gone.
    fn stall_a_subscriber(&mut self, for_long: bool) {
        self.heal_down_to(0);
        let subscriber = *SUBSCRIBERS.choose(&mut self.random).unwrap();
        self.begin(Fault::Stop, subscriber);
        let mut stall = Stall {
            subscriber: subscriber.into(),
            during: now()..Time::MAX,
        };
        let deadline = Instant::now() + STALL_TIMEOUT;
        self.testbed
            .wait(deadline, |history| check_stall(history, &stall).is_empty());
        stall.during.end = now();
        self.testbed.history.stalls.push(stall);
        if for_long {
            self.testbed.flush_cache();
            let is_leased = subscriber.starts_with("library");
            eventually("its lease has run out", || {
                !is_leased
                    || self
                        .testbed
                        .cluster
                        .find(subscriber, &[])
                        .children
                        .is_empty()
            });
        }
        self.heal_down_to(0);
    }

    fn finish(mut self) -> History {
        self.heal_down_to(0);
        self.testbed.drain();
        for daemon in DAEMONS {
            self.testbed.cut_power(daemon, 0.0, &mut self.random);
            self.testbed.start(daemon);
        }
        self.testbed.into_history()
    }
}
