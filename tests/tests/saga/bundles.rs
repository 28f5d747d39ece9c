//! Short messages with no attributes, which travel many to a frame.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::FutureExt;
use sss_tests::ProxyFault;

use crate::support::*;

on_back_ends!([sss, tcp]:
    they_keep_their_place_among_other_messages_through_faults,
    a_slow_peer_holds_their_sender_at_its_window,
    each_one_that_is_lost_is_counted,
    one_for_a_single_receiver_reaches_no_other,
    a_slow_callback_misses_none_of_a_window_of_them,
);

async fn they_keep_their_place_among_other_messages_through_faults(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let server = serving(&builder).await;
    let (proxy, url) = testbed.proxy(&server).await;
    let client = connected(&builder.max_message_size(300), &url).await;
    for fault in [ProxyFault::Cut, ProxyFault::Flip, ProxyFault::Cut] {
        proxy.inject_after(100_001, fault);
    }
    let message = |number: usize| {
        let plain = Message::new(pattern(number, number % 300));
        if number.is_multiple_of(1000) {
            plain.with_id("named")
        } else {
            plain
        }
    };
    for (sender, receiver) in [(&client, &server), (&server, &client)] {
        for number in 0..5000 {
            sender.send(message(number)).await.unwrap();
        }
        for number in 0..5000 {
            let sent = message(number);
            let received = next(receiver).await;
            assert_eq!(
                (received.data(), received.id()),
                (sent.data(), sent.id()),
                "message {number}"
            );
        }
        assert_no_more(receiver, sender).await;
    }
    assert_eq!(proxy.pending_faults(), 0);
}

async fn a_slow_peer_holds_their_sender_at_its_window(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    let try_send = || tokio::task::unconstrained(client.send(vec![7; 255])).now_or_never();
    let sent = std::iter::from_fn(try_send)
        .take(100_000)
        .map(Result::unwrap)
        .count();
    assert!((15 * MIB..17 * MIB).contains(&(sent * 255)), "{sent}");
    client.flush().await.unwrap();
    assert!(try_send().is_none());
    for _ in 0..sent {
        assert_eq!(next(&server).await.size(), 255);
    }
    client.send("more").await.unwrap();
    assert_eq!(text(&server).await, "more");
}

async fn each_one_that_is_lost_is_counted(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast).link_timeout(SHORT_LINK_TIMEOUT);
    let server = serving(&builder).await;
    drop(KillableEndpoint::start(testbed, &builder, Some(server.url())).await);
    for _ in 0..500 {
        server.send(vec![7; 100]).await.unwrap();
    }
    assert_fails(
        server.flush().await,
        ErrorKind::NoSuccess,
        "500 for saga://",
    );
}

async fn one_for_a_single_receiver_reaches_no_other(testbed: &Testbed) {
    let (server, [first, second]) = star(&testbed.endpoint(Multicast)).await;
    server.send_to(&first.url(), "private").await.unwrap();
    server.send("public").await.unwrap();
    assert_eq!(
        [text(&first).await, text(&first).await, text(&second).await],
        ["private", "public", "public"]
    );
}

async fn a_slow_callback_misses_none_of_a_window_of_them(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    let (thaw, thawed) = std::sync::mpsc::channel::<()>();
    let fired = Arc::<AtomicUsize>::default();
    let count = fired.clone();
    let callback = move |_: &MetricEvent| {
        thawed.recv().unwrap_or_default();
        count.fetch_add(1, SeqCst);
        Ok(true)
    };
    server.add_callback(Metric::Message, callback).unwrap();
    for _ in 0..140_000 {
        client.send("x").await.unwrap();
    }
    client.flush().await.unwrap();
    drop(thaw);
    until(|| fired.load(SeqCst) == 140_000).await;
}

#[test]
fn a_limit_on_size_that_they_could_pass_is_refused() {
    assert_fails(
        Endpoint::builder().max_message_size(254).build(),
        ErrorKind::BadParameter,
        "255 bytes",
    );
}
