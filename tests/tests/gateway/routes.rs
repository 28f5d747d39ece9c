use std::io::Write;

use flate2::write::GzEncoder;
use serde_json::{Value, json};
use sss_tests::*;

use crate::{HOT, assert_problem, column};

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn listed_by_ctl(cluster: &Cluster, line: &str) -> Value {
    let printed = output(cluster.ctl().args(["-o", "json"]).args(line.split(' ')));
    serde_json::from_str(&printed).unwrap()
}

#[test]
fn locations_are_listed_as_sss_ctl_lists_them_and_found_by_each_field() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let added = json!([
        {"component": "pm", "host": "Node10", "port": "7435", "tier": 2, "ttl": 600, "meta": {"a": 1}},
        {"component": "pm", "host": "node9", "port": 1, "tier": 2, "protocol": "http", "schema_version": 3, "down": false},
        {"component": "pm", "host": "login1", "port": 2, "down": "hung", "meta": null},
    ]);
    let (status, stored) = gateway.call("POST /v1/locations", added);
    assert_eq!(status, 201);
    assert_eq!(
        column(&stored, "protocol"),
        ["challenge", "http", "challenge"]
    );
    assert_eq!(stored, listed_by_ctl(&cluster, "get-locations pm --all"));
    assert_eq!(stored, gateway.get("/v1/locations?component=pm&all=true"));

    for (query, hosts) in [
        ("", &["node9", "Node10"][..]),
        ("host=node[1-9],login*&all", &["login1", "node9"]),
        ("port=74*", &["Node10"]),
        ("protocol=http&schema_version=3&tier=2", &["node9"]),
        ("ttl=600&meta=*a*", &["Node10"]),
        ("down=hu?g", &["login1"]),
    ] {
        let found = gateway.get(&format!("/v1/locations?component=pm&{query}"));
        assert_eq!(column(&found, "host"), hosts, "{query}");
    }
    let (status, removed) = gateway.call("DELETE /v1/locations?host=login1,node9", "");
    assert_eq!(status, 200);
    assert_eq!(column(&removed, "host"), ["login1", "node9"]);
    assert_eq!(
        cluster.find("pm", &[("host", "*")]).column("host"),
        ["Node10"]
    );
    assert_eq!(
        gateway
            .call("DELETE /v1/locations?component=*&all=true", "")
            .0,
        200
    );
    assert_eq!(cluster.find("pm", &[]).children, []);
}

#[test]
fn a_wrong_request_names_its_cause_and_changes_nothing() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let good = json!({"component": "pm", "host": "node1", "port": 1});
    for (field, value, naming) in [
        (
            "prot",
            json!("http"),
            "item 2: a location has no field \"prot\"",
        ),
        ("port", json!(70000), "port"),
        ("port", json!(null), "the field port is missing"),
        ("host", json!("node1:80"), "has a port"),
        ("host", json!("node[1-2]"), "is a list"),
        ("ttl", json!(0.5), "ttl"),
    ] {
        let mut wrong = good.clone();
        wrong[field] = value;
        assert_problem(
            gateway.call("POST /v1/locations", json!([good, wrong])),
            400,
            naming,
        );
    }
    let after_a_good_one =
        |event: Value| gateway.call("POST /v1/events", format!("{HOT}\n{event}"));
    let long = json!({"component": "nsm", "msg": "m", "data": "x".repeat(70_000)});
    assert_problem(after_a_good_one(long), 413, "the data of this event");
    let forged = json!({"component": EVENTS, "msg": "events-lost", "data": 1});
    assert_problem(after_a_good_one(forged), 403, "only the event manager");
    for (request, status, naming) in [
        ("POST /v1/events?msg=x", 400, "no parameter \"msg\""),
        ("GET /v1/events?mgs=x", 400, "no parameter \"mgs\""),
        ("GET /v1/events?msg=a&msg=b", 400, "msg is given twice"),
        ("GET /v1/events?since=08:00:00", 400, "since is"),
        ("GET /v1/events?since=1m&until=2m", 400, "until is earlier"),
        ("GET /v1/events?since=00000000000000ab-7", 400, "cursor"),
        ("GET /v1/events?limit=0", 400, "limit is"),
        ("GET /v1/events?wait=-1", 400, "wait is"),
        ("GET /v1/events?wait=NaN", 400, "wait is"),
        ("GET /v1/events?latest=maybe", 400, "latest is"),
        ("GET /v1/locations?host=node[2-", 400, "["),
        ("DELETE /v1/locations?all=true", 400, "every location"),
        (
            "DELETE /v1/locations?component=*&host=?*",
            400,
            "every location",
        ),
        ("DELETE /v1/locations?meta=", 400, "meta is empty"),
        ("GET /v2/events", 404, "openapi.json"),
        ("DELETE /v1/events", 405, "GET, HEAD, POST"),
    ] {
        assert_problem(gateway.call(request, HOT), status, naming);
    }
    assert_eq!(cluster.find("pm", &[]).children, []);
    assert_eq!(cluster.cached(&[]).children, []);
    assert!(gateway.log().contains("refused a POST: item 2"));
    assert_eq!(gateway.metric("sss_gateway_refused_posts_total"), 9.0);
}

