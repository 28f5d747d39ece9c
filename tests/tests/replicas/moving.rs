//! Moving a site between state folders and etcd.

use std::fs;
use std::process::Stdio;

use sss_tests::*;

use crate::{on_loopback, start_replica};

/// Changes a little of everything, and enough for a snapshot of the event manager.
fn work(cluster: &Cluster, round: usize) {
    let name = format!("pm{round}");
    cluster.register(&name, &[("ttl", "600"), ("meta", "<&>")]);
    cluster.subscribe(&name, &[("stream", "s"), ("data", "never")]);
    cluster.ok(
        EVENTS,
        add_events(&[("producer", "p"), ("batch", &round.to_string())], [&name]),
    );
    let filler = tag(
        "event",
        &[
            ("component", "filler"),
            ("msg", "m"),
            ("data", "d"),
            ("body", &"x".repeat(1_000_000)),
        ],
        "",
    );
    for _ in 0..5 {
        cluster.ok(EVENTS, tag("add-event", &[("echo", "false")], &filler));
    }
    eventually("it is announced", || {
        !cluster.announcements(&name).is_empty()
    });
}

fn state(cluster: &Cluster) -> [Element; 3] {
    let subscriptions = request(
        "get-subscription",
        &[("notify", "*"), ("stream", "*"), ("data", "*")],
    );
    [
        cluster.find("*", &[("port", "1"), ("ttl", "*"), ("meta", "*")]),
        cluster.ok(EVENTS, subscriptions),
        cluster.cached(&[("since", "start")]),
    ]
}

#[test]
#[ignore = "needs etcd"]
fn the_state_moves_to_etcd_and_back_whole_and_never_over_another() {
    let (cluster, etcd) = on_loopback(&[]);
    let urls = etcd.urls(0);
    let copy = |direction| ["--etcd", &urls, "--copy-state", direction];
    let stop = || {
        for daemon in DAEMONS {
            assert!(cluster.terminate(daemon).success());
        }
    };
    cluster.start_daemons();
    work(&cluster, 1);
    let before = state(&cluster);
    assert!(
        cluster
            .failed_start(EVENTS, &copy("to-etcd"))
            .contains("in use by another daemon")
    );
    stop();

    assert!(
        cluster
            .failed_start(EVENTS, &["--etcd", &urls])
            .contains("--copy-state to-etcd")
    );
    start_replica(&cluster, &etcd, EVENTS, &["--state-dir", "on-another-head"]);
    assert!(cluster.terminate(EVENTS).success());
    let said = cluster.failed_start(EVENTS, &["--etcd", &urls]);
    assert!(
        said.contains("To discard etcd's")
            && said.contains("etcdctl del --prefix /sss/event-manager/"),
        "{said}"
    );
    etcd.ctl(&["del", "--prefix", "/sss/event-manager/"]);
    for daemon in DAEMONS {
        output(cluster.daemon_command(daemon).args(copy("to-etcd")));
        assert!(
            cluster
                .failed_start(daemon, &copy("to-etcd"))
                .contains("etcd already has a state")
        );
        start_replica(&cluster, &etcd, daemon, &[]);
    }
    assert_eq!(state(&cluster), before);
    work(&cluster, 2);
    let before = state(&cluster);
    assert!(
        cluster
            .failed_start(EVENTS, &copy("from-etcd"))
            .contains("stop them all first")
    );
    stop();

    for daemon in DAEMONS {
        assert!(
            cluster
                .failed_start(daemon, &copy("from-etcd"))
                .contains("has a state already")
        );
        fs::remove_dir_all(cluster.folder().join(daemon)).unwrap();
        output(cluster.daemon_command(daemon).args(copy("from-etcd")));
        cluster.start_daemon(daemon, &[]);
    }
    assert_eq!(state(&cluster), before);
    cluster.ok(
        EVENTS,
        add_events(&[("producer", "p"), ("batch", "2")], ["again"]),
    );
    work(&cluster, 3);
    assert_eq!(cluster.cached(&[]).column("data"), ["pm1", "pm2", "pm3"]);
}

#[test]
#[ignore = "needs etcd"]
fn a_copy_to_etcd_is_not_completed_once_a_replica_has_begun_to_replace_it() {
    let (cluster, etcd) = on_loopback(&[]);
    cluster.start_daemons();
    work(&cluster, 1);
    let before = cluster.cached(&[("since", "start")]);
    assert!(cluster.terminate(EVENTS).success());

    let proxy = Proxy::start(([127, 0, 0, 1], 0).into(), etcd.address(0));
    proxy.inject_after(2_000_000, ProxyFault::Stall);
    let url = format!("http://{}", proxy.address());
    let options = ["--etcd", &url, "--copy-state", "to-etcd"];
    let mut copy = cluster.daemon_command(EVENTS);
    let mut copy = Process::spawn(copy.args(options).stderr(Stdio::null()));
    eventually("the copy is half done", || proxy.pending_faults() == 0);
    // A replica that finds no journal does this first, and then deletes what has been copied.
    etcd.ctl(&["put", "/sss/event-manager/creator", "a replica"]);
    proxy.resume();
    assert!(!copy.wait().success());
    assert_eq!(etcd.ctl(&["get", "/sss/event-manager/now/head"]), "");

    let options = ["--etcd", &etcd.urls(0), "--copy-state", "to-etcd"];
    output(cluster.daemon_command(EVENTS).args(options));
    start_replica(&cluster, &etcd, EVENTS, &[]);
    assert_eq!(cluster.cached(&[("since", "start")]), before);
    assert_eq!(etcd.ctl(&["get", "/sss/event-manager/creator"]), "");
}
