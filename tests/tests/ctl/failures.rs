use std::fs;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use sss_tests::{Answer, Cluster, DIRECTORY, EVENTS, Signal, Subscriber, eventually};

use crate::support::{Home, Terminal, configuration, directory};

#[test]
fn wrong_usage_exits_2_before_any_configuration_is_needed() {
    let home = Home::new();
    for (line, naming) in [
        ("", "Usage"),
        ("no-such-command", "no-such-command"),
        ("get-locations --hots node1", "--host"),
        ("get-locations -o yaml", "json"),
        ("get-locations --timeout 0", "above zero"),
        ("get-locations --timeout nan", "above zero"),
        ("add-location pm --host node1", "--port"),
        ("add-location pm --host node1 --port 70000", "65535"),
        ("add-event nsm down", "DATA"),
        ("get-events --since lately", "start, now, or a cursor"),
        ("watch --since 2999-01-01", "yet to come"),
        ("get-events --limit 0", "--limit"),
        ("add-subscription --notify qm --since start", "--stream"),
        ("add-subscription --notify qm --stream s --move", "--since"),
        (
            "add-subscription --notify qm --literal --data *",
            "--literal",
        ),
        ("del-subscription", "--all"),
        ("init conf --host head1:7000", "no port"),
        ("init conf --host 0.0.0.0", "cannot connect"),
    ] {
        assert_eq!(home.exits(2, line).says(&[naming]).stdout, "");
    }
}

#[test]
fn help_and_version_are_no_failure() {
    assert!(
        Home::new()
            .run("--help")
            .stdout
            .contains("3 daemon unreachable")
    );
    assert!(Home::new().run("--version").stdout.starts_with("sss-ctl "));
}

#[test]
fn a_daemon_that_is_down_exits_3_naming_its_host_and_port() {
    let cluster = Cluster::builder().configure();
    for (daemon, line) in [
        (DIRECTORY, "get-locations -o json"),
        (DIRECTORY, "add-location pm --host n --port 1"),
        (DIRECTORY, "del-location pm"),
        (EVENTS, "add-event a b c"),
        (EVENTS, "get-events -o xml"),
        (EVENTS, "watch"),
        (EVENTS, "get-subscriptions"),
        (EVENTS, "add-subscription --notify qm"),
        (EVENTS, "del-subscription --all"),
    ] {
        let address = cluster.address(daemon, "challenge").to_string();
        assert_eq!(cluster.exits(3, line).says(&[daemon, &address]).stdout, "");
    }
}

#[test]
fn the_timeout_bounds_the_wait_for_a_stopped_daemon() {
    let cluster = directory();
    cluster.signal(DIRECTORY, Signal::STOP);
    for line in ["get-locations", "status"] {
        let started = Instant::now();
        let address = cluster.address(DIRECTORY, "challenge").to_string();
        cluster
            .exits(3, &format!("{line} --timeout 0.3"))
            .says(&[&address]);
        assert!(
            started.elapsed() < Duration::from_secs(8),
            "only the handshake's own limit ended {line}"
        );
    }
}

#[test]
fn a_lost_reply_exits_3_and_says_that_the_outcome_is_unknown() {
    let cluster = directory();
    let component = Subscriber::start(&cluster, "pm");
    component.answer(Answer::Silence);
    cluster
        .feed("send pm --timeout 2", "<kill/>")
        .exits(3)
        .says(&["outcome is unknown"]);
    eventually("the request has arrived once", || component.attempts() == 1);
}

#[test]
fn a_change_that_is_never_answered_ends_with_the_timeout() {
    let home = Home::new();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    home.write("sss.conf", configuration(&[(EVENTS, address, "basic")]));
    home.exits(3, "--config sss.conf --timeout 0.3 add-event a b c")
        .says(&[&address.to_string(), "unknown"]);
}

#[test]
fn a_wrong_secret_exits_1_naming_its_file_and_not_its_text() {
    let cluster = directory();
    fs::write(cluster.folder().join("sss.key"), "open sesame").unwrap();
    assert!(
        !cluster
            .exits(1, "get-locations")
            .says(&["refused the secret", "sss.key"])
            .stderr
            .contains("sesame")
    );
}

#[test]
fn a_refusal_exits_1_with_its_reason() {
    let cluster = Cluster::builder()
        .wires(&["basic"])
        .options(&["--allow-unauthenticated", "read"])
        .start();
    cluster
        .exits(1, "add-location pm --host 0.0.0.0 --port 1")
        .says(&["0.0.0.0", "invalid"]);
    cluster
        .exits(1, "add-location pm --host node1 --port 1")
        .says(&["forbidden"]);
    cluster
        .exits(1, "add-location pm --host node1 --port 1 --protocol ssl")
        .says(&["forbidden"]);
}

#[test]
fn a_change_moves_on_from_a_location_that_refuses_it() {
    let cluster = Cluster::builder()
        .wires(&["basic", "challenge"])
        .options(&["--allow-unauthenticated", "read"])
        .start();
    let locations = ["basic", "challenge"].iter().zip(1..).map(|(wire, tier)| {
        let address = cluster.address(DIRECTORY, wire);
        let host = address.ip();
        let port = address.port();
        format!("<location component='{DIRECTORY}' host='{host}' port='{port}' protocol='{wire}' tier='{tier}'/>")
    });
    std::fs::write(
        cluster.config_path(),
        format!("<locations>{}</locations>", locations.collect::<String>()),
    )
    .unwrap();
    cluster.run("add-location pm --host node1 --port 1");
    cluster.run("add-location pm --host node2 --port 1 --protocol ssl");
    assert_eq!(
        cluster.column("get-locations pm", "protocol"),
        ["challenge", "ssl"]
    );
}

#[test]
fn a_component_with_no_location_exits_1() {
    directory()
        .feed("send nobody", "<hello/>")
        .exits(1)
        .says(&["nobody", "no location"]);
}
