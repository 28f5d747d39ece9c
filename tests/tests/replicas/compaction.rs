//! Deleting old entries, and compacting etcd's history.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use sss_tests::*;

use crate::etcd_proxy::EtcdProxy;
use crate::keys::{NOW, PREFIX, keys, revision, snapshot_position};
use crate::limits::{all_data, large};
use crate::{on_loopback, start_replica};

const LONE_EVENTS: u64 = 4500;
const MAX_KEYS_PER_DELETE: u64 = 2000;
const FAILURES: &str = "sss_etcd_compaction_failures_total";
const SMALL_STATE: [&str; 2] = ["--cache-bytes=2MiB", "--latest-bytes=0"];

/// A state folder takes lone events far faster than etcd does.
fn publish_lone_events(cluster: &Cluster) {
    cluster.start_daemon(EVENTS, &[]);
    let mut link = cluster.link(EVENTS);
    for number in 0..LONE_EVENTS {
        assert_ne!(link.ask(add_events(&[], [number])).name, "error");
    }
}

fn copy_to(cluster: &Cluster, etcd: &Etcd) {
    let options = ["--etcd", &etcd.urls(0), "--copy-state", "to-etcd"];
    output(cluster.daemon_command(EVENTS).args(options));
}

/// Follows the kept entries from the revision `start` until at most `left` remain.
#[track_caller]
fn assert_deleted_in_steps(etcd: &Etcd, start: u64, left: u64) {
    let mut before = keys(etcd, "kept/", start);
    assert!(before.count >= LONE_EVENTS, "{before:?}");
    for revision in start + 1.. {
        let after = keys(etcd, "kept/", revision);
        if after.count < before.count {
            assert!(
                before.count - after.count <= MAX_KEYS_PER_DELETE,
                "{before:?} {after:?}"
            );
            assert!(
                after.count == 0 || after.first > before.first,
                "the oldest must go first"
            );
        }
        if after.count <= left {
            return;
        }
        before = after;
    }
}

#[test]
#[ignore = "needs etcd"]
fn lone_events_go_in_steps_after_the_mark_and_the_next_leader_finishes() {
    let (cluster, etcd) = on_loopback(&[]);
    let etcd = Arc::new(etcd);
    publish_lone_events(&cluster);
    // Deleting lags one snapshot behind.
    cluster.ok(EVENTS, large("filler", 5));
    eventually("there is a snapshot", || {
        cluster.metric(EVENTS, "sss_snapshots_total") > 0.0
    });
    assert!(cluster.terminate(EVENTS).success());
    copy_to(&cluster, &etcd);

    // Without its head, this is a copy that was cut short.
    etcd.ctl(&["del", "--prefix", &format!("{PREFIX}now/")]);
    let cut_short = revision(&etcd);
    copy_to(&cluster, &etcd);
    assert_deleted_in_steps(&etcd, cut_short, 0);

    // The first leader gets no further than its first delete of events.
    let is_armed = Arc::new(AtomicBool::new(false));
    let etcd_proxy = EtcdProxy::start(etcd.address(0), {
        let etcd = etcd.clone();
        let is_armed = is_armed.clone();
        move |method| {
            method == "Txn"
                && is_armed.load(SeqCst)
                && keys(&etcd, "kept/", NOW).count < LONE_EVENTS
        }
    });
    let options = [
        "--cache-bytes=6MiB",
        "--latest-bytes=0",
        "--etcd-compaction=etcd",
    ];
    let mut first = cluster.daemon_command(EVENTS);
    first.env_remove("SSS_ADMIN").args(options).args([
        format!("--etcd={}", etcd_proxy.url),
        format!("--listen=challenge://{}:0", etcd.address(0).ip()),
    ]);
    let first = Process::spawn(first.stderr(std::process::Stdio::null()));
    eventually("it stands", || keys(&etcd, "now/leader", NOW).count == 1);
    cluster.start_daemon(EVENTS, &[&["--etcd", &etcd.urls(0)], &options[..]].concat());
    eventually("it follows", || cluster.admin(EVENTS, "/readyz").0 == 200);
    for _ in 0..7 {
        cluster.ok(EVENTS, large("filler", 4));
    }
    is_armed.store(true, SeqCst);
    let previous = snapshot_position(&etcd);
    eventually("the follower takes over", || {
        // The last of these is refused.
        if snapshot_position(&etcd) == previous {
            let _ = cluster.link(EVENTS).try_ask(large("filler", 1));
        }
        cluster.metric(EVENTS, "sss_leader") == 1.0
    });
    drop(first);
    let mark = keys(&etcd, "now/snapshot", NOW).written;
    eventually("the lone events are gone", || {
        keys(&etcd, "kept/", NOW).count < 100
    });
    assert_eq!(keys(&etcd, "now/snapshot", NOW).written, mark);
    assert_deleted_in_steps(&etcd, mark, 100);

    // All history is still there, as it must be for others who use this etcd.
    assert!(keys(&etcd, "kept/", cut_short).count >= LONE_EVENTS);
    cluster.publish(["last"]);
    let cached = all_data(&cluster);
    assert!(cluster.terminate(EVENTS).success());
    start_replica(&cluster, &etcd, EVENTS, &options);
    assert_eq!(all_data(&cluster), cached);
}

