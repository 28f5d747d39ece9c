//! The client for programs without async.

use sss_wire::blocking::Client;
use sss_wire::{EVENT_MANAGER, Error, Event};
use tokio::runtime::Runtime;

use super::mock::*;
use crate::support::{Case, Echo};

#[test]
fn threads_share_a_blocking_client_and_each_gets_its_own_replies() {
    let servers = Runtime::new().unwrap();
    let echo = servers.block_on(async { Echo::start(Case::Challenge) });
    let directory = servers.block_on(Mock::directory(&[listing(&[&echo.location])]));
    let client = Client::new(echo.site.config(&[directory.location])).unwrap();

    assert_eq!(
        client.find("echo").unwrap(),
        std::slice::from_ref(&echo.location)
    );
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let client = &client;
            scope.spawn(move || {
                for message in (0..50).map(|number| format!("{thread}-{number}")) {
                    assert_eq!(client.call("echo", &message).unwrap(), message);
                }
            });
        }
    });
}

#[test]
fn a_blocking_publish_repeats_the_same_batch_after_a_lost_reply() {
    let servers = Runtime::new().unwrap();
    let events = servers.block_on(Mock::start(
        EVENT_MANAGER,
        1,
        &[Action::Close, say("<events/>")],
    ));
    let down = Down::new("c");
    let client = Client::wrap(client(&[&events.location, &down.location])).unwrap();

    client
        .publish(&Event::new("backup", "finished", "/home"))
        .unwrap();
    let requests = events.requests();
    assert!(
        requests[0].contains("producer=") && requests[0].contains(r#"data="/home""#),
        "{requests:?}"
    );
    assert_eq!(requests[1..], requests[..1]);
    assert!(matches!(
        client.call("c", ""),
        Err(Error::Unreachable { .. })
    ));
}

#[test]
fn dropping_a_blocking_lease_removes_its_location() {
    let servers = Runtime::new().unwrap();
    let own = Down::new("c");
    let directory = servers.block_on(Mock::directory(&[listing(&[])]));
    let client = Client::wrap(client(&[&directory.location])).unwrap();

    drop(
        client
            .hold_exclusive(
                own.location
                    .with_ttl(std::time::Duration::from_secs(3600))
                    .unwrap(),
            )
            .unwrap(),
    );
    let requests = directory.requests();
    assert!(
        requests[0].starts_with("<add-location")
            && requests[requests.len() - 1].starts_with("<del-location")
    );
}