#[test]
fn a_name_that_another_holds_alone_is_a_conflict() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let location = [
        ("component", "pm"),
        ("host", "a"),
        ("port", "1"),
        ("ttl", "600"),
    ];
    let options = [("exclusive", "true"), ("owner", "me")];
    cluster.ok(DIRECTORY, request_with("add-location", &options, &location));
    let second = json!({"component": "pm", "host": "b", "port": 1});
    assert_problem(gateway.call("POST /v1/locations", second), 409, "pm");
}

#[test]
fn events_are_read_by_page_time_and_state_as_sss_ctl_lists_them() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let event =
        |msg, data| json!({"component": "nsm", "msg": msg, "data": data, "body": "<\u{9b}\u{1b}>"});
    let events = json!([event("down", "n1"), event("down", "n2"), event("up", "n1")]);
    assert_eq!(
        gateway.call("POST /v1/events", events),
        (201, json!({"stored": 3}))
    );
    let read = |query: &str| gateway.get(&format!("/v1/events?component=nsm&{query}"));
    assert_eq!(
        read("")["events"],
        listed_by_ctl(&cluster, "get-events --component nsm")
    );
    assert_eq!(read("")["events"][0]["body"], "<\u{9b}\\x1b>");

    let first = read("limit=2");
    let rest = read(&format!("since={}", first["cursor"].as_str().unwrap()));
    assert_eq!([&first["more"], &rest["more"]], [true, false]);
    assert_eq!(column(&rest["events"], "msg"), ["up"]);
    for (query, data) in [
        ("latest=true&msg=down", &["n2"][..]),
        ("since=1h&data=n[2-5],x", &["n2"]),
        (
            "since=2001-01-01T00:00:00+01:00&until=now",
            &["n1", "n2", "n1"],
        ),
        ("until=1h&wait=300", &[]),
    ] {
        assert_eq!(column(&read(query)["events"], "data"), data, "{query}");
    }
}

#[test]
fn a_wait_ends_with_the_first_event_that_matches_or_with_its_time() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let nothing = gateway.get("/v1/events?component=nsm&wait=0.2");
    assert_eq!(nothing["events"], json!([]));
    let cursor = nothing["cursor"].as_str().unwrap();
    std::thread::scope(|scope| {
        let path = format!("/v1/events?data=b&since={cursor}&wait=300");
        let gateway = &gateway;
        let waiting = scope.spawn(move || gateway.get(&path));
        eventually_equal(|| gateway.metric("sss_gateway_streams"), 1.0);
        cluster.publish(["a"]);
        cluster.publish(["b"]);
        assert_eq!(column(&waiting.join().unwrap()["events"], "data"), ["b"]);
    });
}

