//! What the daemons add on `sss://`: names, replay, and going on across their restarts.

use std::time::Duration;

use sss_tests::{DIRECTORY, EVENTS};

use crate::support::*;

on_back_ends!([sss]:
    connect_waits_for_the_name_and_close_frees_it,
    a_dead_servers_name_is_free_when_its_lease_ends,
    peers_find_each_other_under_one_name,
    a_late_joiner_gets_the_cache_and_is_told_what_that_lacks,
    bulk_data_stays_out_of_the_cache,
    nothing_is_lost_or_doubled_across_a_restart_of_each_daemon,
    a_member_that_the_cache_has_left_behind_gets_an_error,
);

async fn connect_waits_for_the_name_and_close_frees_it(testbed: &Testbed) {
    let [server, client] = [(); 2].map(|()| {
        testbed
            .endpoint(PointToPoint)
            .url("sss://simulation")
            .build()
            .unwrap()
    });
    assert_fails(
        client.connect("", Duration::from_millis(200)).await,
        ErrorKind::Timeout,
        "sss://simulation",
    );
    assert_eq!(
        tokio::join!(client.connect("", DEADLINE), server.listen()),
        (Ok(()), Ok(()))
    );
    assert_eq!(
        testbed.cluster.find("saga/simulation", &[]).children.len(),
        1
    );
    server.close().await.unwrap();
    assert_eq!(testbed.cluster.find("saga/simulation", &[]).children, []);
}

async fn a_dead_servers_name_is_free_when_its_lease_ends(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast).link_timeout(SHORT_LINK_TIMEOUT);
    drop(KillableEndpoint::start(testbed, &builder, None).await);
    let [successor, client] = [(); 2].map(|()| builder.clone().build().unwrap());
    let take_over = async {
        while successor.listen().await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::join!(client.connect("", DEADLINE), take_over)
        .0
        .unwrap();
    transfer(&successor, &client, &[1]).await;
}

async fn peers_find_each_other_under_one_name(testbed: &Testbed) {
    let builder = testbed.endpoint(PeerToPeer);
    let peers = [
        serving(&builder).await,
        serving(&builder).await,
        serving(&builder).await,
    ];
    for _ in 0..2 {
        peers[0].connect("", DEADLINE).await.unwrap();
    }
    transfer(&peers[1], &peers[2], &[1]).await;
}

async fn a_late_joiner_gets_the_cache_and_is_told_what_that_lacks(testbed: &Testbed) {
    let builder = testbed.endpoint(PublishSubscriber);
    let server = serving(&builder).await;
    for (channel, data) in [
        ("", "one"),
        ("", &"x".repeat(5000)),
        ("", "two"),
        ("weather", "rain"),
    ] {
        server.send_on(channel, data).await.unwrap();
    }
    server.flush().await.unwrap();
    let late = connected(&builder.clone().replay(), "").await;
    let plain = connected(&builder, "").await;
    server.send("live").await.unwrap();
    assert_eq!([text(&plain).await, text(&late).await], ["live", "one"]);
    assert_fails(
        late.recv(DEADLINE).await,
        ErrorKind::NoSuccess,
        "more than 4 KiB",
    );
    assert_eq!([text(&late).await, text(&late).await], ["two", "live"]);
    late.join("weather").await.unwrap();
    assert_eq!(text(&late).await, "rain");
    assert_no_more(&late, &server).await;
}

async fn bulk_data_stays_out_of_the_cache(testbed: &Testbed) {
    let (server, [member]) = star(&testbed.endpoint(PublishSubscriber)).await;
    transfer(&member, &server, &[4096, 4097, MIB]).await;
    let events = testbed.events_of(&server).await;
    assert_eq!(
        events
            .iter()
            .filter(|event| event.body().len() > 500)
            .count(),
        1
    );
}

async fn nothing_is_lost_or_doubled_across_a_restart_of_each_daemon(testbed: &Testbed) {
    let builder = testbed.endpoint(PublishSubscriber);
    let (server, [sender, receiver]) = star(&builder).await;
    let sizes = [[20; 99].as_slice(), &[20_000]].concat().repeat(30);
    let receive_and_restart = async {
        for (number, size) in sizes.iter().enumerate() {
            let message = next(&receiver).await;
            assert_eq!(
                (message.id(), message.size()),
                (&*number.to_string(), *size)
            );
            if number % 500 == 250 {
                testbed
                    .cluster
                    .restart([EVENTS, DIRECTORY][number / 500 % 2]);
            }
        }
    };
    tokio::join!(transfer(&sender, &server, &sizes), receive_and_restart);
    assert_no_more(&receiver, &sender).await;
    transfer(&connected(&builder, "").await, &receiver, &[1]).await;
}

async fn a_member_that_the_cache_has_left_behind_gets_an_error(testbed: &Testbed) {
    testbed.cluster.kill(EVENTS);
    testbed
        .cluster
        .start_daemon(EVENTS, &["--cache-events", "10"]);
    let builder = testbed.endpoint(PublishSubscriber);
    let server = serving(&builder).await;
    let member = KillableEndpoint::start(testbed, &builder, Some(server.url())).await;
    let thaw = member.freeze();
    let client = testbed.cluster.client();
    let end = async || {
        client
            .get_events(
                &[sss_wire::EventFilter::all()],
                sss_wire::Paging::since(sss_wire::Since::Now),
            )
            .await
            .unwrap()
            .cursor
            .seq()
    };
    for number in 0..40 {
        let before = end().await;
        server.send(number.to_string()).await.unwrap();
        while end().await == before {}
    }
    drop(thaw);
    let mut outcomes = Vec::new();
    while outcomes
        .last()
        .is_none_or(|last| *last != Ok(Bytes::from("39")))
    {
        outcomes.push(member.endpoint.recv(DEADLINE).await.map(Message::into_data));
    }
    assert_fails(
        outcomes.into_iter().collect::<Result<Vec<_>>>(),
        ErrorKind::NoSuccess,
        "missing",
    );
    assert_eq!(peers_missed(&server, []).await, [member.endpoint.url()]);
}
