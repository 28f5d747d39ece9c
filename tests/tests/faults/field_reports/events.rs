//! Reports about the log of events, and about delivery from it.

use std::net::TcpListener;

use sss_tests::*;

/// nats-server 2679
#[test]
fn subscribers_that_never_read_block_nobody_and_cost_no_copy_of_their_backlog() {
    let cluster = Cluster::builder()
        .options(&["--durability", "memory"])
        .start();
    let deaf = TcpListener::bind("127.0.0.1:0").unwrap();
    for n in 0..100 {
        cluster.register(
            &format!("deaf{n}"),
            &[
                ("host", "127.0.0.1"),
                ("port", &deaf.local_addr().unwrap().port().to_string()),
            ],
        );
        cluster.subscribe(&format!("deaf{n}"), &[("stream", "s")]);
    }
    let healthy = Subscriber::start(&cluster, "healthy");
    cluster.subscribe("healthy", &[]);
    let body = "b".repeat(1 << 20);
    for n in numbers(0..24) {
        cluster.ok(
            EVENTS,
            request_with(
                "add-event",
                &[("echo", "false")],
                &[
                    ("component", "nsm"),
                    ("msg", "m"),
                    ("data", &n),
                    ("body", &body),
                ],
            ),
        );
    }
    eventually_equal(|| healthy.data(), numbers(0..24));
    assert_eq!(
        cluster.subscriptions("deaf0", "failures"),
        ["0"],
        "the others got on only after a timeout"
    );
    assert!(
        cluster.peak_mib(EVENTS) < 90,
        "{} MiB",
        cluster.peak_mib(EVENTS)
    );
}

/// libzmq 2267
#[test]
fn the_first_event_after_subscribing_arrives() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    let mut subscribing = cluster.link(EVENTS);
    let mut publishing = cluster.link(EVENTS);
    for n in numbers(0..200) {
        subscribing.ask(request(
            "add-subscription",
            &[
                ("component", "*"),
                ("msg", "*"),
                ("data", &n),
                ("notify", "qm"),
            ],
        ));
        publishing.ask(add_events(&[], [n]));
    }
    eventually_equal(|| subscriber.data(), numbers(0..200));
}

/// etcd 18089
#[test]
fn nothing_is_skipped_at_the_edge_of_the_cache() {
    let cluster = Cluster::builder().options(&["--cache-events", "3"]).start();
    let subscribers = ["0", "1", "2"].map(|name| Subscriber::start(&cluster, name));
    eventually("the registrations are announced", || {
        !cluster.announcements("2").is_empty()
    });
    let cursors = ["gone", "oldest", "next", "newest"].map(|data| {
        let cursor = cluster.cursor();
        cluster.publish([data]);
        cursor
    });
    cluster.restart(EVENTS);

    let expected = [
        (Some("1"), &["oldest", "next", "newest"][..]),
        (None, &["oldest", "next", "newest"]),
        (None, &["next", "newest"]),
    ];
    for (n, (lost, data)) in expected.into_iter().enumerate() {
        let page = cluster.cached(&[("since", &cursors[n])]);
        assert_eq!(
            (page.get("lost"), page.column("data").join(" ")),
            (lost, data.join(" "))
        );
        cluster.subscribe(&n.to_string(), &[("stream", "s"), ("since", &cursors[n])]);
        eventually_equal(|| subscribers[n].data(), [lost.as_slice(), data].concat());
    }
}

/// nats-server 6124
#[test]
fn a_cursor_ahead_of_the_log_is_refused_and_not_waited_for() {
    let cluster = Cluster::start();
    let _subscriber = Subscriber::start(&cluster, "qm");
    let end: sss_wire::Cursor = cluster.cursor().parse().unwrap();
    for seq in [end.seq() + 2, u64::MAX] {
        let ahead = sss_wire::Cursor::new(end.log(), seq).to_string();
        cluster.refused(
            EVENTS,
            request_with("get-event", &[("since", &ahead), ("wait", "300")], &[]),
            "bad-cursor",
            "ahead",
        );
        let stream = [
            ("component", "*"),
            ("msg", "*"),
            ("data", "*"),
            ("notify", "qm"),
            ("stream", "s"),
            ("since", &ahead),
        ];
        cluster.refused(
            EVENTS,
            request("add-subscription", &stream),
            "bad-cursor",
            "ahead",
        );
    }
}

/// nats-server 2753
#[test]
fn an_empty_log_and_a_crash_do_not_reset_the_numbers() {
    let cluster = Cluster::builder().options(&["--cache-bytes", "1K"]).start();
    // Enough for a snapshot, after which the journal holds no event at all.
    cluster.publish((0..100).map(|_| "x".repeat(60_000)));
    assert_eq!(cluster.cached(&[]).children, []);
    assert!(cluster.terminate(EVENTS).success());
    cluster.start_daemon(EVENTS, &[]);
    cluster.restart(EVENTS);
    cluster.publish(["a"]);
    assert_eq!(
        cluster
            .ok(EVENTS, request("get-event", &[("seq", "*")]))
            .column("seq"),
        ["101"]
    );
}

/// Redis 7855
#[test]
fn delivery_gives_up_on_a_stopped_subscriber_and_moves_on() {
    let cluster = Cluster::start();
    let address = cluster.address(EVENTS, "basic");
    let observation_file = cluster.folder().join("observations");
    let mut actor = command(program("examples/actor"), cluster.folder());
    actor
        .env("SSS_CONF", cluster.config_path())
        .arg("raw")
        .arg(observation_file)
        .args([address.to_string(), address.ip().to_string()]);
    let stopped = Process::spawn(&mut actor);
    eventually_equal(|| cluster.subscriptions("raw", "msg").len(), 2);
    let publish = |data| {
        cluster.ok(
            EVENTS,
            request(
                "add-event",
                &[("component", "c"), ("msg", "odd"), ("data", data)],
            ),
        )
    };
    publish("a");
    eventually_equal(|| cluster.subscriptions("raw", "delivered"), ["0", "1"]);

    stopped.signal(Signal::STOP);
    let spare = Subscriber::listen(&cluster, "raw", "challenge");
    spare.register(&cluster, &[("tier", "2")]);
    publish("b");
    eventually_equal(|| spare.data(), ["b"]);
}
