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

async fn they_keep_their_place_among_other_messages_through_faults(site: &Site) {
    let builder = site.endpoint(PointToPoint);
    let server = serving(&builder).await;
    let (proxy, url) = site.proxy(&server).await;
    let client = connected(&builder.max_message_size(300), &url).await;
    [ProxyFault::Cut, ProxyFault::Flip, ProxyFault::Cut]
        .into_iter()
        .for_each(|mishap| proxy.inject_after(100_001, mishap));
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

async fn a_slow_peer_holds_their_sender_at_its_window(site: &Site) {
    let (server, [client]) = star(&site.endpoint(PointToPoint)).await;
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

async fn each_one_that_is_lost_is_counted(site: &Site) {
    let builder = site.endpoint(Multicast).link_timeout(SHORT);
    let server = serving(&builder).await;
    drop(Mortal::start(site, &builder, Some(server.url())).await);
    for _ in 0..500 {
        server.send(vec![7; 100]).await.unwrap();
    }
    assert_fails(
        server.flush().await,
        ErrorKind::NoSuccess,
        "500 for saga://",
    );
}

async fn one_for_a_single_receiver_reaches_no_other(site: &Site) {
    let (server, [first, second]) = star(&site.endpoint(Multicast)).await;
    server.send_to(&first.url(), "private").await.unwrap();
    server.send("public").await.unwrap();
    assert_eq!(
        [text(&first).await, text(&first).await, text(&second).await],
        ["private", "public", "public"]
    );
}

async fn a_slow_callback_misses_none_of_a_window_of_them(site: &Site) {
    let (server, [client]) = star(&site.endpoint(PointToPoint)).await;
    let ((thaw, thawed), fired) = (
        std::sync::mpsc::channel::<()>(),
        Arc::<AtomicUsize>::default(),
    );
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
