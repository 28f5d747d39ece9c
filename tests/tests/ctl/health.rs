//! Checks, maintenance, and following a list of locations.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use serde_json::Value;
use sss_tests::{Cluster, DIRECTORY, Signal, eventually, eventually_equal};

use crate::secured::SecuredCluster;
use crate::support::{Run, Terminal, column, directory};

/// Why the only location of `web` is down, or "up", or "absent".
fn health(cluster: &Cluster) -> String {
    match cluster.json("get-locations web --all").get(0) {
        Some(location) => location["down"].as_str().unwrap_or("up").into(),
        None => "absent".into(),
    }
}

#[track_caller]
fn becomes(cluster: &Cluster, part: &str) {
    eventually(&format!("web is {part:?}"), || {
        health(cluster).contains(part)
    });
}

#[test]
fn a_commands_output_is_the_reason_cut_short_and_escaped() {
    let cluster = Cluster::start();
    let check = r"test -e ok || { printf '<\033[2J\377'; yes | head -c 1000000; exit 7; }";
    let line = "run web --port 80 --check-interval 1 --check-failures 1 --check-command";
    let _web = Run::start(cluster.command(line).args([check, "--", "sleep", "600"]));
    becomes(&cluster, "exit status: 7");
    let reason = health(&cluster);
    assert!(reason.len() < 600 && reason.contains(r"\xff"), "{reason}");
    assert!(!reason.contains(char::is_control), "{reason:?}");
    cluster.exits(1, "wait web --timeout 0.2");

    fs::write(cluster.folder().join("ok"), "").unwrap();
    cluster.run("wait web --timeout 40");
    fs::remove_file(cluster.folder().join("ok")).unwrap();
    eventually("both changes are published", || {
        let published = cluster.announcements("web");
        published.ends_with(&["location-up".into(), "location-down".into()])
    });
}

#[test]
fn a_url_passes_on_2xx_alone_and_a_silent_server_fails() {
    const SILENT: u16 = 0;
    let cluster = directory();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let status = Arc::new(AtomicU16::new(204));
    let served = status.clone();
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let _ = socket.read(&mut [0; 4096]);
            match served.load(Ordering::Relaxed) {
                SILENT => {
                    let _ = socket.read(&mut [0]);
                }
                status => {
                    let _ = write!(socket, "HTTP/1.0 {status} X\r\n\r\n");
                }
            }
        }
    });
    let check = "--check http://127.0.0.1:{port}/ --check-interval 1 --check-failures 1";
    let _web = cluster.spawn(&format!("run web --port {port} {check} -- sleep 600"));
    for (answer, cause) in [(302, "302"), (SILENT, "took more than")] {
        status.store(204, Ordering::Relaxed);
        eventually_equal(|| health(&cluster), "up");
        status.store(answer, Ordering::Relaxed);
        becomes(&cluster, cause);
    }
}

#[test]
fn a_free_port_goes_to_the_program_and_to_its_tcp_check() {
    let cluster = directory();
    let line = "run web --port auto --check tcp -- sh -c";
    let script = "echo {port} $SSS_PORT; sleep 600";
    let mut web = Run::start(cluster.command(line).arg(script));
    web.prints("\n");
    let port = cluster.json("get-locations web --all")[0]["port"].to_string();
    assert_eq!(web.printed().stdout, format!("{port} {port}\n"));
    becomes(&cluster, "cannot connect");
    let _listener = TcpListener::bind(format!("127.0.0.1:{port}")).unwrap();
    eventually_equal(|| health(&cluster), "up");
}

#[test]
fn a_stopping_program_is_down_until_its_whole_group_has_ended() {
    let cluster = directory();
    let script = "(trap '' TERM; echo started; until [ -e end ]; do sleep 0.02; done) & wait";
    let mut web = Run::start(cluster.command("run web --port 80 -- sh -c").arg(script));
    web.prints("started");
    web.process.signal(Signal::TERM);
    becomes(&cluster, "it is stopping");
    fs::write(cluster.folder().join("end"), "").unwrap();
    web.exits(128 + 15);
    assert_eq!(health(&cluster), "absent");
}

