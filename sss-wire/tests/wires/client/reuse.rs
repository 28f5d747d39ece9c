//! Keeping connections, without sending a request into one that is closing.

use sss_wire::{LocationFilter, RefusalKind};

use super::mock::*;
use crate::support::StoppedClock;

#[tokio::test]
async fn commands_share_one_connection_among_clones() {
    let directory = Mock::directory(&[listing(&[])]).await;
    let client = client(&[&directory.location]);
    for _ in 0..20 {
        client.clone().find("c").await.unwrap();
    }
    assert_eq!(directory.connections(), 1);
}

#[tokio::test]
async fn raw_calls_share_a_connection_once_it_has_stayed_open() {
    let clock = StoppedClock::new();
    let component = Mock::start("c", 1, &[say("")]).await;
    let client = client(&[&component.location]);
    client.call("c", "").await.unwrap();
    clock.advance(1).await;
    for _ in 0..20 {
        client.call("c", "").await.unwrap();
    }
    assert_eq!(component.connections(), 1);
}

#[tokio::test]
async fn a_component_that_closes_after_each_reply_gets_each_request_once() {
    let clock = StoppedClock::new();
    for (action, pause) in [
        (Action::SayAndClose("ok"), 0),
        (Action::SayAndClose("ok"), 1),
        (Action::SayAndLinger("ok"), 0),
    ] {
        let component = Mock::start("c", 1, &[action]).await;
        let client = client(&[&component.location]);
        let requests: Vec<String> = (0..50).map(|number| number.to_string()).collect();
        for request in &requests {
            assert_eq!(client.call("c", request).await.unwrap(), "ok");
            clock.advance(pause).await;
        }
        assert_eq!(component.requests(), requests);
    }
}

#[tokio::test]
async fn a_read_on_a_connection_that_died_unnoticed_is_repeated_on_a_new_one() {
    let directory = Mock::directory(&[Action::SayAndLinger("<locations/>")]).await;
    let client = client(&[&directory.location]);
    for _ in 0..3 {
        assert_eq!(client.find("c").await.unwrap(), []);
    }
}

#[tokio::test]
async fn a_delete_is_not_sent_into_the_close_that_follows_unavailable() {
    let directory = Mock::directory(&[Action::SayAndLinger(UNAVAILABLE), listing(&[])]).await;
    let client = client(&[&directory.location]);
    let filters = [LocationFilter::all().component("c")];

    assert_eq!(
        client
            .delete_locations(&filters)
            .await
            .unwrap_err()
            .refusal_kind(),
        Some(&RefusalKind::Unavailable)
    );
    assert_eq!(client.delete_locations(&filters).await.unwrap(), []);
}

#[tokio::test]
async fn the_reply_to_a_cancelled_call_is_never_taken_for_the_next() {
    let directory = Mock::directory(&[listing(&[]), Action::Hang, listing(&[])]).await;
    let client = client(&[&directory.location]);
    client.find("first").await.unwrap();
    tokio::select! {
        outcome = client.find("cancelled") => panic!("{outcome:?}"),
        () = directory.wait_for_requests(2) => {}
    }
    client.find("next").await.unwrap();
    assert_eq!(directory.connections(), 2);
}
