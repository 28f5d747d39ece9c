//! Runs whole groups of nodes in memory, through departures, limits, stalls, cuts and crashes.
//!
//! `world` takes random steps and records what the applications saw, and `history` checks that
//! record against the promises in [`crate::node`].
//!
//! `SSS_SEED=N cargo test -p saga-message simulation` repeats one run, and `SSS_SCHEDULES=N` makes
//! more.

mod history;
mod world;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::history::History;
use self::world::World;
use crate::{Atomicity, Ordering, Properties, Reliability, Topology};

const STEPS: usize = 1500;

fn run(seed: u64) -> History {
    let mut random = StdRng::seed_from_u64(seed);
    let mut pick = |count: usize| random.random_range(0..count);
    let topology = Topology::ALL[1 + pick(4)];
    let reliability = match Reliability::ALL[pick(5)] {
        Reliability::Consistent if topology == Topology::PeerToPeer => Reliability::Reliable,
        Reliability::Any => Reliability::Reliable,
        other => other,
    };
    let ordering = match Ordering::ALL[1 + pick(3)] {
        Ordering::GloballyOrdered if topology == Topology::PeerToPeer => Ordering::Ordered,
        other => other,
    };
    let properties = Properties {
        topology,
        reliability,
        ordering,
        atomicity: Atomicity::ALL[1 + pick(3)],
        ..Properties::default()
    };
    let mut world = World::new(properties, random);
    for _ in 0..STEPS {
        world.step();
    }
    world.finish()
}

#[test]
fn each_message_arrives_or_its_sender_is_told_and_no_call_hangs() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse().unwrap());
    let seeds = match number("SSS_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number("SSS_SCHEDULES").unwrap_or(600),
    };
    for seed in seeds {
        let history = run(seed);
        if let Err(violation) = history.check() {
            panic!("seed {seed}, {:?}: {violation}", history.properties);
        }
    }
}

#[test]
fn a_seed_repeats_its_run() {
    for seed in 0..40 {
        assert_eq!(run(seed), run(seed), "seed {seed}");
    }
}

#[test]
fn the_check_finds_a_loss_that_nobody_is_told_of() {
    let fails_untold = |seed| {
        let mut history = run(seed);
        for message in &mut history.sent {
            message.told.clear();
        }
        history.check().is_err()
    };
    assert!((0..100).filter(|seed| fails_untold(*seed)).count() > 10);
}