#[test]
fn wrong_options_start_and_change_nothing() {
    let cluster = directory();
    for (line, cause) in [
        ("run web --port 80 --check udp -- touch ran", "tcp or a URL"),
        (
            "run web --port 80 --check-interval 1 -- touch ran",
            "--check",
        ),
        ("run web --port any -- touch ran", "or auto"),
        ("add-maintenance n[1- --reason r", "n[1-"),
        ("add-maintenance n1", "--reason"),
        (
            "add-maintenance n1 --reason r --component web,db",
            "not a list",
        ),
    ] {
        cluster.exits(2, line).says(&[cause]);
    }
    assert!(!cluster.folder().join("ran").exists());
    assert_eq!(cluster.column("get-maintenance", "host"), [""; 0]);
}

#[test]
fn maintenance_of_a_name_covers_its_address_and_outlasts_renewals() {
    let cluster = directory();
    let _web = cluster.spawn("run web --port 80 --ttl 2 -- sleep 600");
    eventually_equal(|| health(&cluster), "up");
    cluster
        .run("add-maintenance localhost --reason fans")
        .says(&["1 location is down"]);
    cluster.register("clock", &[("host", "elsewhere"), ("ttl", "3")]);
    eventually_equal(|| cluster.find("clock", &[]).children.len(), 0);
    assert_eq!(health(&cluster), "fans");
    cluster.run("del-maintenance localhost");
    assert_eq!(health(&cluster), "up");
    assert_eq!(cluster.column("get-maintenance", "host"), [""; 0]);
}

#[test]
fn a_mark_needs_the_right_to_every_name_that_it_could_cover() {
    let secured = SecuredCluster::start(
        "<access certificate='head' as='*'/> <access certificate='node1' as='agent-*'/>",
    );
    let head = &secured.cluster;
    let node = secured.issue("node1");
    head.run("add-maintenance 10.0.0.1 --reason fans");
    for line in [
        "add-maintenance 10.0.0.2 --reason r",
        "add-maintenance 10.0.0.2 --reason r --component agent*",
        "del-maintenance 10.0.0.1",
    ] {
        node.exits(1, line).says(&["(forbidden)"]);
    }
    node.run("add-maintenance 10.0.0.2 --reason r --component agent-x*");
    assert_eq!(
        node.column("get-maintenance", "host"),
        ["10.0.0.1", "10.0.0.2"]
    );
}

#[test]
fn a_followed_list_ends_right_and_is_never_empty_for_a_dead_directory() {
    let cluster = Cluster::start();
    cluster.register("web", &[("host", "n0")]);
    let mut follower = cluster.spawn("-o json get-locations web --follow");
    follower.prints("n0");
    cluster.kill(DIRECTORY);
    eventually("it notices", || {
        follower.printed().stderr.contains("out of date")
    });
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.register("web", &[("host", "n1")]);
    cluster.register("web", &[("host", "n0"), ("down", "broken")]);
    let lists = || -> Vec<Vec<String>> {
        let printed = follower.printed().stdout;
        let lists = printed.lines().flat_map(serde_json::from_str::<Value>);
        lists.map(|list| column(&list, "host")).collect()
    };
    eventually_equal(|| lists().pop().unwrap(), ["n1"]);
    assert!(!lists().contains(&Vec::new()));
}

#[test]
fn a_program_that_fails_on_a_list_gets_it_again() {
    let cluster = Cluster::start();
    cluster.register("web", &[("host", "n0")]);
    let script = "if [ -e tried ]; then cat; else touch tried; exit 1; fi";
    let line = "-o json get-locations web --follow --exec sh -- -c";
    let mut follower = Run::start(cluster.command(line).arg(script));
    follower.prints("n0");
    follower.process.signal(Signal::TERM);
    follower.exits(0).says(&["gets the list again"]);
}
