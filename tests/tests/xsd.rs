//! What the real programs say, checked against the XSD files by xmllint.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_tests::{Cluster, DIRECTORY, EVENTS, Element, eventually, tag};
use sss_wire::server::{Listener, Server};
use sss_wire::wire::Wires;
use sss_wire::{
    Client, Config, Event, EventFilter, Location, LocationField, LocationFilter, Paging, Request,
    Since, Subscription, SubscriptionFilter,
};
use tokio::runtime::Runtime;

/// What xmllint says against a document, if anything. A schema that does not compile fails the test.
fn objection(schema: &str, document: &str) -> Option<String> {
    const INVALID: i32 = 3;
    let schema = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../schemas/xsd/{schema}.xsd"));
    let mut xmllint = Command::new("xmllint");
    xmllint
        .args(["--noout", "--nonet", "--schema"])
        .arg(schema)
        .arg("-")
        .stdin(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = xmllint.spawn().expect("xmllint is installed");
    let written = child.stdin.take().unwrap().write_all(document.as_bytes());
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(
        matches!(output.status.code(), Some(0 | INVALID)) && written.is_ok(),
        "{document}\n{said}"
    );
    (!output.status.success()).then_some(said)
}

#[track_caller]
fn assert_valid(schema: &str, document: &str) {
    assert_eq!(objection(schema, document), None, "{document}");
}

#[track_caller]
fn assert_invalid(schema: &str, document: &str, naming: &str) {
    let objection = objection(schema, document);
    assert!(
        objection.as_ref().is_some_and(|said| said.contains(naming)),
        "{document}: {objection:?} lacks {naming}"
    );
}

fn schema(level: &str, daemon: &str, direction: &str) -> String {
    format!(
        "{level}/{}-{direction}",
        daemon.trim_start_matches("service-")
    )
}

/// A base message is valid under the extended schema too.
#[track_caller]
fn assert_base(daemon: &str, direction: &str, message: &str) {
    assert_valid(&schema("base", daemon, direction), message);
    assert_valid(&schema("extended", daemon, direction), message);
}

/// Checks that a message is valid, and that the base schema refuses it for `extension`.
#[track_caller]
fn assert_extended(daemon: &str, direction: &str, message: &str, extension: &str) {
    assert_valid(&schema("extended", daemon, direction), message);
    assert_invalid(
        &schema("base", daemon, direction),
        message,
        &format!("'{extension}'"),
    );
}

fn ask(cluster: &Cluster, daemon: &str, request: &str) -> String {
    let mut link = cluster.link(daemon);
    link.send(request).unwrap();
    String::from_utf8(link.receive().unwrap()).unwrap()
}

/// A component that keeps the text of all that it is sent.
struct Recorder {
    location: Location,
    messages: Arc<Mutex<Vec<String>>>,
    _server: Server,
}

impl Recorder {
    /// One named after a daemon passes requests on to it. Any other acknowledges them.
    fn start(cluster: &Cluster, runtime: &Runtime, name: &'static str) -> Self {
        let _runtime = runtime.enter();
        let listener = Listener::bind(
            &Wires::new(cluster.config()),
            "basic",
            ([127, 0, 0, 1], 0).into(),
            &[name],
        )
        .unwrap();
        let location =
            Location::new(name, "127.0.0.1", listener.address().port(), "basic").unwrap();
        let messages = Arc::new(Mutex::new(Vec::new()));
        let (record, client) = (messages.clone(), cluster.client());
        let server = Server::start([listener], move |request: Request| {
            record
                .lock()
                .push(String::from_utf8(request.body().to_vec()).unwrap());
            let client = client.clone();
            async move {
                match name {
                    DIRECTORY | EVENTS => client.call(name, request.body()).await.unwrap(),
                    _ => "<event-ok/>".into(),
                }
            }
        });
        Self {
            location,
            messages,
            _server: server,
        }
    }

    /// Registers, and subscribes to everything with these attributes.
    fn subscribe(&self, cluster: &Cluster, more: &[(&str, &str)]) {
        cluster.ok(DIRECTORY, tag("add-location", &[], &self.location.to_xml()));
        let everything = [
            ("component", "*"),
            ("msg", "*"),
            ("data", "*"),
            ("notify", self.location.component()),
        ];
        cluster.ok(
            EVENTS,
            tag(
                "add-subscription",
                &[],
                &tag("subscription", &[&everything, more].concat(), ""),
            ),
        );
    }

    /// All its messages, once each of `texts` has been in one.
    fn messages_with(&self, texts: &[&str]) -> Vec<String> {
        for text in texts {
            eventually(text, || {
                self.messages
                    .lock()
                    .iter()
                    .any(|message| message.contains(text))
            });
        }
        self.messages.lock().clone()
    }
}

/// Stores a lease, meta, a body and a glob on a named stream, for `listener`.
fn use_every_extension(cluster: &Cluster, listener: &Recorder) {
    listener.subscribe(
        cluster,
        &[("stream", "all"), ("since", "start"), ("syntax", "glob")],
    );
    let leased = "<location component='leased' host='h' port='1' ttl='3600' meta='&lt;m&gt;' sversion='2' tier='x'/>";
    cluster.ok(DIRECTORY, tag("add-location", &[], leased));
    let event =
        "<event><component>rich</component><msg>m</msg><data>d</data><body>text</body></event>";
    cluster.ok(
        EVENTS,
        tag("add-event", &[("producer", "p"), ("batch", "1")], event),
    );
    listener.messages_with(&["rich", "leased"]);
}

#[test]
#[ignore = "needs xmllint"]
fn a_client_that_uses_no_extension_gets_base_replies_whatever_others_stored() {
    let (cluster, runtime) = (Cluster::start(), Runtime::new().unwrap());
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

    let (location, event) = (
        "component='c' host='h' port='1'",
        "component='c' msg='m' data='d'",
    );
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

#[test]
#[ignore = "needs xmllint"]
fn deliveries_are_base_messages_except_on_named_streams() {
    let (cluster, runtime) = (Cluster::start(), Runtime::new().unwrap());
    let [plain, named] = ["plain", "named"].map(|name| Recorder::start(&cluster, &runtime, name));
    plain.subscribe(&cluster, &[]);
    use_every_extension(&cluster, &named);

    for delivery in plain.messages_with(&["rich", "leased"]) {
        assert_base(EVENTS, "outbound", &delivery);
    }
    let deliveries = named.messages_with(&["rich", "leased"]);
    deliveries
        .iter()
        .for_each(|delivery| assert_extended(EVENTS, "outbound", delivery, "epoch"));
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

#[test]
#[ignore = "needs xmllint"]
fn every_request_that_the_library_writes_is_valid() {
    let (cluster, runtime) = (Cluster::start(), Runtime::new().unwrap());
    let [directory, events] =
        [DIRECTORY, EVENTS].map(|daemon| Recorder::start(&cluster, &runtime, daemon));
    let config = tag(
        "locations",
        &[],
        &(directory.location.to_xml() + &events.location.to_xml()),
    );
    let client = Client::new(Config::parse(config.as_bytes(), cluster.config_path()).unwrap());
    runtime.block_on(make_every_call(&client)).unwrap();

    for (daemon, recorder, commands) in [
        (
            DIRECTORY,
            directory,
            &[
                "<get-info",
                "<add-location",
                "<get-location",
                "<del-location",
            ][..],
        ),
        (
            EVENTS,
            events,
            &[
                "<add-event",
                "<get-event",
                "<add-subscription",
                "<get-subscription",
                "<del-subscription",
            ],
        ),
    ] {
        for request in recorder.messages_with(commands) {
            assert_valid(&schema("extended", daemon, "inbound"), &request);
        }
    }
    assert_valid(
        "extended/event-manager-inbound",
        sss_schemas::reply::ACKNOWLEDGEMENT,
    );
}

async fn make_every_call(client: &Client) -> Result<(), sss_wire::Error> {
    client.get_info(DIRECTORY).await?;
    let location = Location::new("c", "127.0.0.1", 1, "basic")?.with(LocationField::Meta, "*")?;
    let lease = client
        .hold_exclusive(location.with(LocationField::Ttl, "600")?)
        .await?;
    client.find("c").await?;
    let standby = Location::new("s", "h", 1, "basic")?.with(LocationField::Ttl, "600")?;
    let standby = client.hold_in_turn(standby).await?;
    standby.set_down("hung").await?;
    standby.release().await?;
    client
        .add_maintenance(&[sss_wire::Maintenance::new("n[1-2]", "fans")?])
        .await?;
    client.get_maintenance().await?;
    client.delete_maintenance(&["n*"], "*").await?;
    client
        .get_locations(&[
            LocationFilter::all().meta("*").exact(),
            LocationFilter::all().port("[1-9]").glob(),
        ])
        .await?;

    client
        .publish(
            &Event::new("c", "m", "<\n>")
                .with_time("noon")
                .with_body("text"),
        )
        .await?;
    let filters = [
        EventFilter::all().msg("none*").glob(),
        EventFilter::all().component("c").msg("*").data("*").exact(),
    ];
    let paging = Paging::since(Since::Start)
        .with_limit(5)
        .with_wait(Duration::from_millis(10));
    let cursor = client.get_events(&filters, paging).await?.cursor;
    let span = Paging::since(Since::Time(std::time::UNIX_EPOCH)).with_until(Since::Now);
    client.get_events(&filters, span).await?;
    client
        .get_events(&filters, Paging::default().only_latest())
        .await?;
    let moved = Subscription::new("c", &filters[1])?
        .on_stream("s")
        .moving_to(Since::Cursor(cursor));
    client
        .add_subscriptions(&[Subscription::new("c", &filters[0])?, moved])
        .await?;
    client
        .get_subscriptions(&[SubscriptionFilter::all().stream("s")])
        .await?;
    client
        .delete_subscriptions(&[SubscriptionFilter::all().data("*").exact()])
        .await?;
    lease.release().await
}

#[test]
#[ignore = "needs xmllint"]
fn the_schemas_refuse_what_the_daemons_refuse() {
    let cluster = Cluster::start();
    for (daemon, request, naming) in [
        (DIRECTORY, "<del-location/>", "location"),
        (
            DIRECTORY,
            "<del-location><location hots='h'/></del-location>",
            "hots",
        ),
        (
            DIRECTORY,
            "<get-location><location syntax='regex'/></get-location>",
            "syntax",
        ),
        (
            DIRECTORY,
            "<add-location><location component='c' host='h' port='65536'/></add-location>",
            "port",
        ),
        (
            DIRECTORY,
            "<add-location><location component='c' host='h' port='1' ttl='0'/></add-location>",
            "ttl",
        ),
        (
            EVENTS,
            "<add-event><event component='c' msg='m' data='d' seq='1'/></add-event>",
            "seq",
        ),
        (EVENTS, "<get-event limit='0'><event/></get-event>", "limit"),
        (
            EVENTS,
            "<del-subscription><subscription since='now'/></del-subscription>",
            "since",
        ),
    ] {
        cluster.refused(daemon, request, "invalid", naming);
        ["base", "extended"]
            .iter()
            .for_each(|level| assert_invalid(&schema(level, daemon, "inbound"), request, naming));
    }
}

#[test]
#[ignore = "needs xmllint"]
fn the_configurations_that_init_writes_are_valid() {
    let cluster = Cluster::builder().configure();
    for (name, options) in [
        ("plain", &[][..]),
        ("secure", &["--tls", "--host", "localhost"]),
    ] {
        let folder = cluster.folder().join(name);
        assert!(
            cluster
                .ctl()
                .arg("init")
                .arg(&folder)
                .args(options)
                .output()
                .unwrap()
                .status
                .success()
        );
        assert_valid(
            "sss-conf",
            &fs::read_to_string(folder.join("sss.conf")).unwrap(),
        );
    }
}

#[test]
#[ignore = "needs xmllint"]
fn the_schema_of_the_configuration_agrees_with_its_reader() {
    for (entries, is_valid) in [
        (
            "<location component='c' host='h' port='1' proto='basic' sversion='1' tier='2' meta='m'/>",
            true,
        ),
        (
            "<wire protocol='sssrmap' dialect='chunked'/><wire protocol='munge' socket='/run/munge'/>",
            true,
        ),
        (
            "<location component='c' host='h' port='0' protocol='basic'/>",
            false,
        ),
        (
            "<location component='c' host='h' port='1' protocol='basic' ttl='5'/>",
            false,
        ),
        ("<wire protocol='sssrmap' dialect='gold'/>", false),
        ("<wire secret-file='sss.key'/>", false),
        ("<wire protocol='http'/><wire protocol='http'/>", false),
    ] {
        let text = tag("locations", &[], entries);
        let verdicts = [
            objection("sss-conf", &text).is_none(),
            Config::parse(text.as_bytes(), "sss.conf").is_ok(),
        ];
        assert_eq!(verdicts, [is_valid; 2], "{text}");
    }
}