#[test]
fn gzip_is_taken_with_or_without_its_header() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let authorization = gateway.authorization();
    let post = |header, body: &[u8]| {
        let reply = gateway.send("POST /v1/events", &[&authorization, header], body);
        (reply.status, reply.json())
    };
    let packed = gzip(HOT.as_bytes());
    assert_eq!(post("Content-Encoding: GZIP", &packed).0, 201);
    assert_eq!(post("Content-Type: image/png", &packed.repeat(2)).0, 201);
    assert_problem(
        post("Content-Encoding: gzip", &packed[..packed.len() - 3]),
        400,
        "gzip",
    );
    assert_problem(
        post("Content-Encoding: br", &packed),
        400,
        "Content-Encoding",
    );
    assert_eq!(cluster.cached(&[]).children.len(), 3);
}

#[test]
fn a_sender_is_told_to_retry_while_a_daemon_is_dead_or_frozen() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    assert_eq!(gateway.call("POST /v1/events", HOT).0, 201);
    cluster.kill(EVENTS);
    cluster.signal(DIRECTORY, Signal::STOP);
    for request in ["POST /v1/events", "GET /v1/locations"] {
        let reply = gateway.send(request, &[&gateway.authorization()], HOT.as_bytes());
        assert!(reply.has("retry-after: 1") && reply.has("content-type: application/problem+json"));
        assert_eq!(reply.status, 503);
    }
    assert_eq!(http(gateway.admin, "GET /readyz", "").0, 503);
    cluster.signal(DIRECTORY, Signal::CONT);
    cluster.start_daemon(EVENTS, &[]);
    assert_eq!(gateway.call("POST /v1/events", HOT).0, 201);
    assert_eq!(cluster.cached(&[]).children.len(), 2);
    eventually_equal(|| http(gateway.admin, "GET /readyz", "").0, 200);
}

#[test]
fn requests_that_wait_for_a_frozen_directory_hold_up_no_events() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    cluster.signal(DIRECTORY, Signal::STOP);
    let ask = |_| {
        let mut socket = gateway.connect();
        write!(
            socket,
            "GET /v1/locations HTTP/1.0\r\n{}\r\n\r\n",
            gateway.authorization()
        )
        .unwrap();
        socket
    };
    let waiting: Vec<_> = (0..50).map(ask).collect();
    assert_eq!(gateway.call("POST /v1/events", HOT).0, 201);
    assert_eq!(
        column(&gateway.get("/v1/events?component=nsm")["events"], "msg"),
        ["hot"]
    );
    // All of them are still waiting, or they would have been told to retry.
    cluster.signal(DIRECTORY, Signal::CONT);
    for socket in waiting {
        assert_eq!(HttpReply::read(socket).status, 200);
    }
}

#[test]
fn the_daemons_point_json_to_the_gateway_and_still_take_xml_under_its_label() {
    let cluster = Cluster::builder()
        .wires(&["challenge", "http", "sssrmap"])
        .start();
    for (daemon, wire, path, body, expected) in [
        (EVENTS, "http", "/event-manager", HOT, 415),
        (
            DIRECTORY,
            "http",
            "/service-directory",
            "\u{feff}\r\n[]",
            415,
        ),
        (EVENTS, "sssrmap", "/SSSRMAP", HOT, 415),
        (EVENTS, "http", "/v1/events", HOT, 404),
    ] {
        let (status, text) = http(cluster.address(daemon, wire), &format!("POST {path}"), body);
        assert_eq!(status, expected);
        assert!(text.contains("sss-gateway"), "{text}");
    }
    let mut socket = std::net::TcpStream::connect(cluster.address(EVENTS, "http")).unwrap();
    let head =
        "POST /event-manager HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: 11";
    write!(socket, "{head}\r\n\r\n<get-info/>").unwrap();
    assert_eq!(HttpReply::read(socket).status, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_component_on_the_http_wire_may_still_take_json() {
    let cluster = Cluster::start();
    let client = cluster.client();
    let echo = |request: sss_wire::Request| async move { request.body().clone() };
    let builder = sss_wire::Component::builder("echo")
        .client(&client)
        .wire("http");
    let _echo = builder.serve(echo).start().await.unwrap();
    assert_eq!(client.call("echo", HOT).await.unwrap(), HOT);
}
