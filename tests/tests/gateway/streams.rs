use std::collections::BTreeMap;
use std::fs;
use std::io::BufRead;

use serde_json::{Value, json};
use sss_tests::*;

use crate::assert_problem;

const ACCEPT: &str = "Accept: text/event-stream";

pub struct Stream {
    reply: HttpReply,
    last_id: String,
}

impl Stream {
    #[track_caller]
    pub fn open_as(gateway: &Gateway, token: &str, query: &str, headers: &[&str]) -> Self {
        let authorization = format!("Authorization: Bearer {token}");
        let headers = [&[&authorization, ACCEPT], headers].concat();
        let reply = gateway.send(&format!("GET /v1/events?{query}"), &headers, b"");
        assert_eq!(reply.status, 200);
        assert!(reply.has("content-type: text/event-stream"));
        Self {
            reply,
            last_id: String::new(),
        }
    }

    #[track_caller]
    pub fn open(gateway: &Gateway, query: &str) -> Self {
        Self::open_as(gateway, &gateway.token, query, &[])
    }

    fn resume(gateway: &Gateway, query: &str, id: &str) -> Self {
        Self::open_as(
            gateway,
            &gateway.token,
            query,
            &[&format!("Last-Event-ID: {id}")],
        )
    }

    /// The fields up to the next blank line.
    fn next_fields(&mut self) -> Option<BTreeMap<String, String>> {
        let mut fields = BTreeMap::new();
        for line in (&mut self.reply.body).lines() {
            let line = line.unwrap();
            let Some((name, value)) = line.split_once(':') else {
                self.last_id = fields.remove("id").unwrap_or(self.last_id.clone());
                return Some(fields);
            };
            fields.insert(name.to_owned(), value.trim().to_owned());
        }
        None
    }

    /// The type and the data of the next message that has any.
    pub fn next_message(&mut self) -> Option<(String, Value)> {
        let deadline = std::time::Instant::now() + DEADLINE;
        loop {
            let mut fields = self.next_fields()?;
            if let Some(data) = fields.remove("data") {
                let kind = fields.remove("event").unwrap_or("message".into());
                return Some((kind, serde_json::from_str(&data).unwrap()));
            }
            assert!(std::time::Instant::now() < deadline, "no message came");
        }
    }

    /// The `data` of the next events, with "gap" in the place of one.
    #[track_caller]
    pub fn take(&mut self, count: usize) -> Vec<String> {
        let text = |(kind, json): (String, Value)| json["data"].as_str().map_or(kind, String::from);
        (0..count)
            .map(|_| text(self.next_message().unwrap()))
            .collect()
    }
}

#[test]
fn a_stream_gives_its_backlog_and_then_live_events_with_no_hole_or_repeat() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    cluster.publish(0..10_000);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for batch in 100..200 {
                cluster.publish(batch * 100..(batch + 1) * 100);
            }
        });
        let mut all = Stream::open(&gateway, "component=nsm&since=start");
        let mut some = Stream::open(&gateway, "data=*999&since=1h");
        assert_eq!(all.take(20_000), numbers(0..20_000));
        assert_eq!(some.take(20), numbers((999..20_000).step_by(1000)));
    });
}

#[test]
fn a_client_can_resume_before_its_first_event_and_after_any() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    cluster.publish(["old"]);
    let mut first = Stream::open(&gateway, "component=nsm");
    assert_eq!(first.next_fields(), Some(BTreeMap::new()));
    let start = first.last_id.clone();
    cluster.publish(["a", "b", "c"]);
    assert_eq!(first.take(1), ["a"]);
    assert_eq!(
        Stream::resume(&gateway, "component=nsm", &start).take(3),
        ["a", "b", "c"]
    );
    let mut resumed = Stream::resume(&gateway, "component=nsm&since=start", &first.last_id);
    assert_eq!(resumed.take(1), ["b"]);
    assert_eq!(
        Stream::resume(&gateway, "component=nsm", &resumed.last_id).take(1),
        ["c"]
    );
}

#[test]
fn the_present_state_comes_first_and_only_what_follows_it_has_ids() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    cluster.publish((0..5000).chain(0..5000));
    let query = "component=nsm&latest=true";
    let mut stream = Stream::open(&gateway, query);
    assert_eq!(stream.take(5000), numbers(0..5000));
    assert_eq!(stream.last_id, "");
    cluster.publish(["a", "b", "b", "c"]);
    assert_eq!(stream.take(1), ["a"]);
    assert_eq!(
        Stream::resume(&gateway, query, &stream.last_id).take(3),
        ["b", "b", "c"]
    );
}

