//! Name servers that are slow or silent, and names with several addresses or none yet.

use std::fs;

use sss_tests::{eventually, eventually_equal, tag};

use crate::name_server::NameServer;
use crate::testbed::{HEAD, NODE, Testbed};

#[test]
#[ignore = "needs root and iproute2"]
fn every_address_of_a_name_is_tried() {
    let testbed = Testbed::new();
    let _directory = testbed.start_directory();
    let _names = NameServer::start(
        &testbed.head,
        HEAD,
        &[("head1", "192.0.2.10"), ("head1", HEAD)],
    );
    testbed.node.set_hosts(&[]);
    testbed.node.set_name_servers(&[HEAD]);
    testbed.node.black_hole("192.0.2.10", "cluster");
    testbed.run(&testbed.node, "sss-ctl get-locations");

    for scheme in ["tcp", "udp"] {
        let mut server = testbed.spawn(
            &testbed.head,
            &format!("examples/resident saga-serve {scheme}://{HEAD}:5000"),
        );
        server.says("serving");
        let _client = testbed.spawn(
            &testbed.node,
            &format!("examples/resident saga-ask {scheme}://head1:5000"),
        );
        server.says("got it");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_short_lease_outlasts_a_silent_name_server() {
    let testbed = Testbed::new();
    let _directory = testbed.start_directory();
    let silent = NameServer::start(&testbed.node, "127.0.0.2", &[]);
    let working = NameServer::start(&testbed.head, HEAD, &[("head1", HEAD)]);
    testbed.node.set_hosts(&[]);
    testbed.node.set_name_servers(&["127.0.0.2", HEAD]);
    let _component = testbed.spawn(&testbed.node, "examples/resident component");
    testbed.reaches_resident(&testbed.head);
    assert!(silent.queries() > 0);

    // Only the address that it has cached can lead it to a directory that has restarted.
    drop((working, _directory));
    fs::remove_dir_all(testbed.path("sss-service-directory")).unwrap();
    let _directory = testbed.start_directory();
    testbed.reaches_resident(&testbed.head);
}

#[test]
#[ignore = "needs root and iproute2"]
fn nothing_exits_for_a_name_that_does_not_resolve_yet() {
    let testbed = Testbed::with(&["--host", "service"]);
    let mut directory = testbed.spawn(&testbed.head, "sss-service-directory");
    let mut events = testbed.spawn(&testbed.head, "sss-event-manager");
    let _component = testbed.spawn(&testbed.node, "examples/resident component");
    let mut watch = testbed.spawn(&testbed.node, "sss-ctl watch --since start --data resident");
    let mut exclusive = testbed.spawn(
        &testbed.node,
        "sss-ctl run job --port 1 --exclusive -- echo started",
    );
    let mut participant = testbed.spawn(&testbed.node, "examples/resident grid");
    for program in [&mut directory, &mut events, &mut watch, &mut exclusive] {
        program.says(r#"cannot resolve "service""#);
    }
    testbed.head.set_hosts(&["192.0.2.1 service"]);
    directory.says("is listening on");
    testbed.node.set_hosts(&["192.0.2.1 service"]);
    participant.says("joined");
    testbed.reaches_resident(&testbed.head);
    watch.says("location-added");
    exclusive.says("started");
}

#[test]
#[ignore = "needs root and iproute2"]
fn subscribers_whose_names_get_no_answer_delay_no_other_and_take_bounded_threads() {
    let testbed = Testbed::new();
    let silent = NameServer::start(&testbed.head, "127.0.0.1", &[]);
    let _directory = testbed.start_directory();
    let mut events = testbed.spawn(&testbed.head, "sss-event-manager");
    events.says("is listening on");
    let send = |daemon, command, item: &dyn Fn(usize) -> String| {
        let request = testbed.path("many");
        fs::write(
            &request,
            tag(command, &[], &(0..2000).map(item).collect::<String>()),
        )
        .unwrap();
        testbed.run(
            &testbed.head,
            &format!("sss-ctl send {daemon} {}", request.display()),
        );
    };
    send("service-directory", "add-location", &|n| {
        format!("<location component='r{n}' host='r{n}' port='1'/>")
    });
    send("event-manager", "add-subscription", &|n| {
        format!("<subscription component='nsm' msg='*' data='*' notify='r{n}'/>")
    });
    testbed.run(&testbed.head, "sss-ctl add-event nsm m first");
    let threads = || {
        fs::read_dir(format!("/proc/{}/task", events.process.0.id()))
            .unwrap()
            .count()
    };
    eventually("every thread waits", || {
        threads() > 512 && silent.queries() > 0
    });

    let listener = testbed
        .node
        .on_network(|| std::net::TcpListener::bind((NODE, 9000)).unwrap());
    listener.set_nonblocking(true).unwrap();
    testbed.run(
        &testbed.head,
        "sss-ctl add-location qm --host node001 --port 9000",
    );
    testbed.run(
        &testbed.head,
        "sss-ctl add-subscription --notify qm --component other",
    );
    testbed.run(&testbed.head, "sss-ctl add-event other m second");
    eventually("the event manager calls", || listener.accept().is_ok());
    // In its turn, it would have come only after all 2,000 names had been asked for.
    assert!(
        silent.queries() < 8000 && threads() < 640,
        "{} {}",
        silent.queries(),
        threads()
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_waiting_client_does_not_connect_to_itself_or_keep_the_daemon_from_its_port() {
    let testbed = Testbed::with(&["--host", HEAD]);
    // With so few ports to choose from, a client is sure to get the one that it calls.
    testbed
        .head
        .shell("echo 7001 7001 >/proc/sys/net/ipv4/ip_local_port_range");
    let attempt = testbed
        .command(&testbed.head, "sss-ctl get-events")
        .output()
        .unwrap();
    let complaint = String::from_utf8_lossy(&attempt.stderr).to_lowercase();
    assert!(complaint.contains("connection refused"), "{complaint}");

    // This client's connection to the directory takes the event manager's port.
    let _directory = testbed.start_directory();
    let _holder = testbed.spawn(&testbed.head, "sss-ctl wait nobody");
    let connections =
        || sss_tests::output(testbed.head.command("ss").args(["-Htn", "sport", "7001"]));
    eventually_equal(|| connections().lines().count(), 1);
    testbed
        .spawn(&testbed.head, "sss-event-manager")
        .says("is listening on");
    assert!(testbed.succeeds(&testbed.node, "sss-ctl get-locations"));
}
