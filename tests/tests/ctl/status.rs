use std::fs;

use serde_json::json;
use sss_tests::{Cluster, DIRECTORY, EVENTS, Element, WIRES};

use crate::support::{Terminal, column, configuration, directory};

#[test]
fn every_location_of_both_daemons_is_shown_in_every_form() {
    let cluster = Cluster::builder().wires(&WIRES).start();
    let (rows, address) = (cluster.json("status"), cluster.address(DIRECTORY, "challenge"));
    let first = json!({
        "component": DIRECTORY, "host": address.ip().to_string(), "port": address.port(), "protocol": "challenge",
        "state": "up", "version": env!("CARGO_PKG_VERSION"), "config": cluster.config_path(),
    });
    assert_eq!(rows[0], first);
    assert_eq!(column(&rows, "protocol"), [WIRES, WIRES].concat());
    assert_eq!(Element::parse(cluster.run("status -o xml").stdout).column("state"), ["up"; 12]);

    let table = cluster.run("status").stdout;
    assert!(table.starts_with(&format!("Configuration: {}\n", cluster.config_path().display())), "{table}");
    assert_eq!(table.matches("  up  ").count(), 12, "{table}");
}

#[test]
fn a_daemon_that_is_down_is_listed_and_exits_3() {
    let cluster = directory();
    let printed = cluster.exits(3, "status -o json").says(&[&cluster.address(EVENTS, "challenge").to_string()]);
    assert_eq!(column(&printed.json(), "state"), ["up", "unreachable"]);
}

#[test]
fn a_daemon_counts_as_reachable_while_one_location_answers() {
    let cluster = Cluster::start();
    let at = |daemon, wire| (daemon, cluster.address(daemon, wire), wire);
    let text = configuration(&[at(DIRECTORY, "challenge"), at(DIRECTORY, "http"), at(EVENTS, "challenge")]);
    fs::write(cluster.config_path(), text).unwrap();
    let printed = cluster.run("status -o json").says(&["http://"]);
    assert_eq!(column(&printed.json(), "state"), ["up", "unreachable", "up"]);
}

#[test]
fn a_wrong_secret_is_a_failure_and_not_unreachable() {
    let cluster = Cluster::start();
    fs::write(cluster.folder().join("sss.key"), "another").unwrap();
    let printed = cluster.exits(1, "status -o json").says(&["refused the secret"]);
    assert_eq!(column(&printed.json(), "state"), ["failed", "failed"]);
}

#[test]
fn the_wrong_daemon_on_a_port_is_named() {
    let cluster = directory();
    let address = cluster.address(DIRECTORY, "challenge");
    let text = configuration(&[(DIRECTORY, address, "challenge"), (EVENTS, address, "challenge")]);
    fs::write(cluster.config_path(), text).unwrap();
    cluster.exits(1, "status").says(&[r#"is "service-directory", not "event-manager""#]);
}
