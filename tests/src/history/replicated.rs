//! The seeded schedule of faults for replicas. Each lasts until the service has got over it, or has
//! visibly stopped.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::check::check_stall;
use super::testbed::{SUBSCRIBERS, Testbed};
use super::{Change, History, Observation, Stall, Time, now};
use crate::{DAEMONS, DEADLINE, DIRECTORY, EVENTS, HeadNodes, Signal, eventually};

type Fault = fn(&mut Schedule);

const FAULTS: [(&str, Fault); 10] = [
    ("kill the directory's leader", |schedule| {
        schedule.kill_leader(DIRECTORY)
    }),
    ("kill the event manager's leader", |schedule| {
        schedule.kill_leader(EVENTS)
    }),
    ("pause the directory's leader", |schedule| {
        schedule.pause_leader(DIRECTORY)
    }),
    ("pause the event manager's leader", |schedule| {
        schedule.pause_leader(EVENTS)
    }),
    ("restart a replica", Schedule::restart_replica),
    ("kill etcd's leader", Schedule::kill_member),
    ("lose the quorum", Schedule::lose_quorum),
    ("lose a head node", Schedule::lose_head),
    ("cut off the directory's leader", |schedule| {
        schedule.partition(DIRECTORY)
    }),
    ("cut off the event manager's leader", |schedule| {
        schedule.partition(EVENTS)
    }),
];

struct Schedule {
    testbed: Testbed,
    heads: HeadNodes,
    random: StdRng,
    /// The longest wait for service during this fault.
    outage: Duration,
}

/// Has each fault happen `rounds` times, and also returns the longest that the service took to come
/// back after each.
pub fn run_on_replicas(seed: u64, rounds: usize) -> (History, BTreeMap<&'static str, Duration>) {
    let heads = HeadNodes::configure(Testbed::builder());
    heads.start_daemons();
    let mut schedule = Schedule {
        testbed: Testbed::on(&heads),
        heads,
        random: StdRng::seed_from_u64(seed),
        outage: Duration::ZERO,
    };
    let mut faults = FAULTS.repeat(rounds);
    let mut outages = BTreeMap::new();
    faults.shuffle(&mut schedule.random);
    for (name, fault) in faults {
        let outage = schedule.run_fault(name, fault);
        outages
            .entry(name)
            .and_modify(|longest| *longest = outage.max(*longest))
            .or_insert(outage);
    }
    (schedule.finish(), outages)
}

impl Schedule {
    fn run_fault(&mut self, name: &'static str, fault: Fault) -> Duration {
        eprintln!("{name}");
        let since = now();
        let subscriber = *SUBSCRIBERS.choose(&mut self.random).unwrap();
        self.testbed.kill(subscriber);
        self.testbed.start(subscriber);
        fault(self);
        self.wait_for_service();
        self.heads.wait_until_ready();
        for stream in self.testbed.history.streams.values_mut() {
            stream.disturbances.push(since..now());
        }
        *self.testbed.history.faults.entry(name).or_default() += 1;
        std::mem::take(&mut self.outage)
    }

    fn kill_leader(&mut self, daemon: &str) {
        let leader = self.heads.all[self.heads.leader(daemon)].clone();
        leader.kill(daemon);
        self.wait_for_service();
        leader.start_daemon(daemon, &[]);
    }

    fn pause_leader(&mut self, daemon: &str) {
        let leader = self.heads.all[self.heads.leader(daemon)].clone();
        leader.signal(daemon, Signal::STOP);
        self.wait_for_service();
        leader.signal(daemon, Signal::CONT);
    }

    fn restart_replica(&mut self) {
        let head = &self.heads.all[self.random.random_range(0..3)];
        let daemon = DAEMONS.choose(&mut self.random).unwrap();
        head.restart(daemon);
        assert!(head.terminate(daemon).success());
        head.start_daemon(daemon, &[]);
    }

    fn kill_member(&mut self) {
        let member = self.heads.etcd.leader();
        self.heads.etcd.kill(member);
        self.wait_for_service();
        self.heads.etcd.start_member(member, &[]);
    }

    fn lose_quorum(&mut self) {
        let lost = HeadNodes::others(self.random.random_range(0..3));
        for member in lost {
            self.heads.etcd.kill(member);
        }
        for head in &self.heads.all {
            eventually("it is not ready", || {
                DAEMONS
                    .iter()
                    .all(|daemon| head.admin(daemon, "/readyz").0 == 503)
            });
        }
        for member in lost {
            self.heads.etcd.start_member(member, &[]);
        }
    }

    fn lose_head(&mut self) {
        let index = self.heads.leader(EVENTS);
        self.stop_head(index);
        self.wait_for_service();
        self.heads.etcd.start_member(index, &[]);
        self.heads.all[index].start_daemons();
    }

    fn partition(&mut self, daemon: &str) {
        let index = self.heads.leader(daemon);
        self.heads.set_partitioned(index, true);
        self.wait_for_service();
        self.heads.leader_among(daemon, &HeadNodes::others(index));
        self.heads.set_partitioned(index, false);
    }

    fn stop_head(&self, index: usize) {
        self.heads.etcd.kill(index);
        for daemon in DAEMONS {
            self.heads.all[index].kill(daemon);
        }
    }

    /// Waits until each publisher has had a new event and a location stored, and each subscriber
    /// has got a new event.
    fn wait_for_service(&mut self) {
        let started = Instant::now();
        let during = now()..Time::MAX;
        let has_registered = |observations: &Vec<(Time, Observation)>| {
            let recent = observations
                .iter()
                .rev()
                .take_while(|(time, _)| during.contains(time));
            // The first may have been stored before the fault.
            recent
                .filter(|(_, observation)| {
                    matches!(observation, Observation::Acknowledged(Change::Location(_)))
                })
                .count()
                > 1
        };
        let no_stall = Stall {
            subscriber: String::new(),
            during: during.clone(),
        };
        let is_back = |history: &History| {
            history.publishers.values().all(has_registered)
                && check_stall(history, &no_stall).is_empty()
        };
        self.testbed.wait(started + DEADLINE, is_back);
        assert!(
            is_back(&self.testbed.history),
            "the service is not back: {:?}",
            check_stall(&self.testbed.history, &no_stall)
        );
        self.outage = self.outage.max(started.elapsed());
    }

    fn finish(mut self) -> History {
        self.testbed.drain();
        for index in 0..3 {
            self.stop_head(index);
        }
        for member in 0..3 {
            self.heads.etcd.start_member(member, &[]);
        }
        self.heads.start_daemons();
        self.testbed.into_history()
    }
}