#[test]
#[ignore = "needs etcd"]
fn a_refused_compaction_is_reported_and_one_that_is_done_already_is_not() {
    let (cluster, etcd) = on_loopback(&[]);
    let etcd = Arc::new(etcd);
    let is_refusing = Arc::new(AtomicBool::new(false));
    let calls = Arc::new(Mutex::new(Vec::new()));
    let gates = [0, 1].map(|member| {
        let etcd = etcd.clone();
        let is_refusing = is_refusing.clone();
        let calls = calls.clone();
        EtcdProxy::start(etcd.address(member), move |method| {
            calls.lock().push((member, method.to_owned()));
            let is_refused = method == "Compact" && is_refusing.load(SeqCst);
            if method == "Compact" && !is_refused {
                etcd.ctl(&["compact", &revision(&etcd).to_string()]);
            }
            is_refused
        })
    });
    let urls = format!("--etcd={},{}", gates[0].url, gates[1].url);
    // After a restart, the leader deletes what has left the cache, and compacts.
    let overflow_and_restart = || {
        for _ in 0..3 {
            cluster.ok(EVENTS, large("filler", 1));
        }
        assert!(cluster.terminate(EVENTS).success());
        calls.lock().clear();
        cluster.start_daemon(EVENTS, &[&SMALL_STATE[..], &[&urls]].concat());
        eventually("it leads", || cluster.metric(EVENTS, "sss_leader") == 1.0);
        cluster.publish(["after"]);
    };
    start_replica(&cluster, &etcd, EVENTS, &[]);

    overflow_and_restart();
    assert!(calls.lock().iter().any(|(_, method)| method == "Compact"));
    assert_eq!(cluster.metric(EVENTS, FAILURES), 0.0);

    is_refusing.store(true, SeqCst);
    overflow_and_restart();
    assert_eq!(cluster.metric(EVENTS, FAILURES), 1.0);
    eventually("it says why", || {
        let log = cluster.log(EVENTS);
        log.contains("cannot compact etcd's history") && log.contains("permission denied")
    });
    assert_eq!(
        cluster.log(EVENTS).matches("event-manager leads").count(),
        3
    );
    let calls = calls.lock();
    let mut later = calls.iter().skip_while(|(_, method)| method != "Compact");
    let (refuser, _) = later.next().unwrap();
    let (next, _) = later.find(|(_, method)| method == "Txn").unwrap();
    assert_eq!(next, refuser, "the next write went to another member");
}

