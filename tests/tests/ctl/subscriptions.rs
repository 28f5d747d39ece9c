use serde_json::json;
use sss_tests::{Cluster, Subscriber, eventually_equal};

use crate::support::Terminal;

#[test]
fn a_subscription_delivers_and_its_counters_are_numbers() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.run("add-subscription --notify qm --component nsm --data node[08-09]");
    cluster.run("add-event nsm down --each node[07-10]");
    eventually_equal(|| subscriber.data(), ["node08", "node09"]);
    let status = || {
        let mut rows = cluster.json("get-subscriptions --notify qm");
        rows[0].as_object_mut().unwrap().remove("last");
        rows
    };
    let expected = json!([{
        "notify": "qm", "component": "nsm", "msg": "*", "data": "node[08-09]", "matching": "glob",
        "matches": 2, "delivered": 2, "failures": 0, "lag": 0,
    }]);
    eventually_equal(status, expected);
}

#[test]
fn the_same_subscription_spelled_in_other_ways_is_added_once() {
    let cluster = Cluster::start();
    let _subscriber = Subscriber::start(&cluster, "qm");
    for filters in ["--msg down", "--msg down --data *", "--msg down --literal"] {
        cluster.run(&format!("add-subscription --notify qm {filters}"));
    }
    assert_eq!(cluster.column("get-subscriptions", "matching"), ["plain"]);
}

/// nats-server 3735: an operator could not see where a consumer was, or move it.
#[test]
fn the_table_shows_the_lag_of_a_stream_until_it_is_moved_past_it() {
    let cluster = Cluster::start();
    cluster.register("absent", &[]);
    sss_tests::eventually_equal(|| cluster.announcements("absent").len(), 1);
    let subscribe = "add-subscription --notify absent --component nsm --stream s";
    cluster.run(subscribe);
    cluster.publish(1..=3);
    let lag = || {
        let table = cluster.run("get-subscriptions").stdout;
        let [heading, row] = table.lines().collect::<Vec<_>>()[..] else {
            panic!("{table}")
        };
        row[heading.find("LAG").unwrap()..].to_owned()
    };
    assert_eq!(lag(), "3");
    cluster.run(&format!("{subscribe} --move --since now"));
    assert_eq!(lag(), "0");
}

#[test]
fn a_named_stream_replays_the_cache_and_is_rewound_only_with_move() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    let subscribe = "add-subscription --notify qm --component pm --stream jobs --since start";
    cluster.run("add-event pm ended 1");
    cluster.run(subscribe);
    eventually_equal(|| subscriber.data(), ["1"]);
    cluster.run(subscribe);
    cluster.run("add-event pm ended 2");
    eventually_equal(|| subscriber.data(), ["1", "2"]);
    cluster.run_with(subscribe, &["--move"]);
    eventually_equal(|| subscriber.data(), ["1", "2", "1", "2"]);
    assert_eq!(
        cluster.column("del-subscription --stream jobs", "stream"),
        ["jobs"]
    );
}

#[test]
fn literal_deletes_a_wildcard_or_a_glob_without_its_narrower_neighbours() {
    let cluster = Cluster::start();
    let _subscriber = Subscriber::start(&cluster, "qm");
    for data in ["*", "n[1-2]", "n1"] {
        cluster.run(&format!(
            "add-subscription --notify qm --component nsm --data {data}"
        ));
    }
    assert_eq!(
        cluster.column("get-subscriptions --data n[1-2]", "data"),
        ["n1", "n[1-2]"]
    );
    assert_eq!(
        cluster.column("del-subscription --literal --data *", "data"),
        ["*"]
    );
    assert_eq!(
        cluster.column("del-subscription --literal --data n[1-2]", "data"),
        ["n[1-2]"]
    );
    assert_eq!(cluster.column("get-subscriptions", "data"), ["n1"]);
}

#[test]
fn a_delete_of_everything_needs_all() {
    let cluster = Cluster::start();
    let _subscribers = ["qm", "am"].map(|name| Subscriber::start(&cluster, name));
    cluster.run("add-subscription --notify qm --msg a");
    cluster.run("add-subscription --notify am --msg b");
    for filters in [
        "",
        "--literal",
        "--notify *",
        "--notify ** --stream * --msg ***",
    ] {
        cluster
            .exits(2, &format!("del-subscription {filters}"))
            .says(&["--all"]);
    }
    assert_eq!(
        cluster.column("del-subscription --all", "notify"),
        ["am", "qm"]
    );
    assert_eq!(cluster.json("get-subscriptions"), json!([]));
}

#[test]
fn a_subscriber_with_no_location_is_refused_by_name() {
    Cluster::start()
        .exits(1, "add-subscription --notify nobody")
        .says(&["nobody", "unknown-subscriber"]);
}
