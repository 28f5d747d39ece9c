//! What is registered can be reached from another machine.

use sss_tests::{eventually, eventually_equal};

use crate::testbed::{HEAD, NODE, Running, Testbed};

/// The program ends with its standard input, so it does not outlast a wrapper that is killed.
fn wrap(testbed: &Testbed, machine: &crate::machine::Machine, host: &str) -> Running {
    let mut command = testbed.command(machine, "sss-ctl run wrapped --port 80 --ttl 3 -- cat");
    Running::start(
        command
            .env("SSS_HOST", host)
            .stdin(std::process::Stdio::piped()),
    )
}

fn check_every_library_on_the_head(testbed: &Testbed) {
    let _directory = testbed.start_directory();
    let _component = testbed.spawn(&testbed.head, "examples/resident component");
    testbed.reaches_resident(&testbed.node);

    let _wrapper = wrap(testbed, &testbed.head, "");
    eventually_equal(|| testbed.hosts_of(&testbed.node, "wrapped"), ["head1"]);

    let mut server = testbed.spawn(&testbed.head, "examples/resident saga-serve sss://solver");
    let _client = testbed.spawn(&testbed.node, "examples/resident saga-ask sss://solver");
    server.says("got it");

    let mut first = testbed.spawn(&testbed.head, "examples/resident grid");
    first.says("joined");
    let mut second = testbed.spawn(&testbed.node, "examples/resident grid");
    first.says("got 7");
    second.says("got 7");
}

