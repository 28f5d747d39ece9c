//! What is on the wire, seen by a relay that stands in the directory for a receiver.

use std::net::SocketAddr;

use sss_wire::{LocationField, LocationFilter};
use tokio::net::UdpSocket;

use crate::support::*;

/// Makes those who join from now on send to the result, in the place of the participants that are
/// there.
async fn intercept(testbed: &Testbed) -> (UdpSocket, SocketAddr) {
    let client = testbed.cluster.client();
    let relay = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let real = client
        .delete_locations(&[LocationFilter::all().component("grid/test")])
        .await
        .unwrap();
    let port = relay.local_addr().unwrap().port().to_string();
    let moved: Vec<_> = real
        .iter()
        .map(|location| location.clone().with(LocationField::Port, &port).unwrap())
        .collect();
    client.add_locations(&moved).await.unwrap();
    (relay, real[0].authority().parse().unwrap())
}

async fn capture(relay: &UdpSocket, holding: &str) -> Vec<u8> {
    loop {
        let mut datagram = Vec::with_capacity(1 << 16);
        relay.recv_buf(&mut datagram).await.unwrap();
        if String::from_utf8_lossy(&datagram).contains(holding) {
            return datagram;
        }
    }
}

fn lasting(testbed: &Testbed, station: &Station) -> Builder {
    testbed
        .builder()
        .station(station)
        .ttl(Duration::from_secs(3600))
}

#[test]
fn participants_that_share_a_listener_get_one_datagram() {
    Testbed::run(Transport::Udp, async |testbed| {
        let station = Station::separate();
        let _neighbours = join_all([(); 3].map(|()| lasting(testbed, &station))).await;
        let (relay, _) = intercept(testbed).await;
        let root = testbed.builder().join().await.unwrap();
        root.scatter_each(["item-a", "item-b", "item-c"])
            .await
            .unwrap();
        assert_eq!(
            String::from_utf8_lossy(&capture(&relay, "item-").await)
                .matches("item-")
                .count(),
            3
        );
        root.scatter("for all").await.unwrap();
        assert_eq!(
            String::from_utf8_lossy(&capture(&relay, "for all").await)
                .matches("for all")
                .count(),
            1
        );
    });
}

#[test]
fn forged_replayed_and_foreign_datagrams_are_counted_and_dropped() {
    Testbed::run(Transport::Udp, async |testbed| {
        let station = Station::separate();
        let receiver = lasting(testbed, &station).join().await.unwrap();
        let (relay, address) = intercept(testbed).await;
        let sender = testbed.builder().parm("newcomer").join().await.unwrap();
        relay
            .send_to(&capture(&relay, "newcomer").await, address)
            .await
            .unwrap();
        sender.send(receiver.rank(), "pay 1").await.unwrap();
        let real = capture(&relay, "pay 1").await;
        let mut forged = real.clone();
        let mut foreign = real.clone();
        forged[real.windows(5).position(|text| text == b"pay 1").unwrap() + 4] = b'9';
        foreign[0] ^= 1;
        for datagram in [&forged, &foreign, &b"noise".to_vec(), &real, &real] {
            relay.send_to(datagram, address).await.unwrap();
        }
        until(|| station.dropped().replayed == 1).await;
        assert_eq!(
            (station.dropped().forged, station.dropped().foreign),
            (1, 2)
        );
        assert_eq!(next::<String>(&receiver).await, "pay 1");
        assert!(receiver.try_receive().unwrap().is_none());
    });
}

#[test]
fn messages_come_once_and_in_order_through_loss_and_doubling() {
    Testbed::run(Transport::Udp, async |testbed| {
        let receiver = lasting(testbed, &Station::separate()).join().await.unwrap();
        let (relay, address) = intercept(testbed).await;
        tokio::spawn(async move {
            for count in 0.. {
                let datagram = capture(&relay, "").await;
                for _ in 0..[0, 1, 1, 2, 1, 1, 1][count % 7] {
                    relay.send_to(&datagram, address).await.unwrap();
                }
            }
        });
        let sender = testbed.builder().join().await.unwrap();
        let value = |number: usize| {
            (
                number,
                "x".repeat(if number % 20 == 7 { 100_000 } else { 10 }),
            )
        };
        for number in 0..60 {
            sender.send(receiver.rank(), &value(number)).await.unwrap();
        }
        sender.flush().await.unwrap();
        for number in 0..60 {
            assert!(next::<(usize, String)>(&receiver).await == value(number));
        }
        assert!(receiver.try_receive().unwrap().is_none());
    });
}
