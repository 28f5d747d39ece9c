//! Down locations, maintenance and owners.

use std::time::Duration;

use sss_tests::*;
use sss_wire::{Component, EventFilter, Location, LocationField, Maintenance, Since};

fn mark(cluster: &Cluster, command: &str, fields: &Fields<'_>) -> Element {
    cluster.ok(DIRECTORY, request(command, fields))
}

fn hosts_up(cluster: &Cluster, component: &str) -> Vec<String> {
    let mut hosts = cluster.find(component, &[("host", "*")]).column("host");
    hosts.sort();
    hosts
}

#[test]
fn a_down_location_is_listed_only_to_those_who_ask_and_still_counts() {
    let cluster = Cluster::start();
    cluster.register("web", &[]);
    cluster.register("web", &[("down", "<hung>")]);
    assert_eq!(hosts_up(&cluster, "web"), [""; 0]);
    assert_eq!(
        cluster.find("web", &[("down", "*")]).column("down"),
        ["<hung>"]
    );
    let rival = [("component", "web"), ("host", "other"), ("port", "1")];
    let exclusive = request_with("add-location", &[("exclusive", "true")], &rival);
    cluster.refused(DIRECTORY, exclusive, "conflict", "web");
    cluster.subscribe("web", &[]);

    cluster.register("web", &[]);
    assert_eq!(hosts_up(&cluster, "web"), ["localhost"]);
    let changes = ["location-added", "location-down", "location-up"];
    eventually_equal(|| cluster.announcements("web"), changes);
    let bodies = request("get-event", &[("data", "web"), ("body", "*")]);
    assert!(
        !cluster
            .ok(EVENTS, bodies)
            .column("body")
            .concat()
            .contains("down")
    );
}

#[test]
fn marks_last_cover_later_locations_and_spare_running_jobs() {
    let cluster = Cluster::start();
    for host in ["n1", "n2", "n9"] {
        cluster.register("web", &[("host", host)]);
    }
    cluster.register("saga/job", &[("host", "n1")]);
    let added = mark(
        &cluster,
        "add-maintenance",
        &[("host", "n[1-4]"), ("reason", "fans")],
    );
    assert_eq!(added.get("locations"), Some("2"));
    cluster.restart(DIRECTORY);
    cluster.register("web", &[("host", "n1")]);
    cluster.register("web", &[("host", "N3")]);
    assert_eq!(hosts_up(&cluster, "web"), ["n9"]);
    assert_eq!(hosts_up(&cluster, "saga/job"), ["n1"]);

    mark(&cluster, "del-maintenance", &[("host", "n2")]);
    assert_eq!(hosts_up(&cluster, "web"), ["n2", "n9"]);
    assert_eq!(
        mark(&cluster, "get-maintenance", &[]).column("host"),
        ["n[1,3-4]"]
    );

    mark(
        &cluster,
        "add-maintenance",
        &[("host", "*"), ("reason", "all")],
    );
    assert_eq!(hosts_up(&cluster, "web"), [""; 0]);
    assert_ne!(hosts_up(&cluster, EVENTS), [""; 0]);
}

#[test]
fn a_wrong_mark_stores_none_of_its_request() {
    let cluster = Cluster::start();
    let long = format!("host='n2' reason='{}'", "x".repeat(257));
    for (wrong, kind, naming) in [
        ("host='n2'", "invalid", "reason"),
        ("reason='r'", "invalid", "host"),
        ("hots='n2' reason='r'", "invalid", "hots"),
        (&long, "too-large", "reason"),
    ] {
        let marks = format!("<maintenance host='n1' reason='r'/><maintenance {wrong}/>");
        cluster.refused(DIRECTORY, tag("add-maintenance", &[], &marks), kind, naming);
    }
    assert_eq!(mark(&cluster, "get-maintenance", &[]).children.len(), 0);
}

#[test]
fn an_owner_keeps_its_name_through_a_delete_and_a_restart() {
    let cluster = Cluster::start();
    let location = |host| {
        [
            ("component", "db"),
            ("host", host),
            ("port", "1"),
            ("ttl", "600"),
        ]
    };
    let claim = |owner, host| {
        let options = [("exclusive", "true"), ("owner", owner)];
        request_with("add-location", &options, &location(host))
    };
    cluster.ok(DIRECTORY, claim("a", "n1"));
    cluster.ok(DIRECTORY, request("del-location", &[("component", "db")]));
    cluster.restart(DIRECTORY);
    assert_eq!(hosts_up(&cluster, "db"), [""; 0]);
    for rival in [
        claim("b", "n1"),
        claim("b", "n2"),
        request("add-location", &location("n2")),
    ] {
        cluster.refused(DIRECTORY, rival, "conflict", "db");
    }
    cluster.ok(DIRECTORY, claim("a", "n1"));
    assert_eq!(hosts_up(&cluster, "db"), ["n1"]);

    let release = |owner| request_with("del-location", &[("owner", owner)], &[("component", "db")]);
    assert_eq!(cluster.ok(DIRECTORY, release("b")).children.len(), 0);
    cluster.ok(DIRECTORY, release("a"));
    cluster.ok(DIRECTORY, claim("b", "n2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_component_that_is_down_keeps_its_subscription_and_its_backlog() {
    let cluster = Cluster::start();
    let client = cluster.client();
    let builder = Component::builder("qm").client(&client).down("loading");
    let component = builder.start().await.unwrap();
    let filters = [EventFilter::all().component("nsm")];
    let mut events = component
        .subscribe("s", &filters, Since::Now)
        .await
        .unwrap();
    for data in ["first", "second"] {
        assert_eq!(client.find("qm").await.unwrap(), []);
        cluster.publish([data]);
        component.set_up().await.unwrap();
        assert_eq!(next_data(&mut events).await, data);
        assert_eq!(client.find("qm").await.unwrap().len(), 1);
        component.set_down("busy").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_starts_once_the_holder_has_been_told_to_stop_and_has_stopped() {
    let cluster = Cluster::start();
    let client = cluster.client();
    let location = Location::new("db", "n1", 1, "basic").unwrap();
    let location = location.with(LocationField::Ttl, "10").unwrap();
    let first = client.hold_in_turn(location).await.unwrap();
    let second = tokio::spawn(Component::builder("db").client(&client).standby().start());
    let marks = [Maintenance::new("n1", "fans").unwrap()];
    assert_eq!(client.add_maintenance(&marks).await.unwrap(), 1);
    assert!(within(first.turn_ended()).await.contains("fans"));
    assert!(!second.is_finished());

    first.release().await.unwrap();
    let second = within(second).await.unwrap().unwrap();
    assert_eq!(
        client.find("db").await.unwrap(),
        [second.location().clone()]
    );
    assert!(
        tokio::time::timeout(Duration::ZERO, second.turn_ended())
            .await
            .is_err()
    );
}
