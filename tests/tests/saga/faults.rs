//! Broken links, damaged bytes, and peers that are dead, frozen or slow.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::{FutureExt, future::join_all};
use sss_tests::ProxyFault;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use crate::support::*;

on_back_ends!([sss, tcp]:
    a_link_cut_in_mid_message_resumes_with_no_loss_and_no_repeat,
    a_corrupted_byte_is_sent_again,
    a_silent_connection_is_replaced,
    unverified_lets_a_corrupted_byte_through,
    a_slow_peer_holds_the_sender_at_its_window,
    close_reports_what_was_not_acknowledged,
    a_huge_message_that_nobody_reads_holds_up_no_flush,
);
on_back_ends!([sss, tcp, udp]: a_dead_server_is_given_up);
on_back_ends!([tcp]: strangers_do_not_disturb_a_server);
on_back_ends!([udp]: datagrams_arrive_whole_and_once_or_not_at_all);

async fn survive(testbed: &Testbed, fault: ProxyFault, byte_counts: &[usize]) {
    // On sss:// the proxy has another name, which would be another group.
    let topologies = TOPOLOGIES
        .into_iter()
        .filter(|topology| testbed.scheme == "tcp" || *topology != PublishSubscriber);
    join_all(topologies.map(async |topology| {
        let builder = testbed
            .endpoint(topology)
            .link_timeout(2 * SHORT_LINK_TIMEOUT);
        let server = serving(&builder).await;
        let (proxy, url) = testbed.proxy(&server).await;
        let client = connected(&builder, &url).await;
        for bytes in byte_counts {
            proxy.inject_after(*bytes, fault);
        }
        let sizes = [[100; 500].as_slice(), &[2 * MIB], &[100; 500]].concat();
        tokio::join!(
            transfer(&client, &server, &sizes),
            transfer(&server, &client, &sizes)
        );
        assert_eq!(proxy.pending_faults(), 0);
    }))
    .await;
}

async fn a_link_cut_in_mid_message_resumes_with_no_loss_and_no_repeat(testbed: &Testbed) {
    survive(testbed, ProxyFault::Cut, &[3, 3, 20_001, MIB / 2, MIB]).await;
}

async fn a_corrupted_byte_is_sent_again(testbed: &Testbed) {
    survive(testbed, ProxyFault::Flip, &[5, MIB / 2, MIB]).await;
}

async fn a_silent_connection_is_replaced(testbed: &Testbed) {
    survive(testbed, ProxyFault::Stall, &[MIB]).await;
}

async fn unverified_lets_a_corrupted_byte_through(testbed: &Testbed) {
    let builder = testbed
        .endpoint(PointToPoint)
        .correctness(Correctness::Unverified);
    let server = serving(&builder).await;
    let (proxy, url) = testbed.proxy(&server).await;
    let client = connected(&builder, &url).await;
    proxy.inject_after(5000, ProxyFault::Flip);
    client.send(vec![0; 10_000]).await.unwrap();
    assert_eq!(
        next(&server)
            .await
            .data()
            .iter()
            .filter(|byte| **byte != 0)
            .count(),
        1
    );
}

async fn a_slow_peer_holds_the_sender_at_its_window(testbed: &Testbed) {
    for topology in TOPOLOGIES {
        let (server, [client]) = star(&testbed.endpoint(topology)).await;
        let data = Bytes::from(pattern(0, MIB));
        for _ in 0..16 {
            client.send(data.clone()).await.unwrap();
        }
        client.flush().await.unwrap();
        let mut blocked = Box::pin(client.send("last".repeat(2000)));
        assert!((&mut blocked).now_or_never().is_none());
        transfer(&server, &client, &[1]).await;
        assert!((&mut blocked).now_or_never().is_none());
        for _ in 0..16 {
            assert!(next(&server).await.data() == data);
        }
        blocked.await.unwrap();
        assert!(text(&server).await.starts_with("last"));
    }
}

