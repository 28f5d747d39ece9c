//! `run` and `watch --exec` as supervisors, and the time limits, retries and jobs of handlers.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use sss_tests::{Cluster, Signal, command, eventually, eventually_equal, program};

use crate::support::{Run, Terminal, event_manager};

/// A child that ignores SIGTERM holds the lock, so that is free only once the whole group has
/// ended.
const STUBBORN: &str = "(trap '' TERM; exec 9>lock; flock 9; echo started; sleep 600) & wait";
const WRAPPERS: [&str; 2] = [
    "run web --port 80 -- sh -c",
    "watch --component nsm --since start --count 1 --exec sh -- -c",
];

fn with_an_event() -> Cluster {
    let cluster = Cluster::start();
    cluster.publish(["a"]);
    cluster
}

fn has_group_ended(cluster: &Cluster) -> bool {
    File::open(cluster.folder().join("lock"))
        .unwrap()
        .try_lock()
        .is_ok()
}

/// Starts `sss-ctl` through another program.
fn through(cluster: &Cluster, outer: &str, line: &str, script: &str) -> Run {
    let mut words = outer.split(' ');
    let mut outer = command(words.next().unwrap(), cluster.folder());
    outer.args(words).arg(program("sss-ctl"));
    outer.args(line.split(' ')).arg(script);
    Run::start(
        outer
            .env("SSS_CONF", cluster.config_path())
            .stdin(Stdio::null()),
    )
}

/// What is written to its input is typed.
fn in_a_terminal(cluster: &Cluster, script: &str) -> Run {
    let mut terminal = command("script", cluster.folder());
    terminal.args(["--quiet", "--return", "--command", script, "/dev/null"]);
    Run::start(
        terminal
            .env("SSS_CONF", cluster.config_path())
            .stdin(Stdio::piped()),
    )
}

fn handle(cluster: &Cluster, options: &str, script: &str) -> Run {
    let line = format!("watch --since start --cursor-file cursor {options} --exec sh -- -c");
    Run::start(cluster.command(&line).arg(script))
}

#[test]
fn the_whole_group_ends_when_the_wrapper_is_killed_or_gets_an_odd_signal() {
    for (wrapper, signal) in WRAPPERS.into_iter().zip([Signal::ALARM, Signal::KILL]) {
        let cluster = with_an_event();
        let mut run = Run::start(cluster.command(wrapper).arg(STUBBORN));
        run.prints("started");
        run.process.signal(signal);
        eventually("the group has ended", || has_group_ended(&cluster));
    }
}

#[test]
fn a_repeated_sigterm_ends_a_program_that_ignores_it() {
    for wrapper in WRAPPERS {
        let cluster = with_an_event();
        let mut run = Run::start(cluster.command(wrapper).arg(STUBBORN));
        run.prints("started");
        eventually("the wrapper has ended", || {
            run.process.signal(Signal::TERM);
            run.process.status().is_some()
        });
        assert!(has_group_ended(&cluster));
    }
}

#[test]
fn a_parent_that_ignores_or_blocks_signals_changes_nothing() {
    let cluster = with_an_event();
    let odd = "env --ignore-signal=CHLD --block-signal=TERM,CHLD";
    through(&cluster, odd, WRAPPERS[0], "exit 42").exits(42);
    through(&cluster, odd, WRAPPERS[1], "exit 0").exits(0);
    let mut run = through(&cluster, odd, WRAPPERS[0], "echo started; sleep 600");
    run.prints("started");
    run.process.signal(Signal::TERM);
    run.exits(128 + 15);
}

#[test]
#[ignore = "needs root"]
fn as_pid_1_they_collect_orphans() {
    let cluster = with_an_event();
    let script = "
        test $PPID = 1 || exit 9
        orphan=$(sleep 0.1 >/dev/null & echo $!)
        while [ -e /proc/$orphan ]; do sleep 0.02; done
    ";
    for wrapper in WRAPPERS {
        let namespace = "unshare --pid --fork --mount-proc --kill-child";
        through(&cluster, namespace, wrapper, script).exits(0);
    }
}

#[test]
#[ignore = "needs script, from bsdutils"]
fn an_interactive_program_reads_its_terminal_and_gives_it_back() {
    let cluster = Cluster::start();
    let ctl = program("sss-ctl");
    let ask = "read word; echo got $word";
    let line = format!("{} {} '{ask}'; {ask}", ctl.display(), WRAPPERS[0]);
    let mut run = in_a_terminal(&cluster, &line);
    let keyboard = run.process.0.stdin.as_mut().unwrap();
    keyboard.write_all(b"one\ntwo\n").unwrap();
    let printed = run.exits(0).stdout;
    assert!(printed.ends_with("got one\r\ngot two\r\n"), "{printed:?}");
}

