//! Who the `ssl` wire lets in, and whom it talks to.

use rustls::version::{TLS12, TLS13};
use sss_wire::{Error, LocationField, Request};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

/// Calls `echo` with the certificate that its site has now.
async fn failure_of_call(echo: &Echo) -> Error {
    echo.site
        .client(std::slice::from_ref(&echo.location))
        .call("echo", "hello")
        .await
        .unwrap_err()
}

#[tokio::test]
async fn both_versions_work_byte_by_byte_and_after_a_half_close() {
    let echo = Echo::start(Case::Ssl);
    for version in [&TLS12, &TLS13] {
        let socket = Raw::connect(Case::Ssl, trickle(echo.location.port()).await).await;
        let mut raw = socket
            .tls(echo.site.tls_client(version, true))
            .await
            .unwrap();
        raw.write("3 one3 two").await;
        raw.half_close().await;
        assert_eq!(raw.rest().await, b"3 one3 two", "{version:?}");
    }
}

#[tokio::test]
async fn a_client_with_no_certificate_or_a_foreign_one_is_not_served() {
    let echo = Echo::start(Case::Ssl);
    echo.site
        .certify(&Authority::new("foreign"), "127.0.0.1", 4000);
    for (version, certified) in [
        (&TLS12, false),
        (&TLS12, true),
        (&TLS13, false),
        (&TLS13, true),
    ] {
        // Under TLS 1.3 the client's side of the handshake ends before the server has judged it.
        if let Ok(mut raw) = echo
            .socket()
            .await
            .tls(echo.site.tls_client(version, certified))
            .await
        {
            raw.send("hello").await;
            assert_eq!((version, raw.rest().await), (&TLS13, vec![]));
        }
    }
}

#[tokio::test]
async fn a_client_learns_that_its_certificate_was_refused() {
    let echo = Echo::start(Case::Ssl);
    let foreign = Authority::new("foreign");
    let namesake = Authority::new("cluster");
    for (authority, last_year) in [
        (&foreign, 4000),
        (&namesake, 4000),
        (&echo.site.authority, 2002),
    ] {
        echo.site.certify(authority, "127.0.0.1", last_year);
        let error = failure_of_call(&echo).await;
        assert!(
            matches!(error, Error::Authentication(_))
                && error.to_string().contains("our certificate"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_server_with_a_foreign_expired_or_misnamed_certificate_is_sent_nothing() {
    let site = Site::new(Case::Ssl);
    let foreign = Authority::new("foreign");
    for (authority, host, last_year, cause) in [
        (
            &foreign,
            "127.0.0.1",
            4000,
            "not from an authority in the ca-file",
        ),
        (&site.authority, "127.0.0.1", 2002, "expired"),
        (&site.authority, "head2", 4000, "not valid for name"),
    ] {
        site.certify(authority, host, last_year);
        let (_server, location) = site.serve(&["c"], |_: Request| async { "" });
        site.certify(&site.authority, "127.0.0.1", 4000);

        let error = site.connect(&location).await.unwrap_err();
        assert!(
            matches!(error, Error::Authentication(_)) && error.to_string().contains(cause),
            "{error}"
        );
    }
}

#[tokio::test]
async fn the_name_that_is_checked_is_the_host_of_the_location() {
    let site = Site::new(Case::Ssl);
    site.certify(&site.authority, "localhost", 4000);
    let (_server, by_address) = site.serve(&["c"], |_: Request| async { "hello" });
    let by_name = by_address
        .clone()
        .with(LocationField::Host, "LocalHost")
        .unwrap();

    assert_eq!(
        site.client(&[by_name]).call("c", "").await.unwrap(),
        "hello"
    );
    assert!(matches!(
        site.connect(&by_address).await,
        Err(Error::Authentication(_))
    ));
}

#[tokio::test]
async fn a_peer_on_another_wire_is_told_apart_from_a_refused_certificate() {
    let basic = Echo::start(Case::Basic);
    let ssl = Echo::start(Case::Ssl);
    let error = basic
        .site
        .connect(&location("echo", "ssl", basic.location.port()))
        .await
        .unwrap_err();
    assert!(
        matches!(error, Error::Unreachable { .. }) && error.to_string().contains("right wire"),
        "{error}"
    );

    let mut raw = ssl.socket().await;
    raw.send("hello").await;
    assert!(!raw.rest().await.ends_with(b"hello"));
}

#[tokio::test]
async fn an_unusable_file_is_named_and_a_key_is_never_quoted() {
    let other_key = rcgen::KeyPair::generate().unwrap().serialize_pem();
    let broken_key = "-----BEGIN PRIVATE KEY-----hunter2\n";
    for (file, content) in [
        ("ca.pem", ""),
        ("host.pem", "junk"),
        ("host.key", broken_key),
        ("host.key", &other_key),
    ] {
        let echo = Echo::start(Case::Ssl);
        echo.site.write(file, content);
        let error = failure_of_call(&echo).await;

        assert!(
            matches!(error, Error::Config(_)) && error.to_string().contains(&format!("{file}: ")),
            "{error}"
        );
        assert!(!format!("{error:?}").contains("hunter2"));
    }
}

#[tokio::test]
async fn no_session_is_resumed() {
    let echo = Echo::start(Case::Ssl);
    for version in [&TLS12, &TLS13] {
        let connector = tokio_rustls::TlsConnector::from(echo.site.tls_client(version, true));
        for _ in 0..2 {
            let socket = tokio::net::TcpStream::connect(("127.0.0.1", echo.location.port()))
                .await
                .unwrap();
            let mut stream = connector
                .connect("127.0.0.1".try_into().unwrap(), socket)
                .await
                .unwrap();
            // A ticket would come before the reply.
            stream.write_all(b"1 a").await.unwrap();
            stream.read_exact(&mut [0; 3]).await.unwrap();
            assert_eq!(
                stream.get_ref().1.handshake_kind(),
                Some(rustls::HandshakeKind::Full)
            );
        }
    }
}
