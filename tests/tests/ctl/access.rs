//! `issue`, and the access rules on `ssl`.

use std::fs;

use sss_tests::{DIRECTORY, EVENTS, next_data};
use sss_wire::{Component, Event, EventFilter, RefusalKind, Since};

use crate::secured::{SecuredCluster, reload};
use crate::support::{Home, Terminal};

const RULES: &str = "<access certificate='head' as='*'/> <access certificate='node[1-2]' as='agent-{certificate}' publish='health'/>";

#[test]
fn a_node_acts_under_its_own_names_and_no_other() {
    let secured = SecuredCluster::start(RULES);
    let head = &secured.cluster;
    let node = secured.issue("node1");
    head.run("add-location scheduler --host head --port 1");
    head.run("add-subscription --notify scheduler --msg job");
    node.run("add-location agent-node1 --host node1 --port 1");
    node.run("add-subscription --notify agent-node1 --msg job");
    node.run("add-event health hot node1");
    for (line, what) in [
        (
            "add-location scheduler --host node1 --port 1",
            r#"register as "scheduler""#,
        ),
        (
            "add-location agent-node2 --host node1 --port 1",
            r#"register as "agent-node2""#,
        ),
        ("del-location --all", r#"register as "scheduler""#),
        ("add-event scheduler job 1", r#"publish as "scheduler""#),
        (
            "add-subscription --notify scheduler --stream s --since now --move",
            r#"subscribe as "scheduler""#,
        ),
        ("del-subscription --msg job", r#"subscribe as "scheduler""#),
    ] {
        node.exits(1, line)
            .says(&["(forbidden)", "\"node1\"", what]);
    }
    let mixed = "<event-manager-requests><event component='health' msg='m' data='d'/><event component='scheduler' msg='m' data='d'/></event-manager-requests>";
    assert!(
        node.feed("send event-manager", mixed)
            .exits(1)
            .stdout
            .contains("forbidden")
    );

    assert_eq!(
        node.column("get-locations --port 1", "component"),
        ["agent-node1", "scheduler"]
    );
    assert_eq!(
        node.column("get-subscriptions", "notify"),
        ["agent-node1", "scheduler"]
    );
    assert_eq!(node.column("get-events --component health", "msg"), ["hot"]);
    assert_eq!(
        node.column("del-subscription --notify agent-*", "notify"),
        ["agent-node1"]
    );
    assert_eq!(node.column("del-location agent-*", "host"), ["node1"]);
    assert!([DIRECTORY, EVENTS].iter().all(|daemon| {
        head.log(daemon)
            .contains(r#"forbidden: the certificate "node1""#)
    }));
}

#[test]
fn a_certificate_that_no_rule_names_may_only_read_from_the_next_reload_on() {
    let secured = SecuredCluster::start("");
    let viewer = secured.issue("viewer");
    viewer.run("add-event nsm down node1");
    secured.set_rules(RULES);
    reload(&secured.cluster, "reloaded");
    for line in [
        "add-event nsm down node1",
        "add-location pm --host h --port 1",
        "del-location none",
        "del-subscription --notify none",
    ] {
        viewer.exits(1, line).says(&["(forbidden)"]);
    }
    secured.issue("other").exits(1, "add-event nsm down node1");
    assert!(
        ["\"viewer\"", "\"other\""]
            .iter()
            .all(|name| secured.cluster.log(EVENTS).contains(name))
    );
    assert_eq!(
        viewer.column("get-events --component nsm", "data"),
        ["node1"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_cannot_pose_as_the_event_manager_to_a_subscriber() {
    let secured = SecuredCluster::start(RULES);
    let component = Component::builder("scheduler")
        .client(&secured.cluster.client())
        .start()
        .await
        .unwrap();
    let mut events = component
        .subscribe("jobs", &[EventFilter::all().msg("job")], Since::Now)
        .await
        .unwrap();
    let cursor = secured
        .cluster
        .client()
        .watch(&[EventFilter::all()], Since::Now)
        .await
        .unwrap()
        .cursor();
    let forged = format!(
        "<events stream='jobs' cursor='{cursor}' epoch='2'><event component='slurm' msg='job' data='forged' time='t' seq='99' body=''/></events>"
    );
    assert!(
        secured
            .issue("node1")
            .feed("send scheduler", forged)
            .exits(1)
            .stdout
            .contains("forbidden")
    );
    secured.cluster.run("add-event slurm job real");
    assert_eq!(next_data(&mut events).await, "real");
}

#[tokio::test]
async fn a_forbidden_event_fails_no_other_caller_of_its_client() {
    let secured = SecuredCluster::start(RULES);
    let node = secured.issue("node1");
    let client = node.client();
    let [allowed, forbidden] =
        ["health", "scheduler"].map(|component| Event::new(component, "m", "d"));
    let mut publisher = client.publisher();
    publisher.send(&allowed).await.unwrap();
    let outcomes = tokio::join!(
        client.publish(&allowed),
        client.publish(&forbidden),
        publisher.flush()
    );
    assert!(matches!(outcomes, (Ok(()), Err(_), Ok(()))), "{outcomes:?}");
    assert_eq!(
        node.column("get-events --msg m", "component"),
        ["health", "health"]
    );
}

#[tokio::test]
async fn a_publisher_leaves_no_hole_and_says_where_to_go_on() {
    let secured = SecuredCluster::start(RULES);
    let node = secured.issue("node1");
    let mut publisher = node.client().publisher();
    // Each is large enough to be a batch.
    let event = |component, data| Event::new(component, "m", data).with_body("x".repeat(100_000));
    for (component, data) in [
        ("health", "0"),
        ("health", "1"),
        ("scheduler", "2"),
        ("health", "3"),
        ("health", "4"),
    ] {
        publisher.send(&event(component, data)).await.unwrap();
    }
    assert_eq!(
        publisher.flush().await.unwrap_err().refusal_kind(),
        Some(&RefusalKind::Forbidden)
    );
    assert_eq!(publisher.confirmed(), 2);

    publisher.send(&event("health", "again")).await.unwrap();
    publisher.flush().await.unwrap();
    assert_eq!(publisher.confirmed(), 3);
    assert_eq!(
        node.column("get-events --msg m", "data"),
        ["0", "1", "again"]
    );
}

#[test]
fn a_producer_id_belongs_to_the_certificate_that_used_it() {
    let secured = SecuredCluster::start(RULES);
    let nodes = [secured.issue("node1"), secured.issue("node2")];
    for _ in 0..2 {
        for (node, data) in nodes.iter().zip(["first", "second"]) {
            let batch = format!(
                "<add-event producer='same' batch='1'><event component='health' msg='m' data='{data}'/></add-event>"
            );
            node.feed("send event-manager", batch).exits(0);
        }
        secured.cluster.restart(EVENTS);
    }
    assert_eq!(
        secured.cluster.column("get-events --msg m", "data"),
        ["first", "second"]
    );
}

#[test]
fn only_a_certificate_with_every_right_may_register_on_challenge() {
    let secured = SecuredCluster::start(RULES);
    let node = secured.issue("node1");
    for protocol in ["challenge", "CHALLENGE", "ssschallenge"] {
        let line = format!("add-location agent-node1 --host node1 --port 1 --protocol {protocol}");
        node.exits(1, &line)
            .says(&["(forbidden)", "challenge", "ssl"]);
        secured.cluster.run(&line);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rules_in_the_docs_let_a_node_run_a_component_under_its_own_name() {
    for page in [
        include_str!("../../../docs/configuration.md"),
        include_str!("../../../docs/security.md"),
    ] {
        let rules = page
            .lines()
            .filter(|line| line.trim().starts_with("<access "));
        let secured = SecuredCluster::start(&rules.collect::<String>().replace("head1", "head"));
        let node = secured.issue("node001");
        let agent = Component::builder("agent-node001")
            .client(&node.client())
            .start()
            .await
            .unwrap();
        let filters = [EventFilter::all().msg("m")];
        let mut events = agent.subscribe("s", &filters, Since::Now).await.unwrap();
        agent.publish("m", "its own").await.unwrap();
        node.run("add-event health-check m shared");
        assert_eq!(next_data(&mut events).await, "its own");
        assert_eq!(next_data(&mut events).await, "shared");
        node.exits(1, "add-location agent-node002 --host h --port 1")
            .says(&["(forbidden)"]);
    }
}

#[test]
fn rules_that_would_lock_a_daemon_out_stop_its_start() {
    let secured = SecuredCluster::configure("<access certificate='node1' as='agent'/>");
    assert!(
        secured
            .cluster
            .failed_start(EVENTS, &[])
            .contains(r#"<access certificate="head" as="*"/>"#)
    );
}

#[test]
fn issue_makes_a_folder_for_each_host_and_overwrites_nothing() {
    let home = Home::new();
    home.run("init . --tls --keys keys");
    assert_eq!(
        home.column(
            "--config sss.conf issue n[08-09],login --into out",
            "created"
        )
        .len(),
        9
    );
    assert_eq!(
        (home.mode("out/n09/host.key"), home.read("out/login/ca.pem")),
        (0o600, home.read("keys/ca.pem"))
    );
    assert_ne!(home.read("out/n08/host.key"), home.read("out/n09/host.key"));
    home.exits(1, "--config sss.conf issue n[07-08] --into out")
        .says(&["already exists"]);
    assert!(!home.path().join("out/n07").exists());
    home.exits(2, "--config sss.conf issue ../escape")
        .says(&["../escape"]);
    home.exits(1, "--config sss.conf issue n1 --ca-key keys/host.key")
        .says(&["not the key of an authority"]);
    fs::remove_file(home.path().join("keys/ca.key")).unwrap();
    home.exits(1, "--config sss.conf issue n1")
        .says(&["ca.key", "--ca-key"]);
}
