//! `wait`.

use sss_tests::{Cluster, DIRECTORY, EVENTS};

use crate::support::{Terminal, column, directory};

#[test]
fn it_outwaits_a_directory_that_is_down_and_lists_what_it_found() {
    let cluster = Cluster::builder().configure();
    let pair = cluster.spawn("wait pm --count 2 -o json");
    let events = cluster.spawn("wait event-manager");
    cluster.start_daemon(DIRECTORY, &[]);
    for host in ["a", "b"] {
        cluster.register("pm", &[("host", host)]);
    }
    assert_eq!(column(&pair.exits(0).json(), "host"), ["a", "b"]);
    cluster.start_daemon(EVENTS, &[]);
    events.exits(0);
}

#[test]
fn it_gives_up_after_the_timeout_and_says_what_was_missing() {
    let cluster = directory();
    cluster
        .exits(1, "wait pm --timeout 3")
        .says(&["\"pm\"", "0 of 1"]);
    cluster
        .exits(3, "wait event-manager --timeout 0.3")
        .says(&["gave up"]);
    std::fs::write(cluster.folder().join("sss.key"), "another").unwrap();
    cluster
        .exits(1, "wait pm --timeout 1000")
        .says(&["refused the secret"]);
}
