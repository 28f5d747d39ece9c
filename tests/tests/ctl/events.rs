use serde_json::json;
use sss_tests::{EVENTS, eventually, tag};

use crate::support::{Terminal, column, event_manager, present};

#[test]
fn each_data_gives_one_event_with_the_body_and_time() {
    let cluster = event_manager(&[]);
    let body = "- one\n- <two>";
    let printed = cluster.run_with(
        "add-event pm exited -1 node[1-2] --time noon --body",
        &[body],
    );
    assert_eq!(printed.stdout, "Published 2 events.\n");
    let mut events = cluster.json("get-events");
    for event in events.as_array_mut().unwrap() {
        assert!(event.as_object_mut().unwrap().remove("received").is_some());
    }
    let event = |seq, data| {
        json!({
            "seq": seq, "component": "pm", "msg": "exited", "data": data, "time": "noon", "body": body,
        })
    };
    assert_eq!(events, json!([event(1, "-1"), event(2, "node[1-2]")]));
}

#[test]
fn each_expands_lists_of_hosts() {
    let cluster = event_manager(&[]);
    cluster.run("add-event nsm down --each node[08-10,12],login1 r[1-2]n[1-2] [ERROR]");
    let hosts = [
        "node08", "node09", "node10", "node12", "login1", "r1n1", "r1n2", "r2n1", "r2n2", "[ERROR]",
    ];
    assert_eq!(cluster.column("get-events", "data"), hosts);
}

#[test]
fn if_one_event_cannot_be_published_none_is() {
    let cluster = event_manager(&[]);
    cluster
        .exits(
            1,
            &format!("add-event nsm down good {}", "x".repeat(70_000)),
        )
        .says(&["data"]);
    cluster
        .exits(1, "add-event nsm down --each good node[1-")
        .says(&["not closed"]);
    cluster
        .exits(1, "add-event nsm down --each good node[1-999999999999]")
        .says(&["16 MiB", "in parts"]);
    cluster
        .exits(
            1,
            &format!(
                "add-event nsm down --each n[1-300000]{}",
                "x".repeat(60_000)
            ),
        )
        .says(&["16 MiB"]);
    cluster
        .exits(1, "add-event event-manager down node1")
        .says(&["forbidden"]);
    assert_eq!(cluster.json("get-events"), json!([]));
}

#[test]
fn brackets_that_form_no_range_are_text_and_literal_makes_everything_text() {
    let cluster = event_manager(&[]);
    cluster.run("add-event log line [ERROR] E n1 n[1-2] * a*");
    cluster.run("add-event other note n2");
    for (filters, data) in [
        ("--data [ERROR]", &["[ERROR]"][..]),
        ("--data [ERROR]*", &["[ERROR]"]),
        ("--data n[1-2]", &["n1", "n[1-2]", "n2"]),
        ("--data n[1-2] --component log", &["n1", "n[1-2]"]),
        ("--msg no?e", &["n2"]),
        ("--data n[1-2] --literal", &["n[1-2]"]),
        ("--data * --literal", &["*"]),
        ("--data a* --literal", &["a*"]),
    ] {
        assert_eq!(
            cluster.column(&format!("get-events {filters}"), "data"),
            data,
            "{filters}"
        );
    }
}

#[test]
fn a_listing_cut_by_limit_names_the_cursor_to_continue_from() {
    let cluster = event_manager(&[]);
    cluster.run("add-event nsm down --each n[1-5]");
    let first = cluster
        .run("get-events -o json --limit 3")
        .says(&["continue with --since "]);
    assert_eq!(column(&first.json(), "data"), ["n1", "n2", "n3"]);

    let cursor = first.stderr.split_whitespace().last().unwrap();
    let rest = cluster.run(&format!("get-events -o json --limit 2 --since {cursor}"));
    assert_eq!(column(&rest.json(), "data"), ["n4", "n5"]);
    assert_eq!(rest.stderr, "");
}

#[test]
fn a_cache_of_more_events_than_a_page_is_listed_whole() {
    let cluster = event_manager(&[]);
    cluster.run("add-event nsm down --each n[1-25000]");
    let all: Vec<String> = (1..=25_000).map(|n| format!("n{n}")).collect();
    assert!(cluster.column("get-events", "data") == all);
    assert!(cluster.column("get-events --limit 10001", "data") == all[..10_001]);
}

#[test]
fn a_cache_of_more_bytes_than_a_page_is_listed_whole() {
    let cluster = event_manager(&["--durability", "memory"]);
    for _ in 0..2 {
        cluster.run_with(
            "add-event nsm down --each n[1-100] --body",
            &[&"x".repeat(100_000)],
        );
    }
    let listing = cluster.run("get-events -o xml").stdout;
    assert_eq!(
        listing.lines().filter(|line| line.len() > 100_000).count(),
        200
    );
}

#[test]
fn a_listing_ends_while_events_keep_coming() {
    let cluster = event_manager(&["--durability", "memory"]);
    let event = tag(
        "event",
        &[("component", "flood"), ("msg", "m"), ("data", "d")],
        "",
    );
    let batch = tag("add-event", &[("echo", "false")], &event.repeat(15_000));
    cluster.ok(EVENTS, &batch);
    let mut listing = cluster.spawn("get-events");
    eventually("the listing ends", || {
        cluster.ok(EVENTS, &batch);
        listing.process.status().is_some()
    });
    assert!(listing.exits(0).stdout.lines().count() > 15_000);
}

#[test]
fn events_that_left_the_cache_are_reported() {
    let cluster = event_manager(&["--cache-events", "2"]);
    let cursor = present(&cluster);
    cluster.run("add-event nsm down --each n[1-5]");
    let printed = cluster
        .run(&format!("get-events -o json --since {cursor}"))
        .says(&["up to 3 events"]);
    assert_eq!(column(&printed.json(), "data"), ["n4", "n5"]);
}

#[test]
fn a_cursor_from_another_log_is_refused() {
    let cluster = event_manager(&[]);
    for command in ["get-events", "watch"] {
        let printed = cluster
            .exits(1, &format!("{command} -o json --since 0000000000000001-5"))
            .says(&["bad-cursor"]);
        assert_eq!(printed.stdout, "");
    }
}
