//! A long run with no faults, in which nothing may grow, get lost or change its leader.
//!
//! Its events are *lone*: each has a request of its own. `plan` sets the amount of work, `load`
//! does it against the `testbed`, `tick_checker` checks what arrives, and `gauges` finds growth.
//!
//! A run does a fixed amount of work. Its pace is only an upper limit, so a slow machine takes
//! longer.

mod gauges;
mod load;
mod plan;
mod testbed;
mod tick_checker;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::gauges::Gauges;
use self::load::Load;
use self::plan::Plan;
use self::testbed::Testbed;
use crate::{DIRECTORY, EVENTS, RUNTIME, eventually_equal};

const SAMPLES: u64 = 120;
const MIN_TURNOVERS: f64 = 5.0;
const MIN_SNAPSHOTS: f64 = 5.0;

/// Soaks one of each daemon, on state folders.
pub fn on_sqlite() {
    let plan = Plan::for_sqlite();
    run("SQLite", &Testbed::single(&plan), plan);
}

/// Soaks three head nodes. The test must run [`in_own_network`](crate::in_own_network).
pub fn on_replicas() {
    let plan = Plan::for_etcd();
    run("three replicas", &Testbed::replicated(&plan), plan);
}

fn run(name: &str, testbed: &Testbed, plan: Plan) {
    let elections = testbed.elections();
    let started = Instant::now();
    let load = Arc::new(Load::new(testbed.first(), plan));
    let running = RUNTIME.spawn(load.clone().run());
    let mut gauges = Gauges::default();
    let mut samples = 0;
    while !running.is_finished() {
        if samples < SAMPLES && load.published() >= plan.ticks() * (samples + 1) / SAMPLES {
            testbed.measure(&mut gauges);
            samples += 1;
        } else {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    let figures = RUNTIME.block_on(running).unwrap();

    let metric = |series| testbed.leader(EVENTS).metric(EVENTS, series);
    let turnovers = metric("sss_events_published_total") / metric("sss_cache_events") - 1.0;
    let snapshots = metric("sss_snapshots_total");
    let report = format!(
        "On {name}, in {} s:\n{figures}{turnovers:.1} turnovers of the cache, and {snapshots} snapshots\n",
        started.elapsed().as_secs()
    );
    println!("{report}{gauges}");

    assert_eq!(testbed.elections(), elections, "a leader has changed");
    assert!(turnovers >= MIN_TURNOVERS && snapshots >= MIN_SNAPSHOTS);
    assert_eq!(gauges.growing(), [""; 0], "these do not level off");
    for cluster in testbed.all() {
        load.check_cache(cluster);
    }
    // Only the abandoned leases have run out, and the subscribers that went have left nothing
    // behind.
    let directory = |series| testbed.leader(DIRECTORY).metric(DIRECTORY, series);
    eventually_equal(|| directory("sss_leases"), 0.0);
    assert_eq!(directory("sss_lease_expiries_total"), plan.visits as f64);
    assert_eq!(metric("sss_streams"), 0.0);
}
