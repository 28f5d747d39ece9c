//! The seeded schedule of faults for replicas. Each lasts until the service has got over it, or has visibly stopped.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::check::check_stall;
use super::stage::{DAEMONS, SUBSCRIBERS, Stage};
use super::{Change, History, Note, Stall, Time, now};
use crate::{DEADLINE, DIRECTORY, EVENTS, Heads, Signal, eventually};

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
    stage: Stage,
    heads: Heads,
    random: StdRng,
    /// The longest wait for service during this fault.
    outage: Duration,
}

/// Has each fault happen `rounds` times, and also returns the longest that the service took to come back after each.
pub fn run_on_replicas(seed: u64, rounds: usize) -> (History, BTreeMap<&'static str, Duration>) {
    let heads = Heads::configure(Stage::builder());
    heads.start_daemons();
    let mut schedule = Schedule {
        stage: Stage::on(&heads),
        heads,
        random: StdRng::seed_from_u64(seed),
        outage: Duration::ZERO,
    };
    let mut faults = FAULTS.repeat(rounds);
    let mut outages = BTreeMap::new();
    faults.shuffle(&mut schedule.random);
    for (name, fault) in faults {
        let outage = schedule.play(name, fault);
        outages
            .entry(name)
            .and_modify(|longest| *longest = outage.max(*longest))
            .or_insert(outage);
    }
    (schedule.finish(), outages)
}

impl Schedule {
    fn play(&mut self, name: &'static str, fault: Fault) -> Duration {
        eprintln!("{name}");
        let since = now();
        let subscriber = *SUBSCRIBERS.choose(&mut self.random).unwrap();
        self.stage.kill(subscriber);
        self.stage.start(subscriber);
        fault(self);
        self.wait_for_service();
        self.heads.wait_until_ready();
        self.stage
            .history
            .streams
            .values_mut()
            .for_each(|stream| stream.disturbances.push(since..now()));
        *self.stage.history.faults.entry(name).or_default() += 1;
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
        let lost = Heads::others(self.random.random_range(0..3));
        lost.into_iter()
            .for_each(|member| self.heads.etcd.kill(member));
        for head in &self.heads.all {
            eventually("it is not ready", || {
                DAEMONS
                    .iter()
                    .all(|daemon| head.admin(daemon, "/readyz").0 == 503)
            });
        }
        lost.into_iter()
            .for_each(|member| self.heads.etcd.start_member(member, &[]));
    }

    fn lose_head(&mut self) {
        let place = self.heads.leader(EVENTS);
        self.stop_head(place);
        self.wait_for_service();
        self.heads.etcd.start_member(place, &[]);
        DAEMONS
            .into_iter()
            .for_each(|daemon| self.heads.all[place].start_daemon(daemon, &[]));
    }

    fn partition(&mut self, daemon: &str) {
        let place = self.heads.leader(daemon);
        self.heads.set_partitioned(place, true);
        self.wait_for_service();
        self.heads.leader_among(daemon, &Heads::others(place));
        self.heads.set_partitioned(place, false);
    }

    fn stop_head(&self, place: usize) {
        self.heads.etcd.kill(place);
        DAEMONS
            .into_iter()
            .for_each(|daemon| self.heads.all[place].kill(daemon));
    }

    /// Until each publisher has had a new event and a location stored, and each subscriber has got a new event.
    fn wait_for_service(&mut self) {
        let started = Instant::now();
        let during = now()..Time::MAX;
        let has_registered = |notes: &Vec<(Time, Note)>| {
            let recent = notes
                .iter()
                .rev()
                .take_while(|(time, _)| during.contains(time));
            // The first may have been stored before the fault.
            recent
                .filter(|(_, note)| matches!(note, Note::Acknowledged(Change::Location(_))))
                .count()
                > 1
        };
        let nobody = Stall {
            subscriber: String::new(),
            during: during.clone(),
        };
        let is_back = |history: &History| {
            history.publishers.values().all(has_registered)
                && check_stall(history, &nobody).is_empty()
        };
        self.stage.wait(started + DEADLINE, is_back);
        assert!(
            is_back(&self.stage.history),
            "the service is not back: {:?}",
            check_stall(&self.stage.history, &nobody)
        );
        self.outage = self.outage.max(started.elapsed());
    }

    fn finish(mut self) -> History {
        self.stage.drain();
        (0..3).for_each(|place| self.stop_head(place));
        (0..3).for_each(|member| self.heads.etcd.start_member(member, &[]));
        self.heads.start_daemons();
        self.stage.into_history()
    }
}
