//! SAGA and Grid between users' programs.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc;

use saga_message::{Endpoint, ErrorKind, Metric, Session, Timeout};
use sss_grid::{Grid, Station};
use sss_tests::{Process, eventually};
use sss_wire::Client;

use crate::testbed::*;

fn endpoint(client: Client, url: &str) -> Endpoint {
    let builder = Endpoint::multicast().session(&Session::new(client));
    builder.url(url).build().unwrap()
}

/// Connects to Alice's endpoint as `uid`.
fn visit(uid: u32) -> Result<(), ErrorKind> {
    let connect = async |client| {
        let visitor = endpoint(client, "");
        visitor.connect("sss://alice/e", Timeout::Forever).await?;
        visitor.close().await
    };
    run_as(uid, connect).map_err(|error| error.kind())
}

#[test]
#[ignore = "needs root and munge"]
fn an_endpoint_admits_its_own_user_and_those_whom_its_callback_admits() {
    Testbed::running(|_| {
        let (ready, is_ready) = mpsc::channel();
        let (next, mut steps) = tokio::sync::mpsc::channel(1);
        let (seen, names) = mpsc::channel();
        let server = spawn_as(ALICE, async move |client| {
            let squatter = endpoint(client.clone(), "sss://bob/e").listen().await;
            assert_eq!(squatter.unwrap_err().kind(), ErrorKind::AuthorizationFailed);
            let own = endpoint(client, "sss://alice/e");
            own.listen().await.unwrap();
            ready.send(()).unwrap();
            steps.recv().await;
            let callback = move |event: &saga_message::MetricEvent| {
                let name = event.peer_name().unwrap();
                let address = event.peer_address().unwrap();
                seen.send(format!("{name} {}", address.ip())).unwrap();
                if name == "bob" {
                    event.admit();
                }
                Ok(true)
            };
            own.add_callback(Metric::Connect, callback).unwrap();
            ready.send(()).unwrap();
            steps.recv().await;
        });
        let refused = Err(ErrorKind::AuthorizationFailed);
        is_ready.recv().unwrap();
        assert_eq!([BOB, ROOT, ALICE].map(visit), [refused, refused, Ok(())]);
        next.blocking_send(()).unwrap();
        is_ready.recv().unwrap();
        assert_eq!([BOB, NAMELESS, ALICE].map(visit), [Ok(()), refused, Ok(())]);
        drop(next);
        server.join().unwrap();
        assert_eq!(
            Vec::from_iter(names.try_iter()),
            ["bob 127.0.0.1", "2999 127.0.0.1", "alice 127.0.0.1"]
        );
    });
}

