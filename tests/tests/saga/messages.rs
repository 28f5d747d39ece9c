//! Buffers and attributes, and the rules of `test` and `recv`.

use std::time::Duration;

use futures_util::FutureExt;

use crate::support::*;

on_back_ends!([sss, tcp, udp]:
    attributes_must_be_available_on_the_receiving_side,
    running_out_of_memory_must_fail_with_insufficient_memory,
    an_own_buffer_takes_what_fits,
    test_and_recv_must_respect_connections_made_while_they_wait,
    test_must_report_no_size_if_nothing_comes,
    the_tested_size_must_be_valid_and_must_be_that_of_the_next_recv,
    a_recv_in_operation_must_not_get_a_tested_message,
    test_for_a_sender_must_ignore_others_and_must_name_the_next_recv,
    recv_for_a_sender_must_ignore_others,
    a_cancelled_recv_or_test_loses_nothing,
);

#[test]
fn a_managed_message_must_refuse_set_size_and_set_data() {
    let mut message = Message::new("managed");
    assert_fails(message.set_size(1), ErrorKind::IncorrectState, "size");
    assert_fails(message.set_data(vec![]), ErrorKind::IncorrectState, "data");
}

#[test]
fn the_size_of_an_own_buffer_must_be_accessible() {
    let mut message = Message::with_buffer(b"abcd".to_vec());
    assert_fails(message.set_size(5), ErrorKind::BadParameter, "4 bytes");
    message.set_size(2).unwrap();
    assert_eq!(message.data(), b"ab");
    assert_eq!(message.set_data(b"xyz".to_vec()).unwrap(), b"abcd");
    assert_eq!(message.into_data(), "xyz");
}

#[test]
fn id_and_sender_must_always_be_available_and_an_unknown_sender_must_not_exist() {
    let mut message = Message::default();
    assert_eq!(
        (message.attribute("ID"), message.attribute("Sender")),
        (Ok(""), Ok(""))
    );
    assert_fails(message.sender(), ErrorKind::DoesNotExist, "no sender");
    assert_fails(
        message.set_attribute("Sender", "me"),
        ErrorKind::PermissionDenied,
        "read-only",
    );
    assert_fails(
        message.remove_attribute("ID"),
        ErrorKind::PermissionDenied,
        "ID",
    );
}

async fn attributes_must_be_available_on_the_receiving_side(testbed: &Testbed) {
    let odd = "<a b='c'>&\0\n\u{ffff}é";
    for topology in TOPOLOGIES {
        let (server, [client]) = star(&testbed.endpoint(topology)).await;
        for size in [0, 50_000] {
            let mut message = Message::new(pattern(0, size)).with_id("step 7");
            message.set_attribute(odd, odd).unwrap();
            client.send(message).await.unwrap();
            let received = next(&server).await;
            let attributes: Vec<_> = received
                .attribute_names()
                .map(|name| (name, received.attribute(name).unwrap()))
                .collect();
            assert_eq!(
                attributes,
                [("ID", "step 7"), ("Sender", &client.url()), (odd, odd)]
            );
        }
        assert_fails(
            client
                .send(Message::default().with_id("x".repeat(2 * MIB)))
                .await,
            ErrorKind::BadParameter,
            "1 MiB",
        );
        transfer(&client, &server, &[1]).await;
    }
}

async fn running_out_of_memory_must_fail_with_insufficient_memory(testbed: &Testbed) {
    for topology in TOPOLOGIES {
        let builder = testbed.endpoint(topology);
        let server = serving(&builder).await;
        let client = connected(&builder.max_message_size(1000), &server.url()).await;
        for size in [1001, 100_000] {
            let missed = peers_missed(&server, [pattern(0, size)]).await;
            assert_eq!(missed.len(), usize::from(testbed.scheme != "udp"));
            assert_fails(
                client.recv(DEADLINE).await,
                ErrorKind::NoSuccess,
                "insufficient memory",
            );
        }
        transfer(&server, &client, &[1000]).await;
    }
}

async fn an_own_buffer_takes_what_fits(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    let mut buffer = Message::with_buffer(vec![0; 4]);
    for (sent, kept) in [("ab", "ab"), ("abcdefg", "abcd")] {
        client
            .send(Message::with_buffer(sent.into()))
            .await
            .unwrap();
        server
            .recv_into(&mut buffer, Select::ANY, DEADLINE)
            .await
            .unwrap();
        assert_eq!(
            (buffer.data(), buffer.full_size(), buffer.has_own_buffer()),
            (kept.as_bytes(), sent.len(), true)
        );
    }
}