#[test]
#[ignore = "needs etcd"]
fn a_smaller_cache_cures_an_etcd_that_the_cache_has_filled() {
    let (cluster, etcd) = on_loopback(&["--quota-backend-bytes=64000000"]);
    start_replica(&cluster, &etcd, EVENTS, &[]);
    for _ in 0..33 {
        cluster.ok(EVENTS, large("old", 1));
    }
    eventually("it has its reserve", || {
        keys(&etcd, "reserve/", NOW).count == 16
    });
    let mut link = cluster.link(EVENTS);
    let refusal = (0..30).find_map(|_| link.ask(large("old", 1)).get("msg").map(String::from));
    assert!(refusal.unwrap().contains("database space exceeded"));
    assert!(cluster.terminate(EVENTS).success());

    // This is what the manual says.
    etcd.ctl(&["del", "--prefix", &format!("{PREFIX}reserve/")]);
    etcd.ctl(&["compact", "--physical", &revision(&etcd).to_string()]);
    etcd.ctl(&["defrag", "--cluster"]);
    etcd.ctl(&["alarm", "disarm"]);
    let full = keys(&etcd, "kept/", NOW).count;
    start_replica(&cluster, &etcd, EVENTS, &SMALL_STATE);
    cluster.publish(["first"]);
    let left = keys(&etcd, "kept/", NOW).count;
    assert!(full > 32 && left < 10, "{left} of {full} are left");
    // This is more than the reserve has made room for.
    for _ in 0..24 {
        cluster.ok(EVENTS, large("new", 1));
    }
    cluster.publish(["last"]);
    let cached = all_data(&cluster);
    assert!(cluster.terminate(EVENTS).success());
    start_replica(&cluster, &etcd, EVENTS, &SMALL_STATE);
    assert_eq!(all_data(&cluster), cached);
}

#[test]
#[ignore = "needs etcd"]
fn deleting_comes_before_any_change_and_goes_on_past_the_quota() {
    let (cluster, etcd) = on_loopback(&[]);
    publish_lone_events(&cluster);
    assert!(cluster.terminate(EVENTS).success());
    copy_to(&cluster, &etcd);
    // There is room for a snapshot, but not for etcd's notes of the first delete.
    etcd.ctl(&["defrag"]);
    let size = |etcd: &Etcd| etcd.metric(0, "etcd_mvcc_db_total_size_in_bytes").unwrap();
    let quota = size(&etcd) + 130_000.0;
    for member in 0..3 {
        etcd.kill(member);
    }
    for member in 0..3 {
        etcd.start_member(member, &[&format!("--quota-backend-bytes={quota}")]);
    }
    etcd.leader();

    let etcd = Arc::new(etcd);
    let etcd_proxy = EtcdProxy::start(etcd.address(0), {
        let etcd = etcd.clone();
        move |method| {
            let is_deleting = || (1000..LONE_EVENTS).contains(&keys(&etcd, "kept/", NOW).count);
            if method == "Txn" && is_deleting() {
                eventually("etcd has noticed its size", || size(&etcd) > quota);
            }
            false
        }
    });
    cluster.start_daemon(
        EVENTS,
        &[
            "--etcd",
            &etcd_proxy.url,
            "--cache-events=1",
            "--latest-bytes=0",
        ],
    );
    eventually("it leads", || cluster.metric(EVENTS, "sss_leader") == 1.0);
    // There would have been room for it before the deletes.
    cluster.refused(EVENTS, add_events(&[], ["early"]), "unavailable", "");
    eventually("etcd is full", || {
        cluster.log(EVENTS).contains("database space exceeded")
    });
    // Events leave the journal by the segment of 64 KiB.
    assert!(keys(&etcd, "kept/", NOW).count < 1000);

    etcd.ctl(&["defrag"]);
    etcd.ctl(&["alarm", "disarm"]);
    eventually("it is ready", || cluster.admin(EVENTS, "/readyz").0 == 200);
    cluster.publish(["after"]);
}

#[test]
#[ignore = "needs etcd"]
fn a_cache_that_cannot_fit_the_default_quota_draws_a_warning() {
    let (cluster, etcd) = on_loopback(&[]);
    for (size, is_warned) in [("1GiB", false), ("2GiB", true)] {
        start_replica(&cluster, &etcd, EVENTS, &["--cache-bytes", size]);
        assert!(cluster.terminate(EVENTS).success());
        assert_eq!(
            cluster.log(EVENTS).contains("default quota"),
            is_warned,
            "{size}"
        );
    }
}
