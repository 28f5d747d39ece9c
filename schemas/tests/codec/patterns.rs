//! Which items a request selects, and in which shape.

use sss_schemas::RefusalKind::{Invalid, TooLarge};
use sss_schemas::request::EventRequest;
use sss_schemas::{EventFilter, Location, Subscription, reply};

use crate::support::*;

fn held() -> Vec<Location> {
    let text = "<locations>
        <location component='a' host='Node01' port='1' protocol='SSSBase' ttl='5' meta='m'/>
        <location component='a' host='node2' port='2' protocol='challenge' tier='2'/>
        <location component='b' host='[1:FE80::7]' port='3' protocol='ssl' schema_version='1.1' meta='*'/>
    </locations>";
    reply::locations(text).unwrap()
}

fn get(patterns: &str) -> String {
    let reply = listing(format!("<get-location>{patterns}</get-location>"), &held());
    reply
        .strip_prefix("<locations>")
        .unwrap()
        .strip_suffix("</locations>")
        .unwrap()
        .into()
}

/// The ports of the locations that a pattern with these attributes selects.
fn ports(attributes: &str) -> String {
    get(&format!(
        "<location {attributes}><port match='false'/></location>"
    ))
    .split("port>")
    .skip(1)
    .step_by(2)
    .map(|port| &port[..1])
    .collect()
}

#[test]
fn a_reply_holds_just_the_named_fields_under_canonical_names_as_registered() {
    assert_eq!(
        get("<location host='NODE01' proto='basic'/>"),
        r#"<location host="Node01" protocol="SSSBase"/>"#
    );
    assert_eq!(
        get("<location component='b' sversion='**'/>"),
        r#"<location component="b" schema_version="1.1"/>"#
    );
}

#[test]
fn every_given_field_must_match() {
    assert_eq!(ports("component='a' host='*'"), "12");
    assert_eq!(ports("component='a' protocol='ssl'"), "");
    assert_eq!(ports("component='A'"), "");
    assert_eq!(ports("host='1:fe80:0::7'"), "3");
}

#[test]
fn an_empty_value_matches_only_an_empty_value() {
    for syntax in ["plain", "glob", "exact"] {
        assert_eq!(ports(&format!("component='' syntax='{syntax}'")), "");
        assert_eq!(ports(&format!("tier='' syntax='{syntax}'")), "13");
    }
    assert_eq!(get("<location><component/></location>"), "");
}

#[test]
fn each_item_appears_once_shaped_by_the_first_pattern_that_matches() {
    let expected = r#"<location component="a"/><location port="2"/><location protocol="ssl"/>"#;
    let patterns =
        "<location port='2'/><location component='a'/><location protocol='*'/><location host='*'/>";
    assert_eq!(get(patterns), expected);

    let enough_for_an_index: String = (10..100)
        .map(|port| format!("<location port='{port}'/>"))
        .collect();
    assert_eq!(get(&(enough_for_an_index + patterns)), expected);
}

#[test]
fn a_pattern_with_no_field_gets_everything_without_extensions() {
    let all = get("<location/>");
    assert!(
        all.starts_with(r#"<location component="a" host="Node01" port="1" protocol="SSSBase"/>"#),
        "{all}"
    );
    assert_eq!(all.matches("<location ").count(), 3);
}

#[test]
fn a_pattern_with_no_field_deletes_nothing() {
    for patterns in [
        "<location/>",
        "<location syntax='glob'/>",
        "<location component='*'/><location/>",
    ] {
        assert_refused(
            directory(format!("<del-location>{patterns}</del-location>")),
            Invalid,
            "del-location",
        );
    }
    assert_refused(
        event_manager("<del-subscription><subscription/></del-subscription>"),
        Invalid,
        "del-subscription",
    );
}

#[test]
fn child_elements_are_answered_with_child_elements() {
    assert_eq!(
        get(
            "<location><component match='true'>b</component><port match='false'>9</port></location>"
        ),
        "<location><component>b</component><port>3</port></location>"
    );
}

#[test]
fn globs_need_their_syntax_and_exact_has_no_wildcard() {
    assert_eq!(ports("host='node*'"), "");
    assert_eq!(ports("host='NODE*' syntax='glob'"), "12");
    assert_eq!(ports("host='node[1-2]' syntax='glob'"), "2");
    assert_eq!(ports("meta='*' syntax='plain'"), "123");
    assert_eq!(ports("meta='*' syntax='exact'"), "3");
}

#[test]
fn globs_on_ipv6_hosts_work_with_or_without_brackets() {
    for glob in [
        "1:fe80::*",
        "[1:FE80::*]",
        "[1:fe80::[5-9]]",
        "[1-2]:fe80::[5-9]",
    ] {
        assert_eq!(
            ports(&format!("host='{glob}' syntax='glob'")),
            "3",
            "{glob}"
        );
    }
}

#[test]
fn a_glob_past_a_limit_is_too_large() {
    for glob in ["[1-2]".repeat(17), format!("*{}*", "?".repeat(257))] {
        let request =
            format!("<get-location><location host='{glob}' syntax='glob'/></get-location>");
        assert_refused(directory(request), TooLarge, "host");
    }
}

#[test]
fn a_wildcard_subscription_can_be_selected_without_its_narrower_neighbours() {
    let held = ["*", "**", "node1"]
        .map(|data| Subscription::new("n", &EventFilter::all().data(data)).unwrap());
    let selected = |pattern: &str| {
        let request = format!("<del-subscription><subscription {pattern}/></del-subscription>");
        let Ok(EventRequest::DeleteSubscriptions(patterns)) = event_manager(request) else {
            panic!()
        };
        held.each_ref()
            .map(|subscription| patterns.first_match(subscription).is_some())
    };
    assert_eq!(selected("data='*'"), [true, true, true]);
    assert_eq!(selected("data='*' syntax='exact'"), [true, true, false]);
    assert_eq!(selected("data='node1'"), [false, false, true]);
}