#[test]
#[ignore = "needs root and munge"]
fn messages_that_ride_in_events_are_hidden_from_other_users() {
    Testbed::running(|_| {
        run_as(ALICE, async |client| {
            let session = Session::new(client);
            let [server, member] = [(); 2].map(|()| {
                let builder = Endpoint::publish_subscriber().session(&session);
                builder.url("sss://alice/group").build().unwrap()
            });
            server.listen().await.unwrap();
            member.connect("", Timeout::Forever).await.unwrap();
            server.send(vec![0; 300]).await.unwrap();
            assert_eq!(member.recv(Timeout::Forever).await.unwrap().size(), 300);
        });
        let events = ok(BOB, "get-events --component saga/alice/group");
        let longest = events.iter().filter_map(|event| event["body"].as_str());
        let longest = longest.max_by_key(|body| body.len()).unwrap();
        assert!(
            longest.len() > 400 && !longest.contains("AAAAAAAA"),
            "{longest}"
        );
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_user_moves_a_file_and_another_cannot_take_it() {
    Testbed::running(|_| {
        std::fs::write("/run/results", "42").unwrap();
        std::fs::create_dir("/run/copy").unwrap();
        std::os::unix::fs::chown("/run/copy", Some(ALICE), None).unwrap();
        let words = ["msg", "serve", "sss://alice/f", "/run/results"];
        let mut server = Process::spawn(as_user(ALICE, "sss-ctl").args(words));
        fails(
            BOB,
            "msg recv sss://alice/f",
            r#"does not admit the user "bob""#,
        );
        ok(ALICE, "msg recv sss://alice/f --into /run/copy");
        assert!(server.wait().success());
        assert_eq!(std::fs::read("/run/copy/results").unwrap(), b"42");
    });
}

/// The background thread is the user of the thread that starts it, so only the first user who joins
/// in a test's process can be a member.
async fn join(client: &Client, name: &str) -> sss_grid::Result<Grid> {
    let builder = Grid::builder(name).client(client);
    let builder = builder.ttl(std::time::Duration::from_secs(3));
    builder.station(&Station::separate()).join().await
}

#[test]
#[ignore = "needs root and munge"]
fn a_communicator_needs_no_secret_and_keeps_other_users_out() {
    Testbed::configured(|testbed| {
        // Even where the rules let users share a name.
        edit(RULES, "grid/{user}/*", "grid/*");
        testbed.start_both();
        let (done, is_done) = tokio::sync::oneshot::channel::<()>();
        let alice = spawn_as(ALICE, async |client| {
            let first = join(&client, "g").await.unwrap();
            let second = join(&client, "g").await.unwrap();
            first.leave().await.unwrap();
            // The key outlives the participant who made it.
            let third = join(&client, "g").await.unwrap();
            third.send(1, &"work").await.unwrap();
            let message = second.receive().await.unwrap();
            assert_eq!(message.decode::<String>().unwrap(), "work");
            is_done.await.unwrap();

            let fourth = join(&client, "g").await.unwrap();
            let ranks = fourth.destinations().into_iter().map(|one| one.rank());
            assert_eq!(Vec::from_iter(ranks), [1, 2]);
            fourth.remove(1).await.unwrap();
            assert_eq!(ok(ALICE, "get-locations grid/g --tier 1").len(), 0);
        });
        eventually("three have joined", || {
            ok(BOB, "get-locations grid/g --tier 2").len() == 1
        });
        let listed = ok(BOB, "get-locations grid/g --tier 2").remove(0);
        run_as(BOB, async move |client| {
            let error = join(&client, "g").await.unwrap_err().to_string();
            assert!(error.contains("belongs to another user"), "{error}");

            let details: Vec<_> = listed["schema_version"]
                .as_str()
                .unwrap()
                .split(' ')
                .collect();
            let group = details[0];
            let port = details[4].parse().unwrap();
            let at = sss_wire::Location::new("grid/g", "127.0.0.1", port, "munge").unwrap();
            let hers = at
                .clone()
                .with(sss_wire::LocationField::User, "2001")
                .unwrap();
            let opened =
                sss_wire::wire::Connection::open(client.wires(), &hers, sss_tests::DEADLINE);
            let request = format!("<get-key group=\"{group}\"/>");
            let reply = opened
                .await
                .unwrap()
                .call(request.as_bytes())
                .await
                .unwrap();
            assert!(reply.starts_with(br#"<error type="forbidden""#));

            let fake = at.with(
                sss_wire::LocationField::SchemaVersion,
                &format!("{group} 9 - - 1"),
            );
            client.add_locations(&[fake.unwrap()]).await.unwrap();
        });
        done.send(()).unwrap();
        alice.join().unwrap();
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_participant_hands_out_the_key_while_it_computes() {
    Testbed::running(|_| {
        run_as(ALICE, async |client| {
            let _computing = join(&client, "alice/g").await.unwrap();
            // This blocks the thread of the first until the second has joined.
            let rank = run_as(ALICE, async |client| {
                join(&client, "alice/g").await.unwrap().rank()
            });
            assert_eq!(rank, 1);
        });
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_communicator_whose_participants_have_all_crashed_starts_anew() {
    Testbed::running(|_| {
        let mut participant = as_user(ALICE, "examples/participant");
        let mut doomed = Process::spawn(participant.args(["alice/g", "3"]).stdout(Stdio::piped()));
        let mut printed = BufReader::new(doomed.0.stdout.take().unwrap()).lines();
        assert_eq!(printed.next().unwrap().unwrap(), "joined");
        drop(doomed);
        assert_eq!(ok(ALICE, "get-locations grid/alice/g").len(), 1);
        let rank = run_as(ALICE, async |client| {
            join(&client, "alice/g").await.unwrap().rank()
        });
        assert_eq!(rank, 0);
    });
}