#[test]
#[ignore = "needs root and iproute2"]
fn nodes_reach_a_head_whose_name_maps_to_loopback() {
    let testbed = Testbed::new();
    testbed.head.set_hosts(&["127.0.1.1 head1"]);
    check_every_library_on_the_head(&testbed);

    for url in ["tcp://head1:5000", "udp://head1:5000"] {
        let mut server = testbed.spawn(
            &testbed.head,
            &format!("examples/resident saga-serve {url}"),
        );
        server.says("serving");
        let _client = testbed.spawn(&testbed.node, &format!("examples/resident saga-ask {url}"));
        server.says("got it");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn nodes_reach_a_head_whose_name_maps_to_its_outside_interface() {
    let testbed = Testbed::new();
    let _router = testbed.add_outside();
    testbed.head.set_hosts(&["203.0.113.5 head1"]);
    check_every_library_on_the_head(&testbed);
}

#[test]
#[ignore = "needs root and iproute2"]
fn nodes_reach_a_head_that_is_still_called_localhost() {
    let testbed = Testbed::new();
    testbed.head.shell("hostname localhost.localdomain");
    testbed.head.set_hosts(&["127.0.1.1 head1"]);
    check_every_library_on_the_head(&testbed);
    testbed
        .spawn(
            &testbed.head,
            "examples/resident saga-serve tcp://0.0.0.0:5000",
        )
        .says("serving tcp://192.0.2.1:5000");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_participant_on_the_head_takes_the_address_that_nodes_call() {
    let testbed = Testbed::new();
    let _router = testbed.add_outside();
    // By its looks, this private address would be the cluster's.
    testbed.head.add_address("10.0.0.1", "outside");
    testbed.head.set_hosts(&["10.0.0.1 head1"]);
    let _directory = testbed.start_directory();
    let mut first = testbed.spawn(&testbed.node, "examples/resident grid");
    first.says("joined");
    let _second = testbed.spawn(&testbed.head, "examples/resident grid");
    first.says("got 7");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_node_whose_ipv4_route_leads_nowhere_registers_on_ipv6() {
    let testbed = Testbed::new();
    testbed.head.add_address("2001:db8::1", "cluster");
    testbed.node.add_address("2001:db8::11", "cluster");
    testbed
        .node
        .set_hosts(&["192.0.2.1 head1", "2001:db8::1 head1"]);
    testbed.node.black_hole(HEAD, "cluster");
    let _directory = testbed.start_directory();
    let _component = testbed.spawn(&testbed.node, "examples/resident component");
    testbed.reaches_resident(&testbed.head);
    assert_eq!(
        testbed.hosts_of(&testbed.head, "resident"),
        ["2001:db8::11"]
    );

    testbed.node.shell("ip -4 address flush dev cluster");
    let _wrapper = wrap(&testbed, &testbed.node, "");
    eventually_equal(
        || testbed.hosts_of(&testbed.head, "wrapped"),
        ["2001:db8::11"],
    );
}

#[test]
#[ignore = "needs root and iproute2"]
fn registrations_follow_an_address_that_comes_late_and_then_changes() {
    let testbed = Testbed::new();
    let _directory = testbed.start_directory();
    testbed.node.shell("ip address flush dev cluster");
    let mut component = testbed.spawn(&testbed.node, "examples/resident component");
    let mut server = testbed.spawn(&testbed.node, "examples/resident saga-serve sss://solver");
    let mut wrapper = wrap(&testbed, &testbed.node, "");
    wrapper.says("registering it later");

    testbed.node.add_address(NODE, "cluster");
    testbed.reaches_resident(&testbed.head);
    server.says("serving");
    eventually_equal(|| testbed.hosts_of(&testbed.head, "wrapped"), [NODE]);

    testbed.node.shell("ip address flush dev cluster");
    testbed.node.add_address("192.0.2.12", "cluster");
    component.says("moved to 192.0.2.12");
    testbed.reaches_resident(&testbed.head);
    eventually_equal(
        || testbed.hosts_of(&testbed.head, "wrapped"),
        ["192.0.2.12"],
    );
    let _client = testbed.spawn(&testbed.head, "examples/resident saga-ask sss://solver");
    server.says("got it");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_daemon_serves_each_of_its_addresses_as_it_comes_up() {
    let testbed = Testbed::with(&["--host", "192.0.2.2"]);
    let second = r#"<location component="service-directory" host="192.0.2.3" port="7000" protocol="challenge"/>"#;
    testbed.edit_configuration("</locations>", &format!("{second}</locations>"));
    let mut directory = testbed.spawn(&testbed.head, "sss-service-directory");
    directory.says("waiting for an address");
    for address in ["192.0.2.2", "192.0.2.3"] {
        testbed.head.add_address(address, "cluster");
        let connects = || std::net::TcpStream::connect((address, 7000)).is_ok();
        eventually("it listens there", || testbed.node.on_network(connects));
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_variable_overrides_the_choice_and_a_wrong_one_is_named() {
    let testbed = Testbed::new();
    testbed.edit_configuration("event-manager", "unlisted");
    let _directory = testbed.start_directory();
    testbed.node.add_address("192.0.2.99", "cluster");
    testbed
        .head
        .set_hosts(&["192.0.2.1 head1", "192.0.2.99 alias"]);
    testbed
        .node
        .set_hosts(&["192.0.2.1 head1", "192.0.2.99 alias"]);
    let start = |line| {
        Running::start(
            testbed
                .command(&testbed.node, line)
                .env("SSS_HOST", "alias"),
        )
    };
    let _programs = [
        start("examples/resident component"),
        start("examples/resident saga-serve sss://solver"),
        start("examples/resident grid"),
        start("sss-event-manager --listen challenge://0.0.0.0:7001"),
        wrap(&testbed, &testbed.node, "alias"),
    ];
    testbed.reaches_resident(&testbed.head);
    for component in ["resident", "*solver", "event-manager", "wrapped"] {
        eventually_equal(|| testbed.hosts_of(&testbed.head, component), ["alias"]);
    }
    eventually_equal(
        || testbed.hosts_of(&testbed.head, "grid/pair"),
        ["192.0.2.99"],
    );

    wrap(&testbed, &testbed.node, "alias:80")
        .says(r#"SSS_HOST is wrong: the host "alias:80" has a port"#);
}

#[test]
#[ignore = "needs root and iproute2"]
fn status_gives_the_choice_and_the_locations_that_others_cannot_use() {
    let testbed = Testbed::new();
    testbed.head.set_hosts(&["127.0.1.1 head1"]);
    let _directory = testbed.start_directory();
    let mut events = testbed.spawn(&testbed.head, "sss-event-manager");
    events.says("is listening on");
    for (component, host) in [
        ("a", "127.0.0.1"),
        ("b", "fe80::1"),
        ("c", "gone[1-2]"),
        ("d", "node001"),
    ] {
        testbed.run(
            &testbed.node,
            &format!("sss-ctl add-location {component} --host {host} --port 1"),
        );
    }
    let on_head = testbed.run(&testbed.head, "sss-ctl status");
    assert!(
        on_head.contains("Registers as:  head1, since the directory is on this machine"),
        "{on_head}"
    );
    let on_node = testbed.run(&testbed.node, "sss-ctl status");
    for expected in [
        "Registers as:  192.0.2.11, since it is this machine's address on the way to the directory at 192.0.2.1\n",
        r#"reach "a" at "127.0.0.1": each is on loopback"#,
        r#"reach "b" at "fe80::1": each has a link-local address"#,
        r#"reach "c" at "gone[1-2]": each has a name that does not resolve"#,
    ] {
        assert!(on_node.contains(expected), "{on_node}");
    }
    assert!(!on_node.contains(r#""d""#), "{on_node}");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_temporary_ipv6_address_is_passed_over() {
    let testbed = Testbed::with(&["--host", "fd00::1"]);
    testbed.head.add_address("fd00::1", "cluster");
    testbed.node.shell(
        "cd /proc/sys/net/ipv6/conf/cluster; echo 2 >use_tempaddr; echo 0 >accept_dad
        ip address add fd00::11/64 dev cluster nodad mngtmpaddr",
    );
    let route = || sss_tests::output(testbed.node.command("ip").args(["route", "get", "fd00::1"]));
    eventually("the kernel prefers a temporary address", || {
        !route().contains("src fd00::11 ")
    });
    let _directory = testbed.start_directory();
    let _component = testbed.spawn(&testbed.node, "examples/resident component");
    testbed.reaches_resident(&testbed.head);
    assert_eq!(testbed.hosts_of(&testbed.head, "resident"), ["fd00::11"]);
}
