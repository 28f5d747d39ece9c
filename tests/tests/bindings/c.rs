//! The C library.

use std::net::SocketAddr;

use sss_tests::{Link, Process, WIRES, http, output};

use crate::testbed::{SSSLIB, Testbed};

const SHARED: [&str; 4] = ["-Iinclude", "-Llib", "-lsss", "-pthread"];

fn address(testbed: &Testbed) -> SocketAddr {
    format!(
        "127.0.0.1:{}",
        testbed
            .cluster
            .find("greeter", &[("port", "*")])
            .column("port")[0]
    )
    .parse()
    .unwrap()
}

#[test]
fn its_calls_keep_their_rules_on_every_wire() {
    let testbed = Testbed::new();
    let calls = testbed.compile("cc", "tests/calls.c", &SHARED);
    for wire in WIRES {
        let status = Process::spawn(testbed.command(&calls).arg(wire)).wait();
        assert!(status.success(), "on {wire}: {status}");
    }
}

#[test]
fn a_static_server_takes_the_habits_of_real_clients_and_turns_strangers_away() {
    let testbed = Testbed::new();
    let example = [testbed.compile(
        "cc",
        "examples/greeter.c",
        &["-Iinclude", "lib/libsss.a", "-lpthread", "-lm", "-ldl"],
    )];
    let server = testbed.serve(&example, "challenge");
    let mut stranger = Link::connect(address(&testbed)).unwrap();
    stranger.send("x".repeat(40)).unwrap();
    assert!(
        std::io::read_to_string(stranger.socket())
            .unwrap()
            .ends_with("\n0")
    );
    drop(stranger);
    let mut link = Link::connect(address(&testbed))
        .unwrap()
        .authenticate()
        .unwrap();
    for request in [
        "<é/>\0".into(),
        "\u{feff}<é/>"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<u8>>(),
    ] {
        assert_eq!(link.ask(request).children[0].name, "é");
    }
    link.ask("<stop/>");
    testbed.await_stop(server);
    assert!(testbed.errors().contains("wrong secret"));

    let server = testbed.serve(&example, "http");
    assert_eq!(http(address(&testbed), "POST /other", "<a/>").0, 404);
    assert_eq!(
        http(address(&testbed), "POST /greeter", "<stop/>"),
        (200, r#"<hello from="c"><stop/></hello>"#.into())
    );
    testbed.await_stop(server);
}

#[test]
#[ignore = "needs valgrind and pkg-config"]
fn the_example_is_clean_under_valgrind() {
    let testbed = Testbed::new();
    let flags = output(
        testbed
            .command("pkg-config")
            .args(["--cflags", "--libs", "sss"]),
    );
    let greeter = testbed.compile(
        "cc",
        "examples/greeter.c",
        &flags.split_whitespace().collect::<Vec<_>>(),
    );
    for (wire, suppressions) in [
        ("challenge", "/dev/null".into()),
        ("ssl", format!("{SSSLIB}/valgrind.supp")),
    ] {
        // The client could pick the directory's ssl location, so the clean run leaves that out.
        let locations = std::fs::read_to_string(testbed.cluster.config_path()).unwrap();
        let only = locations
            .lines()
            .filter(|line| !line.starts_with("<location ") || line.contains(wire));
        std::fs::write(testbed.path(wire), only.collect::<String>()).unwrap();
        let config = format!("SSS_CONF={wire}");
        let suppressions = format!("--suppressions={suppressions}");
        let example = [
            "env",
            &config,
            "valgrind",
            "--quiet",
            "--leak-check=full",
            "--error-exitcode=9",
            &suppressions,
            &greeter,
        ]
        .map(String::from);
        let server = testbed.serve(&example, wire);
        assert_eq!(
            testbed.ask(&example, "<stop/>"),
            "<hello from=\"c\"><stop/></hello>\n"
        );
        testbed.await_stop(server);
    }
}
