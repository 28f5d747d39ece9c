//! Named streams.

use sss_tests::*;

#[test]
fn each_stream_has_its_own_start_and_position() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.publish(["a"]);
    let cursor = cluster.cursor();
    cluster.publish(["b"]);
    for (stream, since) in [("all", "start"), ("some", &cursor), ("new", "now")] {
        cluster.subscribe("qm", &[("stream", stream), ("since", since)]);
    }
    cluster.publish(["c"]);

    let on = |stream| {
        subscriber
            .deliveries()
            .iter()
            .filter(|d| d.get("stream") == Some(stream))
            .flat_map(|d| d.column("data"))
            .collect::<String>()
    };
    eventually_equal(|| ["all", "some", "new"].map(on), ["abc", "bc", "c"]);
    eventually_equal(|| cluster.subscriptions("qm", "matches"), ["1", "2", "3"]);
}

#[test]
fn a_delivery_has_a_cursor_that_goes_on_after_it() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    let body = "<line>\n".repeat(100_000);
    cluster.subscribe("qm", &[("stream", "s"), ("data", "a")]);
    cluster.ok(
        EVENTS,
        request(
            "add-event",
            &[
                ("component", "nsm"),
                ("msg", "m"),
                ("data", "a"),
                ("body", &body),
            ],
        ),
    );
    cluster.publish(["b"]);
    eventually_equal(|| subscriber.data(), ["a"]);

    let delivery = &subscriber.deliveries()[0];
    assert!(delivery.column("body") == [body]);
    assert_eq!(
        cluster
            .cached(&[("since", &delivery.attributes["cursor"])])
            .column("data"),
        ["b"]
    );
}

#[test]
fn since_counts_on_an_existing_stream_only_with_move_which_changes_the_epoch() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.publish(["a"]);
    cluster.subscribe("qm", &[("stream", "s")]);
    cluster.subscribe("qm", &[("stream", "s"), ("since", "0000000000000001-7")]);
    cluster.subscribe("qm", &[("stream", "s"), ("since", "start"), ("data", "a")]);
    cluster.publish(["b"]);
    eventually_equal(|| cluster.subscriptions("qm", "delivered"), ["0", "1"]);

    cluster.subscribe(
        "qm",
        &[("stream", "s"), ("since", "start"), ("move", "true")],
    );
    eventually_equal(|| subscriber.data(), ["b", "a", "b"]);
    let epochs: Vec<String> = subscriber
        .deliveries()
        .iter()
        .map(|delivery| delivery.attributes["epoch"].clone())
        .collect();
    assert_ne!(epochs[0], epochs[1]);

    cluster.restart(EVENTS);
    cluster.publish(["c"]);
    eventually("the stream goes on", || {
        subscriber.data().ends_with(&["c".into()])
    });
    assert_eq!(
        subscriber.deliveries().last().unwrap().attributes["epoch"],
        epochs[1]
    );
}

#[test]
fn a_move_to_now_skips_the_backlog() {
    let cluster = Cluster::start();
    let away = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[("stream", "s")]);
    drop(away);
    cluster.publish(["skipped"]);
    cluster.subscribe("qm", &[("stream", "s"), ("since", "now"), ("move", "true")]);
    let back = Subscriber::start(&cluster, "qm");
    cluster.publish(["a"]);
    eventually_equal(|| back.data(), ["a"]);
}

#[test]
fn subscriptions_that_make_a_stream_together_all_replay() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.publish(["a", "b", "c"]);
    let one = |data, since| {
        tag(
            "subscription",
            &[
                ("component", "*"),
                ("msg", "*"),
                ("data", data),
                ("notify", "qm"),
                ("stream", "s"),
                ("since", since),
            ],
            "",
        )
    };
    cluster.refused(
        EVENTS,
        tag(
            "add-subscription",
            &[],
            &(one("a", "start") + &one("c", "now")),
        ),
        "invalid",
        "since",
    );
    cluster.ok(
        EVENTS,
        tag(
            "add-subscription",
            &[],
            &(one("c", "start") + &one("a", "start")),
        ),
    );
    eventually_equal(|| subscriber.data(), ["a", "c"]);
}

#[test]
fn a_stream_waits_for_its_subscriber_to_come_back_elsewhere() {
    let cluster = Cluster::start();
    let before = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[("stream", "s")]);
    cluster.subscribe("qm", &[("data", "never")]);
    cluster.publish(["a"]);
    eventually_equal(|| before.data(), ["a"]);
    before.deregister(&cluster);
    eventually_equal(|| cluster.subscriptions("qm", "stream"), ["s"]);

    cluster.publish(["b"]);
    let after = Subscriber::start(&cluster, "qm");
    eventually_equal(|| after.data(), ["b"]);
    assert_eq!(before.data(), ["a"]);
}
