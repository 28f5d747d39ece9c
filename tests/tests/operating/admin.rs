//! The routes of the admin port.

use serde_json::{Value, json};
use sss_tests::*;

#[track_caller]
fn get(cluster: &Cluster, daemon: &str, path: &str) -> Value {
    let (status, body) = cluster.admin(daemon, path);
    assert_eq!(status, 200, "{body}");
    serde_json::from_str(&body).unwrap()
}

fn column(answer: &Value, field: &str) -> Vec<String> {
    answer["rows"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row[field].as_str().unwrap().into())
        .collect()
}

#[test]
fn the_directorys_metrics_count_what_happened_since_its_start() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(DIRECTORY, &[]);
    let metric = |series| cluster.metric(DIRECTORY, series);
    cluster.register("brief", &[("ttl", "1")]);
    cluster.register("lasting", &[("ttl", "600")]);
    cluster.find("lasting", &[]);
    cluster.refused(DIRECTORY, "<nonsense", "malformed", "");
    eventually_equal(
        || {
            [
                "sss_lease_expiries_total",
                "sss_leases",
                "sss_locations",
                "sss_outbox_events",
            ]
            .map(metric)
        },
        [1.0, 1.0, 3.0, 3.0],
    );
    let series = [
        r#"sss_requests_total{verb="add"}"#,
        r#"sss_request_duration_seconds_count{verb="get"}"#,
        r#"sss_refusals_total{type="malformed"}"#,
        "sss_ready",
    ];
    assert_eq!(series.map(metric), [2.0, 1.0, 1.0, 1.0]);
    assert!(
        metric("sss_sync_duration_seconds_count") >= 3.0
            && metric("sss_sync_duration_seconds_sum") > 0.0
    );

    cluster.restart(DIRECTORY);
    let _open = cluster.link(DIRECTORY);
    let mut stranger = Link::connect(cluster.address(DIRECTORY, "challenge")).unwrap();
    stranger.send("x".repeat(40)).unwrap();
    eventually_equal(
        || {
            [
                "sss_lease_expiries_total",
                "sss_connections",
                "sss_handshake_failures_total",
            ]
            .map(metric)
        },
        [0.0, 1.0, 1.0],
    );
}

#[test]
fn the_event_managers_metrics_show_lag_failures_and_losses_with_a_fixed_set_of_series() {
    let cluster = Cluster::builder()
        .options(&["--cache-events", "10"])
        .start();
    let metric = |series| cluster.metric(EVENTS, series);
    let lines = || cluster.admin(EVENTS, "/metrics").1.lines().count();
    let at_first = lines();
    let subscriber = Subscriber::start(&cluster, "qm");
    eventually_equal(|| metric("sss_events_published_total"), 1.0);
    subscriber.answer(Answer::Say("<error/>"));
    cluster.subscribe("qm", &[]);
    cluster.publish(1..=25);
    let state = || {
        [
            "sss_stream_lag_max_events",
            "sss_streams_failing",
            "sss_streams_overrun",
            "sss_cache_events",
        ]
        .map(metric)
    };
    eventually_equal(state, [25.0, 1.0, 1.0, 10.0]);
    subscriber.answer(Answer::Acknowledge);
    eventually_equal(state, [0.0, 0.0, 0.0, 10.0]);
    assert_eq!(
        [
            "sss_events_published_total",
            "sss_events_delivered_total",
            "sss_events_lost_total"
        ]
        .map(metric),
        [26.0, 10.0, 15.0]
    );
    assert!(metric("sss_delivery_failures_total") >= 1.0);
    cluster.refused(EVENTS, "<made-up/>", "unknown-command", "");
    assert_eq!(lines(), at_first);
}

