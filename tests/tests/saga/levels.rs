//! Each level of reliability and ordering is given, or refused with its reason.

use futures_util::future::join_all;

use crate::support::*;

on_back_ends!([sss, tcp]:
    reliable_messages_must_arrive_at_all_clients,
    a_reliable_send_must_name_the_clients_that_it_failed_for,
    semi_reliable_messages_must_arrive_at_one_client_at_least,
    a_consistent_message_must_arrive_at_all_clients_if_at_one,
    everyone_sees_one_global_order_in_which_answers_follow_questions,
    unreliable_with_exactly_once_is_delivered_reliably,
    a_consistent_multicast_reaches_all_clients,
    an_atomic_endpoint_of_2007_reaches_several_peers,
);
on_back_ends!([udp]: ordered_drops_a_datagram_that_comes_after_a_later_one);
on_back_ends!([sss, tcp, udp]: an_unreliable_sender_never_waits_and_a_slow_receiver_holds_a_window_at_most);

async fn reliable_messages_must_arrive_at_all_clients(testbed: &Testbed) {
    let sizes = [[10; 1500].as_slice(), &[5000, 2 * MIB, 0], &[3 * MIB; 7]].concat();
    for topology in [Multicast, PublishSubscriber, PeerToPeer] {
        let (server, [first, second]) = star(&testbed.endpoint(topology)).await;
        let (sender, receiver) = if topology == Multicast {
            (&server, &first)
        } else {
            (&first, &server)
        };
        tokio::join!(
            transfer(sender, receiver, &sizes),
            expect_numbered(&second, &sizes)
        );
    }
}

async fn a_reliable_send_must_name_the_clients_that_it_failed_for(testbed: &Testbed) {
    let cases = [
        (Multicast, false),
        (PublishSubscriber, false),
        (PublishSubscriber, true),
        (PeerToPeer, false),
    ];
    join_all(cases.map(async |(topology, is_relayed)| {
        let builder = testbed.endpoint(topology).link_timeout(SHORT_LINK_TIMEOUT);
        let (server, [survivor]) = star(&builder).await;
        let dying = KillableEndpoint::start(testbed, &builder, Some(server.url())).await;
        let url = dying.endpoint.url();
        let (sender, receiver) = if is_relayed {
            (&survivor, &server)
        } else {
            (&server, &survivor)
        };
        drop(dying);
        let outcome = sender.send("for both").await.and(sender.flush().await);
        assert_eq!(
            assert_fails(outcome, ErrorKind::NoSuccess, &url).peers(),
            [url]
        );
        assert_eq!(text(receiver).await, "for both");
        transfer(sender, receiver, &[1]).await;
    }))
    .await;
}

async fn semi_reliable_messages_must_arrive_at_one_client_at_least(testbed: &Testbed) {
    let builder = testbed
        .endpoint(Multicast)
        .reliability(Reliability::SemiReliable)
        .link_timeout(SHORT_LINK_TIMEOUT);
    let server = serving(&builder).await;
    let first = KillableEndpoint::start(testbed, &builder, Some(server.url())).await;
    let last = KillableEndpoint::start(testbed, &builder, Some(server.url())).await;
    drop(first);
    transfer(&server, &last.endpoint, &[1]).await;
    drop(last);
    server.send("for nobody").await.unwrap();
    assert_fails(
        server.flush().await,
        ErrorKind::NoSuccess,
        "not acknowledged",
    );
}

async fn a_consistent_message_must_arrive_at_all_clients_if_at_one(testbed: &Testbed) {
    let builder = testbed
        .endpoint(PublishSubscriber)
        .reliability(Reliability::Consistent)
        .atomicity(Atomicity::AtMostOnce);
    let (server, [first, second]) = star(&builder.clone().link_timeout(SHORT_LINK_TIMEOUT)).await;
    let dying = KillableEndpoint::start(testbed, &builder, Some(server.url())).await;
    let sender = dying.endpoint.clone();
    let sending =
        tokio::spawn(async move { send_numbered(&sender, &[10, 300_000].repeat(1000)).await });
    expect_numbered(&first, &[10, 300_000].repeat(3)).await;
    drop(dying);
    sending.abort();

    until(|| server.receivers().unwrap().len() == 2).await;
    server
        .send(Message::default().with_id("end"))
        .await
        .unwrap();
    let ids = async |member| {
        let mut ids = Vec::new();
        while let Ok(id) = next(member).await.id().parse::<usize>() {
            ids.push(id);
        }
        ids
    };
    let (rest, all) = tokio::join!(ids(&first), ids(&second));
    assert_eq!(all, Vec::from_iter((0..6).chain(rest)));
    assert!(all.len() < 2000, "the sender was meant to die half-way");
}

