//! The `sss-ctl` of each build, against the daemons of the other.

use std::fs::{self, File};

use serde_json::Value;
use sss_tests::*;

/// Runs a command line, and returns one field of each row that it prints.
#[track_caller]
fn column(cluster: &Cluster, build: Build, line: &str, field: &str) -> Vec<String> {
    let printed = output(
        cluster
            .ctl_of(build)
            .args(["-o", "json"])
            .args(line.split(' ')),
    );
    let rows: Vec<Value> = serde_json::from_str(&printed).unwrap();
    rows.iter()
        .map(|row| row[field].as_str().unwrap().to_owned())
        .collect()
}

fn every_command_works(client: Build, daemons: Build) {
    let cluster = Cluster::builder().configure();
    cluster.use_build(daemons);
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.start_daemon(EVENTS, &[]);
    let run = |line: &str| output(cluster.ctl_of(client).args(line.split(' ')));
    let column = |line, field| column(&cluster, client, line, field);
    run("status");
    run("wait event-manager");

    run("add-location pm --host node1 --port 7435 --ttl 600 --meta m");
    assert_eq!(column("get-locations pm --host node[1-4]", "meta"), ["m"]);
    assert_eq!(column("del-location pm", "host"), ["node1"]);
    run("run pm --port 7435 --exclusive -- true");

    let subscriber = Subscriber::start(&cluster, "qm");
    run("add-event nsm down --each node[1-2]");
    run("add-subscription --notify qm --msg down --stream s --since start");
    eventually_equal(|| subscriber.data(), ["node1", "node2"]);
    assert_eq!(column("get-subscriptions --notify qm", "stream"), ["s"]);
    assert_eq!(column("del-subscription --notify qm", "stream"), ["s"]);
    assert_eq!(column("get-events --msg down", "data"), ["node1", "node2"]);

    // A cursor file goes on across a restart, with no gap and no repeat.
    let watch = "-o json watch --msg down --since start --cursor-file cursor --count";
    assert!(run(&format!("{watch} 1")).contains("node1"));
    cluster.restart(EVENTS);
    let printed = cluster.folder().join("watched");
    let file = File::create(&printed).unwrap();
    let mut watcher = cluster.ctl_of(client);
    watcher
        .args(watch.split(' '))
        .arg("2")
        .stderr(file.try_clone().unwrap())
        .stdout(file);
    let mut watcher = Process::spawn(&mut watcher);
    run("add-event nsm down node3");
    assert!(watcher.wait().success());
    let printed = fs::read_to_string(printed).unwrap();
    let data = |line| serde_json::from_str::<Value>(line).expect(line)["data"].clone();
    assert_eq!(
        printed.lines().map(data).collect::<Vec<_>>(),
        ["node2", "node3"]
    );
}

#[test]
#[ignore = "needs the git history"]
fn the_released_client_works_with_todays_daemons() {
    every_command_works(Build::Released, Build::Current);
}

#[test]
#[ignore = "needs the git history"]
fn todays_client_works_with_the_released_daemons() {
    every_command_works(Build::Current, Build::Released);
}

#[test]
#[ignore = "needs the git history"]
fn each_daemon_works_with_the_other_of_either_build() {
    for [directory, events] in [
        [Build::Released, Build::Current],
        [Build::Current, Build::Released],
    ] {
        let cluster = Cluster::builder().configure();
        cluster.use_build(directory);
        cluster.start_daemon(DIRECTORY, &[]);
        cluster.use_build(events);
        cluster.start_daemon(EVENTS, &[]);
        let subscriber = Subscriber::start(&cluster, "qm");
        cluster.subscribe("qm", &[]);
        cluster.publish(["a"]);
        eventually_equal(|| subscriber.data(), ["a"]);
        subscriber.deregister(&cluster);
        eventually_equal(|| cluster.subscriptions("qm", "data").len(), 0);
    }
}

#[test]
#[ignore = "needs the git history"]
fn every_released_option_is_still_taken() {
    let help = |build: Build, program: &str, command: Option<&str>| {
        output(
            std::process::Command::new(build.program(program))
                .args(command)
                .arg("--help"),
        )
    };
    let overview = help(Build::Released, "sss-ctl", None);
    let listed = overview
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1);
    let commands = listed
        .take_while(|line| !line.is_empty())
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let commands: Vec<&str> = commands
        .filter(|name| !["", "help"].contains(name))
        .collect();
    assert!(commands.contains(&"watch"), "{overview}");

    let daemons = [("sss-service-directory", None), ("sss-event-manager", None)];
    for (program, command) in commands
        .iter()
        .map(|command| ("sss-ctl", Some(*command)))
        .chain(daemons)
    {
        let released = help(Build::Released, program, command);
        for option in released
            .lines()
            .filter_map(|line| line.strip_prefix("      --")?.split(' ').next())
        {
            // An option that is hidden from the help still counts, so the parser is asked.
            let mut current = std::process::Command::new(Build::Current.program(program));
            let said = current
                .args(command)
                .arg(format!("--{option}"))
                .arg("--help")
                .output()
                .unwrap()
                .stderr;
            let said = String::from_utf8_lossy(&said);
            assert!(
                !said.contains("unexpected argument"),
                "{program} {command:?}: {said}"
            );
        }
    }
}

#[test]
#[ignore = "needs the git history"]
fn the_released_client_does_not_see_a_down_location() {
    let cluster = Cluster::start();
    cluster.register("web", &[("host", "n1"), ("down", "hung")]);
    cluster.register("web", &[("host", "n2")]);
    cluster.register("web", &[("host", "n3")]);
    let mark = [("host", "n2"), ("reason", "fans")];
    cluster.ok(DIRECTORY, request("add-maintenance", &mark));
    let column = |line, field| column(&cluster, Build::Released, line, field);
    assert_eq!(column("get-locations web", "host"), ["n3"]);
    eventually_equal(
        || {
            column("get-events --msg location-down", "data")
                .last()
                .cloned()
        },
        Some("web".to_owned()),
    );
}

#[test]
#[ignore = "needs the git history"]
fn todays_client_says_what_the_released_daemons_lack() {
    let cluster = Cluster::builder().configure();
    cluster.use_build(Build::Released);
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.start_daemon(EVENTS, &[]);
    for line in [
        "add-maintenance 10.0.0.1 --reason r",
        "get-maintenance",
        "get-locations web --all",
        "run web --port 80 --check tcp -- true",
        "get-events --since 1h",
        "get-events --until now",
        "get-events --latest",
        "watch --latest",
        "add-subscription --notify web --stream s --since today",
        "backup backup",
    ] {
        let mut ctl = cluster.ctl_of(Build::Current);
        let failed = ctl.args(line.split(' ')).output().unwrap();
        let said = String::from_utf8_lossy(&failed.stderr);
        assert!(
            !failed.status.success() && said.contains("too old"),
            "{line}: {said}"
        );
    }
}

#[test]
#[ignore = "needs the git history and munge"]
fn the_released_client_works_with_daemons_that_have_munge_too() {
    let cluster = Cluster::builder().wires(&["challenge", "munge"]).start();
    output(cluster.ctl_of(Build::Released).arg("status"));
    let protocols = column(
        &cluster,
        Build::Released,
        "get-locations event-manager",
        "protocol",
    );
    assert!(protocols.contains(&"challenge".into()), "{protocols:?}");
}
