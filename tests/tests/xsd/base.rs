//! A client that uses no extension gets only base messages.

use super::*;

#[test]
#[ignore = "needs xmllint"]
fn a_client_that_uses_no_extension_gets_base_replies_whatever_others_stored() {
    let cluster = Cluster::start();
    let runtime = Runtime::new().unwrap();
    let listener = Recorder::start(&cluster, &runtime, "listener");
    use_every_extension(&cluster, &listener);

    let counters = "matches='*' delivered='*' failures='*' last='*'";
    for (daemon, command, fields, expected) in [
        (DIRECTORY, "get-location", "", "leased"),
        (
            DIRECTORY,
            "get-location",
            "component='*' host='*' port='*' protocol='*' schema_version='*' tier='*'",
            "leased",
        ),
        (
            DIRECTORY,
            "get-location",
            "component='nobody'",
            "<locations",
        ),
        (
            DIRECTORY,
            "add-location",
            "component='plain' host='h' port='2' protocol='http' tier='2'",
            "plain",
        ),
        (
            DIRECTORY,
            "del-location",
            "component='leased' host='*' port='*'",
            "leased",
        ),
        (
            EVENTS,
            "add-event",
            "component='plain' msg='m' data='&lt;&#10;' time='noon'",
            "noon",
        ),
        (EVENTS, "get-event", "", "rich"),
        (
            EVENTS,
            "get-event",
            "component='service-directory' msg='*' data='*' time='*'",
            "leased",
        ),
        (
            EVENTS,
            "add-subscription",
            "component='*' msg='m' data='*' notify='listener' matches='0'",
            "listener",
        ),
        (EVENTS, "get-subscription", "", "listener"),
        (EVENTS, "get-subscription", counters, "last="),
        (
            EVENTS,
            "del-subscription",
            &format!("notify='listener' {counters}"),
            "listener",
        ),
    ] {
        let request = format!("<{command}><{} {fields}/></{command}>", &command[4..]);
        let reply = ask(&cluster, daemon, &request);

        assert!(
            reply.contains(expected) && !reply.starts_with("<error"),
            "{request}: {reply}"
        );
        assert_base(daemon, "inbound", &request);
        assert_base(daemon, "outbound", &reply);
    }
}

#[test]
#[ignore = "needs xmllint"]
fn errors_are_base_messages() {
    let cluster = Cluster::start();
    let large = tag("location", &[("host", &"x".repeat(70_000))], "");
    let rival = "<location component='event-manager' host='h' port='1'/>";
    let stranger = "<subscription component='*' msg='*' data='*' notify='nobody'/>";
    for (daemon, request, kind) in [
        (DIRECTORY, "<\u{1}", "malformed"),
        (DIRECTORY, "<get-weather/>", "unknown-command"),
        (
            DIRECTORY,
            "<del-location><location/></del-location>",
            "invalid",
        ),
        (DIRECTORY, &tag("get-location", &[], &large), "too-large"),
        (
            DIRECTORY,
            &tag("add-location", &[("exclusive", "true")], rival),
            "conflict",
        ),
        (
            EVENTS,
            &tag("add-subscription", &[], stranger),
            "unknown-subscriber",
        ),
        (
            EVENTS,
            "<get-event since='0000000000000000-1'><event/></get-event>",
            "bad-cursor",
        ),
        (
            EVENTS,
            "<add-event><event component='event-manager' msg='' data=''/></add-event>",
            "forbidden",
        ),
    ] {
        let reply = ask(&cluster, daemon, request);
        assert_eq!(Element::parse(&reply).get("type"), Some(kind));
        assert_base(daemon, "outbound", &reply);
    }
    cluster.kill(DIRECTORY);
    let reply = ask(&cluster, EVENTS, &tag("add-subscription", &[], stranger));
    assert_eq!(Element::parse(&reply).get("type"), Some("unavailable"));
    assert_base(EVENTS, "outbound", &reply);
}

#[test]
#[ignore = "needs xmllint"]
fn deliveries_are_base_messages_except_on_named_streams() {
    let cluster = Cluster::start();
    let runtime = Runtime::new().unwrap();
    let [plain, named] = ["plain", "named"].map(|name| Recorder::start(&cluster, &runtime, name));
    plain.subscribe(&cluster, &[]);
    use_every_extension(&cluster, &named);

    for delivery in plain.messages_with(&["rich", "leased"]) {
        assert_base(EVENTS, "outbound", &delivery);
    }
    let deliveries = named.messages_with(&["rich", "leased"]);
    for delivery in &deliveries {
        assert_extended(EVENTS, "outbound", delivery, "epoch");
    }
    let events = deliveries
        .iter()
        .flat_map(|delivery| Element::parse(delivery).children);
    for announcement in events.filter(|event| event.get("component") == Some(DIRECTORY)) {
        assert_valid(
            "extended/directory-outbound",
            &announcement.attributes["body"],
        );
    }
}
