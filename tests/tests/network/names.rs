//! Name servers that are slow or silent, and names with several addresses or none yet.

use std::fs;

use sss_tests::{eventually, eventually_equal, tag};

use crate::name_server::NameServer;
use crate::site::{HEAD, NODE, Site};

#[test]
#[ignore = "needs root and iproute2"]
fn every_address_of_a_name_is_tried() {
    let site = Site::new();
    let _directory = site.start_directory();
    let _names = NameServer::start(
        &site.head,
        HEAD,
        &[("head1", "192.0.2.10"), ("head1", HEAD)],
    );
    site.node.set_hosts(&[]);
    site.node.set_name_servers(&[HEAD]);
    site.node.black_hole("192.0.2.10", "cluster");
    site.run(&site.node, "sss-ctl get-locations");

    for scheme in ["tcp", "udp"] {
        let mut server = site.spawn(
            &site.head,
            &format!("examples/resident saga-serve {scheme}://{HEAD}:5000"),
        );
        server.says("serving");
        let _client = site.spawn(
            &site.node,
            &format!("examples/resident saga-ask {scheme}://head1:5000"),
        );
        server.says("got it");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_short_lease_outlasts_a_silent_name_server() {
    let site = Site::new();
    let _directory = site.start_directory();
    let silent = NameServer::start(&site.node, "127.0.0.2", &[]);
    let working = NameServer::start(&site.head, HEAD, &[("head1", HEAD)]);
    site.node.set_hosts(&[]);
    site.node.set_name_servers(&["127.0.0.2", HEAD]);
    let _component = site.spawn(&site.node, "examples/resident component");
    site.reaches_resident(&site.head);
    assert!(silent.queries() > 0);

    // Only the address that it has cached can lead it to a directory that has restarted.
    drop((working, _directory));
    fs::remove_dir_all(site.path("sss-service-directory")).unwrap();
    let _directory = site.start_directory();
    site.reaches_resident(&site.head);
}

#[test]
#[ignore = "needs root and iproute2"]
fn nothing_exits_for_a_name_that_does_not_resolve_yet() {
    let site = Site::with(&["--host", "service"]);
    let mut directory = site.spawn(&site.head, "sss-service-directory");
    let mut events = site.spawn(&site.head, "sss-event-manager");
    let _component = site.spawn(&site.node, "examples/resident component");
    let mut watch = site.spawn(&site.node, "sss-ctl watch --since start --data resident");
    let mut exclusive = site.spawn(
        &site.node,
        "sss-ctl run job --port 1 --exclusive -- echo started",
    );
    let mut participant = site.spawn(&site.node, "examples/resident grid");
    for program in [&mut directory, &mut events, &mut watch, &mut exclusive] {
        program.says(r#"cannot resolve "service""#);
    }
    site.head.set_hosts(&["192.0.2.1 service"]);
    directory.says("is listening on");
    site.node.set_hosts(&["192.0.2.1 service"]);
    participant.says("joined");
    site.reaches_resident(&site.head);
    watch.says("location-added");
    exclusive.says("started");
}

#[test]
#[ignore = "needs root and iproute2"]
fn subscribers_whose_names_get_no_answer_delay_no_other_and_take_bounded_threads() {
    let site = Site::new();
    let silent = NameServer::start(&site.head, "127.0.0.1", &[]);
    let _directory = site.start_directory();
    let mut events = site.spawn(&site.head, "sss-event-manager");
    events.says("is listening on");
    let send = |daemon, command, item: &dyn Fn(usize) -> String| {
        let request = site.path("many");
        fs::write(
            &request,
            tag(command, &[], &(0..2000).map(item).collect::<String>()),
        )
        .unwrap();
        site.run(
            &site.head,
            &format!("sss-ctl send {daemon} {}", request.display()),
        );
    };
    send("service-directory", "add-location", &|n| {
        format!("<location component='r{n}' host='r{n}' port='1'/>")
    });
    send("event-manager", "add-subscription", &|n| {
        format!("<subscription component='nsm' msg='*' data='*' notify='r{n}'/>")
    });
    site.run(&site.head, "sss-ctl add-event nsm m first");
    let threads = || {
        fs::read_dir(format!("/proc/{}/task", events.process.0.id()))
            .unwrap()
            .count()
    };
    eventually("every thread waits", || {
        threads() > 512 && silent.queries() > 0
    });

    let listener = site
        .node
        .on_network(|| std::net::TcpListener::bind((NODE, 9000)).unwrap());
    listener.set_nonblocking(true).unwrap();
    site.run(
        &site.head,
        "sss-ctl add-location qm --host node001 --port 9000",
    );
    site.run(
        &site.head,
        "sss-ctl add-subscription --notify qm --component other",
    );
    site.run(&site.head, "sss-ctl add-event other m second");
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
    let site = Site::with(&["--host", HEAD]);
    // With so few ports to choose from, a client is sure to get the one that it calls.
    site.head
        .shell("echo 7001 7001 >/proc/sys/net/ipv4/ip_local_port_range");
    let attempt = site
        .command(&site.head, "sss-ctl get-events")
        .output()
        .unwrap();
    let complaint = String::from_utf8_lossy(&attempt.stderr).to_lowercase();
    assert!(complaint.contains("connection refused"), "{complaint}");

    // This client's connection to the directory takes the event manager's port.
    let _directory = site.start_directory();
    let _holder = site.spawn(&site.head, "sss-ctl wait nobody");
    let connections = || sss_tests::output(site.head.command("ss").args(["-Htn", "sport", "7001"]));
    eventually_equal(|| connections().lines().count(), 1);
    site.spawn(&site.head, "sss-event-manager")
        .says("is listening on");
    assert!(site.succeeds(&site.node, "sss-ctl get-locations"));
}
