//! The handshake of the `challenge` wire, byte for byte.

use std::collections::HashSet;

use sss_wire::Error;
use tokio::sync::mpsc;

use crate::support::*;

/// Connects to a server that starts with `challenge`, and gives all that the client sent to it.
async fn challenge_a_client(challenge: String) -> (Result<(), Error>, Vec<u8>) {
    let (sender, mut received) = mpsc::unbounded_channel();
    let location = Raw::mock(Case::Challenge, "c", move |mut raw| {
        let challenge = challenge.clone();
        let sender = sender.clone();
        async move {
            raw.write(challenge).await;
            if raw.has_more().await {
                raw.write("1").await;
            }
            sender.send(raw.rest().await).unwrap();
        }
    });
    let outcome = Site::new(Case::Challenge)
        .connect(&location.await)
        .await
        .map(drop);
    (outcome, within(received.recv()).await.unwrap())
}

#[tokio::test]
async fn the_client_answers_the_test_vector() {
    for challenge in ["12345\n", "12345\r\n"] {
        let (outcome, sent) = challenge_a_client(challenge.into()).await;
        outcome.unwrap();
        assert_eq!(sent, b"59895d5b3ef7f9ff96a8eee5c87470b1\n");
    }
}

#[tokio::test]
async fn the_client_answers_only_a_short_decimal_challenge() {
    for challenge in [
        "\n",
        "12a45\n",
        "-1\n",
        "12 45\n",
        "SSH-2.0-OpenSSH\r\n",
        &("1".repeat(65) + "\n"),
        &"1".repeat(5000),
    ] {
        let (outcome, sent) = challenge_a_client(challenge.into()).await;
        assert!(
            outcome
                .unwrap_err()
                .to_string()
                .contains("no decimal challenge"),
            "{challenge}"
        );
        assert_eq!(sent, b"");
    }
}

#[tokio::test]
async fn each_challenge_is_a_fresh_number_of_128_bits() {
    let echo = Echo::start(Case::Challenge);
    let mut numbers = HashSet::new();
    for _ in 0..50 {
        assert!(
            numbers.insert(
                echo.socket()
                    .await
                    .until(b'\n')
                    .await
                    .parse::<u128>()
                    .unwrap()
            )
        );
    }
    assert!(numbers.iter().any(|number| number.ilog2() == 127));
}

#[tokio::test]
async fn the_answer_may_end_in_two_line_feeds_and_the_request_may_follow_at_once() {
    let echo = Echo::start(Case::Challenge);
    for ending in ["\n", "\n\n", "\r\n"] {
        let mut raw = echo.socket().await;
        let answer = raw.answer_to_challenge().await;
        raw.write(format!("{answer}{ending}5 hello")).await;
        raw.half_close().await;
        assert_eq!(raw.rest().await, b"15 hello");
    }
}

#[tokio::test]
async fn a_wrong_answer_gets_a_zero_and_nothing_is_served() {
    let echo = Echo::start(Case::Challenge);
    let replayed = echo.socket().await.answer_to_challenge().await;
    for wrong in 0..5 {
        let mut raw = echo.socket().await;
        let right = raw.answer_to_challenge().await;
        let answer = ["", &right[..31], &format!("{right}0"), &replayed, SECRET][wrong].to_owned();
        raw.write(format!("{answer}\n5 hello")).await;
        assert_eq!(raw.rest().await, b"0", "{answer}");
    }
}

#[tokio::test]
async fn a_refused_secret_is_reported_by_its_file_and_not_shown() {
    let echo = Echo::start(Case::Challenge);
    echo.site.write("sss.key", "hunter2");
    let error = echo
        .site
        .client(std::slice::from_ref(&echo.location))
        .call("echo", "")
        .await
        .unwrap_err();

    assert!(
        matches!(error, Error::Authentication(_)) && error.to_string().contains("sss.key"),
        "{error}"
    );
    assert!(!format!("{error:?}").contains("hunter2"));
}

#[tokio::test]
async fn a_secret_is_needed_only_by_the_wire_that_uses_it() {
    let echo = Echo::start(Case::Basic);
    echo.site.write("sss.key", "");
    let client = echo.site.client(&[
        echo.location.clone(),
        location("guarded", "challenge", echo.location.port()),
    ]);

    assert_eq!(client.call("echo", "hello").await.unwrap(), "hello");
    assert!(matches!(
        client.call("guarded", "hello").await,
        Err(Error::Config(_))
    ));
}

#[tokio::test]
async fn a_client_gives_a_silent_server_ten_seconds_and_suspects_the_wire() {
    let clock = StoppedClock::new();
    let site = Site::new(Case::Challenge);
    let (accepted, mut sockets) = mpsc::unbounded_channel();
    let location = Raw::mock(Case::Challenge, "c", move |raw| {
        accepted.send(raw).unwrap();
        async {}
    })
    .await;
    let connecting = tokio::spawn(async move { site.connect(&location).await });
    let _silent = within(sockets.recv()).await;

    clock.advance(9).await;
    assert!(!connecting.is_finished());
    clock.advance(2).await;
    assert!(
        within(connecting)
            .await
            .unwrap()
            .unwrap_err()
            .to_string()
            .contains("is this the right wire?")
    );
}
