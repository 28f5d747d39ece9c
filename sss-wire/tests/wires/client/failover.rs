//! When a request may go to another location, and when it may not.

use sss_wire::{Error, LocationFilter, RefusalKind, SERVICE_DIRECTORY};

use super::mock::*;
use crate::support::{DEADLINE, StoppedClock, location, within};

#[tokio::test]
async fn a_request_that_was_never_written_goes_to_the_next_location() {
    let down = Down::new("c");
    let spare = Mock::start("c", 2, &[say("spare")]).await;
    let unknown_wire = location("c", "pigeon", down.location.port());
    let client = client(&[&down.location, &unknown_wire, &spare.location]);

    assert_eq!(client.call("c", "once").await.unwrap(), "spare");
    assert_eq!(spare.requests(), ["once"]);
}

#[tokio::test]
async fn when_all_locations_are_down_the_error_names_each() {
    let downs = [Down::new("c"), Down::new("c")];
    let error = client(&[&downs[0].location, &downs[1].location])
        .call("c", "")
        .await
        .unwrap_err();

    assert!(matches!(error, Error::Unreachable { .. }) && error.is_transient());
    assert!(
        downs
            .iter()
            .all(|down| error.to_string().contains(&down.location.to_string())),
        "{error}"
    );
}

#[tokio::test]
async fn a_lost_reply_has_an_unknown_outcome_and_the_request_is_not_sent_again() {
    for is_delete in [false, true] {
        let first = Mock::directory(&[Action::Close]).await;
        let spare = Mock::start(SERVICE_DIRECTORY, 2, &[listing(&[])]).await;
        let client = client(&[&first.location, &spare.location]).with_patience(DEADLINE);
        let outcome = if is_delete {
            client
                .delete_locations(&[LocationFilter::all().component("c")])
                .await
                .map(drop)
        } else {
            client
                .call(SERVICE_DIRECTORY, "<anything/>")
                .await
                .map(drop)
        };

        assert!(
            matches!(&outcome, Err(Error::OutcomeUnknown(at)) if *at.location() == first.location),
            "{outcome:?}"
        );
        assert!(!outcome.unwrap_err().is_transient());
        assert_eq!((first.requests().len(), spare.connections()), (1, 0));
    }
}

#[tokio::test]
async fn silence_until_the_timeout_is_an_unknown_outcome() {
    let clock = StoppedClock::new();
    let silent = Mock::start("c", 1, &[Action::Hang]).await;
    let spare = Mock::start("c", 2, &[say("")]).await;
    let client = client(&[&silent.location, &spare.location]);
    let call = tokio::spawn(async move { client.call("c", "").await });
    silent.wait_for_requests(1).await;

    clock.advance(29).await;
    assert!(!call.is_finished());
    clock.advance(2).await;
    assert!(matches!(
        within(call).await.unwrap(),
        Err(Error::OutcomeUnknown(_))
    ));
    assert_eq!(spare.connections(), 0);
}

#[tokio::test]
async fn a_request_that_is_safe_to_repeat_fails_over_after_a_lost_reply_or_a_busy_one() {
    for action in [
        Action::Close,
        say(UNAVAILABLE),
        say("<error type='forbidden' msg='read only'/>"),
    ] {
        let first = Mock::directory(&[action]).await;
        let spare = Mock::start(SERVICE_DIRECTORY, 2, &[listing(&[])]).await;
        let client = || client(&[&first.location, &spare.location]);
        client()
            .get_locations(&[LocationFilter::all()])
            .await
            .unwrap();
        client()
            .add_locations(&[location("c", "basic", 1)])
            .await
            .unwrap();

        assert_eq!(
            (first.requests().len(), first.requests()),
            (2, spare.requests())
        );
    }
}

#[tokio::test]
async fn a_silent_location_leaves_a_read_time_for_the_next_and_is_avoided_for_a_while() {
    let clock = StoppedClock::new();
    let first = Mock::directory(&[Action::Hang, listing(&[])]).await;
    let spare = Mock::start(SERVICE_DIRECTORY, 2, &[listing(&[])]).await;
    let client = client(&[&first.location, &spare.location]);
    let reader = client.clone();
    let read = tokio::spawn(async move { reader.find("c").await });
    first.wait_for_requests(1).await;
    clock.advance(16).await;
    within(read).await.unwrap().unwrap();

    client.find("c").await.unwrap();
    assert_eq!((first.requests().len(), spare.requests().len()), (1, 2));
    clock.advance(6).await;
    client.find("c").await.unwrap();
    assert_eq!((first.requests().len(), spare.requests().len()), (2, 2));
}

#[tokio::test]
async fn a_registration_whose_reply_was_lost_is_repeated_to_learn_its_outcome() {
    let directory = Mock::directory(&[Action::Close, Action::Close, listing(&[])]).await;
    client(&[&directory.location])
        .add_locations(&[location("c", "basic", 1)])
        .await
        .unwrap();
    assert_eq!(directory.requests().len(), 3);
}

#[tokio::test]
async fn a_final_refusal_is_an_error_for_a_command_and_a_reply_for_a_raw_call() {
    let refusal = "<error type='conflict' msg='taken'/>";
    let first = Mock::directory(&[say(refusal)]).await;
    let spare = Mock::start(SERVICE_DIRECTORY, 2, &[listing(&[])]).await;
    let client = client(&[&first.location, &spare.location]).with_patience(DEADLINE);

    assert_eq!(
        client.find("c").await.unwrap_err().refusal_kind(),
        Some(&RefusalKind::Conflict)
    );
    assert_eq!(client.call(SERVICE_DIRECTORY, "").await.unwrap(), refusal);
    assert_eq!((first.requests().len(), spare.connections()), (2, 0));
}

#[tokio::test]
async fn only_a_patient_client_waits_out_unavailable() {
    let directory = Mock::directory(&[say(UNAVAILABLE), say(UNAVAILABLE), listing(&[])]).await;
    let client = client(&[&directory.location]);

    assert_eq!(
        client.find("c").await.unwrap_err().refusal_kind(),
        Some(&RefusalKind::Unavailable)
    );
    assert_eq!(client.with_patience(DEADLINE).find("c").await.unwrap(), []);
}

#[tokio::test]
async fn an_oversized_request_is_refused_before_it_is_sent() {
    let component = Mock::start("c", 1, &[say("")]).await;
    let error = client(&[&component.location])
        .call("c", vec![0; (16 << 20) + 1])
        .await
        .unwrap_err();
    assert_eq!(
        (error.refusal_kind(), component.connections()),
        (Some(&RefusalKind::TooLarge), 0)
    );
}
