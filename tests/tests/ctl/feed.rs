//! `add-event --stdin`.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use sss_tests::{EVENTS, Signal, eventually, eventually_equal, numbers};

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
    let cluster = event_manager(&[]);
    let mirror = event_manager(&[]);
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
    let cluster = event_manager(&[]);
    let lines = numbers(0..20_000);
    cluster
        .feed("add-event nsm count --stdin", lines.join("\n"))
        .exits(0);
    assert!(cluster.cached(&[]).column("data") == lines);
}

#[test]
fn a_first_line_that_is_shorter_than_a_byte_order_mark_is_not_held_back() {
    let cluster = event_manager(&[]);
    let mut feed = Run::start(
        cluster
            .command("add-event nsm line --stdin")
            .stdin(Stdio::piped()),
    );
    let input = feed.process.0.stdin.as_mut().unwrap();
    input.write_all(b"a\n").unwrap();
    eventually_equal(|| cluster.cached(&[]).column("data"), ["a"]);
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

#[test]
fn arguments_get_the_same_escapes_as_lines() {
    let cluster = event_manager(&[]);
    let text = OsStr::from_bytes(b"\x1b[31m91 \xb0C");
    Run::start(
        cluster
            .command("add-event nsm hot --body")
            .args([text, text]),
    )
    .exits(0);
    for field in ["data", "body"] {
        assert_eq!(cluster.column("get-events", field), [r"\x1b[31m91 \xb0C"]);
    }
}

#[test]
fn json_may_be_an_array_or_pretty_printed_and_in_any_encoding() {
    for (input, expected) in [
        (&br#"[{"data": "a"}, {"data": "b"}]"#[..], ["a", "b"]),
        (
            b"[\r  {\r    \"data\": \"a\"\r  },\r  {\"data\": \"b\"}\r]\r",
            ["a", "b"],
        ),
        (
            b"{\n  \"data\": \"a\",\n  \"body\": {\n  }\n}\n{\n  \"data\": \"b\"\n}",
            ["a", "b"],
        ),
        (
            b"{\"data\": \"caf\xe9\"}\n{\"data\": \"caf\\udce9\"}",
            [r"caf\xe9"; 2],
        ),
    ] {
        let cluster = event_manager(&[]);
        cluster
            .feed("add-event nsm m --stdin --json", input)
            .exits(0);
        assert_eq!(cluster.column("get-events", "data"), expected);
    }
    let cluster = event_manager(&[]);
    let cut = cluster.feed("add-event nsm m --stdin --json", r#"[{"data": "a"},"#);
    cut.exits(1).says(&["ends within the array"]);
}

#[test]
fn a_second_signal_ends_a_feed_that_waits_for_the_event_manager() {
    let cluster = event_manager(&[]);
    cluster.kill(EVENTS);
    let mut feed = cluster.feed("add-event nsm m --stdin --timeout 1000", "a\n");
    eventually("it retries", || feed.printed().stderr.contains("retrying"));
    eventually("it ends", || {
        feed.process.signal(Signal::TERM);
        feed.process.status().is_some()
    });
    feed.exits(1)
        .says(&["before line 1", "may or may not be stored"]);
}
