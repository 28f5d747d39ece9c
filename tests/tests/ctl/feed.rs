//! `add-event --stdin`.

use std::io::Write;
use std::process::Stdio;

use sss_tests::{EVENTS, eventually, eventually_equal, numbers};

use crate::support::{Run, Terminal, event_manager};

#[test]
fn lines_arrive_however_they_were_saved() {
    let text = "\u{feff}first é\r\n\r\n  <second>\nlast";
    for input in [
        text.as_bytes().to_vec(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        let cluster = event_manager(&[]);
        assert_eq!(
            cluster
                .feed("add-event syslog line --stdin", input)
                .exits(0)
                .stdout,
            "Published 3 events.\n"
        );
        assert_eq!(
            cluster.column("get-events", "data"),
            ["first é", "  <second>", "last"]
        );
    }
}

#[test]
fn bytes_that_xml_cannot_carry_become_escapes() {
    let cluster = event_manager(&[]);
    cluster
        .feed("add-event syslog line --stdin", b"\x1b[31mred\0 caf\xe9\n")
        .exits(0);
    assert_eq!(
        cluster.column("get-events", "data"),
        [r"\x1b[31mred\x00 caf\xe9"]
    );
}

#[test]
fn json_lines_give_any_field_and_take_what_watch_prints() {
    let (cluster, mirror) = (event_manager(&[]), event_manager(&[]));
    let lines = "{\"data\": 7.10, \"body\": {\"hot\": true}}\n{\"msg\": \"own\", \"data\": \"n[1-2]\", \"time\": \"noon\", \"body\": null}\n";
    cluster
        .feed("add-event nsm usual --stdin --json --each", lines)
        .exits(0);
    mirror
        .feed(
            "add-event --stdin",
            cluster.run("watch --since start --count 3 -o json").stdout,
        )
        .exits(0);
    let events = mirror.json("get-events");
    assert_eq!(
        [&events[0]["msg"], &events[0]["data"], &events[0]["body"]],
        ["usual", "7.10", r#"{"hot": true}"#]
    );
    assert_eq!(
        [&events[2]["msg"], &events[2]["data"], &events[2]["time"]],
        ["own", "n2", "noon"]
    );
}

#[test]
fn a_wrong_line_is_named_and_the_others_are_published() {
    let cluster = event_manager(&[]);
    let event = |component: &str, data: &str| {
        format!(r#"{{"component": "{component}", "msg": "m", "data": "{data}"}}"#)
    };
    let lines = [
        event("nsm", "first"),
        "plain".into(),
        r#"{"dat": 1}"#.into(),
        r#"{"data": 1}"#.into(),
        event("event-manager", "x"),
        event("nsm", &"x".repeat(70_000)),
        "x".repeat(9 << 20),
        event("nsm", "last"),
    ];
    let causes = [
        "line 2",
        "no JSON",
        "\"dat\"",
        "no component",
        "line 5",
        "line 6",
        "line 7 was not published: it is longer",
        "6 of 8",
    ];
    cluster
        .feed("add-event --stdin", lines.join("\n"))
        .exits(1)
        .says(&causes);
    assert_eq!(cluster.column("get-events", "data"), ["first", "last"]);
}

#[test]
fn a_long_input_keeps_its_order() {
    let (cluster, lines) = (event_manager(&[]), numbers(0..20_000));
    cluster
        .feed("add-event nsm count --stdin", lines.join("\n"))
        .exits(0);
    assert!(cluster.cached(&[]).column("data") == lines);
}

#[test]
fn each_line_is_published_as_it_comes_and_across_a_restart() {
    let cluster = event_manager(&[]);
    let mut feed = Run::start(
        cluster
            .command("add-event nsm line --stdin")
            .stdin(Stdio::piped()),
    );
    let mut input = feed.process.0.stdin.take().unwrap();
    input.write_all(b"one\ntw").unwrap();
    eventually_equal(|| cluster.cached(&[]).column("data"), ["one"]);
    cluster.kill(EVENTS);
    input.write_all(b"o\n").unwrap();
    eventually("it retries", || feed.printed().stderr.contains("retrying"));
    cluster.start_daemon(EVENTS, &[]);
    drop(input);
    feed.exits(0);
    assert_eq!(cluster.cached(&[]).column("data"), ["one", "two"]);

    cluster.kill(EVENTS);
    cluster
        .feed("add-event nsm line --stdin --timeout 0.2", "three\n")
        .exits(3)
        .says(&["before line 1"]);
}
