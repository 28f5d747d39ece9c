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
);
on_back_ends!([sss, tcp, udp]: an_unreliable_sender_never_waits_and_a_slow_receiver_holds_a_window_at_most);

async fn reliable_messages_must_arrive_at_all_clients(site: &Site) {
    let sizes = [[10; 1500].as_slice(), &[5000, 2 * MIB, 0], &[3 * MIB; 7]].concat();
    for topology in [Multicast, PublishSubscriber, PeerToPeer] {
        let (server, [first, second]) = star(&site.endpoint(topology)).await;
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

async fn a_reliable_send_must_name_the_clients_that_it_failed_for(site: &Site) {
    let cases = [
        (Multicast, false),
        (PublishSubscriber, false),
        (PublishSubscriber, true),
        (PeerToPeer, false),
    ];
    join_all(cases.map(async |(topology, is_relayed)| {
        let builder = site.endpoint(topology).link_timeout(SHORT);
        let (server, [survivor]) = star(&builder).await;
        let dying = Mortal::start(site, &builder, Some(server.url())).await;
        let (url, (sender, receiver)) = (
            dying.endpoint.url(),
            if is_relayed {
                (&survivor, &server)
            } else {
                (&server, &survivor)
            },
        );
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

async fn semi_reliable_messages_must_arrive_at_one_client_at_least(site: &Site) {
    let builder = site
        .endpoint(Multicast)
        .reliability(Reliability::SemiReliable)
        .link_timeout(SHORT);
    let server = serving(&builder).await;
    let (first, last) = (
        Mortal::start(site, &builder, Some(server.url())).await,
        Mortal::start(site, &builder, Some(server.url())).await,
    );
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

async fn a_consistent_message_must_arrive_at_all_clients_if_at_one(site: &Site) {
    let builder = site
        .endpoint(PublishSubscriber)
        .reliability(Reliability::Consistent)
        .atomicity(Atomicity::AtMostOnce);
    let (server, [first, second]) = star(&builder.clone().link_timeout(SHORT)).await;
    let dying = Mortal::start(site, &builder, Some(server.url())).await;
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

async fn everyone_sees_one_global_order_in_which_answers_follow_questions(site: &Site) {
    let (server, [asker, answerer, rival, watcher]) = star(
        &site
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
    let place = |id: String| order.iter().position(|own| *own == id).unwrap();
    assert!(
        (0..40).all(|number| place(format!("q{number}")) < place(format!("a{number}"))),
        "{order:?}"
    );
}

async fn unreliable_with_exactly_once_is_delivered_reliably(site: &Site) {
    let (server, [client]) = star(
        &site
            .endpoint(PointToPoint)
            .reliability(Reliability::UnReliable),
    )
    .await;
    transfer(&client, &server, &[MIB; 50]).await;
}

async fn an_unreliable_sender_never_waits_and_a_slow_receiver_holds_a_window_at_most(site: &Site) {
    let (server, [client]) = star(&site.endpoint(PointToPoint).unreliable()).await;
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

#[test]
fn levels_that_cannot_be_given_are_refused_with_the_reason() {
    for topology in [Multicast, PeerToPeer] {
        assert_fails(
            Endpoint::builder()
                .topology(topology)
                .reliability(Reliability::Consistent)
                .build(),
            ErrorKind::NotImplemented,
            "no relay",
        );
    }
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
        (udp().ordering(Ordering::Ordered), "Ordered"),
        (udp().correctness(Correctness::Signed), "Signed"),
    ] {
        assert_fails(builder.build(), ErrorKind::IncorrectUrl, level);
    }
}
