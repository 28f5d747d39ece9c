//! A component rides out faults with no code of its own for them.

use std::time::Duration;

use sss_tests::*;
use sss_wire::*;

async fn subscribed(cluster: &Cluster, lease: u64) -> (Component, Events) {
    let component = Component::builder("qm")
        .client(&cluster.client())
        .ttl(Duration::from_secs(lease))
        .start()
        .await
        .unwrap();
    let events = component
        .subscribe("s", &[EventFilter::all().component("nsm")], Since::Now)
        .await
        .unwrap();
    (component, events)
}

async fn expect(events: &mut Events, data: &[&str]) {
    for data in data {
        assert_eq!(next_data(events).await, *data);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delivery_that_a_crash_of_the_event_manager_repeats_is_handled_once() {
    let cluster = Cluster::start();
    let (_component, mut events) = subscribed(&cluster, 30).await;
    cluster.publish(["a", "b", "c"]);
    expect(&mut events, &["a", "b"]).await;
    cluster.restart(EVENTS);
    cluster.publish(["d"]);
    expect(&mut events, &["c", "d"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn starting_subscribing_and_publishing_wait_for_daemons_that_are_down() {
    let cluster = Cluster::builder().configure();
    let starting = tokio::spawn(Component::builder("nsm").client(&cluster.client()).start());
    cluster.start_daemon(DIRECTORY, &[]);
    let component = within(starting).await.unwrap().unwrap();
    let working = tokio::spawn(async move {
        component.publish("m", "a").await.unwrap();
        let mut events = component
            .subscribe("s", &[EventFilter::all().component("nsm")], Since::Start)
            .await
            .unwrap();
        next_data(&mut events).await
    });
    cluster.start_daemon(EVENTS, &[]);
    assert_eq!(within(working).await.unwrap(), "a");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_publisher_stores_each_event_once_through_kills() {
    let cluster = Cluster::start();
    let (component, _events) = subscribed(&cluster, 30).await;
    let mut publisher = component.publisher();
    for n in 0..20_000 {
        publisher
            .send(&Event::new("nsm", "m", n.to_string()))
            .await
            .unwrap();
        if n % 4000 == 3999 {
            cluster.restart(EVENTS);
        }
    }
    within(publisher.flush()).await.unwrap();
    assert_eq!(cluster.cached(&[]).column("data"), numbers(0..20_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_that_lost_its_state_gets_the_registration_again() {
    let cluster = Cluster::start();
    let (component, mut events) = subscribed(&cluster, 1).await;
    let mut notices = component.notices();
    cluster.kill(DIRECTORY);
    assert!(matches!(
        within(notices.next()).await,
        Some(LeaseNotice::RenewalFailed(_))
    ));
    cluster.publish(["a"]);
    expect(&mut events, &["a"]).await;
    cluster.start_daemon(DIRECTORY, &["--durability", "memory"]);
    assert!(matches!(
        within(notices.next()).await,
        Some(LeaseNotice::RegisteredAgain)
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_was_dropped_comes_back_where_it_left_off() {
    let cluster = Cluster::start();
    let (_component, mut events) = subscribed(&cluster, 1).await;
    let drop_stream = || {
        eventually("it is there to delete", || {
            !cluster
                .ok(EVENTS, request("del-subscription", &[("notify", "qm")]))
                .children
                .is_empty()
        })
    };
    drop_stream();
    cluster.publish(["a", "b"]);
    expect(&mut events, &["a"]).await;
    drop_stream();
    cluster.publish(["c"]);
    expect(&mut events, &["b", "c"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_manager_that_lost_its_log_is_reported_as_a_gap() {
    let cluster = Cluster::builder()
        .options(&["--durability", "memory"])
        .start();
    let (_component, mut events) = subscribed(&cluster, 1).await;
    let mut watch = cluster
        .client()
        .watch(&[EventFilter::all().component("nsm")], Since::Now)
        .await
        .unwrap();
    cluster.publish(["a", "b"]);
    expect(&mut events, &["a", "b"]).await;
    cluster.restart(EVENTS);
    cluster.publish(["c"]);

    assert!(matches!(
        within(events.next()).await,
        Some(Received::Gap(Gap { at_most: None, .. }))
    ));
    expect(&mut events, &["c"]).await;
    assert!(matches!(
        within(watch.next()).await,
        Ok(Received::Gap(Gap { at_most: None, .. }))
    ));
    assert!(
        matches!(within(watch.next()).await, Ok(Received::Event(event)) if event.data() == "c")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn events_that_left_the_cache_are_reported_as_a_gap() {
    let cluster = Cluster::builder().options(&["--cache-events", "2"]).start();
    let (_component, mut events) = subscribed(&cluster, 30).await;
    eventually("the registration is announced", || {
        !cluster.announcements("qm").is_empty()
    });
    cluster.publish(0..5);
    assert!(matches!(
        within(events.next()).await,
        Some(Received::Gap(Gap {
            at_most: Some(3),
            ..
        }))
    ));
    expect(&mut events, &["3", "4"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_its_own_restart_a_component_goes_on_with_the_first_event_that_it_did_not_handle() {
    let cluster = Cluster::start();
    let (component, mut events) = subscribed(&cluster, 30).await;
    assert!(!events.is_resumed());
    cluster.publish(["a", "b", "c"]);
    expect(&mut events, &["a"]).await;
    events.close().await.unwrap();
    component.shutdown().await.unwrap();
    cluster.publish(["while away"]);

    let (component, mut events) = subscribed(&cluster, 30).await;
    assert!(events.is_resumed());
    expect(&mut events, &["b", "c", "while away"]).await;
    // This run ends without finishing the event in hand.
    drop((events, component));

    let (_component, mut events) = subscribed(&cluster, 30).await;
    cluster.publish(["d"]);
    let mut seen = Vec::new();
    while seen.last().is_none_or(|data| data != "d") {
        seen.push(next_data(&mut events).await);
    }
    assert!(
        seen.ends_with(&["while away".into(), "d".into()]) && !seen.contains(&"a".into()),
        "{seen:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_event_manager_that_was_restored_from_a_backup_is_reported_as_a_gap() {
    let cluster = Cluster::start();
    let (_component, mut events) = subscribed(&cluster, 1).await;
    let journal = cluster.folder().join(EVENTS).join("journal.db");
    let backup = cluster.folder().join("backup");
    let copy_while_stopped = |from, to| {
        assert!(cluster.terminate(EVENTS).success());
        std::fs::copy(from, to).unwrap();
        cluster.start_daemon(EVENTS, &[]);
    };
    copy_while_stopped(&journal, &backup);
    cluster.publish(0..20);
    expect(
        &mut events,
        &numbers(0..20)
            .iter()
            .map(String::as_str)
            .collect::<Vec<_>>(),
    )
    .await;
    copy_while_stopped(&backup, &journal);

    assert!(matches!(
        within(events.next()).await,
        Some(Received::Gap(Gap { at_most: None, .. }))
    ));
    cluster.publish(["new"]);
    expect(&mut events, &["new"]).await;
}
