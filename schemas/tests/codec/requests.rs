//! The fields and options of the event manager's commands.

use std::time::Duration;

use sss_schemas::RefusalKind::*;
use sss_schemas::request::{self, EventRequest, Paging};
use sss_schemas::{Event, EventFilter, Refusal, Subscription, Syntax};

use crate::support::*;

const EVENT: &str = "<event component='c' msg='m' data=''/>";

fn paging(options: &str) -> Result<Paging, Refusal> {
    let EventRequest::GetEvents(get) =
        event_manager(format!("<get-event {options}><event/></get-event>"))?
    else {
        panic!()
    };
    Ok(get.paging)
}

#[test]
fn a_missing_time_is_filled_in_and_echoed() {
    let reply = add_events(format!("<add-event>{EVENT}</add-event>")).reply;
    assert_eq!(
        reply,
        format!(r#"<events><event component="c" msg="m" data="" time="{NOW}"/></events>"#)
    );
}

#[test]
fn echo_false_asks_for_an_empty_reply() {
    let add = add_events(format!("<add-event echo='false'>{EVENT}</add-event>"));
    assert_eq!((add.events.len(), add.reply.as_str()), (1, "<events/>"));
}

#[test]
fn the_older_form_is_answered_with_one_acknowledgement_an_event() {
    let add = add_events(format!(
        "<event-manager-requests>{EVENT}{EVENT}</event-manager-requests>"
    ));
    assert_eq!(add.events.len(), 2);
    assert_eq!(
        add.reply,
        "<event-manager-responses><event-ok/><event-ok/></event-manager-responses>"
    );
}

#[test]
fn one_bad_event_refuses_its_whole_request() {
    for (fields, kind, naming) in [
        ("msg='m' data='d'", Invalid, "component"),
        ("component='c' data='d'", Invalid, "msg"),
        ("component='c' msg='m'", Invalid, "data"),
        ("component='c' msg='m' data='d' seq='1'", Invalid, "seq"),
        (
            "component='c' msg='m' data='d' received='now'",
            Invalid,
            "received",
        ),
        (
            "component='event-manager' msg='m' data='d'",
            Forbidden,
            "event-manager",
        ),
    ] {
        for command in ["add-event", "event-manager-requests"] {
            assert_refused(
                event_manager(format!("<{command}>{EVENT}<event {fields}/></{command}>")),
                kind.clone(),
                naming,
            );
        }
    }
}

#[test]
fn producer_and_batch_go_together() {
    for options in [
        "producer='p'",
        "batch='1'",
        "producer='' batch='1'",
        "producer='p' batch='-1'",
    ] {
        assert_refused(
            event_manager(format!("<add-event {options}>{EVENT}</add-event>")),
            Invalid,
            "batch",
        );
    }
}

#[test]
fn a_wait_is_cut_to_five_minutes() {
    let waits =
        ["0.5", "-0", "1e300"].map(|wait| paging(&format!("wait='{wait}'")).unwrap().wait.unwrap());
    assert_eq!(
        waits,
        [
            Duration::from_millis(500),
            Duration::ZERO,
            Duration::from_secs(300)
        ]
    );
    assert_eq!(paging(""), Ok(Paging::default()));
}

#[test]
fn a_wrong_paging_option_is_named() {
    for wait in ["-1", "NaN", "inf", "soon"] {
        assert_refused(paging(&format!("wait='{wait}'")), Invalid, "wait");
    }
    assert_refused(paging("limit='0'"), Invalid, "limit");
    for since in [
        "",
        "yesterday",
        "17",
        "ab-1",
        "0123456789abcdef-",
        "0123456789abcdef-99999999999999999999",
    ] {
        assert_refused(paging(&format!("since='{since}'")), BadCursor, "since");
    }
}

#[test]
fn a_wrong_subscription_is_refused_by_the_field_at_fault() {
    for (fields, naming) in [
        ("", "notify"),
        ("notify='*'", "notify"),
        ("notify=''", "notify"),
        ("notify='n' stream=''", "stream"),
        ("notify='n' since='start'", "stream"),
        ("notify='n' stream='s' move='true'", "since"),
        ("notify='n' lag='0'", "lag"),
    ] {
        let request = format!(
            "<add-subscription><subscription component='*' msg='*' data='*' {fields}/></add-subscription>"
        );
        assert_refused(event_manager(request), Invalid, naming);
    }
    assert_refused(
        event_manager("<del-subscription><subscription since='now'/></del-subscription>"),
        Invalid,
        "since",
    );
}

#[test]
fn fields_left_out_of_an_exact_filter_still_match_anything() {
    let subscription = Subscription::new("n", &EventFilter::all().msg("a*").exact()).unwrap();
    assert_eq!(
        (subscription.values(), subscription.syntax()),
        (["*", "a*", "*"], Syntax::Plain)
    );
    assert_refused(
        Subscription::new("n", &EventFilter::all().msg("*").exact()),
        Invalid,
        "*",
    );
}

#[test]
fn a_client_refuses_to_write_what_xml_cannot_carry() {
    let filter = EventFilter::all().data("\u{1b}[0m");
    assert_refused(
        Event::new("c", "m", "\0").write(&mut String::new()),
        Invalid,
        "U+0000",
    );
    assert_refused(
        request::add_subscriptions(&[Subscription::new("n", &filter).unwrap()]),
        Invalid,
        "U+001B",
    );
    assert_refused(request::get(&[filter]), Invalid, "U+001B");
}
