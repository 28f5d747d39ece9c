//! Backlogs, slow and replaced subscribers, costly patterns, and clients that go away.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use sss_tests::*;
use sss_wire::Component;

const BUSY: Answer = Answer::Say("<error type='busy' msg='later'/>");

fn add_subscriptions(each: impl Iterator<Item = (&'static str, String)>) -> String {
    let element = |(field, value): (&str, String)| {
        let defaults = [
            ("component", "nsm"),
            ("msg", "*"),
            ("data", "*"),
            ("notify", "qm"),
            ("syntax", "glob"),
        ];
        tag(
            "subscription",
            &with_defaults(&defaults, &[(field, &value)]),
            "",
        )
    };
    tag(
        "add-subscription",
        &[],
        &each.map(element).collect::<String>(),
    )
}

#[test]
fn a_new_filter_keeps_the_backlog_that_the_old_one_made_and_adds_none() {
    for restarts in [false, true] {
        let cluster = Cluster::start();
        let subscriber = Subscriber::start(&cluster, "qm");
        subscriber.answer(BUSY);
        cluster.subscribe("qm", &[("stream", "s"), ("data", "*0"), ("syntax", "glob")]);
        cluster.publish(0..20_000);
        cluster.subscribe("qm", &[("stream", "s"), ("data", "1*"), ("syntax", "glob")]);
        cluster.ok(
            EVENTS,
            request("del-subscription", &[("data", "*0"), ("syntax", "exact")]),
        );
        if restarts {
            cluster.restart(EVENTS);
        }
        subscriber.answer(Answer::Acknowledge);
        cluster.publish(["1 more"]);

        let mut expected = numbers(0..20_000);
        expected.retain(|data| data.starts_with('1') && data.ends_with('0'));
        expected.push("1 more".into());
        eventually_equal(|| subscriber.data(), expected);
    }
}

#[test]
fn a_slow_subscriber_gets_deliveries_that_it_can_finish() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    subscriber.answer(Answer::After(Duration::from_millis(20)));
    cluster.subscribe("qm", &[]);
    cluster.publish(0..10_000);
    eventually("a third delivery begins", || subscriber.attempts() >= 3);

    // 1,500 would take all of the 30 s.
    let sizes: Vec<_> = subscriber
        .deliveries()
        .iter()
        .map(|one| one.children.len())
        .collect();
    assert!(sizes.iter().all(|size| *size < 1000), "{sizes:?}");
    assert_eq!(cluster.subscriptions("qm", "failures"), ["0"]);
    assert_ne!(cluster.subscriptions("qm", "delivered"), ["0"]);
}

