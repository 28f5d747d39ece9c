//! The chunked bodies of real SSSRMAP peers.

use sss_wire::RefusalKind;

use crate::framings::{
    SSSRMAP_CLIENT, SSSRMAP_SERVER, assert_decodes_however_it_is_split, assert_refused, decode,
};
use crate::support::*;

const REQUEST: &str = "POST /SSSRMAP3 HTTP/1.1";
const REPLY: &str = "HTTP/1.1 200 OK";
/// What follows a chunk's data: three endings of real peers, and two standard ones.
const ENDINGS: [&str; 5] = [
    "0\r\n",
    "\r\n0\r\n",
    "\r\n\0",
    "\r\n0\r\n\r\n",
    "\r\n0;last\r\nDigest: a b\r\n\r\n",
];

fn head(start: &str) -> String {
    format!(
        "{start}\r\nContent-Type: text/xml; charset=\"utf-8\"\r\nTransfer-Encoding: chunked\r\n\r\n"
    )
}

fn message(start: &str, body: &str, ending: &str) -> String {
    format!("{}{:X}\r\n{body}{ending}", head(start), body.len())
}

#[test]
fn any_ending_may_be_followed_by_any_other_message_and_be_split_anywhere() {
    for (make, start) in [(SSSRMAP_SERVER, REQUEST), (SSSRMAP_CLIENT, REPLY)] {
        let with_length = format!("{start}\r\nContent-Length: 5\r\n\r\nthird");
        for (first, second) in ENDINGS
            .into_iter()
            .flat_map(|first| ENDINGS.map(|second| (first, second)))
        {
            let second = message(start, "0\r\n", second).replace("chunked", "chunked;");
            let bytes = [
                message(start, "<Envelope>0", first),
                second,
                with_length.clone(),
            ]
            .concat();
            assert_decodes_however_it_is_split(
                make,
                bytes.as_bytes(),
                &["<Envelope>0", "0\r\n", "third"],
            );
        }
    }
}

#[test]
fn a_body_may_have_many_chunks_and_the_limit_counts_them_all() {
    let bytes = head(REQUEST) + "1\r\na\r\n0b;x=\"y\"\r\n0123456789b\r\n1 \r\nc\r\n000\r\n\r\n";
    assert_decodes_however_it_is_split(SSSRMAP_SERVER, bytes.as_bytes(), &["a0123456789bc"]);

    let chunks = |count| head(REQUEST) + &"1\r\nx\r\n".repeat(count) + "0\r\n";
    assert_eq!(
        decode(&mut *SSSRMAP_SERVER(), [chunks(1000).as_bytes()]).0,
        ["x".repeat(1000)]
    );
    assert_refused(SSSRMAP_SERVER, chunks(1001), RefusalKind::TooLarge);
}

#[test]
fn wrong_and_endless_chunks_are_refused() {
    for body in [
        "x",
        "-1\r\n",
        "\r\n\r\n",
        "1\r\nlonger\r\n",
        "10000000000000000\r\n",
        &format!("1;{}", "x".repeat(2000)),
    ] {
        assert_refused(SSSRMAP_SERVER, head(REQUEST) + body, RefusalKind::Malformed);
    }
    for body in [
        "ffffffffffffffff\r\n".into(),
        format!("0\r\n{}", "Trailer: x\r\n".repeat(10_000)),
    ] {
        assert_refused(SSSRMAP_SERVER, head(REQUEST) + &body, RefusalKind::TooLarge);
    }
}

#[tokio::test]
async fn a_peer_that_waits_after_any_ending_is_answered_in_exactly_one_chunk() {
    let echo = Echo::start(Case::Sssrmap);
    let body = "<Envelope/>".repeat(20_000);
    let mut raw = echo.raw().await;
    for ending in ENDINGS.repeat(2) {
        raw.write(message(REQUEST, &body, ending)).await;
        let response = raw.http().await;

        let headers = ["content-type", "transfer-encoding", "content-length"]
            .map(|name| response.header(name));
        assert_eq!(headers, [Some("text/xml"), Some("chunked"), None]);
        assert!(response.body == body.as_bytes());
    }
    raw.send("with a length").await;
    assert_eq!(raw.http().await.header("content-length"), Some("13"));
}

#[tokio::test]
async fn a_client_in_the_dialect_posts_one_chunk_and_reads_every_ending_on_one_connection() {
    let location = Raw::mock(Case::Chunked, "bank", |mut raw| async move {
        for ending in ENDINGS.repeat(2) {
            let request = raw.http().await;
            let start = request.head.lines().next().unwrap();
            let coding = request.header("transfer-encoding").unwrap();
            raw.write(message(
                REPLY,
                &format!("{start} {coding} {}", request.body.escape_ascii()),
                ending,
            ))
            .await;
        }
    });
    let mut connection = Site::new(Case::Chunked)
        .connect(&location.await)
        .await
        .unwrap();
    for number in 0..2 * ENDINGS.len() {
        assert!(connection.is_idle());
        let reply = within(connection.call(number.to_string().as_bytes()))
            .await
            .unwrap();
        assert_eq!(reply, format!("{REQUEST} chunked {number}"));
    }
}
