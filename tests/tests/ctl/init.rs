use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use sss_tests::{Cluster, DIRECTORY, EVENTS, Element, Signal, command, eventually, program};

use crate::support::{Home, Run, Terminal};

/// A loopback address on which the usual ports are free.
fn own_host() -> String {
    Cluster::builder()
        .configure()
        .address(DIRECTORY, "challenge")
        .ip()
        .to_string()
}

#[test]
fn it_writes_a_configuration_for_the_host_and_a_private_random_secret() {
    let home = Home::new();
    let printed = home.run("init etc/sss --host head1");
    assert!(
        printed.stdout.contains("sss-service-directory &"),
        "{printed:?}"
    );
    let mut config = Element::parse(home.read("etc/sss/sss.conf"));
    config.children.retain(|child| child.name == "location");
    assert_eq!(config.column("component"), [DIRECTORY, EVENTS]);
    assert_eq!(config.column("host"), ["head1"; 2]);
    assert_eq!(config.column("port"), ["7000", "7001"]);
    assert_eq!(config.column("protocol"), ["challenge"; 2]);

    let secret = home.read("etc/sss/sss.key");
    assert_eq!(
        (secret.trim().len(), home.mode("etc/sss/sss.key")),
        (64, 0o600)
    );
    assert!(!printed.stdout.contains(secret.trim()));
    assert_eq!(home.column("init other", "created").len(), 2);
    assert_ne!(home.read("other/sss.key"), secret);
}

#[test]
fn if_any_file_exists_nothing_is_written() {
    for name in [
        "sss.conf", "sss.key", "ca.pem", "ca.key", "host.pem", "host.key",
    ] {
        let home = Home::new();
        home.write(name, "precious");
        home.exits(1, "init . --tls")
            .says(&[name, "already exists"]);
        assert_eq!(
            (
                home.read(name).as_str(),
                fs::read_dir(home.path()).unwrap().count()
            ),
            ("precious", 1)
        );
    }
}

#[test]
fn a_broken_link_is_not_written_through() {
    let home = Home::new();
    symlink("elsewhere", home.path().join("sss.key")).unwrap();
    home.exits(1, "init .").says(&["sss.key"]);
    assert!(!home.path().join("elsewhere").exists());
}

#[test]
fn the_steps_that_it_prints_start_the_daemons() {
    let home = Home::new();
    let printed = home.run(&format!("init conf --host {}", own_host()));
    let [export, up] = printed.suggestions("Run both daemons")[..] else {
        panic!("{printed:?}")
    };
    let mut up = home.shell(&format!("{export}\nexec {up}"));
    up.prints("second terminal");
    assert_eq!(
        home.column("status --config conf/sss.conf", "state"),
        ["up", "up"]
    );
    up.process.signal(Signal::TERM);
    up.exits(0);
}

#[test]
fn with_tls_real_daemons_serve_this_cluster_and_no_other() {
    let home = Home::new();
    let host = own_host();
    home.run(&format!("init ours --tls --host {host}"));
    assert_eq!(
        ["ours/ca.key", "ours/host.key"].map(|key| home.mode(key)),
        [0o600; 2]
    );
    let _daemons = [DIRECTORY, EVENTS].map(|daemon| {
        let mut command = command(program(&format!("sss-{daemon}")), home.path());
        Run::start(command.args(["--config", "ours/sss.conf", "--state-dir", daemon]))
    });
    eventually("both answer", || {
        home.spawn("status --config ours/sss.conf")
            .process
            .wait()
            .success()
    });
    assert_eq!(
        home.column("status --config ours/sss.conf", "protocol"),
        ["ssl", "ssl"]
    );
    home.run("--config ours/sss.conf add-event nsm down node1");
    assert_eq!(
        home.column("--config ours/sss.conf get-events --component nsm", "data"),
        ["node1"]
    );

    home.run(&format!("init theirs --tls --host {host}"));
    home.exits(1, "get-locations --config theirs/sss.conf")
        .says(&["certificate"]);
    home.write("theirs/ca.pem", home.read("ours/ca.pem"));
    home.exits(1, "status --config theirs/sss.conf")
        .says(&["refused our certificate"]);
}

#[test]
#[ignore = "needs openssl"]
fn the_certificate_passes_openssls_strict_checks_for_each_name_and_both_uses() {
    let home = Home::new();
    home.run("init . --tls --host head1.example.org");
    let verify = |options: &str| {
        let line = format!(
            "verify -x509_strict -check_ss_sig -auth_level 2 -CAfile ca.pem {options} host.pem"
        );
        Run::start(
            Command::new("openssl")
                .args(line.split(' '))
                .current_dir(home.path()),
        )
    };
    for name in [
        "hostname head1.example.org",
        "hostname localhost",
        "ip 127.0.0.1",
        "ip ::1",
    ] {
        verify(&format!("-purpose sslserver -verify_{name}")).exits(0);
    }
    verify("-purpose sslclient").exits(0);
    verify("-verify_hostname head2.example.org").exits(2);
}
