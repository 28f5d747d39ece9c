//! What bytes cost, alone and inside other values.

use serde::{Deserialize, Serialize};
use sss_wire::{LocationField, LocationFilter};
use tokio::net::UdpSocket;

use crate::support::*;

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Task {
    Hash { name: String, blocks: Vec<Vec<u8>> },
}

#[test]
fn nine_mebibytes_of_high_bytes_are_sent_and_come_back() {
    Testbed::run(Transport::Udp, async |testbed| {
        let [sender, receiver] = testbed.group().await;
        let bytes = vec![0xff_u8; 9 * MIB];
        sender.send(receiver.rank(), &bytes).await.unwrap();
        assert!(next::<Vec<u8>>(&receiver).await == bytes);
    });
}

#[test]
fn nested_bytes_cost_their_own_size_in_every_call() {
    Testbed::run(Transport::Udp, async |testbed| {
        let [root, worker] = testbed.group().await;
        let task = |bytes| Task::Hash {
            name: "image".into(),
            blocks: vec![vec![0xff; bytes / 2]; 2],
        };
        // The limit of mail is checked first, and its error gives the size.
        let by_mail = root.via(Transport::Mail);
        let large = task(4 * MIB);
        for refused in [
            by_mail.scatter(&large).await,
            by_mail.scatter_each([&large]).await,
        ] {
            assert!(matches!(refused, Err(Error::TooLarge { bytes, .. }) if bytes < 4 * MIB + 100));
        }

        let mut status = root.scatter(&task(100_000)).await.unwrap();
        worker.send(0, &next::<Task>(&worker).await).await.unwrap();
        let answers = root.gather(&mut status, DEADLINE).await.unwrap();
        assert!(answers[0].decode::<Task>().unwrap() == task(100_000));
    });
}

#[test]
fn a_participant_of_the_first_release_gets_bytes_as_it_knows_them_or_is_named() {
    Testbed::run(Transport::Udp, async |testbed| {
        // It stands in the directory with the four words that that release writes.
        let current = testbed.builder().join().await.unwrap();
        let released = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let client = testbed.cluster.client();
        let listed = client
            .get_locations(&[LocationFilter::all().component("grid/test")])
            .await;
        let model = listed.unwrap().remove(0);
        let words = format!("{} 1 - -", &model.schema_version().unwrap()[..16]);
        let port = released.local_addr().unwrap().port().to_string();
        let location = model.with(LocationField::SchemaVersion, &words).unwrap();
        let location = location.with(LocationField::Port, &port).unwrap();
        client
            .add_locations(&[location.with_ttl(ONE_HOUR).unwrap()])
            .await
            .unwrap();

        let root = testbed.builder().join().await.unwrap();
        let refused = root.scatter(&vec![0xff_u8; 8 * MIB]).await.unwrap_err();
        assert!(refused.to_string().contains("upgrade rank 1"), "{refused}");
        root.scatter(&[0xff_u8; 8]).await.unwrap();
        assert_eq!(next::<Vec<u8>>(&current).await, [0xff; 8]);
        let plain = [&[0x98][..], &[0xcc, 0xff].repeat(8)].concat();
        let mut datagram = Vec::with_capacity(1 << 16);
        while !datagram.windows(plain.len()).any(|part| part == plain) {
            datagram.clear();
            released.recv_buf(&mut datagram).await.unwrap();
        }
    });
}