async fn test_and_recv_must_respect_connections_made_while_they_wait(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast);
    let server = serving(&builder).await;
    let newcomer = async |data| {
        connected(&builder, &server.url())
            .await
            .send(data)
            .await
            .unwrap()
    };
    assert_eq!(tokio::join!(text(&server), newcomer("first")).0, "first");
    assert_eq!(
        tokio::join!(server.test(DEADLINE), newcomer("second")).0,
        Ok(Some(6))
    );
}

async fn test_must_report_no_size_if_nothing_comes(testbed: &Testbed) {
    let (server, [_client]) = star(&testbed.endpoint(PointToPoint)).await;
    for timeout in [Timeout::Now, Duration::from_millis(20).into()] {
        assert_eq!(server.test(timeout).await, Ok(None));
        assert_fails(server.recv(timeout).await, ErrorKind::Timeout, "no message");
    }
}

async fn the_tested_size_must_be_valid_and_must_be_that_of_the_next_recv(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    send_numbered(&client, &[0, 9, 3]).await;
    for (number, size) in [0, 9, 3].into_iter().enumerate() {
        assert_eq!(
            [server.test(DEADLINE).await, server.test(Timeout::Now).await],
            [Ok(Some(size)), Ok(Some(size))]
        );
        let mut buffer = Message::with_buffer(vec![0; size]);
        server
            .recv_into(&mut buffer, Select::ANY, Timeout::Now)
            .await
            .unwrap();
        assert_eq!(buffer.data(), pattern(number, size));
    }
}

async fn a_recv_in_operation_must_not_get_a_tested_message(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    let mut earlier = Box::pin(text(&server));
    assert!((&mut earlier).now_or_never().is_none());
    client.send("tested").await.unwrap();
    assert_eq!(server.test(DEADLINE).await, Ok(Some(6)));
    client.send("other").await.unwrap();
    assert_eq!([earlier.await, text(&server).await], ["other", "tested"]);
}

async fn test_for_a_sender_must_ignore_others_and_must_name_the_next_recv(testbed: &Testbed) {
    for topology in [Multicast, PublishSubscriber, PeerToPeer] {
        let (server, [other, wanted]) = star(&testbed.endpoint(topology)).await;
        let other_url = other.url();
        let wanted_url = wanted.url();
        other.send("other").await.unwrap();
        assert_eq!(
            server
                .test_matching(Select::sender(&other_url), DEADLINE)
                .await,
            Ok(Some(5))
        );
        assert_eq!(
            server
                .test_matching(Select::sender(&wanted_url), Timeout::Now)
                .await,
            Ok(None)
        );
        wanted.send("wanted").await.unwrap();
        assert_eq!(
            server
                .test_matching(Select::sender(&wanted_url), DEADLINE)
                .await,
            Ok(Some(6))
        );
        assert_eq!(
            server
                .recv_matching(Select::sender(&wanted_url), Timeout::Now)
                .await
                .unwrap()
                .data(),
            b"wanted"
        );
        assert_eq!(text(&server).await, "other");
    }
}

async fn recv_for_a_sender_must_ignore_others(testbed: &Testbed) {
    for topology in [Multicast, PublishSubscriber, PeerToPeer] {
        let (server, [other, wanted]) = star(&testbed.endpoint(topology)).await;
        let url = wanted.url();
        other.send("other").await.unwrap();
        until(|| server.metric(Metric::Message) == other.url()).await;
        assert_fails(
            server
                .recv_matching(Select::sender(&url), Timeout::Now)
                .await,
            ErrorKind::Timeout,
            "no message",
        );
        wanted.send("wanted").await.unwrap();
        assert_eq!(
            server
                .recv_matching(Select::sender(&url), DEADLINE)
                .await
                .unwrap()
                .data(),
            b"wanted"
        );
        assert_eq!(text(&server).await, "other");
    }
}

async fn a_cancelled_recv_or_test_loses_nothing(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    let mut recv = Box::pin(server.recv(DEADLINE));
    let mut test = Box::pin(server.test(DEADLINE));
    assert!((&mut recv).now_or_never().is_none() && (&mut test).now_or_never().is_none());
    client.send("kept").await.unwrap();
    until(|| server.metric(Metric::Message) == client.url()).await;
    drop((recv, test));
    assert_eq!(text(&server).await, "kept");
}
