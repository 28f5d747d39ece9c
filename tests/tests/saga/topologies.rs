//! Who gets whose messages.

use crate::support::*;

on_back_ends!([sss, tcp, udp]:
    a_second_connect_in_point_to_point_must_fail,
    a_second_peer_in_point_to_point_must_be_declined,
    connect_on_the_one_server_must_fail,
    a_second_server_must_fail,
    multicast_clients_reach_only_their_server,
    members_and_peers_reach_all_but_themselves,
    other_clients_must_not_receive_an_addressed_message,
    a_receiver_that_cannot_be_reached_alone_must_be_a_bad_parameter,
    named_channels_reach_only_those_who_joined,
    a_cycle_of_peers_delivers_each_message_once,
);

async fn a_second_connect_in_point_to_point_must_fail(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    let other = serving(&testbed.endpoint(PointToPoint)).await;
    for endpoint in [server, client].iter() {
        assert_fails(
            endpoint.connect(&other.url(), DEADLINE).await,
            ErrorKind::IncorrectState,
            "one peer",
        );
    }
}

async fn a_second_peer_in_point_to_point_must_be_declined(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let (server, [client]) = star(&builder).await;
    assert_fails(
        try_connecting(&builder, &server.url()).await,
        ErrorKind::NoSuccess,
        "has its peer",
    );
    client.close().await.unwrap();
    until(|| server.receivers().unwrap().is_empty()).await;
    transfer(&connected(&builder, &server.url()).await, &server, &[1]).await;
}

async fn connect_on_the_one_server_must_fail(testbed: &Testbed) {
    for topology in [Multicast, PublishSubscriber] {
        let server = serving(&testbed.endpoint(topology)).await;
        let other = serving(&testbed.endpoint(topology)).await;
        assert_fails(
            server.connect(&other.url(), DEADLINE).await,
            ErrorKind::IncorrectState,
            "one server",
        );
    }
}

async fn a_second_server_must_fail(testbed: &Testbed) {
    for topology in [Multicast, PublishSubscriber] {
        let (server, [client]) = star(&testbed.endpoint(topology)).await;
        assert_fails(
            client.listen().await,
            ErrorKind::IncorrectState,
            "one server",
        );
        let rival = testbed
            .endpoint(topology)
            .url(server.url())
            .build()
            .unwrap();
        assert_fails(rival.listen().await, ErrorKind::IncorrectState, "serve");
        server.close().await.unwrap();
        rival.listen().await.unwrap();
    }
}

async fn multicast_clients_reach_only_their_server(testbed: &Testbed) {
    let (server, [first, second]) = star(&testbed.endpoint(Multicast)).await;
    transfer(&first, &server, &[7]).await;
    server.send("to all").await.unwrap();
    assert_eq!([text(&first).await, text(&second).await], ["to all"; 2]);
}

async fn members_and_peers_reach_all_but_themselves(testbed: &Testbed) {
    for topology in [PublishSubscriber, PeerToPeer] {
        let (server, [first, second]) = star(&testbed.endpoint(topology)).await;
        let all = [server, first, second];
        for sender in &all {
            sender.send(sender.url()).await.unwrap();
            for receiver in all.iter().filter(|receiver| receiver.url() != sender.url()) {
                let message = next(receiver).await;
                assert_eq!(
                    (message.data(), message.sender()),
                    (sender.url().as_bytes(), Ok(&*sender.url()))
                );
            }
        }
        assert_no_more(&all[2], &all[2]).await;
    }
}

async fn other_clients_must_not_receive_an_addressed_message(testbed: &Testbed) {
    for topology in [Multicast, PublishSubscriber, PeerToPeer] {
        let (server, [chosen, other]) = star(&testbed.endpoint(topology)).await;
        server.send_to(&chosen.url(), "private").await.unwrap();
        server.send("public").await.unwrap();
        assert_eq!(
            [text(&chosen).await, text(&chosen).await, text(&other).await],
            ["private", "public", "public"]
        );
        if topology != Multicast {
            other.send("hello").await.unwrap();
            chosen
                .send_to(next(&chosen).await.sender().unwrap(), "reply")
                .await
                .unwrap();
            chosen.send("done").await.unwrap();
            assert_eq!(
                [text(&other).await, text(&server).await, text(&server).await],
                ["reply", "hello", "done"]
            );
        }
    }
}

async fn a_receiver_that_cannot_be_reached_alone_must_be_a_bad_parameter(testbed: &Testbed) {
    for topology in TOPOLOGIES {
        let (server, [_client]) = star(&testbed.endpoint(topology)).await;
        assert_fails(
            server.send_to("tcp://stranger:1", "").await,
            ErrorKind::BadParameter,
            "no peer",
        );
    }
    let (_server, [first, second]) = star(&testbed.endpoint(Multicast)).await;
    assert_fails(
        first.send_to(&second.url(), "").await,
        ErrorKind::BadParameter,
        "only its server",
    );
}

async fn named_channels_reach_only_those_who_joined(testbed: &Testbed) {
    let (server, [member, outsider]) = star(&testbed.endpoint(PublishSubscriber)).await;
    let channel = "<rain> & 'node[1-2]*'";
    let large = "x".repeat(5000);
    member.join(channel).await.unwrap();
    server.join("wind").await.unwrap();
    assert_eq!(outsider.list_channels().await.unwrap(), [channel, "wind"]);

    for (channel, data) in [
        (channel, "small"),
        (channel, &large),
        ("wind", "gusts"),
        ("nobody", "lost"),
        ("", "all"),
    ] {
        outsider.send_on(channel, data).await.unwrap();
    }
    assert_eq!(
        member
            .recv_matching(Select::channel(""), DEADLINE)
            .await
            .unwrap()
            .data(),
        b"all"
    );
    assert_eq!(next(&member).await.channel(), channel);
    assert_eq!(
        [
            text(&member).await,
            text(&server).await,
            text(&server).await
        ],
        [&large, "gusts", "all"]
    );

    member.leave(channel).await.unwrap();
    assert_fails(
        member.leave(channel).await,
        ErrorKind::DoesNotExist,
        "not in the channel",
    );
    assert_eq!(server.list_channels().await.unwrap(), ["wind"]);
    server.send_on(channel, "too late").await.unwrap();
    transfer(&server, &member, &[1]).await;
    assert_fails(
        serving(&testbed.endpoint(Multicast))
            .await
            .join("wind")
            .await,
        ErrorKind::IncorrectState,
        "PublishSubscriber",
    );
}

async fn a_cycle_of_peers_delivers_each_message_once(testbed: &Testbed) {
    let mut ring = Vec::new();
    for _ in 0..4 {
        ring.push(serving(&testbed.endpoint(PeerToPeer)).await);
    }
    for (from, to) in [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)] {
        ring[from].connect(&ring[to].url(), DEADLINE).await.unwrap();
    }
    for (index, sender) in ring.iter().enumerate() {
        send_numbered(sender, &[10; 30]).await;
        for receiver in (1..4).map(|step| &ring[(index + step) % 4]) {
            let mut numbers = Vec::new();
            for _ in 0..30 {
                let message = next(receiver).await;
                assert_eq!(message.sender().unwrap(), sender.url());
                numbers.push(message.id().parse::<usize>().unwrap());
            }
            if sender.properties().ordering == Ordering::Unordered {
                numbers.sort();
            }
            assert_eq!(numbers, Vec::from_iter(0..30));
        }
    }
    for peer in &ring {
        assert_no_more(peer, &ring[3]).await;
    }
}