#[test]
fn discovery_lists_the_locations_that_pass_its_globs() {
    let cluster = Cluster::start();
    cluster.register(
        "exporter",
        &[
            ("host", "[::1]"),
            ("port", "9100"),
            ("protocol", "HTTP"),
            ("meta", "\"quoted\""),
        ],
    );
    cluster.register("exporter", &[("host", "node2")]);
    let labels = json!({
        "__meta_sss_component": "exporter", "__meta_sss_host": "::1", "__meta_sss_port": "9100",
        "__meta_sss_protocol": "http", "__meta_sss_meta": "\"quoted\"",
    });
    let found = get(
        &cluster,
        DIRECTORY,
        "/sd/prometheus?component=exp*&protocol=http",
    );
    assert_eq!(
        found,
        json!([{"targets": ["[::1]:9100"], "labels": labels}])
    );
    assert_eq!(
        get(&cluster, DIRECTORY, "/sd/prometheus?host=node%5B1-3%5D")[0]["targets"][0],
        "node2:1"
    );
    assert_eq!(
        get(&cluster, DIRECTORY, "/sd/prometheus?component=none"),
        json!([])
    );
    assert_eq!(
        get(&cluster, DIRECTORY, "/sd/prometheus")
            .as_array()
            .unwrap()
            .len(),
        4
    );
    assert_eq!(
        [
            cluster.admin(DIRECTORY, "/sd/prometheus?compnent=x").0,
            cluster.admin(EVENTS, "/sd/prometheus").0
        ],
        [400, 404]
    );
}

#[test]
fn the_latest_matching_events_are_found_however_far_back_they_are() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(EVENTS, &[]);
    cluster.publish((0..500).map(|number| format!("rare{number}")));
    cluster.publish(0..20_000);
    let rare = column(&get(&cluster, EVENTS, "/api/events?filter=rare"), "data");
    assert!(
        (50..=100).contains(&rare.len())
            && rare
                .iter()
                .zip((0..500).rev())
                .all(|(data, number)| *data == format!("rare{number}"))
    );

    let latest = get(&cluster, EVENTS, "/api/events");
    assert_eq!(column(&latest, "data"), numbers((19_900..20_000).rev()));
    cluster.publish(["new"]);
    let newer = get(
        &cluster,
        EVENTS,
        &format!("/api/events?since={}", latest["cursor"].as_str().unwrap()),
    );
    assert_eq!(
        (column(&newer, "data"), &newer["whole"]),
        (vec!["new".into()], &json!(true))
    );
    let (status, cause) = cluster.admin(EVENTS, "/api/locations");
    assert!(status == 503 && cause.contains(DIRECTORY), "{cause}");
}

#[test]
fn the_port_changes_nothing_and_shows_nothing_to_a_web_sites_name() {
    let cluster = Cluster::start();
    let address = cluster.address(DIRECTORY, "admin");
    assert_eq!(http(address, "POST /api/events", "{}").0, 405);
    let statuses = ["localhost:8080", "[::1]:1", "site.example"]
        .map(|host| http_as(address, "GET /api/locations", host).0);
    assert_eq!(statuses, [200, 200, 403]);
    assert_eq!(http_as(address, "GET /healthz", "head1").0, 200);
}

#[test]
fn discovery_and_the_page_take_host_lists() {
    let cluster = Cluster::start();
    let hosts = ["gpu1", "node1", "node2", "node3", "login", "login2"];
    for host in hosts {
        cluster.register("exporter", &[("host", host)]);
    }
    cluster.publish(hosts);
    let list = "login,node%5B1-3/2%5D";
    let targets = get(&cluster, DIRECTORY, &format!("/sd/prometheus?host={list}"));
    let mut targets: Vec<_> = targets
        .as_array()
        .unwrap()
        .iter()
        .map(|group| group["targets"][0].as_str().unwrap())
        .collect();
    targets.sort();
    assert_eq!(targets, ["login:1", "node1:1", "node3:1"]);
    let locations = get(
        &cluster,
        DIRECTORY,
        &format!("/api/locations?filter={list}"),
    );
    assert_eq!(column(&locations, "host"), ["login", "node1", "node3"]);
    let events = get(&cluster, EVENTS, &format!("/api/events?filter={list}"));
    assert_eq!(column(&events, "data"), ["login", "node3", "node1"]);
    assert_eq!(
        cluster.admin(DIRECTORY, "/sd/prometheus?host=node%5B1-").0,
        400
    );
}

#[test]
fn discovery_keeps_a_down_location_with_its_reason() {
    let cluster = Cluster::start();
    cluster.register("exporter", &[("down", "hung")]);
    let found = get(&cluster, DIRECTORY, "/sd/prometheus?component=exporter");
    assert_eq!(found[0]["labels"]["__meta_sss_down"], "hung");
}