#[test]
fn a_handler_that_takes_too_long_is_ended_with_its_children_and_has_failed() {
    let cluster = event_manager(&[]);
    cluster.publish(["a"]);
    handle(&cluster, "--exec-timeout 2", STUBBORN)
        .exits(1)
        .says(&["took more than 2s"]);
    assert!(has_group_ended(&cluster));
    let again = handle(&cluster, "--count 1", "echo $SSS_EVENT_DATA");
    assert_eq!(again.exits(0).stdout, "a\n");
}

#[test]
fn a_failed_handler_runs_again_as_often_as_it_may() {
    let cluster = event_manager(&[]);
    cluster.publish(["a"]);
    let fourth_works = "echo >>tries; test $(wc -l <tries) = 4";
    handle(&cluster, "--retries 1", fourth_works).exits(1);
    handle(&cluster, "--retries 5 --count 1", fourth_works).exits(0);
    assert_eq!(fs::read(cluster.folder().join("tries")).unwrap().len(), 4);
}

#[test]
fn a_stuck_job_holds_up_only_its_own_data_and_the_cursor() {
    let cluster = event_manager(&[]);
    cluster.publish(["a", "stuck", "stuck", "b", "a"]);
    let script = "echo $SSS_EVENT_SEQ; [ $SSS_EVENT_DATA != stuck ] || sleep 600";
    let mut first = handle(&cluster, "--jobs 2", script);
    let started = || {
        let mut numbers: Vec<_> = first.printed().stdout.lines().map(String::from).collect();
        numbers.sort();
        numbers
    };
    eventually_equal(started, ["1", "2", "4", "5"]);
    first.process.signal(Signal::KILL);
    first.process.wait();
    let second = handle(&cluster, "--count 4", "echo $SSS_EVENT_SEQ");
    assert_eq!(second.exits(0).stdout, "2\n3\n4\n5\n");
}

#[test]
fn a_guard_that_is_killed_is_replaced() {
    let cluster = with_an_event();
    let mut run = Run::start(cluster.command(WRAPPERS[0]).arg(STUBBORN));
    run.prints("started");
    let wrapper = run.process.0.id();
    let guards = || -> Vec<String> {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let children = read(format!("/proc/{wrapper}/task/{wrapper}/children"));
        let is_guard = |id: &&str| read(format!("/proc/{id}/cmdline")) == "sss-ctl\0guard\0";
        children
            .split_whitespace()
            .filter(is_guard)
            .map(Into::into)
            .collect()
    };
    eventually_equal(|| guards().len(), 1);
    let first = guards();
    sss_tests::output(command("sh", cluster.folder()).args(["-c", "kill -KILL $0", &first[0]]));
    eventually("there is another", || {
        guards().iter().any(|id| *id != first[0])
    });
    // Its answer to this shows that the wrapper has given the new guard its orders.
    run.process.signal(Signal::TERM);
    eventually_equal(|| cluster.find("web", &[]).children.len(), 0);
    run.process.signal(Signal::KILL);
    eventually("the group has ended", || has_group_ended(&cluster));
}

#[test]
fn a_watch_waits_for_the_handler_of_one_that_was_killed() {
    let cluster = event_manager(&[]);
    cluster.publish(["a"]);
    let mut first = handle(&cluster, "", STUBBORN);
    first.prints("started");
    first.process.signal(Signal::KILL);
    first.process.wait();
    handle(&cluster, "--count 1", "flock --nonblock lock true").exits(0);
}

#[test]
#[ignore = "needs script, from bsdutils"]
fn ctrl_c_ends_a_loop_around_run_and_a_pipeline_keeps_the_terminal() {
    let cluster = Cluster::start();
    let run = format!("{} {}", program("sss-ctl").display(), WRAPPERS[0]);
    let mut shell = in_a_terminal(&cluster, &format!(
        "{run} 'echo; until [ -e end ]; do sleep 0.02; done' | (read _; read word </dev/tty; echo got $word; touch end)
        for round in 1 2; do {run} 'read _; echo started; exec sleep 600'; done"
    ));
    let mut keyboard = shell.process.0.stdin.take().unwrap();
    keyboard.write_all(b"one\n\n").unwrap();
    shell.prints("got one");
    shell.prints("started");
    keyboard.write_all(b"\x03").unwrap();
    assert_eq!(shell.exits(128 + 2).stdout.matches("started").count(), 1);
}
