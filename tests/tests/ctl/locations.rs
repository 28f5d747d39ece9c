use serde_json::json;
use sss_tests::{Cluster, DIRECTORY, eventually_equal};

use crate::support::{Terminal, directory};

#[test]
fn a_location_is_added_listed_and_deleted_with_its_values_as_given() {
    let cluster = directory();
    let location = json!([{
        "component": "pm", "host": "Node1", "port": 7435, "protocol": "sssbase",
        "schema_version": "2", "tier": "3", "ttl": 600, "meta": "42",
    }]);
    let fields = "--host Node1 --port 7435 --protocol sssbase --schema-version 2 --tier 3 --ttl 600 --meta 42";
    assert_eq!(cluster.json(&format!("add-location pm {fields}")), location);
    assert_eq!(cluster.json("get-locations pm"), location);
    assert_eq!(cluster.json("del-location pm"), location);
    assert_eq!(cluster.json("get-locations pm"), json!([]));
}

#[test]
fn with_no_protocol_the_directory_fills_in_the_wire_of_the_request() {
    let cluster = Cluster::builder().wires(&["basic"]).start();
    cluster.run("add-location pm --host node1 --port 7435");
    assert_eq!(cluster.column("get-locations pm", "protocol"), ["basic"]);
}

#[test]
fn a_location_with_a_ttl_expires() {
    let cluster = directory();
    cluster.run("add-location pm --host node1 --port 7435 --ttl 1");
    eventually_equal(|| cluster.json("get-locations pm"), json!([]));
}

#[test]
fn filters_are_globs_where_they_look_like_globs() {
    let cluster = directory();
    cluster.run("add-location pm --host node08 --port 1 --protocol basic --tier 1");
    cluster.run("add-location pm --host node09 --port 2 --protocol http --tier 2");
    cluster.run("add-location pm --host ::1 --port 3 --protocol http --tier 3");
    cluster.run("add-location p? --host node11 --port 4 --protocol ssl");
    for (filters, hosts) in [
        ("p?", &["node11", "node08", "node09", "::1"][..]),
        ("p? --literal", &["node11"]),
        ("--host node[09-11]", &["node11", "node09"]),
        ("--host node[9-10]", &[]),
        ("p* --host [::1]", &["::1"]),
        ("--port 2", &["node09"]),
        ("--protocol HTTP", &["node09", "::1"]),
        ("--tier 3", &["::1"]),
        ("* --literal", &[]),
    ] {
        assert_eq!(
            cluster.column(&format!("get-locations {filters}"), "host"),
            hosts,
            "{filters}"
        );
    }
}

#[test]
fn a_delete_of_everything_needs_all_however_it_is_spelled() {
    let cluster = directory();
    cluster.run("add-location pm --host node1 --port 1");
    cluster.run("add-location qm --host node2 --port 1");
    for filters in ["*", "**", "***", "?*", "* --host * --port **"] {
        cluster
            .exits(2, &format!("del-location {filters}"))
            .says(&["--all"]);
    }
    cluster.exits(2, "del-location");
    assert_eq!(cluster.json("del-location * --literal"), json!([]));
    assert_eq!(
        cluster.run_with("del-location -o json", &[""]).json(),
        json!([])
    );

    assert_eq!(
        cluster.column("del-location * --host node1", "component"),
        ["pm"]
    );
    assert_eq!(cluster.column("del-location --all", "component"), ["qm"]);
}

#[test]
fn a_delete_that_passes_over_a_static_location_says_why() {
    let cluster = directory();
    cluster
        .run("del-location service-directory")
        .says(&["nothing was deleted", "sss.conf"]);
    assert_eq!(
        cluster.column("get-locations service-*", "component"),
        [DIRECTORY]
    );
}

#[test]
fn singular_and_plural_names_both_work() {
    let cluster = Cluster::start();
    for line in [
        "add-locations pm --host 127.0.0.1 --port 1",
        "get-location pm",
        "add-events pm started now",
        "get-event --component pm",
        "add-subscriptions --notify pm --msg never",
        "get-subscription",
        "del-subscriptions --notify pm",
        "del-locations pm",
    ] {
        assert_eq!(cluster.json(line).as_array().unwrap().len(), 1, "{line}");
    }
}
