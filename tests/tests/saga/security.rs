//! Who may connect, and what an onlooker sees.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sss_tests::{Cluster, ProxyFault};

use crate::support::*;

const SECRET_TEXT: &str = "the plain text";

on_back_ends!([sss, tcp]:
    a_signed_message_must_not_change_on_its_way,
    an_encrypted_channel_must_show_no_plain_text,
    signed_and_encrypted_work_through_relays,
    a_certificate_from_another_authority_is_refused,
);
on_back_ends!([sss]: the_event_cache_shows_no_plain_text, a_wrong_secret_is_refused, outsiders_cannot_publish_into_a_group);

fn reveals(bytes: &[u8]) -> bool {
    bytes
        .windows(SECRET_TEXT.len())
        .any(|window| window == SECRET_TEXT.as_bytes())
}

async fn a_signed_message_must_not_change_on_its_way(testbed: &Testbed) {
    let builder = testbed
        .endpoint(PointToPoint)
        .correctness(Correctness::Signed);
    let server = serving(&builder).await;
    let (proxy, url) = testbed.proxy(&server).await;
    let client = connected(&builder, &url).await;
    proxy.inject_after(20_000, ProxyFault::Flip);
    transfer(&client, &server, &[10, 50_000, 10]).await;
    assert_eq!(proxy.pending_faults(), 0);
}

async fn an_encrypted_channel_must_show_no_plain_text(testbed: &Testbed) {
    for correctness in [Correctness::Verified, Correctness::Encrypted] {
        let builder = testbed.endpoint(PointToPoint).correctness(correctness);
        let server = serving(&builder).await;
        let (proxy, url) = testbed.proxy(&server).await;
        proxy.record();
        connected(&builder, &url)
            .await
            .send(Message::new(SECRET_TEXT).with_id(SECRET_TEXT))
            .await
            .unwrap();
        assert_eq!(text(&server).await, SECRET_TEXT);
        assert_eq!(
            reveals(&proxy.record()),
            correctness == Correctness::Verified
        );
    }
}

async fn signed_and_encrypted_work_through_relays(testbed: &Testbed) {
    for topology in [PublishSubscriber, PeerToPeer] {
        for correctness in [Correctness::Signed, Correctness::Encrypted] {
            let (server, [first, second]) =
                star(&testbed.endpoint(topology).correctness(correctness)).await;
            transfer(&first, &second, &[0, 10, 50_000]).await;
            let reply = second.send_to(&first.url(), "reply").await;
            if (topology, correctness) == (PeerToPeer, Correctness::Encrypted) {
                assert_fails(reply, ErrorKind::BadParameter, "could read it");
            } else {
                assert_eq!((reply, text(&first).await), (Ok(()), "reply".into()));
                expect_numbered(&server, &[0, 10, 50_000]).await;
                assert_no_more(&server, &second).await;
            }
        }
    }
}

/// A session that has this testbed's configuration, with some of its files from another cluster.
fn with_foreign(testbed: &Testbed, files: &[&str]) -> (Session, Cluster) {
    let other = Cluster::builder().wires(&["challenge", "ssl"]).configure();
    std::fs::write(other.folder().join("sss.key"), "another secret").unwrap();
    for file in ["sss.conf", "sss.key", "ca.pem", "host.pem", "host.key"]
        .into_iter()
        .filter(|file| !files.contains(file))
    {
        std::fs::copy(
            testbed.cluster.folder().join(file),
            other.folder().join(file),
        )
        .unwrap();
    }
    (other.config().into(), other)
}

async fn a_certificate_from_another_authority_is_refused(testbed: &Testbed) {
    let builder = testbed
        .endpoint(PointToPoint)
        .correctness(Correctness::Signed);
    let server = serving(&builder).await;
    let (session, _files) = with_foreign(testbed, &["host.pem", "host.key"]);
    assert_fails(
        try_connecting(&builder.session(&session), &server.url()).await,
        ErrorKind::AuthenticationFailed,
        "certificate",
    );
    assert!(server.receivers().unwrap().is_empty());
}

async fn a_wrong_secret_is_refused(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let server = serving(&builder).await;
    let (session, _files) = with_foreign(testbed, &["sss.key"]);
    let location = testbed
        .cluster
        .client()
        .find(&server.url().replace("sss://", "saga/"))
        .await
        .unwrap()
        .remove(0);
    let shortcut = format!("tcp://{}:{}", location.host(), location.port());
    assert_fails(
        try_connecting(&builder.session(&session), &shortcut).await,
        ErrorKind::AuthenticationFailed,
        "secret",
    );
    assert!(server.receivers().unwrap().is_empty());
}

#[test]
fn signed_and_encrypted_are_refused_without_certificates() {
    let cluster = Cluster::builder().configure();
    for correctness in [Correctness::Signed, Correctness::Encrypted] {
        let built = Endpoint::builder()
            .session(&cluster.config().into())
            .correctness(correctness)
            .build();
        assert_fails(built, ErrorKind::AuthenticationFailed, "need certificates");
    }
}

async fn the_event_cache_shows_no_plain_text(testbed: &Testbed) {
    for correctness in [Correctness::Signed, Correctness::Encrypted] {
        let (server, [member]) =
            star(&testbed.endpoint(PublishSubscriber).correctness(correctness)).await;
        member.join(SECRET_TEXT).await.unwrap();
        server.send_on(SECRET_TEXT, SECRET_TEXT).await.unwrap();
        assert_eq!(text(&member).await, SECRET_TEXT);
        let event = testbed.events_of(&server).await.remove(0);
        let shown = [
            reveals(event.data().as_bytes()),
            reveals(&BASE64_STANDARD.decode(event.body()).unwrap()),
        ];
        assert_eq!(shown, [correctness == Correctness::Signed; 2]);
    }
}

async fn outsiders_cannot_publish_into_a_group(testbed: &Testbed) {
    let (server, [member]) = star(&testbed.endpoint(PublishSubscriber)).await;
    server.send("genuine").await.unwrap();
    assert_eq!(text(&member).await, "genuine");
    let real = testbed.events_of(&server).await.remove(0);
    let mut changed = BASE64_STANDARD.decode(real.body()).unwrap();
    *changed.last_mut().unwrap() ^= 1;
    let forge = |body: &str| {
        sss_wire::Event::new(real.component(), real.msg(), real.data()).with_body(body)
    };
    testbed
        .cluster
        .client()
        .publish_all(&[
            forge(real.body()),
            forge(&BASE64_STANDARD.encode(changed)),
            forge("?"),
        ])
        .await
        .unwrap();
    transfer(&server, &member, &[1]).await;
}

#[test]
fn the_docs_must_name_the_defaults_the_algorithms_and_the_errors() {
    let page = include_str!("../../../docs/saga.md");
    let defaults = Properties::default();
    let defaults = format!(
        "{}, {}, {}, {} and {}",
        defaults.topology,
        defaults.reliability,
        defaults.atomicity,
        defaults.ordering,
        defaults.correctness
    );
    for needed in [
        &defaults,
        "127.0.0.1",
        "CRC-32",
        "ECDSA",
        "Ed25519",
        "RSA-PSS",
        "ChaCha20-Poly1305",
        "TLS",
        "## Errors",
    ] {
        assert!(page.contains(needed), "docs/saga.md lacks {needed}");
    }
}
