//! A message that does not arrive is an error for its sender, and for its receiver.

use std::sync::mpsc;

use sss_tests::EVENTS;

use crate::support::*;

on_back_ends!([sss, tcp]:
    answering_a_peer_that_has_left_a_mesh_fails,
    answering_a_neighbour_that_has_left_a_mesh_fails,
    an_answer_that_arrived_is_no_error_though_its_receiver_has_left,
    a_message_for_one_client_that_leaves_meanwhile_fails,
    a_message_over_a_receivers_limit_fails_for_that_receiver_alone,
    a_message_over_a_relays_limit_is_an_error_at_both_ends,
    a_relays_limit_takes_nothing_from_a_peer_with_a_direct_link,
    a_callback_fires_for_an_error_in_the_inbox,
    an_error_is_only_for_calls_that_select_its_sender,
);
on_back_ends!([tcp]: an_error_stands_at_each_gap_however_many_came_before);
on_back_ends!([sss]:
    a_replay_says_first_what_has_left_the_cache,
    a_whole_replay_has_no_error_though_other_events_have_left_the_cache,
);

/// A mesh in which a peer has said something to the others, and gone.
async fn with_a_departed_peer(testbed: &Testbed) -> (Endpoint, Endpoint, String) {
    let (middle, [far, leaver]) = star(&testbed.endpoint(PeerToPeer)).await;
    let url = leaver.url();
    leaver.send("question").await.unwrap();
    leaver.close().await.unwrap();
    until(|| middle.receivers().unwrap().len() == 1).await;
    (middle, far, url)
}

async fn assert_answer_fails(answerer: &Endpoint, gone: String) {
    assert_eq!(next(answerer).await.sender(), Ok(&*gone));
    let outcome = answerer
        .send_to(&gone, "answer")
        .await
        .and(answerer.flush().await);
    assert_eq!(
        assert_fails(outcome, ErrorKind::NoSuccess, "has left").peers(),
        [gone]
    );
}

async fn answering_a_peer_that_has_left_a_mesh_fails(testbed: &Testbed) {
    let (_middle, far, gone) = with_a_departed_peer(testbed).await;
    assert_answer_fails(&far, gone).await;
}

async fn answering_a_neighbour_that_has_left_a_mesh_fails(testbed: &Testbed) {
    let (middle, _far, gone) = with_a_departed_peer(testbed).await;
    assert_answer_fails(&middle, gone).await;
}

async fn an_answer_that_arrived_is_no_error_though_its_receiver_has_left(testbed: &Testbed) {
    for topology in [PeerToPeer, PublishSubscriber] {
        let (_middle, [answerer, asker]) = star(&testbed.endpoint(topology)).await;
        transfer(&asker, &answerer, &[1]).await;
        answerer.send_to(&asker.url(), "answer").await.unwrap();
        assert_eq!(text(&asker).await, "answer");
        asker.close().await.unwrap();
        answerer.flush().await.unwrap();
    }
}

async fn a_message_for_one_client_that_leaves_meanwhile_fails(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast);
    let server = KillableEndpoint::start(testbed, &builder, None).await;
    let client = connected(&builder, &server.endpoint.url()).await;
    let url = client.url();
    let thaw = server.freeze();
    let _ = client.close_within(Timeout::Now).await;
    server.endpoint.send_to(&url, "too late").await.unwrap();
    drop(thaw);
    assert_eq!(peers_missed(&server.endpoint, []).await, [url]);
}

async fn a_message_over_a_receivers_limit_fails_for_that_receiver_alone(testbed: &Testbed) {
    for topology in TOPOLOGIES {
        let builder = testbed.endpoint(topology);
        let server = serving(&builder).await;
        let limited = connected(&builder.clone().max_message_size(1000), &server.url()).await;
        let mut senders = vec![server.clone()];
        if matches!(topology, PublishSubscriber | PeerToPeer) {
            senders.push(connected(&builder, &server.url()).await);
        }
        // On sss://, the first rides in an event.
        for (sender, size) in senders
            .iter()
            .flat_map(|sender| [(sender, 2000), (sender, 100_000)])
        {
            assert_eq!(peers_missed(sender, [vec![0; size]]).await, [limited.url()]);
            assert_fails(
                limited.recv(DEADLINE).await,
                ErrorKind::NoSuccess,
                "insufficient memory",
            );
        }
        transfer(&server, &limited, &[1000]).await;
    }
}

async fn a_message_over_a_relays_limit_is_an_error_at_both_ends(testbed: &Testbed) {
    for topology in [PeerToPeer, PublishSubscriber] {
        let builder = testbed.endpoint(topology);
        let relay = serving(&builder.clone().max_message_size(1000)).await;
        let sender = connected(&builder, &relay.url()).await;
        let receiver = connected(&builder, &relay.url()).await;
        assert_eq!(
            peers_missed(&sender, [vec![0; 5000]]).await,
            sorted_urls([&relay, &receiver])
        );
        assert_fails(
            receiver.recv(DEADLINE).await,
            ErrorKind::NoSuccess,
            "a relay",
        );
        transfer(&sender, &receiver, &[1]).await;
    }
}

