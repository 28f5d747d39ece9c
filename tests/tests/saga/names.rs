//! Names and URLs: one for each endpoint, and free again when it has gone.

use std::time::Duration;

use crate::support::*;

on_back_ends!([sss, tcp, udp]: a_peer_that_connects_and_then_serves_has_one_url);
on_back_ends!([sss]:
    a_name_is_free_at_once_when_the_only_peer_has_left,
    a_successor_waits_for_a_dead_servers_name_and_not_for_a_live_ones,
    a_peer_that_connects_and_then_serves_never_dials_itself,
);
on_back_ends!([tcp, udp]: connect_waits_for_a_server_that_starts_later);

async fn a_name_is_free_at_once_when_the_only_peer_has_left(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let server = builder.clone().build().unwrap();
    for round in 0..10 {
        server.serve(Some(1), Timeout::Now).await.unwrap();
        connected(&builder, "").await.close().await.unwrap();
        if round % 2 == 0 {
            server.close().await.unwrap();
        }
        while server.state() == State::Open {
            tokio::task::yield_now().await;
        }
    }
}

async fn a_successor_waits_for_a_dead_servers_name_and_not_for_a_live_ones(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast).link_timeout(SHORT_LINK_TIMEOUT);
    let first = KillableEndpoint::start(testbed, &builder, None).await;
    let successor = builder.clone().build().unwrap();
    let serve = async |timeout: Timeout| successor.serve(Some(0), timeout).await;
    assert_fails(
        serve(Timeout::Forever).await,
        ErrorKind::IncorrectState,
        "its one server",
    );
    drop(first);
    assert_eq!(serve(DEADLINE.into()).await, Ok(0));
    successor.listen().await.unwrap();
    transfer(&successor, &connected(&builder, "").await, &[1]).await;
}

async fn a_peer_that_connects_and_then_serves_has_one_url(testbed: &Testbed) {
    let (middle, [peer, far]) = star(&testbed.endpoint(PeerToPeer)).await;
    let old_url = peer.url();
    peer.send("before").await.unwrap();
    assert_eq!(next(&far).await.sender(), Ok(&*old_url));
    next(&middle).await;
    peer.listen().await.unwrap();
    assert!(peer.url().starts_with(testbed.scheme));
    peer.send("after").await.unwrap();
    for other in [&middle, &far] {
        assert_eq!(next(other).await.sender(), Ok(&*peer.url()));
        for url in [&peer.url(), &old_url] {
            other.send_to(url, "answer").await.unwrap();
            other.flush().await.unwrap();
            assert_eq!(text(&peer).await, "answer");
        }
    }
    assert!(middle.receivers().unwrap().contains(&peer.url()));
}

async fn a_peer_that_connects_and_then_serves_never_dials_itself(testbed: &Testbed) {
    let builder = testbed.endpoint(PeerToPeer);
    let (_first, [second]) = star(&builder).await;
    second.listen().await.unwrap();
    let alone = second.connect("", Duration::from_millis(500)).await;
    assert_fails(alone, ErrorKind::Timeout, "in time");
    let (connected, third) = tokio::join!(second.connect("", DEADLINE), serving(&builder));
    connected.unwrap();
    assert!(second.receivers().unwrap().contains(&third.url()));
}

async fn connect_waits_for_a_server_that_starts_later(testbed: &Testbed) {
    let host = format!(
        "{}://127.0.{}.78",
        testbed.scheme,
        1 + std::process::id() % 250
    );
    let earlier = serving(&testbed.endpoint(PointToPoint).url(host)).await;
    let builder = testbed.endpoint(PointToPoint).url(earlier.url());
    earlier.close().await.unwrap();
    let client = builder.clone().build().unwrap();
    let start_late = async {
        let other = builder.clone().build().unwrap();
        let refused = other.connect("", Duration::from_millis(500)).await;
        assert_fails(refused, ErrorKind::NoSuccess, "refused");
        serving(&builder).await
    };
    let (connected, server) = tokio::join!(client.connect("", DEADLINE), start_late);
    connected.unwrap();
    transfer(&client, &server, &[1]).await;
}

#[test]
#[ignore = "needs root, for a network namespace"]
fn a_udp_server_on_all_addresses_answers_from_the_one_that_was_called() {
    let exchange = async || {
        let builder = Endpoint::multicast().unreliable();
        for any in ["0.0.0.0", "[::]"] {
            let server = serving(&builder.clone().url(format!("udp://{any}"))).await;
            let url = server.url();
            let port = url.rsplit(':').next().unwrap();
            // The client calls from 127.0.0.9 too, and routing answers that from 127.0.0.1.
            let client = connected(&builder, &format!("udp://127.0.0.9:{port}")).await;
            transfer(&server, &client, &[1]).await;
        }
    };
    sss_tests::in_own_network(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(within(exchange()));
    });
}
