//! `watch --exec` and `--cursor-file`.

use std::fs;

use serde_json::Value;
use sss_tests::{Cluster, EVENTS, Signal, eventually};
use sss_wire::Event;

use crate::support::{Run, Terminal, event_manager};

const ECHO: &str = r#"echo "$SSS_EVENT_DATA""#;

/// A watch with a cursor file that runs `script` for each event, in the cluster's folder.
fn watch(cluster: &Cluster, options: &str, script: &str) -> Run {
    let mut command = cluster.command(&format!(
        "watch --cursor-file cursor {options} --exec sh -- -c"
    ));
    Run::start(command.arg(script))
}

#[tokio::test]
async fn an_event_reaches_the_program_as_text_however_hostile_or_long() {
    let cluster = event_manager(&[]);
    let data = "$(touch pwned); `touch pwned` 'é\"\n-x";
    let body = "b".repeat(1 << 20);
    cluster
        .client()
        .publish(
            &Event::new("nsm", "down", data)
                .with_body(&body)
                .with_time("noon"),
        )
        .await
        .unwrap();
    let script = r#"cat >input; printf %s "$SSS_EVENT_COMPONENT|$SSS_EVENT_MSG|$SSS_EVENT_TIME|$SSS_EVENT_SEQ|$SSS_EVENT_DATA""#;
    assert_eq!(
        watch(&cluster, "--since start --count 1", script)
            .exits(0)
            .stdout,
        format!("nsm|down|noon|1|{data}")
    );
    let input: Value =
        serde_json::from_slice(&fs::read(cluster.folder().join("input")).unwrap()).unwrap();
    assert!(
        input["data"] == data && input["body"] == body && !cluster.folder().join("pwned").exists()
    );
    watch(&cluster, "--since start --move --count 1", "true").exits(0);
}

/// Consul 571: a reload ran handlers again on old events.
#[test]
fn each_event_is_handled_once_across_restarts_and_replayed_only_on_request() {
    let cluster = event_manager(&[]);
    cluster.publish(["old"]);
    let idle = watch(&cluster, "", ECHO);
    eventually("it has a position", || {
        cluster.folder().join("cursor").exists()
    });
    drop(idle);
    cluster.publish(["a", "b", "c"]);
    assert_eq!(
        watch(&cluster, "--since start --count 2", ECHO)
            .exits(0)
            .stdout,
        "a\nb\n"
    );
    cluster.restart(EVENTS);
    cluster.publish(["d"]);
    assert_eq!(
        watch(&cluster, "--since start --count 2", ECHO)
            .exits(0)
            .stdout,
        "c\nd\n"
    );
    assert_eq!(
        watch(&cluster, "--since start --move --count 1", ECHO)
            .exits(0)
            .stdout,
        "old\n"
    );
}

#[test]
fn an_event_that_the_program_fails_on_comes_again_unless_it_keeps_going() {
    let cluster = event_manager(&[]);
    let picky = format!(r#"{ECHO}; test "$SSS_EVENT_DATA" != b"#);
    cluster.publish(["a", "b", "c"]);
    assert_eq!(
        watch(&cluster, "--since start", &picky)
            .exits(1)
            .says(&["event 2", "exit status: 1"])
            .stdout,
        "a\nb\n"
    );
    assert_eq!(
        watch(&cluster, "--keep-going --count 2", &picky)
            .exits(0)
            .says(&["event 2"])
            .stdout,
        "b\nc\n"
    );
    cluster
        .exits(1, "watch --since start --keep-going --exec no-such-program")
        .says(&["cannot run no-such-program"]);
}

#[test]
fn sigterm_lets_the_program_finish_and_a_kill_repeats_its_event() {
    let cluster = event_manager(&[]);
    let slow = format!("{ECHO}; until test -e go; do sleep 0.02; done");
    cluster.publish(["a", "b"]);
    let mut killed = watch(&cluster, "--since start", &slow);
    killed.prints("a");
    drop(killed);
    let mut stopped = watch(&cluster, "", &slow);
    stopped.prints("a");
    stopped.process.signal(Signal::TERM);
    fs::write(cluster.folder().join("go"), "").unwrap();
    assert_eq!(stopped.exits(0).stdout, "a\n");
    assert_eq!(watch(&cluster, "--count 1", ECHO).exits(0).stdout, "b\n");
}

#[test]
fn the_program_is_told_of_a_gap() {
    let cluster = event_manager(&["--cache-events", "2"]);
    cluster.publish([1]);
    watch(&cluster, "--since start --count 1", "true").exits(0);
    cluster.publish(2..=6);
    let printed = watch(
        &cluster,
        "--count 2",
        r#"echo "$SSS_EVENT_MSG $SSS_EVENT_DATA""#,
    )
    .exits(0)
    .says(&["up to 3"]);
    assert_eq!(printed.stdout, "events-lost 3\nchanged 5\nchanged 6\n");
}

#[test]
fn a_cursor_file_that_is_busy_foreign_or_something_else_is_refused_and_kept() {
    let cluster = event_manager(&[]);
    let other = event_manager(&[]);
    let path = cluster.folder().join("cursor");
    let first = watch(&cluster, "", ECHO);
    eventually("it has a position", || path.exists());
    watch(&cluster, "", ECHO).exits(1).says(&["another watch"]);
    drop(first);
    for (content, cause) in [
        (other.cursor(), "--move"),
        ("precious".into(), "holds no cursor"),
    ] {
        fs::write(&path, &content).unwrap();
        watch(&cluster, "", ECHO).exits(1).says(&[cause]);
        assert_eq!(fs::read_to_string(&path).unwrap(), content);
    }
    cluster
        .exits(
            1,
            &format!("watch --cursor-file {}", cluster.folder().display()),
        )
        .says(&["not a plain file"]);
}

#[test]
fn a_cursor_file_works_for_printing_too() {
    let cluster = event_manager(&[]);
    cluster.publish(["a", "b"]);
    let line = format!(
        "watch --since start --count 1 --cursor-file {}",
        cluster.folder().join("cursor").display()
    );
    assert_eq!(
        [
            cluster.json(&line)["data"].take(),
            cluster.json(&line)["data"].take()
        ],
        ["a", "b"]
    );
}

#[test]
fn an_event_whose_program_is_stopped_along_with_the_watch_is_not_passed_over() {
    let cluster = event_manager(&[]);
    cluster.publish(["a", "b"]);
    watch(&cluster, "--since start --keep-going", "kill $PPID $$")
        .exits(1)
        .says(&["being stopped"]);
    assert_eq!(watch(&cluster, "--count 1", ECHO).exits(0).stdout, "a\n");
}
