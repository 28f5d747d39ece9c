//! Getting events to subscribers.

use sss_tests::*;

#[test]
fn events_arrive_in_order_on_every_wire_with_no_extension() {
    let cluster = Cluster::builder().wires(&WIRES).start();
    let subscribers = WIRES.map(|wire| {
        let subscriber = Subscriber::listen(&cluster, &format!("on {wire}"), wire);
        subscriber.register(&cluster, &[]);
        cluster.subscribe(&format!("on {wire}"), &[]);
        subscriber
    });
    let text = "a<b>&\"c\"'d'\n\t\r ]]> é😀";
    cluster.ok(
        EVENTS,
        request(
            "add-event",
            &[
                ("component", "nsm"),
                ("msg", "m"),
                ("data", text),
                ("time", "t"),
                ("body", "b"),
            ],
        ),
    );
    cluster.publish(0..5000);
    for subscriber in &subscribers {
        eventually_equal(
            || subscriber.data(),
            [vec![text.to_owned()], numbers(0..5000)].concat(),
        );
        let first = &subscriber.deliveries()[0];
        assert!(first.attributes.is_empty());
        assert_eq!(
            first.children[0].attributes.keys().collect::<Vec<_>>(),
            ["component", "data", "msg", "time"]
        );
    }
}

#[test]
fn only_a_well_formed_reply_that_is_no_error_acknowledges() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    subscriber.answer(Answer::Say(""));
    cluster.subscribe("qm", &[]);
    cluster.publish(["a"]);
    for refusal in ["", "ok", "<ok>", "<?xml version='1.0'?><error/>"] {
        subscriber.answer(Answer::Say(refusal));
        let attempts = subscriber.attempts();
        // Subscribing again ends the pause between retries.
        eventually("it is tried twice more", || {
            cluster.subscribe("qm", &[]).name == "subscriptions"
                && subscriber.attempts() > attempts + 1
        });
    }
    assert_eq!(cluster.subscriptions("qm", "delivered"), ["0"]);
    subscriber.answer(Answer::Say(
        "<?xml version='1.0'?>\n<thanks><a b='c'/></thanks>\n",
    ));
    eventually_equal(|| cluster.subscriptions("qm", "delivered"), ["1"]);
}

#[test]
fn delivery_prefers_the_lowest_tier_and_moves_on_and_back() {
    let cluster = Cluster::start();
    let at_tier = |tier| {
        let subscriber = Subscriber::listen(&cluster, "qm", "challenge");
        subscriber.register(&cluster, &[("tier", tier)]);
        subscriber
    };
    let second = at_tier("2");
    let first = at_tier("not a number");
    cluster.subscribe("qm", &[]);
    cluster.publish(["a"]);
    eventually_equal(|| cluster.subscriptions("qm", "delivered"), ["1"]);
    assert_eq!(first.data(), ["a"]);
    drop(first);
    cluster.publish(["b"]);
    eventually_equal(|| second.data(), ["b"]);

    let best = at_tier("0");
    eventually("the new location gets events", || {
        cluster.publish(["c"]);
        !best.data().is_empty()
    });
}

#[test]
fn delivery_goes_on_while_the_directory_is_down_even_after_a_restart() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[]);
    cluster.kill(DIRECTORY);
    cluster.restart(EVENTS);
    cluster.publish(["a"]);
    eventually_equal(|| subscriber.data(), ["a"]);
}

#[test]
fn a_backlog_too_scattered_to_remember_is_found_again_in_the_log() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    subscriber.answer(Answer::Say("<error/>"));
    for data in ["*0", "*5", "*00"] {
        cluster.subscribe("qm", &[("data", data), ("syntax", "glob")]);
    }
    cluster.publish(0..20_000);
    cluster.subscribe("qm", &[("data", "*1"), ("syntax", "glob")]);
    subscriber.answer(Answer::Acknowledge);
    cluster.publish([20_001]);
    eventually_equal(
        || subscriber.data(),
        numbers((0..20_000).step_by(5).chain([20_001])),
    );
    eventually_equal(
        || cluster.subscriptions("qm", "delivered"),
        ["1", "199", "2000", "2000"],
    );
    assert_eq!(
        cluster.subscriptions("qm", "matches"),
        ["1", "199", "2000", "2000"]
    );
}

#[test]
fn a_deleted_subscription_takes_its_backlog_with_it() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    subscriber.answer(Answer::Say("<error/>"));
    for data in ["old", "kept"] {
        cluster.subscribe("qm", &[("data", data)]);
    }
    cluster.publish(["old", "kept", "old"]);
    cluster.ok(EVENTS, request("del-subscription", &[("data", "old")]));
    let attempts = subscriber.attempts();
    eventually("any attempt that was under way is over", || {
        subscriber.attempts() > attempts
    });
    subscriber.answer(Answer::Acknowledge);
    eventually_equal(|| subscriber.data(), ["kept"]);
}

#[test]
fn a_loss_is_reported_first_and_only_to_streams_that_it_touches() {
    let cluster = Cluster::builder()
        .options(&["--cache-events", "10"])
        .start();
    let [behind, untouched] = ["behind", "untouched"].map(|name| Subscriber::start(&cluster, name));
    cluster.subscribe(
        "behind",
        &[("data", "1?"), ("syntax", "glob"), ("stream", "s")],
    );
    cluster.subscribe("untouched", &[("data", "24")]);
    eventually_equal(|| cluster.announcements("untouched").len(), 1);
    cluster.publish(0..25);

    eventually_equal(|| behind.data(), ["5", "15", "16", "17", "18", "19"]);
    let events = behind.events();
    assert_eq!(
        (events[0].get("component"), events[0].get("msg")),
        (Some(EVENTS), Some("events-lost"))
    );
    assert!(
        events
            .iter()
            .map(|event| event.attributes["seq"].parse::<u64>().unwrap())
            .is_sorted_by(|a, b| a < b)
    );
    eventually_equal(|| untouched.data(), ["24"]);
    eventually_equal(|| cluster.subscriptions("behind", "delivered"), ["5"]);
}

#[test]
fn a_web_server_acknowledges_with_no_content() {
    use std::io::{Read, Write};

    let cluster = Cluster::start();
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port().to_string();
    cluster.register(
        "hook",
        &[("host", "127.0.0.1"), ("port", &port), ("protocol", "http")],
    );
    cluster.subscribe("hook", &[]);
    cluster.publish(["a"]);
    let (mut socket, _) = server.accept().unwrap();
    assert!(socket.read(&mut [0; 4096]).unwrap() > 0);
    socket
        .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
        .unwrap();
    eventually_equal(|| cluster.subscriptions("hook", "delivered"), ["1"]);
}
