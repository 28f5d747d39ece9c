//! A seeded simulation of the stored state and the planner, against a naive model.
//!
//! A *schedule* is a random series of requests, writes, deliveries and faults. It has no sockets,
//! threads or clock, so a seed replays it exactly:
//!
//! ```text
//! SSS_SEED=17 cargo test -p sss-event-manager one_schedule -- --nocapture
//! ```
//!
//! `SSS_SCHEDULES` sets how many seeds the other test tries.
//!
//! | Modules | Job |
//! |---|---|
//! | `schedule` | Picks the actions of one run. Start reading here. |
//! | `world` | The core and its model, with writes, crashes and restores |
//! | `model` | What each stream should be owed |
//! | `clients`, `readers`, `senders` | The actions of publishers, searches and deliveries |
//! | `archiving` | The actions that write, expire and damage the history |
//! | `disk`, `history`, `peers` | Stand-ins for the journal, the history and the network |
//! | `vocabulary` | The names and filters that runs are made of |

mod archiving;
mod clients;
mod disk;
mod history;
mod model;
mod peers;
mod readers;
mod schedule;
mod senders;
mod vocabulary;
mod world;

use std::panic::catch_unwind;

const SCHEDULES: u64 = 3000;

fn number_from(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    Some(text.parse().expect("a number"))
}

#[test]
fn thousands_of_schedules_agree_with_the_model_and_reach_every_rare_path() {
    // With `--nocapture`, this prints how often each path was reached.
    let _survey = cov_mark::survey();
    cov_mark::check!(backlog_is_full);
    cov_mark::check!(backlog_is_reconsidered);
    cov_mark::check!(unscanned_events_are_written_off);
    cov_mark::check!(scan_is_overtaken_by_a_removal);
    cov_mark::check!(scan_is_overtaken_by_a_move);
    cov_mark::check!(event_is_handed_down);
    cov_mark::check!(pattern_gets_no_route);
    cov_mark::check!(router_keeps_evicted_events);
    cov_mark::check!(router_gives_up);
    cov_mark::check!(held_stream_is_released);
    cov_mark::check!(acknowledgement_is_of_an_old_epoch);
    cov_mark::check!(progress_is_of_an_old_epoch);
    cov_mark::check!(progress_is_taken_back);
    cov_mark::check!(retired_subscriptions_are_restored);
    cov_mark::check!(better_tier_is_probed);
    cov_mark::check!(batch_is_repeated);
    cov_mark::check!(delivery_times_out);
    cov_mark::check!(exact_loss_is_reported);
    cov_mark::check!(event_is_repeated_after_a_crash);
    cov_mark::check!(subscriber_is_dropped);
    cov_mark::check!(lost_cursor_is_refused);
    cov_mark::check!(events_are_recalled);
    cov_mark::check!(scan_meets_a_hole);
    cov_mark::check!(delivery_meets_a_hole);
    cov_mark::check!(search_meets_a_hole);
    cov_mark::check!(search_follows_a_clock_that_stepped_back);
    cov_mark::check!(survivor_is_given_up);
    cov_mark::check!(backup_is_an_image);

    for seed in 0..number_from("SSS_SCHEDULES").unwrap_or(SCHEDULES) {
        let outcome = catch_unwind(|| schedule::run(seed, false));
        assert!(outcome.is_ok(), "replay this with SSS_SEED={seed}");
    }
}

#[test]
fn one_schedule_replays_exactly() {
    let seeds = number_from("SSS_SEED").map_or(0..50, |seed| seed..seed + 1);
    let is_printed = seeds.clone().count() == 1;
    for seed in seeds {
        assert_eq!(schedule::run(seed, is_printed), schedule::run(seed, false));
    }
}
