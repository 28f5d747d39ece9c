//! Which location a call goes to.

use std::time::Duration;

use sss_wire::{Error, SERVICE_DIRECTORY};

use super::mock::*;
use crate::support::{StoppedClock, within};

#[tokio::test]
async fn the_directory_is_asked_only_about_components_with_no_static_location() {
    let fixed = Mock::start("a", 9, &[say("fixed")]).await;
    let moved = Mock::start("b", 1, &[say("found")]).await;
    let directory = Mock::directory(&[listing(&[&moved.location])]).await;
    let down = Down::new("c");
    let client = client(&[&directory.location, &fixed.location, &down.location]);

    assert_eq!(client.call("a", "").await.unwrap(), "fixed");
    assert!(matches!(
        client.call("c", "").await,
        Err(Error::Unreachable { .. })
    ));
    assert_eq!(directory.connections(), 0);
    assert_eq!(client.call("b", "").await.unwrap(), "found");
    assert!(
        directory.requests()[0].starts_with(r#"<get-location><location component="b" host="*""#)
    );
}

#[tokio::test]
async fn a_component_with_no_location_is_not_found() {
    let directory = Mock::directory(&[listing(&[])]).await;
    for (client, missing) in [
        (client(&[&directory.location]), "c"),
        (client(&[]), SERVICE_DIRECTORY),
    ] {
        let error = client.call("c", "").await.unwrap_err();
        assert!(
            matches!(&error, Error::NotFound { component, .. } if component == missing),
            "{error}"
        );
    }
}

#[tokio::test]
async fn calls_spread_over_the_lowest_tier_and_leave_the_others_alone() {
    let mut mocks = Vec::new();
    for tier in [10, 2, 2] {
        mocks.push(Mock::start("c", tier, &[say("")]).await);
    }
    let client = client(&mocks.iter().map(|mock| &mock.location).collect::<Vec<_>>());
    for _ in 0..100 {
        client.call("c", "").await.unwrap();
    }
    assert_eq!(
        mocks
            .iter()
            .map(|mock| mock.requests().is_empty())
            .collect::<Vec<_>>(),
        [true, false, false]
    );
    assert_eq!(
        client.find("c").await.unwrap().last(),
        Some(&mocks[0].location)
    );
}

#[tokio::test]
async fn an_answer_of_the_directory_is_kept_for_a_moment_and_then_checked() {
    let clock = StoppedClock::new();
    let old = Mock::start("c", 1, &[say("old")]).await;
    let new = Mock::start("c", 1, &[say("new")]).await;
    let directory = Mock::directory(&[listing(&[&old.location]), listing(&[&new.location])]).await;
    let client = client(&[&directory.location]);

    assert_eq!(
        [
            client.call("c", "").await.unwrap(),
            client.call("c", "").await.unwrap()
        ],
        ["old", "old"]
    );
    clock.advance(2).await;
    assert_eq!(client.call("c", "").await.unwrap(), "new");
}

#[tokio::test]
async fn a_location_that_failed_is_looked_up_again_at_once() {
    let down = Down::new("c");
    let new = Mock::start("c", 1, &[say("new")]).await;
    let directory = Mock::directory(&[listing(&[&down.location]), listing(&[&new.location])]).await;
    let client = client(&[&directory.location]).with_patience(crate::support::DEADLINE);

    assert_eq!(client.call("c", "").await.unwrap(), "new");
    assert_eq!(directory.requests().len(), 2);
}

#[tokio::test]
async fn known_components_are_still_called_while_the_directory_fails() {
    let clock = StoppedClock::new();
    let component = Mock::start("c", 1, &[say("up")]).await;
    let directory = Mock::directory(&[
        listing(&[&component.location]),
        say(UNAVAILABLE),
        Action::Close,
    ])
    .await;
    let client = client(&[&directory.location]);
    for _ in 0..3 {
        assert_eq!(client.call("c", "").await.unwrap(), "up");
        clock.advance(2).await;
    }
    let error = client.call("unknown", "").await.unwrap_err();
    assert!(
        matches!(&error, Error::Unreachable { component, .. } if component == SERVICE_DIRECTORY),
        "{error}"
    );
}

#[tokio::test]
async fn a_silent_directory_does_not_use_up_a_short_timeout() {
    let clock = StoppedClock::new();
    let component = Mock::start("c", 1, &[say("up")]).await;
    let directory = Mock::directory(&[listing(&[&component.location]), Action::Hang]).await;
    let client = client(&[&directory.location]).with_timeout(Duration::from_secs(1));
    client.call("c", "").await.unwrap();
    clock.advance(2).await;

    let call = tokio::spawn(async move { client.call("c", "").await });
    directory.wait_for_requests(2).await;
    tokio::time::advance(Duration::from_millis(600)).await;
    assert_eq!(within(call).await.unwrap().unwrap(), "up");
}

#[tokio::test]
async fn a_reply_that_is_not_a_listing_is_blamed_on_the_directory() {
    let directory = Mock::directory(&[say("<html/>")]).await;
    let error = client(&[&directory.location]).find("c").await.unwrap_err();
    assert!(
        matches!(&error, Error::BadReply { component, .. } if component == SERVICE_DIRECTORY),
        "{error}"
    );
}
