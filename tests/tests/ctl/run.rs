//! `run`.

use std::io::Write;
use std::process::Stdio;
use std::sync::Arc;

use sss_tests::{Cluster, DIRECTORY, Signal, command, eventually_equal, program};

use crate::support::{Run, Terminal, directory};

/// Runs `script` as the component `web`. A `read` in it lasts until the result is dropped.
fn run(cluster: &Cluster, options: &str, script: &str) -> Run {
    Run::start(
        cluster
            .command(&format!("run web --port 80 {options} -- sh -c"))
            .arg(script)
            .stdin(Stdio::piped()),
    )
}

fn ports(cluster: &Cluster) -> Vec<String> {
    cluster.find("web", &[("port", "*")]).column("port")
}

#[test]
fn the_lease_outlasts_its_term_and_ends_with_the_program_whose_status_is_passed_on() {
    let cluster = directory();
    let mut web = run(
        &cluster,
        "--ttl 2 --protocol http --meta /metrics",
        "echo started; read line; exit 42",
    );
    web.prints("started");
    let location = &cluster.json("get-locations web")[0];
    assert_eq!(
        [&location["host"], &location["protocol"], &location["meta"]],
        ["127.0.0.1", "http", "/metrics"]
    );
    cluster.register("clock", &[("ttl", "3")]);
    eventually_equal(|| cluster.find("clock", &[]).children.len(), 0);
    assert_eq!(ports(&cluster), ["80"]);
    drop(web.process.0.stdin.take());
    assert_eq!(web.exits(42).stderr, "");
    assert_eq!(ports(&cluster), [""; 0]);
}

#[test]
fn signals_are_passed_on() {
    // Under nohup the program would inherit that SIGHUP is ignored. It inherits no handler.
    signal_hook::flag::register(Signal::HUP.as_raw(), Arc::default()).unwrap();
    let cluster = directory();
    let mut web = run(
        &cluster,
        "",
        "trap 'echo hup' HUP; trap 'echo usr1' USR1; echo started; while sleep 0.02; do :; done",
    );
    web.prints("started");
    for (signal, word) in [(Signal::HUP, "hup"), (Signal::USR1, "usr1")] {
        web.process.signal(signal);
        web.prints(word);
    }
    web.process.signal(Signal::TERM);
    web.exits(128 + 15);
    assert_eq!(ports(&cluster), [""; 0]);
}

#[test]
fn a_signal_that_nohup_ignores_stays_ignored() {
    let cluster = directory();
    let mut nohup = command("nohup", cluster.folder());
    nohup
        .arg(program("sss-ctl"))
        .env("SSS_CONF", cluster.config_path());
    let script = "kill -HUP $$ $PPID; echo survived";
    assert_eq!(
        Run::start(nohup.args(["run", "web", "--port", "80", "--", "sh", "-c", script]))
            .exits(0)
            .stdout,
        "survived\n"
    );
}

#[test]
fn with_the_directory_down_the_program_starts_and_is_registered_later() {
    let cluster = Cluster::builder().configure();
    assert_eq!(
        run(&cluster, "--exclusive --timeout 1", "echo started")
            .exits(3)
            .stdout,
        ""
    );
    let mut web = run(&cluster, "", "echo started; read line");
    web.prints("started");
    cluster.start_daemon(DIRECTORY, &[]);
    eventually_equal(|| ports(&cluster), ["80"]);
}

#[test]
fn a_refusal_or_a_missing_program_leaves_nothing_behind() {
    let cluster = directory();
    cluster
        .exits(127, "run web --port 80 -- no-such-program")
        .says(&["no-such-program"]);
    assert_eq!(ports(&cluster), [""; 0]);
    cluster.register("web", &[]);
    assert_eq!(
        run(&cluster, "--exclusive", "echo started")
            .exits(1)
            .says(&["conflict"])
            .stdout,
        ""
    );
}

#[test]
#[ignore = "needs script, from bsdutils"]
fn a_terminals_ctrl_c_reaches_the_program_once() {
    let cluster = directory();
    // The program leaves the terminal's group, so only a forwarded signal could reach it.
    let traps = "trap 'echo doubled' INT; trap 'echo done; exit' USR1; echo started $PPID; while sleep 0.02; do :; done";
    std::fs::write(cluster.folder().join("program"), traps).unwrap();
    let mut terminal = command("script", cluster.folder());
    let line = format!(
        "exec {} run web --port 80 -- setsid sh program",
        program("sss-ctl").display()
    );
    terminal
        .args(["--quiet", "--command", &line, "/dev/null"])
        .env("SSS_CONF", cluster.config_path());
    let mut web = Run::start(terminal.stdin(Stdio::piped()));
    web.prints("\n");
    let wrapper = web
        .printed()
        .stdout
        .trim()
        .strip_prefix("started ")
        .unwrap()
        .to_owned();
    web.process
        .0
        .stdin
        .as_mut()
        .unwrap()
        .write_all(b"\x03")
        .unwrap();
    web.prints("^C");
    sss_tests::output(command("kill", cluster.folder()).args(["-USR1", &wrapper]));
    let printed = web.exits(0).stdout;
    assert!(
        printed.contains("done") && !printed.contains("doubled"),
        "{printed}"
    );
}
