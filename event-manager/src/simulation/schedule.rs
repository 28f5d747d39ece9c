//! One schedule: a series of random actions and faults, and then a quiet phase in which everything
//! that is owed must arrive.

use std::hash::Hasher;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::vocabulary::{SUBSCRIBERS, TIERS};
use super::world::World;

const STEPS: usize = 175;
/// More than the longest backlog takes in the smallest deliveries.
const MAX_STEPS_TO_SETTLE: usize = 100_000;
/// Longer than any sender stays away from a better tier.
const LONG_TIME: Duration = Duration::from_secs(600);

type Action = fn(&mut World);

/// The possible actions, each with its relative frequency.
const ACTIONS: [(u32, Action); 26] = [
    (14, World::publish),
    (10, World::subscribe),
    (6, World::unsubscribe),
    (20, World::write_group),
    (2, World::fail_group),
    (4, World::apply_next_part),
    (5, World::save_progress),
    (2, World::compact),
    (30, |world| _ = world.run_a_sender()),
    (10, |world| _ = world.scan()),
    (6, |world| _ = world.do_deferred_work()),
    (2, |world| _ = world.answer_lookups()),
    (2, World::change_a_subscriber),
    (1, change_a_registration),
    (3, let_time_pass),
    (1, World::drop_overdue),
    (1, World::crash),
    (1, World::stop_and_start),
    (1, back_up_or_restore),
    (8, World::archive),
    (1, World::expire),
    (1, World::damage_a_block),
    (3, World::read_next_page),
    (2, World::read_a_span),
    (2, World::read_the_latest),
    (1, set_the_clock),
];

/// Panics where the event manager and the model differ. Returns a digest of all that happened.
pub(super) fn run(seed: u64, is_printed: bool) -> u64 {
    let mut world = World::new(seed, is_printed);
    // Each schedule has its own mix of actions. A bug that is rare under an even mix is common
    // under some other.
    let mix = ACTIONS.map(|(weight, action)| (weight * world.pick(&[0, 1, 1, 1, 3]), action));
    for _ in 0..STEPS {
        world.now += Duration::from_millis(1);
        let chosen = mix.choose_weighted(&mut world.rng, |(weight, _)| *weight);
        let (_, action) = chosen.expect("some weight");
        action(&mut world);
    }

    world.log_step(format_args!("calm"));
    world.write_group();
    while !world.staged.is_empty() {
        world.apply_next_part();
    }
    for name in SUBSCRIBERS {
        world.set_registered(name, true);
    }
    for subscriber in world.subscribers.values_mut() {
        subscriber.faults = [None; TIERS];
    }
    deliver_everything(&mut world);
    check_return_to_best_tier(&mut world);
    world.check_cursors();
    world.read_the_latest();
    world.trace.finish()
}

fn change_a_registration(world: &mut World) {
    let name = world.pick(&SUBSCRIBERS);
    let is_registered = world.rng.random_ratio(2, 3);
    world.set_registered(name, is_registered);
}

fn let_time_pass(world: &mut World) {
    let milliseconds = world.pick(&[50, 1000, 30_000, 100_000]);
    world.now += Duration::from_millis(milliseconds);
}

fn set_the_clock(world: &mut World) {
    world.clock_lead = Duration::from_millis(world.pick(&[0, 20, 3_600_000]));
}

fn back_up_or_restore(world: &mut World) {
    if world.rng.random() {
        world.back_up();
    } else {
        world.restore();
    }
}

/// Does all the work that the planner asks for, and checks that nothing is owed afterwards.
fn deliver_everything(world: &mut World) {
    for _ in 0..MAX_STEPS_TO_SETTLE {
        let has_answered = world.answer_lookups();
        let has_routed = world.do_deferred_work();
        let has_scanned = world.scan();
        let has_sent = world.run_a_sender();
        if has_answered || has_routed || has_scanned || has_sent {
            continue;
        }
        let Some(due) = world.next_due() else {
            for (key, stream) in &world.model.streams {
                assert!(
                    stream.owed.is_empty(),
                    "{key:?} never got all it is owed: {stream:?}"
                );
            }
            return;
        };
        world.now = due;
    }
    panic!("delivery does not come to an end");
}

/// Checks that senders return to the best tier. A sender may find out only with its next delivery
/// that it is on a worse tier, so there are two rounds.
fn check_return_to_best_tier(world: &mut World) {
    for _ in 0..2 {
        world.now += LONG_TIME;
        for subscriber in world.subscribers.values_mut() {
            subscriber.used_tiers.clear();
            subscriber.time_per_event = Duration::ZERO;
        }
        world.publish_one_of_each();
        world.write_group();
        deliver_everything(world);
    }
    for (name, subscriber) in &world.subscribers {
        let used = &subscriber.used_tiers;
        assert!(
            used.iter().all(|tier| *tier == 0),
            "{name} is served on the tiers {used:?}"
        );
    }
}
