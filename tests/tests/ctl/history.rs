//! `--since`, `--until` and `--latest`, and the last lines of `status`.

use std::fs;

use sss_tests::*;

use crate::support::{Run, Terminal, column, event_manager};

#[test]
fn times_are_local_and_only_they_reach_the_history() {
    let cluster = event_manager(&["--cache-events", "2", "--history", "1d"]);
    cluster.publish(["a", "b", "c"]);
    assert_eq!(cluster.column("get-events", "data"), ["b", "c"]);
    for options in [
        "--since 1h",
        "--since yesterday",
        "--until now",
        "--since 2026-01-01 --until 2999-01-01",
    ] {
        assert_eq!(
            cluster.column(&format!("get-events {options}"), "data"),
            ["a", "b", "c"]
        );
    }
    assert_eq!(cluster.column("get-events --until 1h", "data"), [""; 0]);

    let received = cluster
        .column("get-events --since start", "received")
        .remove(0);
    let count_in = |zone| {
        let mut ctl = cluster.command("-o json get-events --since");
        let ctl = ctl.arg(received[..16].replace('T', " ")).env("TZ", zone);
        column(&Run::start(ctl).exits(0).json(), "data").len()
    };
    // That time of day has passed in the east, and has yet to come in the west.
    assert_eq!([count_in("EAST-5"), count_in("WEST+5")], [3, 0]);

    cluster
        .exits(2, "get-events --since lately")
        .says(&["15m", "yesterday"]);
    cluster
        .exits(2, "get-events --since 1h --until 2h")
        .says(&["earlier"]);
    assert_eq!(
        cluster
            .run("watch --since 15m --count 3")
            .stdout
            .lines()
            .count(),
        3
    );
}

#[test]
fn what_is_no_longer_kept_is_remarked_on() {
    let cluster = event_manager(&["--cache-events", "2", "--latest-bytes", "1"]);
    cluster.publish(["a", "b", "c"]);
    cluster
        .run("get-events --since 1h")
        .says(&["no longer kept"]);
    cluster
        .run("get-events --latest")
        .says(&["may be incomplete"]);
    assert_eq!(
        cluster
            .run("get-events --latest --component other -o json")
            .stderr,
        ""
    );
    cluster.kill(EVENTS);
    let cluster = event_manager(&["--latest-bytes", "0"]);
    cluster
        .exits(1, "get-events --latest")
        .says(&["--latest-bytes"]);
}

#[test]
fn a_cursor_file_is_written_only_once_the_present_state_is_handled() {
    let cluster = event_manager(&["--cache-events", "2"]);
    cluster.publish(["a", "b", "c", "a", "d"]);
    let watch = |count| {
        let line = format!("-o json watch --latest --cursor-file cursor --count {count}");
        let printed = cluster.run(&line);
        assert_eq!(printed.stderr, "");
        let rows = printed
            .stdout
            .lines()
            .map(|line| serde_json::from_str(line).unwrap());
        column(&serde_json::Value::Array(rows.collect()), "data")
    };
    assert_eq!(watch(2), ["b", "c"]);
    assert!(!fs::exists(cluster.folder().join("cursor")).unwrap());
    assert_eq!(watch(4), ["b", "c", "a", "d"]);
    cluster.publish(["e", "e"]);
    assert_eq!(watch(2), ["e", "e"]);
}

#[test]
fn a_present_state_of_many_pages_is_whole() {
    let cluster = event_manager(&["--cache-events", "5000"]);
    for _ in 0..2 {
        cluster.publish(0..12_000);
    }
    assert_eq!(
        cluster.column("get-events --latest", "data"),
        numbers(0..12_000)
    );
    let watched = cluster.run("watch --latest --count 12000");
    assert!(watched.stdout.ends_with(" 11999\n") && watched.stderr.is_empty());
}

#[test]
fn status_ends_with_what_is_down_who_lags_and_how_far_events_reach() {
    let cluster = Cluster::start();
    let lines = || {
        let stdout = cluster.run("status").stdout;
        let (_, last) = stdout.rsplit_once("\n\n").unwrap();
        last.lines().map(String::from).collect::<Vec<_>>()
    };
    assert!(lines()[..4].iter().all(|line| line.ends_with(" none")));

    for host in ["n1", "n2", "n3", "n9"] {
        cluster.register("pm", &[("host", host), ("down", "hung\u{202e}")]);
    }
    cluster.ok(
        DIRECTORY,
        request("add-maintenance", &[("host", "n[8-9]"), ("reason", "fans")]),
    );
    cluster.register("qm", &[]);
    cluster.subscribe("qm", &[("stream", "jobs"), ("component", "health")]);
    eventually("the directory has said all", || {
        !cluster.announcements("qm").is_empty()
    });
    cluster.run("add-event health node-down --each g[1-4]");
    cluster.run("add-event health node-up g4");
    let lines = lines();
    assert_eq!(
        lines[..4],
        [
            r"Down:          pm at n[1-3] (hung\u{202e})",
            "Maintenance:   n[8-9] (fans)",
            "Reported down: g[1-3] (by health)",
            "Lagging:       qm on jobs by 5",
        ]
    );
    assert!(
        lines[4].starts_with("Events: ") && lines[4].ends_with(" s ago)"),
        "{lines:?}"
    );
}

#[test]
fn status_says_when_nodes_may_be_missing_from_a_list_of_several_pages() {
    let cluster = event_manager(&["--cache-events", "10", "--latest-bytes", "2M"]);
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.run("add-event health node-down --each n[1-30000]");
    let stdout = cluster.run("status").stdout;
    assert!(
        stdout.contains("-30000] (by health), as far as is still known\n"),
        "{stdout}"
    );
}
