//! `Client` and `Component` against the real daemons.

use std::time::Duration;

use sss_tests::*;
use sss_wire::*;

fn from_nsm() -> [EventFilter; 1] {
    [EventFilter::all().component("nsm")]
}

async fn start_component(cluster: &Cluster, name: &str) -> Component {
    let builder = Component::builder(name).client(&cluster.client());
    builder.start().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_component_is_found_called_and_delivered_to_on_every_wire() {
    let cluster = Cluster::builder().wires(&WIRES).start();
    let client = cluster.client();
    for wire in WIRES {
        let echo = |request: Request| async move {
            format!("{} {}", request.wire(), request.text().unwrap())
        };
        let component = Component::builder("echo")
            .client(&client)
            .wire(wire)
            .meta("m")
            .tier(3)
            .serve(echo)
            .start()
            .await
            .unwrap();
        let [found] = &client.find("echo").await.unwrap()[..] else {
            panic!("expected one location")
        };
        assert_eq!(
            (found, found.meta(), found.tier()),
            (component.location(), Some("m"), 3)
        );
        assert_eq!(
            client.call("echo", "any text").await.unwrap(),
            format!("{wire} any text")
        );

        let mut events = component
            .subscribe(wire, &[EventFilter::all().component("echo")], Since::Now)
            .await
            .unwrap();
        component.publish("said", wire).await.unwrap();
        assert_eq!(next_data(&mut events).await, wire);
        events.unsubscribe().await.unwrap();
        component.shutdown().await.unwrap();
        assert_eq!(client.find("echo").await.unwrap(), []);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn typed_calls_add_list_and_delete() {
    let cluster = Cluster::start();
    let client = cluster.client();
    let location = Location::new("qm", "localhost", 1, "basic")
        .unwrap()
        .with(LocationField::Meta, "*")
        .unwrap();
    client
        .add_locations(&[
            location.clone(),
            Location::new("qm", "localhost", 2, "basic").unwrap(),
        ])
        .await
        .unwrap();
    assert_eq!(
        client
            .get_locations(&[LocationFilter::all().meta("*").exact()])
            .await
            .unwrap(),
        [location]
    );

    let subscription = Subscription::new("qm", &EventFilter::all().data("n[1-3]").glob())
        .unwrap()
        .on_stream("s");
    client
        .add_subscriptions(std::slice::from_ref(&subscription))
        .await
        .unwrap();
    client
        .publish_all(&[
            Event::new("c", "m", "n2").with_body("b"),
            Event::new("c", "m", "n4"),
        ])
        .await
        .unwrap();
    let page = client
        .get_events(
            &[EventFilter::all().component("c")],
            Paging::default().with_limit(1),
        )
        .await
        .unwrap();
    assert_eq!(
        (page.events[0].data(), page.events[0].body(), page.more),
        ("n2", "b", true)
    );

    let removed = client
        .delete_subscriptions(&[SubscriptionFilter::all().notify("qm")])
        .await
        .unwrap();
    assert_eq!(
        (removed.len(), &removed[0].subscription, removed[0].matches),
        (1, &subscription, 1)
    );
    assert_eq!(
        client
            .delete_locations(&[LocationFilter::all().component("qm")])
            .await
            .unwrap()
            .len(),
        2
    );
    assert!(matches!(
        client.call("qm", "x").await,
        Err(Error::NotFound { .. })
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_forbidden_on_one_wire_uses_another() {
    let cluster = Cluster::builder()
        .wires(&["challenge", "basic", "http"])
        .options(&["--allow-unauthenticated=read"])
        .start();
    for n in 0..12 {
        cluster
            .client()
            .publish(&Event::new("nsm", "m", n.to_string()))
            .await
            .unwrap();
    }
    assert_eq!(cluster.cached(&[]).column("data"), numbers(0..12));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publisher_keeps_the_order_and_a_bad_event_harms_no_other() {
    let cluster = Cluster::start();
    let mut publisher = cluster.client().publisher();
    for n in 0..30_000 {
        publisher
            .send(&Event::new("nsm", "m", n.to_string()))
            .await
            .unwrap();
        if n == 100 {
            let error = publisher
                .send(&Event::new("nsm", "m", "\u{1}"))
                .await
                .unwrap_err();
            assert!(error.to_string().contains("U+0001"), "{error}");
        }
    }
    publisher.flush().await.unwrap();
    assert_eq!(cluster.cached(&[]).column("data"), numbers(0..30_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_is_acknowledged_only_once_it_has_been_handled() {
    let cluster = Cluster::start();
    let component = start_component(&cluster, "qm").await;
    let mut events = component
        .subscribe("s", &from_nsm(), Since::Now)
        .await
        .unwrap();
    cluster.publish(["a", "b"]);
    assert_eq!(
        [next_data(&mut events).await, next_data(&mut events).await],
        ["a", "b"]
    );
    assert_eq!(cluster.subscriptions("qm", "delivered"), ["0"]);

    // Dropped with "b" in hand, as in a panic.
    drop(events);
    let mut events = component
        .subscribe("s", &from_nsm(), Since::Now)
        .await
        .unwrap();
    assert_eq!(next_data(&mut events).await, "b");
    events.close().await.unwrap();
    eventually_equal(|| cluster.subscriptions("qm", "delivered"), ["2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operators_rewind_is_handled_again() {
    let cluster = Cluster::start();
    let component = start_component(&cluster, "qm").await;
    let mut events = component
        .subscribe("s", &from_nsm(), Since::Now)
        .await
        .unwrap();
    cluster.publish(["a"]);
    assert_eq!(next_data(&mut events).await, "a");
    cluster.subscribe(
        "qm",
        &[("stream", "s"), ("since", "start"), ("move", "true")],
    );
    assert_eq!(next_data(&mut events).await, "a");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_loses_the_filters_that_only_an_earlier_run_had() {
    let cluster = Cluster::start();
    let component = start_component(&cluster, "qm").await;
    let [kept, old] = ["kept", "*"].map(|data| EventFilter::all().data(data));
    let events = component
        .subscribe("s", &[kept.clone(), old], Since::Now)
        .await
        .unwrap();
    let twice = component
        .subscribe("s", &from_nsm(), Since::Now)
        .await
        .unwrap_err();
    assert_eq!(twice.refusal_kind(), Some(&RefusalKind::Conflict));
    events.close().await.unwrap();

    let _events = component.subscribe("s", &[kept], Since::Now).await.unwrap();
    assert_eq!(cluster.subscriptions("qm", "data"), ["kept"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_exclusive_component_is_refused_until_the_first_is_dropped() {
    let cluster = Cluster::start();
    let start = || {
        Component::builder("qm")
            .client(&cluster.client())
            .exclusive()
            .start()
    };
    let first = start().await.unwrap();
    assert_eq!(
        start().await.unwrap_err().refusal_kind(),
        Some(&RefusalKind::Conflict)
    );
    drop(first);
    eventually("it is deregistered", || {
        cluster.find("qm", &[]).children.is_empty()
    });
    start().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_can_be_resumed_from_its_cursor() {
    let cluster = Cluster::start();
    let mut watch = cluster
        .client()
        .watch(&from_nsm(), Since::Now)
        .await
        .unwrap();
    cluster.publish(["a", "b"]);
    assert!(
        matches!(within(watch.next()).await, Ok(Received::Event(event)) if event.data() == "a")
    );
    let mut resumed = cluster
        .client()
        .watch(&from_nsm(), Since::Cursor(watch.cursor()))
        .await
        .unwrap();
    assert!(
        matches!(within(resumed.next()).await, Ok(Received::Event(event)) if event.data() == "b")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_streams_filters_can_be_replaced_while_it_is_read() {
    let cluster = Cluster::start();
    let component = start_component(&cluster, "qm").await;
    let [a, b, c] = ["a", "b", "c"].map(|data| EventFilter::all().data(data));
    let mut events = component
        .subscribe("s", &[a, b.clone()], Since::Now)
        .await
        .unwrap();
    cluster.publish(["c", "b"]);
    events.set_filters(&[b, c]).await.unwrap();
    cluster.publish(["a", "c"]);
    assert_eq!(
        [next_data(&mut events).await, next_data(&mut events).await],
        ["b", "c"]
    );
    assert_eq!(cluster.subscriptions("qm", "data"), ["b", "c"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_that_is_cancelled_on_its_way_takes_its_location_back() {
    let cluster = Cluster::start();
    let client = cluster.client();
    // With a connection open, the request goes out although the directory is frozen.
    client.find("pm").await.unwrap();
    cluster.signal(DIRECTORY, Signal::STOP);
    let location = Location::new("pm", "node1", 1, "basic").unwrap();
    let location = location.with(LocationField::Ttl, "3600").unwrap();
    let moment = std::time::Duration::from_millis(200);
    let held = tokio::time::timeout(moment, client.hold(location)).await;
    cluster.signal(DIRECTORY, Signal::CONT);
    // The signal may have come too late, and then the lease is dropped here.
    drop(held);
    eventually_equal(
        || cluster.announcements("pm"),
        ["location-added", "location-removed"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn subscribing_waits_for_a_component_that_is_slow_to_register_again() {
    let ttl = Duration::from_secs(1);
    let (cluster, disk) = Shim::cluster(DIRECTORY);
    let builder = Component::builder("qm").client(&cluster.client()).ttl(ttl);
    let component = builder.start().await.unwrap();
    let lose_location = || {
        cluster.ok(DIRECTORY, request("del-location", &[("component", "qm")]));
        disk.set_failing(true);
        async {
            // This is how long the fault lasts.
            tokio::time::sleep(2 * ttl).await;
            disk.set_failing(false);
        }
    };

    let nothing = [EventFilter::all().component("nobody")];
    let subscribing = component.subscribe("s", &nothing, Since::Now);
    let ((), events) = tokio::join!(lose_location(), subscribing);
    let mut events = events.unwrap();

    let wanted = from_nsm();
    let ((), changed) = tokio::join!(lose_location(), events.set_filters(&wanted));
    changed.unwrap();
    cluster.publish(["arrives"]);
    assert_eq!(next_data(&mut events).await, "arrives");
}