#[test]
fn a_stream_rides_out_a_restart_and_reports_a_new_log() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let mut stream = Stream::open(&gateway, "component=nsm");
    cluster.publish(["a"]);
    cluster.restart(EVENTS);
    cluster.publish(["b"]);
    assert_eq!(stream.take(2), ["a", "b"]);
    let old_id = stream.last_id.clone();

    cluster.kill(EVENTS);
    fs::remove_dir_all(cluster.folder().join(EVENTS)).unwrap();
    cluster.start_daemon(EVENTS, &[]);
    cluster.publish(["c"]);
    assert_eq!(stream.take(2), ["gap", "c"]);
    cluster.publish(["d"]);
    assert_eq!(stream.take(1), ["d"]);
    assert_eq!(
        Stream::resume(&gateway, "component=nsm", &old_id).take(3),
        ["gap", "c", "d"]
    );
}

#[test]
fn after_a_restore_posts_are_stored_and_streams_report_the_gap_and_go_on() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let post = |data: &str| {
        let event = json!({"component": "nsm", "msg": "m", "data": data});
        assert_eq!(
            gateway.call("POST /v1/events", event),
            (201, json!({"stored": 1}))
        );
    };
    let mut stream = Stream::open(&gateway, "component=nsm");
    post("kept");
    assert_eq!(stream.take(1), ["kept"]);
    let before_backup = stream.last_id.clone();
    output(cluster.ctl().args(["backup", "backup"]));
    post("lost");
    assert_eq!(stream.take(1), ["lost"]);
    cluster.kill(EVENTS);
    let folder = cluster.folder().join(EVENTS);
    fs::remove_dir_all(&folder).unwrap();
    copy_folder(&cluster.folder().join("backup").join(EVENTS), &folder);
    cluster.start_daemon(EVENTS, &[]);
    assert_eq!(stream.take(1), ["gap"]);

    let mut streams = vec![
        stream,
        Stream::resume(&gateway, "component=nsm", &before_backup),
    ];
    for data in numbers(0..5) {
        streams.push(Stream::open(&gateway, "component=nsm"));
        post(&data);
        for stream in &mut streams {
            assert_eq!(stream.take(1), [&*data]);
        }
    }
}

#[test]
fn events_that_are_gone_are_a_gap() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(EVENTS, &["--cache-events=10"]);
    let gateway = cluster.gateway();
    let cursor = cluster.cursor();
    for number in 0..100 {
        cluster.publish([number]);
    }
    let mut stream = Stream::resume(&gateway, "", &cursor);
    let (kind, gap) = stream.next_message().unwrap();
    assert_eq!((&*kind, &gap["lost"]), ("gap", &json!(90)));
    assert_eq!(stream.take(10), numbers(90..100));
    assert_eq!(
        gateway.get(&format!("/v1/events?since={cursor}"))["lost"],
        90
    );
}

#[test]
fn a_slow_client_holds_up_no_other_and_still_gets_everything() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let mut slow = Stream::open(&gateway, "component=nsm");
    let mut quick = Stream::open(&gateway, "data=last");
    // It falls behind by more than the sockets and the gateway's own recent events hold together.
    let body = "x".repeat(1 << 20);
    let mut taken = Vec::new();
    for number in 0..60 {
        let event = format!(r#"<event component="nsm" msg="m" data="{number}" body="{body}"/>"#);
        cluster.ok(
            EVENTS,
            format!(r#"<add-event echo="false">{event}</add-event>"#),
        );
        // One that took nothing at all would be cut off.
        if number % 6 == 0 {
            taken.extend(slow.take(1));
        }
    }
    cluster.publish(["last"]);
    assert_eq!(quick.take(1), ["last"]);
    taken.extend(slow.take(50));
    assert_eq!(taken, numbers(0..60));
    assert_eq!(slow.take(1), ["last"]);
}

#[test]
fn many_streams_share_one_watch_and_are_forgotten_when_their_clients_go() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let mut streams: Vec<_> = (0..100)
        .map(|_| Stream::open(&gateway, "component=nsm"))
        .collect();
    let mut deliver = |data: usize| {
        cluster.publish([data]);
        for stream in &mut streams {
            assert_eq!(stream.take(1), numbers([data]));
        }
    };
    deliver(0);
    let reads = || cluster.metric(EVENTS, r#"sss_requests_total{verb="get"}"#);
    let before = reads();
    for data in 1..20 {
        deliver(data);
    }
    assert!(reads() - before < 100.0 && cluster.metric(EVENTS, "sss_connections") < 20.0);
    drop(streams);
    eventually_equal(|| gateway.metric("sss_gateway_streams"), 0.0);
}

#[test]
fn a_stream_that_cannot_start_gets_a_status() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let open = |query: &str, header: &str| {
        let headers = [&gateway.authorization(), ACCEPT, header];
        let reply = gateway.send(&format!("GET /v1/events?{query}"), &headers, b"");
        (reply.status, reply.json())
    };
    assert_problem(open("", "Last-Event-ID: 7"), 400, "Last-Event-ID");
    assert_problem(open("since=00000000000000ab-7", "A: b"), 400, "cursor");
    assert_problem(
        open("since=2999-01-01T00:00:00Z", "A: b"),
        400,
        "yet to come",
    );
    assert_problem(open("limit=1", "A: b"), 400, "limit");
    cluster.kill(EVENTS);
    assert_problem(open("", "A: b"), 503, "event-manager");
}