async fn everyone_sees_one_global_order_in_which_answers_follow_questions(testbed: &Testbed) {
    let (server, [asker, answerer, rival, watcher]) = star(
        &testbed
            .endpoint(PublishSubscriber)
            .ordering(Ordering::GloballyOrdered),
    )
    .await;
    let send_all = async |sender: &Endpoint, kind: &str| {
        for number in 0..40 {
            sender
                .send(
                    Message::new(pattern(0, [10, 9000][number % 2]))
                        .with_id(format!("{kind}{number}")),
                )
                .await
                .unwrap();
        }
    };
    let answer_all = async {
        for _ in 0..80 {
            if let Some(number) = next(&answerer).await.id().strip_prefix('q') {
                answerer
                    .send(Message::default().with_id(format!("a{number}")))
                    .await
                    .unwrap();
            }
        }
    };
    let watch = async |member| {
        let mut ids = Vec::new();
        while ids.len() < 120 {
            ids.push(next(member).await.id().to_owned());
        }
        ids
    };
    let (order, other_order, ..) = tokio::join!(
        watch(&server),
        watch(&watcher),
        send_all(&asker, "q"),
        send_all(&rival, "r"),
        answer_all
    );
    assert_eq!(order, other_order);
    let position_of = |id: String| order.iter().position(|own| *own == id).unwrap();
    assert!(
        (0..40).all(|number| position_of(format!("q{number}")) < position_of(format!("a{number}"))),
        "{order:?}"
    );
}

async fn unreliable_with_exactly_once_is_delivered_reliably(testbed: &Testbed) {
    let (server, [client]) = star(
        &testbed
            .endpoint(PointToPoint)
            .reliability(Reliability::UnReliable),
    )
    .await;
    transfer(&client, &server, &[MIB; 50]).await;
}

async fn an_unreliable_sender_never_waits_and_a_slow_receiver_holds_a_window_at_most(
    testbed: &Testbed,
) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint).unreliable()).await;
    let data = Bytes::from(pattern(0, MIB / 8));
    for _ in 0..400 {
        client.send(data.clone()).await.unwrap();
        client.flush().await.unwrap();
    }
    let mut held = 0;
    while let Ok(message) = server.recv(Timeout::Now).await {
        assert!(message.data() == data);
        held += message.size();
    }
    assert!((1..=18 * MIB).contains(&held), "{held}");
}

async fn a_consistent_multicast_reaches_all_clients(testbed: &Testbed) {
    let (server, [first, second]) = star(
        &testbed
            .endpoint(Multicast)
            .reliability(Reliability::Consistent),
    )
    .await;
    let sizes = [10, MIB];
    tokio::join!(
        transfer(&server, &first, &sizes),
        expect_numbered(&second, &sizes)
    );
}

async fn an_atomic_endpoint_of_2007_reaches_several_peers(testbed: &Testbed) {
    for topology in v2007::Topology::ALL {
        let mut options = v2007::Options::default();
        options.session = testbed.session.clone();
        options.url = testbed.endpoint(PointToPoint).build().unwrap().url();
        options.reliability = v2007::Reliability::Atomic;
        options.topology = *topology;
        let [server, first, second] =
            [(); 3].map(|()| v2007::Endpoint::new(options.clone()).unwrap());
        let connect_both = async {
            until(|| server.url().is_ok()).await;
            for peer in [&first, &second] {
                peer.connect(DEADLINE, &server.url().unwrap())
                    .await
                    .unwrap();
            }
        };
        tokio::join!(server.serve(Some(2)), connect_both).0.unwrap();
        server.send(DEADLINE, "both").await.unwrap();
        for peer in [first, second] {
            assert_eq!(peer.test(DEADLINE).await, Ok(Some(4)));
        }
    }
}

/// Relays one client's datagrams, and holds the one of 1,000 bytes or more back until one of 500
/// has passed.
async fn swap_two(socket: tokio::net::UdpSocket, target: std::net::SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let mut client = target;
    let mut held = Vec::new();
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        let datagram = &buffer[..length];
        if from == target {
            socket.send_to(datagram, client).await.unwrap();
            continue;
        }
        client = from;
        if length >= 1000 {
            held = datagram.to_vec();
            continue;
        }
        socket.send_to(datagram, target).await.unwrap();
        if length >= 500 {
            socket.send_to(&held, target).await.unwrap();
        }
    }
}

async fn ordered_drops_a_datagram_that_comes_after_a_later_one(testbed: &Testbed) {
    for (ordering, expected) in [
        (Ordering::Ordered, &[500, 1][..]),
        (Ordering::Unordered, &[500, 1000, 1]),
    ] {
        let builder = testbed.endpoint(PointToPoint).ordering(ordering);
        let server = serving(&builder).await;
        let relay = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let url = format!("udp://{}", relay.local_addr().unwrap());
        tokio::spawn(swap_two(
            relay,
            server.url().replace("udp://", "").parse().unwrap(),
        ));
        let client = connected(&builder, &url).await;
        send_numbered(&client, &[1000, 500, 1]).await;
        for size in expected {
            assert_eq!(next(&server).await.size(), *size);
        }
    }
}

#[test]
fn levels_that_cannot_be_given_are_refused_with_the_reason() {
    assert_fails(
        Endpoint::peer_to_peer()
            .reliability(Reliability::Consistent)
            .build(),
        ErrorKind::NotImplemented,
        "no relay",
    );
    assert_fails(
        Endpoint::peer_to_peer()
            .ordering(Ordering::GloballyOrdered)
            .build(),
        ErrorKind::NotImplemented,
        "no sequencer",
    );
    let udp = || Endpoint::builder().url("udp://127.0.0.1").unreliable();
    for (builder, level) in [
        (udp().reliability(Reliability::Reliable), "Reliable"),
        (udp().atomicity(Atomicity::AtLeastOnce), "AtLeastOnce"),
        (udp().ordering(Ordering::GloballyOrdered), "GloballyOrdered"),
        (udp().correctness(Correctness::Signed), "Signed"),
    ] {
        assert_fails(builder.build(), ErrorKind::IncorrectUrl, level);
    }
}
