//! `--fold`.

use std::process::Command;

use sss_tests::Cluster;

use crate::support::{Run, Terminal, directory, event_manager};

#[test]
fn rows_that_differ_only_in_their_host_become_one() {
    let cluster = directory();
    for (host, port) in [
        ("n01", "1"),
        ("n02", "1"),
        ("n04", "1"),
        ("n03", "2"),
        ("::1", "1"),
    ] {
        cluster.register("pm", &[("host", host), ("port", port)]);
    }
    let lines = "COMPONENT  HOST         PORT  PROTOCOL\npm         ::1          1     basic\n\
                 pm         n[01-02,04]  1     basic\npm         n03          2     basic\n";
    assert_eq!(cluster.run("get-locations pm --fold").stdout, lines);
}

#[test]
fn events_and_subscriptions_fold_their_data() {
    let cluster = Cluster::start();
    cluster.publish(["n1", "a,b", "n2", "n1"]);
    assert_eq!(
        cluster.column("get-events --component nsm --fold", "data"),
        ["n[1-2]", "a,b"]
    );
    cluster.register("qm", &[]);
    for data in ["n7", "n8", "*"] {
        cluster.subscribe("qm", &[("data", data)]);
    }
    assert_eq!(
        cluster.column("get-subscriptions --fold", "data"),
        ["*", "n[7-8]"]
    );
}

/// ClusterShell 293: mixed zero padding folded into other hosts' names.
#[test]
#[ignore = "needs nodeset, from clustershell"]
fn nodeset_expands_a_folded_list_to_the_same_names() {
    let cluster = event_manager(&[]);
    let mut names = Vec::from(["login", "10.0.0.1", "10.0.0.2", "7", "8"].map(String::from));
    for (before, after) in [("n", ""), ("r01n", "-ib"), ("gpu-", ".example.org")] {
        for (width, number) in (0..4).flat_map(|width| {
            [0, 1, 2, 9, 10, 11, 99, 100, 101, 1000].map(|number| (width, number))
        }) {
            names.extend(
                ((width + number) % 7 > 0).then(|| format!("{before}{number:0width$}{after}")),
            );
        }
    }
    cluster.publish(&names);
    let [folded] = &cluster.column("get-events --fold", "data")[..] else {
        panic!("they are not one row")
    };
    let expanded = Run::start(Command::new("/usr/bin/nodeset").args(["--expand", folded]))
        .exits(0)
        .stdout;
    let mut expanded: Vec<&str> = expanded.split_whitespace().collect();
    expanded.sort_unstable();
    names.sort();
    names.dedup();
    assert!(
        expanded == names && folded.len() < names.concat().len() / 2,
        "{folded}"
    );
}
