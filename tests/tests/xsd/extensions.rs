//! Each extension is in the extended schemas, and in no base one.

use super::*;

#[test]
#[ignore = "needs xmllint"]
fn each_extension_is_valid_under_the_extended_schemas_and_not_under_the_base() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.start_daemon(EVENTS, &["--cache-events", "20"]);
    let runtime = Runtime::new().unwrap();
    let listener = Recorder::start(&cluster, &runtime, "listener");
    let first_cursor = cluster
        .ok(EVENTS, "<get-event since='now'><event/></get-event>")
        .attributes["cursor"]
        .clone();
    cluster.ok(
        EVENTS,
        tag(
            "add-event",
            &[],
            &"<event component='c' msg='m' data='d'/>".repeat(30),
        ),
    );
    use_every_extension(&cluster, &listener);

    let location = "component='c' host='h' port='1'";
    let event = "component='c' msg='m' data='d'";
    let subscription = "component='*' msg='*' data='*' notify='listener'";
    let elements = "><component match='false'/>";
    // The last column is what the reply shows of the extension, if anything.
    for (daemon, root, item, in_request, in_reply) in [
        (DIRECTORY, "get-info", String::new(), "get-info", "info"),
        (
            DIRECTORY,
            "get-locations",
            "<location proto='*' sversion='*'/>".into(),
            "get-locations",
            "",
        ),
        (
            DIRECTORY,
            "get-location",
            "<location host='h*' syntax='glob'/>".into(),
            "syntax",
            "",
        ),
        (
            DIRECTORY,
            "get-location",
            "<location ttl='*' syntax='plain'/>".into(),
            "ttl",
            "ttl",
        ),
        (
            DIRECTORY,
            "get-location",
            format!("<location{elements}<meta match='0'/></location>"),
            "location",
            "location",
        ),
        (
            DIRECTORY,
            "add-location count_new='true'",
            format!("<location {location}/>"),
            "count_new",
            "new",
        ),
        (
            DIRECTORY,
            "add-location exclusive='true'",
            format!("<location {location}/>"),
            "exclusive",
            "",
        ),
        (
            DIRECTORY,
            "add-location",
            format!("<location {location} ttl='600' meta=''/>"),
            "meta",
            "meta",
        ),
        (
            DIRECTORY,
            "add-location",
            format!("<location {location} down='hung'/>"),
            "down",
            "down",
        ),
        (
            DIRECTORY,
            "add-maintenance",
            "<maintenance host='h' reason='r'/>".into(),
            "add-maintenance",
            "maintenances",
        ),
        (
            DIRECTORY,
            "add-location exclusive='true' owner='t'",
            "<location component='owned' host='h' port='1' ttl='600'/>".into(),
            "owner",
            "maintenance",
        ),
        (
            DIRECTORY,
            "del-location owner='t'",
            "<location component='owned'/>".into(),
            "owner",
            "",
        ),
        (
            DIRECTORY,
            "get-maintenance",
            "<maintenance/>".into(),
            "get-maintenance",
            "maintenances",
        ),
        (
            DIRECTORY,
            "del-maintenance",
            "<maintenance host='h'/>".into(),
            "del-maintenance",
            "maintenances",
        ),
        (EVENTS, "get-info", String::new(), "get-info", "info"),
        (
            EVENTS,
            "add-events",
            format!("<event {event}/>"),
            "add-events",
            "",
        ),
        (
            EVENTS,
            "add-event echo='false' producer='q' batch='1'",
            format!("<event {event}/>"),
            "batch",
            "",
        ),
        (
            EVENTS,
            "add-event",
            format!("<event {event} body='b'/>"),
            "body",
            "body",
        ),
        (
            EVENTS,
            "event-manager-requests",
            format!("<event {event}/>"),
            "event-manager-requests",
            "event-manager-responses",
        ),
        (
            EVENTS,
            "get-event",
            "<event seq='*' received='*' body='*'/>".into(),
            "seq",
            "received",
        ),
        (
            EVENTS,
            "get-event",
            format!("<event{elements}<seq match='false'/></event>"),
            "event",
            "event",
        ),
        (
            EVENTS,
            "get-event limit='1'",
            "<event/>".into(),
            "limit",
            "more",
        ),
        (
            EVENTS,
            "get-event since='now' wait='0.01'",
            "<event/>".into(),
            "wait",
            "cursor",
        ),
        (
            EVENTS,
            "get-event until='2026-12-01T08:00:00Z'",
            "<event/>".into(),
            "until",
            "cursor",
        ),
        (
            EVENTS,
            "get-event latest='true'",
            "<event/>".into(),
            "latest",
            "cursor",
        ),
        (
            EVENTS,
            &format!("get-event since='{first_cursor}'"),
            "<event/>".into(),
            "since",
            "lost",
        ),
        (
            EVENTS,
            "add-subscription",
            format!("<subscription {subscription} stream='s' since='now' move='1'/>"),
            "move",
            "stream",
        ),
        (
            EVENTS,
            "get-subscription",
            "<subscription stream='*' matching='*' lag='*'/>".into(),
            "lag",
            "matching",
        ),
        (
            EVENTS,
            "get-subscription",
            format!("<subscription{elements}</subscription>"),
            "subscription",
            "subscription",
        ),
        (
            EVENTS,
            "del-subscription",
            "<subscription msg='*' syntax='exact'/>".into(),
            "syntax",
            "",
        ),
    ] {
        let request = format!("<{root}>{item}</{}>", root.split(' ').next().unwrap());
        let reply = ask(&cluster, daemon, &request);

        assert!(!reply.starts_with("<error"), "{request}: {reply}");
        assert_extended(daemon, "inbound", &request, in_request);
        match in_reply {
            "" => assert_base(daemon, "outbound", &reply),
            extension => assert_extended(daemon, "outbound", &reply, extension),
        }
    }
}
