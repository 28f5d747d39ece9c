//! The `munge` handshake against peers that show the wrong credential, with a real munged.

use std::time::Duration;

use sss_wire::{Error, LocationField, Request};
use tokio::sync::mpsc;

use crate::support::*;

const ALICE: u32 = 2001;
const BOB: u32 = 2002;
const FOR_SERVER: &str = "--restrict-uid=0";
/// Statuses of `unmunge`.
const EXPIRED: i32 = 15;
const WRONG_READER: i32 = 18;

/// Makes a server's credential from the caller's, and the binding.
type Answer<'a> = &'a dyn Fn(&[u8], &[u8]) -> Vec<u8>;

/// What the server says to the credential that `make` has for a new connection's binding.
async fn verdict(echo: &Echo, make: impl AsyncFnOnce(&[u8]) -> Vec<u8>) -> String {
    let (mut tunnel, binding) = echo.socket().await.open_tunnel().await;
    tunnel.write_item(b'C', &make(&binding).await).await;
    tunnel.send("request").await;
    let (kind, text) = tunnel.read_item().await;
    match kind {
        b'C' => assert_eq!(tunnel.receive().await, b"request"),
        _ => assert_eq!(tunnel.rest().await, b""),
    }
    format!("{} {}", char::from(kind), String::from_utf8(text).unwrap())
}

#[tokio::test]
#[ignore = "needs root and munge"]
async fn a_server_takes_only_a_fresh_credential_that_was_made_for_this_connection() {
    let echo = Echo::start(Case::Munge);
    let elsewhere = Site::new(Case::Munge);
    let munged = echo.site.munged();
    let of_alice = |options: &[&str], role, binding: &[u8]| {
        munged.encode(ALICE, options, &payload(role, binding))
    };
    let good = |binding: &[u8]| of_alice(&[FOR_SERVER], "caller", binding);
    let mut earlier = Vec::new();
    let remember = async |binding: &[u8]| {
        earlier = good(binding);
        earlier.clone()
    };
    assert!(verdict(&echo, remember).await.starts_with("C MUNGE:"));

    let replayed = async |binding: &[u8]| {
        let credential = good(binding);
        assert_eq!(munged.decode(0, &credential).0, 0);
        credential
    };
    let expired = async |binding: &[u8]| {
        let credential = of_alice(&[FOR_SERVER, "--ttl=1"], "caller", binding);
        while munged.decode(0, &credential).0 != EXPIRED {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        credential
    };
    let foreign = async |binding: &[u8]| {
        let other = elsewhere.munged();
        other.encode(0, &[FOR_SERVER], &payload("caller", binding))
    };
    let not_for_here = "R the MUNGE credential was not made for this end of this connection";
    for (found, expected) in [
        (
            verdict(&echo, async |_| earlier).await,
            "R the MUNGE credential has been used",
        ),
        (
            verdict(&echo, replayed).await,
            "R the MUNGE credential has been used",
        ),
        (
            within(verdict(&echo, expired)).await,
            "R the clocks of the two machines are",
        ),
        (
            verdict(&echo, foreign).await,
            "R the MUNGE credential was made with another key",
        ),
        (verdict(&echo, async |_| good(&[0; 32])).await, not_for_here),
        (
            verdict(&echo, async |own| of_alice(&[FOR_SERVER], "server", own)).await,
            not_for_here,
        ),
        (
            verdict(&echo, async |_| munged.encode(0, &[FOR_SERVER], b"")).await,
            not_for_here,
        ),
        (
            verdict(&echo, async |own| of_alice(&[], "caller", own)).await,
            "R the MUNGE credential is not restricted",
        ),
        (
            verdict(&echo, async |own| {
                of_alice(&["--restrict-uid=2002"], "caller", own)
            })
            .await,
            "W ",
        ),
        (
            verdict(&echo, async |_| b"MUNGE:\x1b[2J:".into()).await,
            "R that is no MUNGE credential",
        ),
        (
            verdict(&echo, async |_| Vec::new()).await,
            "R the MUNGE credential is empty",
        ),
    ] {
        assert!(found.starts_with(expected), "{found:?} is not {expected:?}");
    }
}

#[tokio::test]
#[ignore = "needs root and munge"]
async fn a_relay_between_a_real_caller_and_a_real_server_gets_nowhere() {
    let echo = Echo::start(Case::Munge);
    let port = echo.location.port();
    let relay = Raw::mock(Case::Munge, "echo", move |caller| async move {
        let (mut caller, _) = caller.accept_tunnel().await;
        let (mut server, _) = Raw::connect(Case::Munge, port).await.open_tunnel().await;
        let (kind, credential) = caller.read_item().await;
        server.write_item(kind, &credential).await;
        let (kind, answer) = server.read_item().await;
        assert_eq!(kind, b'R');
        caller.write_item(kind, &answer).await;
    });
    let error = echo.site.connect(&relay.await).await.unwrap_err();
    assert!(matches!(error, Error::Authentication(_)), "{error}");
    assert!(error.to_string().contains("may be relaying"), "{error}");
}

#[tokio::test]
#[ignore = "needs root and munge"]
async fn a_caller_takes_only_an_answer_from_the_expected_user_for_this_connection() {
    let site = Site::new(Case::Munge);
    let munged = site.munged();
    let (arrived, mut arrivals) = mpsc::channel(1);
    let location = Raw::mock(Case::Munge, "mock", move |caller| {
        let arrived = arrived.clone();
        async move { drop(arrived.send(caller.accept_tunnel().await).await) }
    });
    let location = location.await;
    let mut outcome = async |user: u32, answer: Answer<'_>| {
        let location = location
            .clone()
            .with(LocationField::User, &user.to_string());
        let server = async {
            let (mut caller, binding) = arrivals.recv().await.unwrap();
            let (_, credential) = caller.read_item().await;
            caller
                .write_item(b'C', &answer(&credential, &binding))
                .await;
            caller
        };
        let location = location.unwrap();
        let (connected, _open) = tokio::join!(site.connect(&location), server);
        connected.map_or_else(|error| error.to_string(), |_| "connected".into())
    };
    let answer_of = |uid, binding: &[u8]| {
        munged.encode(uid, &["--restrict-uid=0"], &payload("server", binding))
    };
    let as_alice = |credential: &[u8], binding: &[u8]| {
        // Nobody else can read the caller's credential, not even a service that runs as root.
        for other in [0, BOB] {
            assert_eq!(munged.decode(other, credential), (WRONG_READER, Vec::new()));
        }
        assert_eq!(
            munged.decode(ALICE, credential),
            (0, payload("caller", binding))
        );
        answer_of(ALICE, binding)
    };
    for (found, expected) in [
        (outcome(ALICE, &as_alice).await, "connected"),
        (
            outcome(ALICE, &|_, own| answer_of(BOB, own)).await,
            "does not run as uid 2001",
        ),
        (
            outcome(ALICE, &|_, own| answer_of(0, own)).await,
            "does not run as uid 2001",
        ),
        (
            outcome(ALICE, &|_, _| answer_of(ALICE, &[0; 32])).await,
            "not made for this end",
        ),
        (
            outcome(0, &|reflected, _| reflected.into()).await,
            "not made for this end",
        ),
    ] {
        assert!(found.contains(expected), "{found:?} is not {expected:?}");
    }
}

