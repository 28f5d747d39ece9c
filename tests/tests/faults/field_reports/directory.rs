//! Reports about leases, restarts and names in a directory.

use std::process::Stdio;
use std::time::{Duration, Instant};

use sss_tests::*;
use sss_wire::{Component, EventFilter, LeaseNotice, Since};

fn many_locations(count: usize, more: &str) -> String {
    tag(
        "add-location",
        &[],
        &(0..count)
            .map(|n| format!("<location component='agent' host='n{n}' port='1' {more}/>"))
            .collect::<String>(),
    )
}

/// etcd 15247
#[test]
fn renewals_do_not_wait_for_a_stalled_disk() {
    let (cluster, disk) = Shim::cluster(DIRECTORY);
    cluster.register("renewing", &[("ttl", "3")]);
    cluster.register("dead", &[("ttl", "3")]);
    disk.set_stalled(true);
    let mut writer = cluster.link(DIRECTORY);
    let stalled = Instant::now();
    writer.send(many_locations(1, "")).unwrap();
    disk.wait_for_stalled_sync();
    let renewed = || cluster.register("renewing", &[("ttl", "3")]).name == "locations";
    eventually("the disk has stalled for longer than a term", || {
        renewed() && stalled.elapsed() > Duration::from_secs(4)
    });

    disk.set_stalled(false);
    eventually("the other lease has run out", || {
        renewed() && cluster.announcements("dead").len() == 2
    });
    assert_eq!(cluster.announcements("renewing"), ["location-added"]);
}

/// etcd 15247
#[test]
fn the_directorys_own_stall_is_not_counted() {
    let cluster = Cluster::start();
    cluster.register("pm", &[("ttl", "3")]);
    cluster.signal(DIRECTORY, Signal::STOP);
    // The stall is the fault itself, so this is no wait for a condition.
    std::thread::sleep(Duration::from_secs(4));
    cluster.signal(DIRECTORY, Signal::CONT);
    cluster.register("witness", &[("ttl", "1")]);
    eventually_equal(|| cluster.announcements("witness").len(), 2);
    assert_eq!(cluster.find("pm", &[]).children.len(), 1);
}

/// etcd 8097 and 9395
#[test]
fn after_a_restart_leases_get_one_fresh_term_and_expire_in_batches() {
    let (cluster, disk) = Shim::cluster(DIRECTORY);
    cluster.ok(DIRECTORY, many_locations(5000, "ttl='4'"));
    cluster.kill(DIRECTORY);
    disk.start(&cluster);
    let syncs = disk.syncs();
    assert_eq!(cluster.find("agent", &[]).children.len(), 5000);
    eventually("they have all expired", || {
        cluster
            .find("agent", &[("host", "n4999")])
            .children
            .is_empty()
    });
    assert!(disk.syncs() - syncs < 50, "{} syncs", disk.syncs() - syncs);

    cluster.restart(DIRECTORY);
    assert_eq!(cluster.find("agent", &[]).children.len(), 0);
    eventually_equal(|| cluster.announcements("agent").len(), 10_000);
}

/// etcd 12291
#[test]
fn setting_the_clock_neither_ends_nor_prolongs_a_lease() {
    let (cluster, clock) = Shim::cluster(DIRECTORY);
    cluster.register("long", &[("ttl", "600")]);
    clock.set_clock_ahead(24 * 365);
    cluster.register("short", &[("ttl", "1")]);
    clock.set_clock_ahead(0);
    eventually_equal(
        || cluster.announcements("short"),
        ["location-added", "location-expired"],
    );
    assert_eq!(cluster.find("long", &[]).children.len(), 1);

    let times = cluster
        .ok(
            EVENTS,
            request("get-event", &[("data", "short"), ("time", "*")]),
        )
        .column("time");
    assert!(
        times[0] > times[1],
        "the clock was not really set: {times:?}"
    );
}

/// Milvus 26846
#[tokio::test(flavor = "multi_thread")]
async fn a_lost_lease_is_registered_and_subscribed_again_and_its_caller_is_told() {
    let cluster = Cluster::start();
    let component = Component::builder("qm")
        .client(&cluster.client())
        .ttl(Duration::from_secs(2))
        .start()
        .await
        .unwrap();
    let mut events = component
        .subscribe("s", &[EventFilter::all().component("nsm")], Since::Now)
        .await
        .unwrap();
    let mut notices = component.notices();
    cluster.ok(DIRECTORY, request("del-location", &[("component", "qm")]));
    cluster.ok(EVENTS, request("del-subscription", &[("notify", "qm")]));
    cluster.publish(["meanwhile"]);

    while !matches!(
        within(notices.next()).await,
        Some(LeaseNotice::RegisteredAgain)
    ) {}
    assert_eq!(next_data(&mut events).await, "meanwhile");
}

/// consul-template 1131
#[test]
fn a_restarting_directory_never_answers_from_half_its_state() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.ok(DIRECTORY, many_locations(30_000, ""));
    cluster.kill(DIRECTORY);

    let _directory = Process::spawn(cluster.daemon_command(DIRECTORY).stderr(Stdio::null()));
    let mut link = None;
    eventually("it accepts", || {
        link = Link::connect(cluster.address(DIRECTORY, "challenge")).ok();
        link.is_some()
    });
    assert_eq!(
        link.unwrap()
            .authenticate()
            .unwrap()
            .ask(request("get-location", &[("host", "n29999")]))
            .children
            .len(),
        1
    );
}

/// Consul 4413
#[test]
fn names_that_differ_in_case_have_one_form_for_adding_finding_deleting_and_loading() {
    let cluster = Cluster::start();
    for (host, protocol) in [("Nœud1", "Basic"), ("NŒUD1", "SSSBASE")] {
        cluster.register("pm", &[("host", host), ("protocol", protocol)]);
    }
    cluster.restart(DIRECTORY);
    assert_eq!(
        cluster
            .find("pm", &[("host", "nœud1"), ("protocol", "basic")])
            .column("host"),
        ["NŒUD1"]
    );
    assert_eq!(
        cluster
            .ok(DIRECTORY, request("del-location", &[("host", "nŒud1")]))
            .children
            .len(),
        1
    );
    cluster.restart(DIRECTORY);
    assert_eq!(cluster.find("pm", &[]).children, []);
}
