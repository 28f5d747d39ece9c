use std::fs;

use rcgen::{CertificateParams, Issuer, KeyPair};
use serde_json::json;
use sss_tests::{Cluster, DIRECTORY, EVENTS, Element, WIRES};

use crate::secured::SecuredCluster;
use crate::support::{Terminal, column, configuration, directory};

#[test]
fn every_location_of_both_daemons_is_shown_in_every_form() {
    let cluster = Cluster::builder().wires(&WIRES).start();
    let rows = cluster.json("status");
    let address = cluster.address(DIRECTORY, "challenge");
    let first = json!({
        "component": DIRECTORY, "host": address.ip().to_string(), "port": address.port(), "protocol": "challenge",
        "state": "up", "version": env!("CARGO_PKG_VERSION"), "config": cluster.config_path(),
        "registers_as": "127.0.0.1",
        "registers_because": "the directory is on loopback, so no other machine takes part",
    });
    assert_eq!(rows[0], first);
    assert_eq!(column(&rows, "protocol"), [WIRES, WIRES].concat());
    assert_eq!(
        Element::parse(cluster.run("status -o xml").stdout).column("state"),
        ["up"; 2 * WIRES.len()]
    );

    let table = cluster.run("status").stdout;
    assert!(
        table.starts_with(&format!(
            "Configuration: {}\n",
            cluster.config_path().display()
        )),
        "{table}"
    );
    assert_eq!(table.matches("  up  ").count(), 12, "{table}");
}

#[test]
fn a_daemon_that_is_down_is_listed_and_exits_3() {
    let cluster = directory();
    let printed = cluster
        .exits(3, "status -o json")
        .says(&[&cluster.address(EVENTS, "challenge").to_string()]);
    assert_eq!(column(&printed.json(), "state"), ["up", "unreachable"]);
}

#[test]
fn a_daemon_counts_as_reachable_while_one_location_answers() {
    let cluster = Cluster::start();
    let at = |daemon, wire| (daemon, cluster.address(daemon, wire), wire);
    let text = configuration(&[
        at(DIRECTORY, "challenge"),
        at(DIRECTORY, "http"),
        at(EVENTS, "challenge"),
    ]);
    fs::write(cluster.config_path(), text).unwrap();
    let printed = cluster.run("status -o json").says(&["http://"]);
    assert_eq!(
        column(&printed.json(), "state"),
        ["up", "unreachable", "up"]
    );
}

#[test]
fn a_wrong_secret_is_a_failure_and_not_unreachable() {
    let cluster = Cluster::start();
    fs::write(cluster.folder().join("sss.key"), "another").unwrap();
    let printed = cluster
        .exits(1, "status -o json")
        .says(&["refused the secret"]);
    assert_eq!(column(&printed.json(), "state"), ["failed", "failed"]);
}

#[test]
fn the_wrong_daemon_on_a_port_is_named() {
    let cluster = directory();
    let address = cluster.address(DIRECTORY, "challenge");
    let text = configuration(&[
        (DIRECTORY, address, "challenge"),
        (EVENTS, address, "challenge"),
    ]);
    fs::write(cluster.config_path(), text).unwrap();
    cluster
        .exits(1, "status")
        .says(&[r#"is "service-directory", not "event-manager""#]);
}

#[test]
fn the_wire_that_a_port_really_speaks_is_named() {
    let cluster = Cluster::builder().wires(&WIRES).start();
    let ssl = r#"<wire protocol="ssl" ca-file="ca.pem" cert-file="host.pem" key-file="host.key"/></locations>"#;
    for spoken in WIRES.into_iter().chain(["admin"]) {
        // The two HTTP wires differ only in their path, which is all that an admin port shows too.
        let wrong = WIRES
            .into_iter()
            .filter(|wire| *wire != spoken && (*wire, spoken) != ("sssrmap", "admin"));
        let wrong_locations: Vec<_> = wrong
            .map(|wire| (DIRECTORY, cluster.address(DIRECTORY, spoken), wire))
            .collect();
        let events = (EVENTS, cluster.address(EVENTS, "challenge"), "challenge");
        fs::write(
            cluster.config_path(),
            configuration(&[&wrong_locations[..], &[events]].concat()).replace("</locations>", ssl),
        )
        .unwrap();
        let mut rows = cluster.exits(1, "status -o json --timeout 4").json();
        rows.as_array_mut().unwrap().truncate(wrong_locations.len());
        let problems = column(&rows, "problem");
        let named = if spoken == "admin" {
            "an admin port".into()
        } else {
            format!("that port speaks {spoken}")
        };
        assert!(
            problems.iter().all(|problem| problem.contains(&named)),
            "{spoken}: {problems:#?}"
        );
    }
}

#[test]
fn an_expired_certificate_or_an_unreadable_key_is_named() {
    let secured = SecuredCluster::start("");
    let node = secured.issue("node1");
    let read = |name: &str| {
        fs::read_to_string(secured.cluster.folder().join("authority").join(name)).unwrap()
    };
    let authority =
        Issuer::from_ca_cert_pem(&read("ca.pem"), KeyPair::from_pem(&read("ca.key")).unwrap())
            .unwrap();
    let mut expired =
        CertificateParams::new([secured.cluster.address(EVENTS, "ssl").ip().to_string()]).unwrap();
    expired.not_after = rcgen::date_time_ymd(2020, 2, 3);
    let expired = expired
        .signed_by(
            &KeyPair::from_pem(&read("node1/host.key")).unwrap(),
            &authority,
        )
        .unwrap();
    fs::write(node.folder.join("host.pem"), expired.pem()).unwrap();
    node.exits(1, "status")
        .says(&["host.pem expired on 2020-02-03", "sss-ctl issue"]);

    let viewer = secured.issue("viewer");
    secured.adopt(&node, &["host.pem", "host.key"]);
    secured.cluster.restart(EVENTS);
    viewer
        .exits(1, "status")
        .says(&["\"event-manager\"", "certificate has expired"]);
    fs::remove_file(viewer.folder.join("host.key")).unwrap();
    viewer
        .exits(1, "status")
        .says(&["host.key: cannot read the key"]);
}

#[test]
fn a_certificate_that_expires_soon_draws_a_warning() {
    let secured = SecuredCluster::start("");
    let folder = secured.cluster.folder().display();
    secured.cluster.run(&format!(
        "issue brief --days 7 --ca-key {folder}/authority/ca.key --into {folder}"
    ));
    fs::copy(
        secured.cluster.config_path(),
        secured.cluster.folder().join("brief/sss.conf"),
    )
    .unwrap();
    secured
        .cluster
        .run(&format!("status --config {folder}/brief/sss.conf"))
        .says(&["\"brief\"", "expires on"]);
    assert_eq!(secured.cluster.run("status").stderr, "");
}
