//! Adding, listing and dropping subscriptions.

use std::fs;

use sss_tests::*;

const TO_QM: [(&str, &str); 4] = [
    ("component", "*"),
    ("msg", "*"),
    ("data", "*"),
    ("notify", "qm"),
];

#[test]
fn a_subscription_matches_no_earlier_event_and_adding_it_again_changes_nothing() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.publish(["before"]);
    assert_eq!(
        cluster.subscribe("qm", &[("data", "**")]).column("data"),
        ["**"]
    );
    cluster.publish(["first"]);
    cluster.subscribe("qm", &[]);
    cluster.publish(["second"]);
    eventually_equal(|| cluster.subscriptions("qm", "delivered"), ["2"]);
    assert_eq!(
        (subscriber.data(), cluster.subscriptions("qm", "data")),
        (vec!["first".into(), "second".into()], vec!["**".into()])
    );
}

#[test]
fn a_subscriber_is_unknown_only_on_a_fresh_answer_from_the_directory() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    let two = tag("subscription", &TO_QM, "")
        + &tag(
            "subscription",
            &with_defaults(&TO_QM, &[("notify", "nobody")]),
            "",
        );
    cluster.refused(
        EVENTS,
        tag("add-subscription", &[], &two),
        "unknown-subscriber",
        "nobody",
    );
    assert_eq!(cluster.subscriptions("qm", "data").len(), 0);

    cluster.subscribe("qm", &[("stream", "s")]);
    subscriber.deregister(&cluster);
    cluster.refused(
        EVENTS,
        request("add-subscription", &TO_QM),
        "unknown-subscriber",
        "qm",
    );
    cluster.kill(DIRECTORY);
    cluster.refused(
        EVENTS,
        request("add-subscription", &TO_QM),
        "unavailable",
        "qm",
    );
}

#[test]
fn a_wrong_subscription_is_refused_by_name() {
    let cluster = Cluster::start();
    let _subscriber = Subscriber::start(&cluster, "qm");
    cluster.refused(
        EVENTS,
        request("add-subscription", &TO_QM[..3]),
        "invalid",
        "notify",
    );
    for field in [
        ("notify", "*"),
        ("since", "start"),
        ("move", "true"),
        ("stream", ""),
        ("syntax", "regex"),
        ("lag", "0"),
    ] {
        cluster.refused(
            EVENTS,
            request("add-subscription", &with_defaults(&TO_QM, &[field])),
            "invalid",
            field.0,
        );
    }
    let foreign = [("stream", "s"), ("since", "0000000000000001-0")];
    cluster.refused(
        EVENTS,
        request("add-subscription", &with_defaults(&TO_QM, &foreign)),
        "bad-cursor",
        "another log",
    );
}

#[test]
fn an_exact_delete_spares_the_neighbours_of_a_wildcard() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    for data in ["**", "n1"] {
        cluster.subscribe("qm", &[("data", data)]);
    }
    let removed = cluster.ok(
        EVENTS,
        request(
            "del-subscription",
            &[("notify", "qm"), ("data", "*"), ("syntax", "exact")],
        ),
    );
    assert_eq!(removed.column("data"), ["**"]);
    cluster.publish(["n2", "n1"]);
    eventually_equal(|| subscriber.data(), ["n1"]);
}

#[test]
fn the_syntax_of_a_subscription_decides_what_it_matches() {
    let cluster = Cluster::start();
    let cases = [
        ("glob", "node[08-10,12]", &["node08", "node12"][..]),
        ("glob", "node?", &["node8", "node*"]),
        ("plain", "node*", &["node*"]),
        ("exact", "*", &["*"]),
    ];
    let subscribers = cases.map(|(syntax, data, _)| {
        let subscriber = Subscriber::start(&cluster, &format!("{syntax} {data}"));
        cluster.subscribe(
            &format!("{syntax} {data}"),
            &[("msg", "changed"), ("data", data), ("syntax", syntax)],
        );
        subscriber
    });
    cluster.publish(["node8", "node08", "node11", "node12", "node*", "*"]);
    for ((syntax, data, expected), subscriber) in cases.into_iter().zip(&subscribers) {
        eventually_equal(|| subscriber.data(), expected);
        assert_eq!(
            cluster.subscriptions(&format!("{syntax} {data}"), "matching"),
            [syntax]
        );
    }
}

#[test]
fn counters_belong_to_each_subscription_and_outlast_a_restart() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    // An announcement that came later would count in the lag.
    eventually_equal(|| cluster.announcements("qm").len(), 1);
    cluster.subscribe("qm", &[]);
    cluster.subscribe("qm", &[("data", "b")]);
    assert_eq!(cluster.subscriptions("qm", "last"), ["", ""]);
    subscriber.answer(Answer::Say("<error type='busy'/>"));
    cluster.publish(["a", "b", "c"]);
    eventually("an attempt fails", || {
        cluster.subscriptions("qm", "failures")[0] != "0"
    });
    assert_eq!(
        [
            cluster.subscriptions("qm", "matches"),
            cluster.subscriptions("qm", "delivered")
        ],
        [["1", "3"], ["0", "0"]]
    );
    assert_eq!(cluster.subscriptions("qm", "lag"), ["3", "3"]);

    subscriber.answer(Answer::Acknowledge);
    eventually_equal(|| cluster.subscriptions("qm", "delivered"), ["1", "3"]);
    let counters = || {
        ["matches", "delivered", "failures", "last", "lag"]
            .map(|field| cluster.subscriptions("qm", field))
    };
    let before = counters();
    assert!(before[3][0].ends_with('Z'));
    assert!(cluster.terminate(EVENTS).success());
    cluster.start_daemon(EVENTS, &[]);
    assert_eq!(counters(), before);
    cluster.publish(["d"]);
    eventually_equal(|| subscriber.data(), ["a", "b", "c", "d"]);
}