async fn a_relays_limit_takes_nothing_from_a_peer_with_a_direct_link(testbed: &Testbed) {
    let builder = testbed.endpoint(PeerToPeer);
    let relay = serving(&builder.clone().max_message_size(1000)).await;
    let receiver = serving(&builder).await;
    receiver.connect(&relay.url(), DEADLINE).await.unwrap();
    let sender = connected(&builder, &relay.url()).await;
    sender.connect(&receiver.url(), DEADLINE).await.unwrap();
    assert_eq!(peers_missed(&sender, [vec![0; MIB]]).await, [relay.url()]);
    assert_eq!(next(&receiver).await.size(), MIB);
}

async fn an_error_stands_at_each_gap_however_many_came_before(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let receiver = serving(&builder.clone().max_message_size(1000)).await;
    let sender = connected(&builder, &receiver.url()).await;
    let sizes = [[2000; 1100].as_slice(), &[1, 2000, 2]].concat();
    let messages = sizes.into_iter().map(|size| vec![0; size]);
    assert_eq!(peers_missed(&sender, messages).await, [receiver.url()]);
    let mut outcomes = Vec::new();
    while outcomes.last() != Some(&Some(2)) {
        outcomes.push(
            receiver
                .recv(DEADLINE)
                .await
                .ok()
                .map(|message| message.size()),
        );
    }
    outcomes.dedup();
    assert_eq!(outcomes, [None, Some(1), None, Some(2)]);
}

async fn a_callback_fires_for_an_error_in_the_inbox(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let receiver = serving(&builder.clone().max_message_size(1000)).await;
    let (fired, firings) = mpsc::channel();
    let callback = move |event: &MetricEvent| Ok(fired.send(event.value.to_string()).is_ok());
    receiver.add_callback(Metric::Message, callback).unwrap();
    let sender = connected(&builder, &receiver.url()).await;
    peers_missed(&sender, [vec![0; 2000]]).await;
    assert_eq!(firings.recv_timeout(DEADLINE), Ok(sender.url()));
    assert_fails(
        receiver.recv(Timeout::Now).await,
        ErrorKind::NoSuccess,
        "memory",
    );
}

async fn an_error_is_only_for_calls_that_select_its_sender(testbed: &Testbed) {
    let (server, [large, small]) = star(&testbed.endpoint(Multicast).max_message_size(1000)).await;
    peers_missed(&large, [vec![0; 2000]]).await;
    small.send("small").await.unwrap();
    let recv_from = async |peer: &Endpoint| {
        server
            .recv_matching(Select::sender(&peer.url()), DEADLINE)
            .await
    };
    assert_eq!(recv_from(&small).await.unwrap().data(), b"small");
    assert_fails(recv_from(&large).await, ErrorKind::NoSuccess, "memory");
}

async fn with_a_cache_of_50(testbed: &Testbed) -> (Builder, Endpoint) {
    testbed.cluster.kill(EVENTS);
    testbed
        .cluster
        .start_daemon(EVENTS, &["--cache-events", "50"]);
    let builder = testbed.endpoint(PublishSubscriber);
    let server = serving(&builder).await;
    (builder, server)
}

async fn a_replay_says_first_what_has_left_the_cache(testbed: &Testbed) {
    let (builder, server) = with_a_cache_of_50(testbed).await;
    let member = connected(&builder, "").await;
    for (sender, channel) in [(&server, ""), (&member, "named")] {
        for number in 0..200 {
            sender.send_on(channel, number.to_string()).await.unwrap();
            // The members that are there must not fall behind so small a cache.
            if number % 20 == 0 {
                sender.flush().await.unwrap();
            }
        }
        sender.flush().await.unwrap();
        let late = connected(&builder.clone().replay(), "").await;
        late.join(channel).await.unwrap();
        let recv = || late.recv_matching(Select::channel(channel), DEADLINE);
        assert_fails(recv().await, ErrorKind::NoSuccess, "left the cache");
        let first: usize = str::from_utf8(recv().await.unwrap().data())
            .unwrap()
            .parse()
            .unwrap();
        assert!((150..199).contains(&first), "{first}");
        for number in first + 1..200 {
            assert_eq!(recv().await.unwrap().data(), number.to_string().as_bytes());
        }
    }
}

async fn a_whole_replay_has_no_error_though_other_events_have_left_the_cache(testbed: &Testbed) {
    let (builder, server) = with_a_cache_of_50(testbed).await;
    testbed.cluster.publish(0..200);
    send_numbered(&server, &[1, 2]).await;
    expect_numbered(&connected(&builder.replay(), "").await, &[1, 2]).await;
}
