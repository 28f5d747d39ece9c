use std::fs::File;
use std::io::{pipe, read_to_string};
use std::process::Stdio;

use serde_json::json;
use sss_tests::{Cluster, Element, Process};

use crate::support::{Run, Terminal, column, directory, event_manager};

const HAZARDS: &str = "a\tb\r\nc\u{7f}d\u{9b}31me\u{202e}f\u{2066}g\u{2028}h";

#[test]
fn a_table_is_aligned_sorted_by_number_and_has_no_unused_column() {
    let cluster = directory();
    cluster.run("add-location x節点 --host node10 --port 80 --protocol http --meta spare");
    cluster.run("add-location x節点 --host node9 --port 7435 --protocol ssl --ttl 600");
    cluster.run("add-location x --host n --port 1 --protocol basic");
    let table = "\
COMPONENT  HOST    PORT  PROTOCOL  TTL  META
x          n       1     basic
x節点      node9   7435  ssl       600
x節点      node10  80    http      -    spare
";
    assert_eq!(cluster.run("get-locations x*").stdout, table);
}

#[test]
fn one_long_value_is_shown_whole_and_widens_no_other_row() {
    let cluster = event_manager(&[]);
    let long = "x".repeat(5000);
    cluster.run(&format!("add-event c m short {long} --time t --body b"));
    let table = cluster.run("get-events").stdout;
    assert_eq!(
        table.lines().nth(1),
        Some("1    t     c          m    short  b")
    );
    assert!(table.contains(&long));
}

#[test]
fn an_empty_result_is_a_success_in_every_form() {
    let cluster = Cluster::start();
    for (command, root) in [
        ("get-locations none", "locations"),
        ("get-events", "events"),
        ("get-subscriptions", "subscriptions"),
    ] {
        assert_eq!(cluster.run(command).says(&["matches"]).stdout, "");
        assert_eq!(cluster.json(command), json!([]));
        let document = Element::parse(cluster.run(&format!("-o xml {command}")).stdout);
        assert_eq!((document.name.as_str(), document.children.len()), (root, 0));
    }
}

#[test]
fn no_form_passes_control_or_bidirectional_characters_and_json_and_xml_keep_the_value() {
    let cluster = event_manager(&[]);
    let data = format!("{HAZARDS} \"<&>\\ é");
    cluster.run_with("add-event c m", &[&data]);
    let [table, json, xml] =
        ["table", "json", "xml"].map(|form| cluster.run(&format!("get-events -o {form}")));
    for printed in [&table, &json, &xml] {
        assert!(
            printed
                .stdout
                .chars()
                .all(|c| matches!(c, ' '..='~' | '\n' | 'é')),
            "{printed:?}"
        );
    }
    assert_eq!(table.stdout.lines().count(), 2);
    assert!(
        table
            .stdout
            .contains(r"a\tb\r\nc\u{7f}d\u{9b}31me\u{202e}f"),
        "{table:?}"
    );
    assert_eq!(column(&json.json(), "data"), [data.as_str()]);
    assert_eq!(Element::parse(xml.stdout).column("data"), [data]);
}

#[test]
fn errors_pass_no_control_or_bidirectional_characters() {
    let cluster = directory();
    for (status, line) in [
        (1, "status --config"),
        (1, "send service-directory"),
        (2, "get-events --limit"),
        (2, ""),
    ] {
        let run = Run::start(cluster.command(line).arg(format!("\u{1b}[2J{HAZARDS}")));
        let stderr = run.exits(status).stderr;
        assert!(
            stderr.chars().all(|c| matches!(c, ' '..='~' | '\n')),
            "{stderr:?}"
        );
    }
}

/// fd 24: a command panicked when it was piped into `head`.
#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let cluster = Cluster::start();
    cluster.run("add-event nsm down --each n[1-5000]");
    for line in [
        "get-events",
        "get-events -o json",
        "get-locations -o xml",
        "watch --since start",
        "status",
        "--help",
    ] {
        let (_, closed) = pipe().unwrap();
        let mut process =
            Process::spawn(cluster.command(line).stdout(closed).stderr(Stdio::piped()));
        assert!(process.wait().success(), "{line}");
        assert_eq!(
            read_to_string(process.0.stderr.take().unwrap()).unwrap(),
            "",
            "{line}"
        );
    }
}

#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let cluster = directory();
    let full = File::options().write(true).open("/dev/full").unwrap();
    let mut process = Process::spawn(
        cluster
            .command("get-locations")
            .stdout(full)
            .stderr(Stdio::piped()),
    );
    assert_eq!(process.wait().code(), Some(1));
    assert!(
        read_to_string(process.0.stderr.take().unwrap())
            .unwrap()
            .contains("cannot write to standard output")
    );
}