async fn a_huge_message_that_nobody_reads_holds_up_no_flush(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    client.send(vec![0; 130 * MIB]).await.unwrap();
    assert_eq!(server.test(DEADLINE).await, Ok(Some(130 * MIB)));
    client.flush().await.unwrap();
}

async fn close_reports_what_was_not_acknowledged(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let server = serving(&builder).await;
    let frozen = KillableEndpoint::start(testbed, &builder, Some(server.url())).await;
    let _thaw = frozen.freeze();
    server.send("unheard").await.unwrap();
    let error = assert_fails(
        server.close_within(Timeout::Now).await,
        ErrorKind::Timeout,
        "unacknowledged",
    );
    assert_eq!(
        (error.peers(), server.state()),
        ([frozen.endpoint.url()].as_slice(), State::Closed)
    );
}

async fn a_dead_server_is_given_up(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast).link_timeout(SHORT_LINK_TIMEOUT);
    let server = KillableEndpoint::start(testbed, &builder, None).await;
    let client = connected(&builder, &server.endpoint.url()).await;
    let mut events = client.metric_events();
    drop(server);
    assert_fails(
        client.recv(Timeout::Forever).await,
        ErrorKind::IncorrectState,
        "Closed",
    );
    let event = events.next().await.unwrap().unwrap();
    assert_eq!((event.metric, event.dropped), (Metric::Closed, true));
}

async fn strangers_do_not_disturb_a_server(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let server = serving(&builder).await;
    let address = server.url().replace("tcp://", "");
    let _idle = TcpStream::connect(&address).await.unwrap();
    for nonsense in [
        b"GET / HTTP/1.0\r\n\r\n".as_slice(),
        b"SAGA1\xff\xff",
        b"SAGA1\x01\x00\xff",
    ] {
        let mut stranger = TcpStream::connect(&address).await.unwrap();
        stranger.write_all(nonsense).await.unwrap();
        assert_eq!(stranger.read(&mut [0]).await.unwrap_or(0), 0);
    }
    transfer(&connected(&builder, &server.url()).await, &server, &[1]).await;
}

/// Relays one client's datagrams. Of those towards `target` it drops some, damages some and doubles
/// the rest.
async fn mistreat(socket: UdpSocket, target: std::net::SocketAddr, harmed: Arc<AtomicUsize>) {
    let mut buffer = vec![0; 1 << 16];
    let mut client = target;
    let mut fragments = 0;
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        let datagram = &mut buffer[..length];
        if from == target {
            socket.send_to(datagram, client).await.unwrap();
            continue;
        }
        client = from;
        fragments += usize::from(length > 1000);
        let is_harmed = length > 1000 && fragments % 7 == 0;
        harmed.fetch_add(is_harmed.into(), SeqCst);
        datagram[length - 10] ^= u8::from(is_harmed);
        for _ in 0..if is_harmed { fragments % 2 } else { 2 } {
            socket.send_to(datagram, target).await.unwrap();
        }
    }
}

async fn datagrams_arrive_whole_and_once_or_not_at_all(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let harmed = Arc::<AtomicUsize>::default();
    let server = serving(&builder).await;
    let relay = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let url = format!("udp://{}", relay.local_addr().unwrap());
    tokio::spawn(mistreat(
        relay,
        server.url().replace("udp://", "").parse().unwrap(),
        harmed.clone(),
    ));
    let client = connected(&builder, &url).await;
    assert_fails(
        client.send(vec![0; 9 * MIB]).await,
        ErrorKind::BadParameter,
        "8 MiB",
    );
    send_numbered(&client, &[40_000; 35]).await;
    client.close().await.unwrap();

    let mut numbers = Vec::new();
    while let Ok(message) = server.recv(Timeout::Now).await {
        numbers.push(message.id().parse().unwrap());
        assert!(message.data() == pattern(numbers[numbers.len() - 1], 40_000));
    }
    assert!(
        numbers.is_sorted_by(|earlier, later| earlier < later),
        "{numbers:?}"
    );
    assert!(
        harmed.load(SeqCst) > 1 && (1..=35 - harmed.load(SeqCst)).contains(&numbers.len()),
        "{numbers:?}"
    );
}
