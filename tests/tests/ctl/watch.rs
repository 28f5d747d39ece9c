use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::Value;
use sss_tests::{EVENTS, Element, Process, Signal, eventually};

use crate::support::{Printed, Terminal, event_manager, present};

fn data(printed: &Printed) -> Vec<Value> {
    printed
        .stdout
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["data"].clone())
        .collect()
}

#[test]
fn each_matching_event_is_printed_as_it_comes() {
    let cluster = event_manager(&[]);
    let mut watch = cluster.spawn("watch -o json --since start --msg down --count 2");
    cluster.run("add-event nsm down first");
    watch.prints("first");
    cluster.run("add-event nsm up unwanted");
    cluster.run("add-event nsm down second third");
    assert_eq!(data(&watch.exits(0)), ["first", "second"]);
}

#[test]
fn by_default_earlier_events_are_left_out() {
    let cluster = event_manager(&[]);
    cluster.run("add-event nsm down earlier");
    let mut watch = cluster.spawn("watch -o json --count 1");
    eventually("the watch has seen an event", || {
        cluster.run("add-event nsm down later");
        watch.process.status().is_some()
    });
    assert_eq!(data(&watch.exits(0)), ["later"]);
}

#[test]
fn a_table_has_one_line_for_each_event() {
    let cluster = event_manager(&[]);
    cluster.run_with(
        "add-event nsm down n1 node2 --time noon --body",
        &["two\nlines"],
    );
    let lines = "1  noon  nsm  down  n1     two\\nlines\n2  noon  nsm  down  node2  two\\nlines\n";
    assert_eq!(cluster.run("watch --since start --count 2").stdout, lines);
}

#[test]
fn a_restart_loses_and_repeats_nothing() {
    let cluster = event_manager(&[]);
    let mut watch = cluster.spawn("watch -o json --since start --count 2 --timeout 5");
    cluster.run("add-event nsm down before");
    watch.prints("before");
    cluster.kill(EVENTS);
    eventually("the watch says that it is retrying", || {
        watch.printed().stderr.contains("retrying")
    });
    cluster.start_daemon(EVENTS, &[]);
    cluster.run("add-event nsm down after");
    assert_eq!(data(&watch.exits(0)), ["before", "after"]);
}

#[test]
fn a_restart_that_lost_the_log_is_reported() {
    let cluster = event_manager(&["--durability", "memory"]);
    let mut watch = cluster.spawn("watch -o json --since start --count 2");
    cluster.run("add-event nsm down before");
    watch.prints("before");
    cluster.restart(EVENTS);
    cluster.run("add-event nsm down after");
    assert_eq!(
        data(&watch.exits(0).says(&["may have been missed"])),
        ["before", "after"]
    );
}

#[test]
fn events_that_left_the_cache_are_reported() {
    let cluster = event_manager(&["--cache-events", "2"]);
    let cursor = present(&cluster);
    cluster.run("add-event nsm down --each n[1-5]");
    let printed = cluster
        .run(&format!("watch -o json --count 2 --since {cursor}"))
        .says(&["up to 3 events"]);
    assert_eq!(data(&printed), ["n4", "n5"]);
}

#[test]
fn xml_is_one_document_even_when_it_is_interrupted() {
    let cluster = event_manager(&[]);
    cluster.run("add-event nsm down n1 n2");
    let mut watch = cluster.spawn("watch -o xml --since start");
    watch.prints("n2");
    watch.process.signal(Signal::INT);
    assert_eq!(
        Element::parse(watch.exits(0).stdout).column("data"),
        ["n1", "n2"]
    );
}

#[test]
fn it_ends_when_its_reader_does_without_waiting_for_another_event() {
    let cluster = event_manager(&[]);
    cluster.run("add-event nsm down n1");
    let mut watch = Process::spawn(
        cluster
            .command("watch --since start")
            .stdout(Stdio::piped()),
    );
    let line = BufReader::new(watch.0.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    assert!(line.ends_with("n1"), "{line}");
    assert!(watch.wait().success());
}

#[test]
fn a_watch_waits_for_its_first_answer_up_to_the_timeout() {
    let cluster = sss_tests::Cluster::builder().configure();
    cluster
        .exits(3, "watch --timeout 0.3")
        .says(&["cannot reach"]);
    let watch = cluster.spawn("watch --since start --count 1");
    sss_tests::eventually("it retries", || watch.printed().stderr.contains("retrying"));
    cluster.start_daemon(EVENTS, &[]);
    cluster.publish(["late"]);
    assert!(watch.exits(0).stdout.contains("late"));
}