#[test]
fn delivery_returns_to_a_better_tier_that_is_back_with_no_new_registration() {
    let cluster = Cluster::start();
    let [first, second] = ["1", "2"].map(|tier| {
        let subscriber = Subscriber::listen(&cluster, "qm", "challenge");
        subscriber.register(&cluster, &[("tier", tier)]);
        subscriber
    });
    first.answer(BUSY);
    cluster.subscribe("qm", &[]);
    cluster.publish(["while it is away"]);
    eventually_equal(|| second.data(), ["while it is away"]);

    first.answer(Answer::Acknowledge);
    eventually("tier 1 gets events again", || {
        cluster.publish(["later"]);
        !first.data().is_empty()
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_component_on_the_port_of_a_dead_one_refuses_its_streams() {
    let cluster = Cluster::start();
    let successor = Component::builder("successor")
        .client(&cluster.client())
        .start()
        .await
        .unwrap();
    let location = successor.location();
    let port = location.port().to_string();
    cluster.register(
        "qm",
        &[
            ("host", &location.host()),
            ("port", &port),
            ("protocol", "challenge"),
        ],
    );
    cluster.subscribe("qm", &[("stream", "s")]);
    cluster.publish(["for qm"]);
    eventually("it is refused", || {
        cluster.log(EVENTS).contains("not \\\"qm\\\"")
    });

    let subscriber = Subscriber::start(&cluster, "qm");
    eventually_equal(|| subscriber.data(), ["for qm"]);
}

#[test]
fn a_component_that_registers_the_port_of_a_dead_one_is_not_sent_its_events() {
    let cluster = Cluster::start();
    let dead = Subscriber::listen(&cluster, "qm", "challenge");
    dead.register(&cluster, &[("ttl", "600")]);
    cluster.subscribe("qm", &[]);
    cluster.subscribe("qm", &[("stream", "s")]);
    let address: SocketAddr = dead.address();
    drop(dead);
    cluster.publish(["for qm"]);
    eventually("both streams fail", || {
        !cluster
            .subscriptions("qm", "failures")
            .contains(&"0".into())
    });

    // It acknowledges whatever it is sent, as components that are not ours do.
    let host = address.ip().to_string();
    let port = address.port().to_string();
    cluster.register(
        "successor",
        &[("host", &host), ("port", &port), ("protocol", "challenge")],
    );
    eventually("it is announced", || {
        !cluster.announcements("successor").is_empty()
    });
    let successor = Subscriber::listen_at(&cluster, "successor", "challenge", address);
    cluster.subscribe("successor", &[("data", "its own")]);
    cluster.publish(["its own"]);
    eventually_equal(|| successor.data(), ["its own"]);

    // Its old location is still the better one.
    let back = Subscriber::listen(&cluster, "qm", "challenge");
    back.register(&cluster, &[("tier", "2")]);
    eventually_equal(|| back.data().len(), 4);
    assert_eq!(successor.data(), ["its own"]);
}

#[test]
fn the_port_of_a_dead_subscriber_that_was_never_tried_is_passed_over_too() {
    let cluster = Cluster::start();
    // Nothing is sent before it registers, so it may listen from the start.
    let successor = Subscriber::listen(&cluster, "successor", "challenge");
    let address = successor.address();
    let host = address.ip().to_string();
    let port = address.port().to_string();
    cluster.register(
        "qm",
        &[
            ("host", &host),
            ("port", &port),
            ("protocol", "challenge"),
            ("ttl", "600"),
        ],
    );
    let standby = Subscriber::listen(&cluster, "qm", "challenge");
    standby.register(&cluster, &[("tier", "2")]);
    cluster.subscribe("qm", &[]);
    cluster.restart(EVENTS);

    successor.register(&cluster, &[]);
    eventually("it is announced", || {
        !cluster.announcements("successor").is_empty()
    });
    cluster.publish(["for qm"]);
    eventually_equal(|| standby.data(), ["for qm"]);
    assert_eq!(successor.attempts(), 0);
}

#[test]
fn thousands_of_globs_that_are_unanchored_or_share_a_start_each_get_their_events() {
    for (before, after) in [("*x", "y*"), ("box*", "y")] {
        let cluster = Cluster::start();
        let subscriber = Subscriber::start(&cluster, "qm");
        let globs = (0..10_000).map(|n| ("data", format!("{before}{n}{after}")));
        cluster.ok(EVENTS, add_subscriptions(globs));
        cluster.publish((0..10_000).map(|n| format!("box {n}z")));
        cluster.publish(["box9999y"]);
        eventually_equal(|| subscriber.data(), ["box9999y"]);
    }
}

#[test]
fn long_globs_take_memory_in_step_with_their_size() {
    let cluster = Cluster::start();
    cluster.register("qm", &[]);
    let stars = "*a".repeat(30_000);
    let globs = (0..140).map(|n| ("data", format!("{n}{stars}")));
    cluster.ok(EVENTS, add_subscriptions(globs));
    let peak = cluster.peak_mib(EVENTS);
    assert!(peak < 250, "8 MiB of globs take {peak} MiB");
}

#[test]
fn an_abandoned_long_poll_gives_up_its_connection() {
    let cluster = Cluster::start();
    let open_files = || {
        fs::read_dir(format!("/proc/{}/fd", cluster.pid(EVENTS)))
            .unwrap()
            .count()
    };
    let before = open_files();
    let poll = request_with(
        "get-event",
        &[("since", "now"), ("wait", "300")],
        &[("component", "quiet")],
    );
    let mut links: Vec<_> = (0..100).map(|_| cluster.link(EVENTS)).collect();
    for link in &mut links {
        link.send(&poll).unwrap();
    }
    assert!(open_files() >= before + 90);
    drop(links);
    eventually("they are closed", || open_files() < before + 10);
}

#[test]
fn waiting_clients_leave_open_files_for_deliveries() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(DIRECTORY, &[]);
    let few_files = ["sh", "-c", r#"ulimit -n 256 && exec "$0" "$@""#];
    cluster.start_command(EVENTS, &mut cluster.wrapped_command(EVENTS, &few_files));
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.ok(
        EVENTS,
        add_subscriptions((0..150).map(|n| ("stream", format!("s{n}")))),
    );

    let poll = request_with(
        "get-event",
        &[("since", "now"), ("wait", "300")],
        &[("component", "quiet")],
    );
    let wait = |_| {
        let mut link = cluster.link(EVENTS);
        link.send(&poll).unwrap();
        link
    };
    // It is the idlest connection, and stays all the same.
    let mut publisher = cluster.link(EVENTS);
    publisher.ask("<get-info/>");
    let _waiting: Vec<_> = (0..200).map(wait).collect();
    assert_eq!(publisher.ask(add_events(&[], ["a"])).name, "events");
    eventually_equal(|| subscriber.data().len(), 150);
    assert!(!cluster.log(EVENTS).contains("Too many open files"));
}