#[test]
fn plain_subscriptions_go_with_the_last_location_and_named_streams_stay() {
    let cluster = Cluster::start();
    let first = Subscriber::start(&cluster, "qm");
    let last = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[]);
    cluster.subscribe("qm", &[("stream", "jobs")]);
    first.deregister(&cluster);
    drop(first);
    eventually("the removal is announced", || {
        cluster.announcements("qm").len() == 3
    });
    cluster.publish(["a"]);
    eventually_equal(|| last.data(), ["a", "a"]);

    last.register(&cluster, &[("ttl", "1")]);
    eventually_equal(|| cluster.subscriptions("qm", "stream"), ["jobs"]);
}

#[test]
fn a_directory_that_has_lost_its_state_causes_no_quick_drop() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[]);
    cluster.kill(DIRECTORY);
    cluster.start_daemon(DIRECTORY, &["--durability", "memory"]);
    // A failure has the subscriber looked up, and the drop of another shows that the answer has
    // been taken.
    subscriber.answer(Answer::Say("<error/>"));
    cluster.publish(["a"]);
    eventually("an attempt fails", || subscriber.attempts() > 1);
    let other = Subscriber::start(&cluster, "other");
    cluster.subscribe("other", &[]);
    other.deregister(&cluster);
    eventually("the other is dropped", || {
        cluster.subscriptions("other", "data").is_empty()
    });

    subscriber.answer(Answer::Acknowledge);
    eventually_equal(|| subscriber.data(), ["a"]);
}

#[test]
fn a_forged_removal_drops_nobody() {
    let cluster = Cluster::start();
    let _qm = Subscriber::start(&cluster, "qm");
    let other = Subscriber::start(&cluster, "other");
    cluster.subscribe("qm", &[]);
    cluster.subscribe("other", &[]);
    cluster.ok(
        EVENTS,
        request(
            "add-event",
            &[
                ("component", DIRECTORY),
                ("msg", "location-removed"),
                ("data", "qm"),
            ],
        ),
    );
    other.deregister(&cluster);
    eventually("the other is dropped", || {
        cluster.subscriptions("other", "data").is_empty()
    });
    assert_eq!(cluster.subscriptions("qm", "data"), ["*"]);
}

#[test]
fn a_subscriber_that_stays_absent_or_failing_is_dropped_with_an_event() {
    let cluster = Cluster::builder()
        .options(&["--subscriber-timeout", "1"])
        .start();
    let [absent, failing, healthy] =
        ["absent", "failing", "healthy"].map(|name| Subscriber::start(&cluster, name));
    cluster.subscribe(
        "healthy",
        &[("component", EVENTS), ("msg", "subscriber-dropped")],
    );
    cluster.subscribe("absent", &[("stream", "s"), ("data", "never")]);
    cluster.subscribe("failing", &[]);
    failing.answer(Answer::Say("not XML"));
    cluster.publish(["a"]);
    eventually_equal(|| healthy.data(), ["failing"]);
    absent.deregister(&cluster);
    eventually_equal(|| healthy.data(), ["failing", "absent"]);

    cluster.restart(EVENTS);
    assert_eq!(cluster.subscriptions("*", "notify"), ["healthy"]);
}

#[test]
fn a_removal_that_was_announced_before_a_restart_still_drops_plain_subscriptions() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[]);
    // With a wrong port for the directory, it hears of the removal and cannot confirm it.
    let config = fs::read_to_string(cluster.config_path()).unwrap();
    let port = format!("port='{}'", cluster.address(DIRECTORY, "challenge").port());
    assert!(config.contains(&port), "{config}");
    fs::write(cluster.config_path(), config.replace(&port, "port='1'")).unwrap();
    cluster.restart(EVENTS);
    subscriber.deregister(&cluster);
    eventually_equal(|| cluster.announcements("qm").len(), 2);

    cluster.kill(DIRECTORY);
    fs::write(cluster.config_path(), config).unwrap();
    cluster.restart(EVENTS);
    assert_eq!(cluster.subscriptions("qm", "data"), ["*"]);
    cluster.start_daemon(DIRECTORY, &[]);
    eventually("they are dropped", || {
        cluster.subscriptions("qm", "data").is_empty()
    });
}

#[test]
fn subscribing_again_keeps_only_its_own_failing_stream_alive() {
    let cluster = Cluster::builder()
        .options(&["--subscriber-timeout", "2"])
        .start();
    cluster.register("qm", &[]);
    for stream in ["abandoned", "repeated"] {
        cluster.subscribe("qm", &[("stream", stream)]);
    }
    cluster.publish(["a"]);
    eventually("one is dropped", || {
        cluster.subscribe("qm", &[("stream", "repeated")]);
        cluster.subscriptions("qm", "stream") == ["repeated"]
    });
    assert_eq!(cluster.subscriptions("qm", "matches"), ["1"]);
}
