//! The examples run as their comments say.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use sss_tests::*;

fn example(cluster: &Cluster, name: &str) -> Command {
    let mut example = command(program(&format!("examples/{name}")), cluster.folder());
    example
        .env("SSS_CONF", cluster.config_path())
        .stdout(Stdio::piped());
    example
}

fn output(cluster: &Cluster, name: &str) -> String {
    let mut process = Process::spawn(&mut example(cluster, name));
    assert!(process.wait().success());
    std::io::read_to_string(process.0.stdout.take().unwrap()).unwrap()
}

#[test]
fn the_queue_manager_learns_of_an_end_that_came_before_it_subscribed() {
    let cluster = Cluster::start();
    let output = output(&cluster, "process_group");
    let words: Vec<&str> = output
        .lines()
        .map(|line| line.split(' ').nth(1).unwrap())
        .collect();
    assert_eq!(words, ["started", "process-started", "process-ended"]);
    assert_eq!(
        (
            cluster.find("queue-manager", &[]).children.len(),
            cluster.subscriptions("*", "data").len()
        ),
        (0, 0)
    );
}

#[test]
fn the_blocking_client_reads_back_its_event() {
    let output = output(&Cluster::start(), "blocking_client");
    assert!(
        output.contains("\"event-manager\" is at challenge://")
            && output.ends_with("\"4,211 files\"\n"),
        "{output}"
    );
}

#[tokio::test]
async fn the_greeter_answers_prints_events_and_deregisters() {
    let cluster = Cluster::start();
    let mut greeter = Process::spawn(&mut example(&cluster, "greeter"));
    eventually("it has started", || {
        !cluster
            .ok(EVENTS, request("get-event", &[("component", "greeter")]))
            .children
            .is_empty()
    });
    assert_eq!(
        cluster.client().call("greeter", "<hello/>").await.unwrap(),
        "<greeting bytes=\"8\"/>"
    );

    cluster.ok(
        EVENTS,
        request(
            "add-event",
            &[
                ("component", "check"),
                ("msg", "node-down"),
                ("data", "node017"),
            ],
        ),
    );
    let mut lines = BufReader::new(greeter.0.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "\"node017\" is down");
    eventually_equal(|| cluster.subscriptions("greeter", "delivered"), ["1"]);
    greeter.signal(Signal::INT);
    assert!(greeter.wait().success());
    assert_eq!(cluster.find("greeter", &[]).children, []);
}