#[tokio::test]
#[ignore = "needs root and munge"]
async fn the_handler_learns_the_user_and_only_that_user_can_read_the_answer() {
    let site = Site::new(Case::Munge);
    let munged = site.munged();
    let who = |request: Request| async move { request.peer_name().unwrap().to_owned() };
    let (_server, location) = site.serve(&["echo"], who);
    for (uid, name) in [(1, "daemon"), (54_321, "54321")] {
        let socket = Raw::connect(Case::Munge, location.port()).await;
        let (mut tunnel, binding) = socket.open_tunnel().await;
        let credential = munged.encode(uid, &[FOR_SERVER], &payload("caller", &binding));
        tunnel.write_item(b'C', &credential).await;
        let (_, answer) = tunnel.read_item().await;
        for other in [0, BOB] {
            assert_eq!(munged.decode(other, &answer).0, WRONG_READER);
        }
        assert_eq!(
            munged.decode(uid, &answer),
            (0, payload("server", &binding))
        );
        assert_eq!(tunnel.call("").await, name.as_bytes());
    }
}

#[tokio::test]
#[ignore = "needs munge"]
async fn a_port_with_another_wire_is_named_as_such() {
    let site = Site::new(Case::Munge);
    for other in [Case::Ssl, Case::Challenge, Case::Http] {
        let echo = Echo::start(other);
        let mistaken = location("echo", "munge", echo.location.port());
        let error = site.connect(&mistaken).await.unwrap_err().to_string();
        assert!(
            error.contains("is this the right wire?"),
            "{other:?}: {error}"
        );
    }
}

#[test]
fn a_setting_that_the_wire_lacks_and_missing_rules_are_refused_when_it_is_used() {
    for (setting, cause) in [
        (
            "deamon-user='a'",
            "has no setting \"deamon-user\"; it has daemon-user",
        ),
        ("daemon-user='4294967295'", "daemon-user is no uid"),
        ("rules-file='none.xml'", "/none.xml: cannot read the rules"),
    ] {
        let text = format!("<locations><wire protocol='munge' {setting}/></locations>");
        let config = sss_wire::Config::parse(text.as_bytes(), "/sss.conf").unwrap();
        let error = sss_wire::wire::Wires::new(config)
            .get("munge")
            .err()
            .unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
