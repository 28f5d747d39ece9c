//! What is registered can be reached from another machine.

use sss_tests::{eventually, eventually_equal};

use crate::site::{HEAD, NODE, Running, Site};

/// It ends with its standard input, so it does not outlast a wrapper that is killed.
fn wrap(site: &Site, machine: &crate::machine::Machine, host: &str) -> Running {
    let mut command = site.command(machine, "sss-ctl run wrapped --port 80 --ttl 3 -- cat");
    Running::start(
        command
            .env("SSS_HOST", host)
            .stdin(std::process::Stdio::piped()),
    )
}

fn check_every_library_on_the_head(site: &Site) {
    let _directory = site.start_directory();
    let _component = site.spawn(&site.head, "examples/resident component");
    site.reaches_resident(&site.node);

    let _wrapper = wrap(site, &site.head, "");
    eventually_equal(|| site.hosts_of(&site.node, "wrapped"), ["head1"]);

    let mut server = site.spawn(&site.head, "examples/resident saga-serve sss://solver");
    let _client = site.spawn(&site.node, "examples/resident saga-ask sss://solver");
    server.says("got it");

    let mut first = site.spawn(&site.head, "examples/resident grid");
    first.says("joined");
    let mut second = site.spawn(&site.node, "examples/resident grid");
    first.says("got 7");
    second.says("got 7");
}

#[test]
#[ignore = "needs root and iproute2"]
fn nodes_reach_a_head_whose_name_maps_to_loopback() {
    let site = Site::new();
    site.head.set_hosts(&["127.0.1.1 head1"]);
    check_every_library_on_the_head(&site);

    for url in ["tcp://head1:5000", "udp://head1:5000"] {
        let mut server = site.spawn(&site.head, &format!("examples/resident saga-serve {url}"));
        server.says("serving");
        let _client = site.spawn(&site.node, &format!("examples/resident saga-ask {url}"));
        server.says("got it");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn nodes_reach_a_head_whose_name_maps_to_its_outside_interface() {
    let site = Site::new();
    let _router = site.add_outside();
    site.head.set_hosts(&["203.0.113.5 head1"]);
    check_every_library_on_the_head(&site);
}

#[test]
#[ignore = "needs root and iproute2"]
fn nodes_reach_a_head_that_is_still_called_localhost() {
    let site = Site::new();
    site.head.shell("hostname localhost.localdomain");
    site.head.set_hosts(&["127.0.1.1 head1"]);
    check_every_library_on_the_head(&site);
    site.spawn(
        &site.head,
        "examples/resident saga-serve tcp://0.0.0.0:5000",
    )
    .says("serving tcp://192.0.2.1:5000");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_participant_on_the_head_takes_the_address_that_nodes_call() {
    let site = Site::new();
    let _router = site.add_outside();
    // By its looks, this private address would be the cluster's.
    site.head.add_address("10.0.0.1", "outside");
    site.head.set_hosts(&["10.0.0.1 head1"]);
    let _directory = site.start_directory();
    let mut first = site.spawn(&site.node, "examples/resident grid");
    first.says("joined");
    let _second = site.spawn(&site.head, "examples/resident grid");
    first.says("got 7");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_node_whose_ipv4_route_leads_nowhere_registers_on_ipv6() {
    let site = Site::new();
    site.head.add_address("2001:db8::1", "cluster");
    site.node.add_address("2001:db8::11", "cluster");
    site.node
        .set_hosts(&["192.0.2.1 head1", "2001:db8::1 head1"]);
    site.node.black_hole(HEAD, "cluster");
    let _directory = site.start_directory();
    let _component = site.spawn(&site.node, "examples/resident component");
    site.reaches_resident(&site.head);
    assert_eq!(site.hosts_of(&site.head, "resident"), ["2001:db8::11"]);

    site.node.shell("ip -4 address flush dev cluster");
    let _wrapper = wrap(&site, &site.node, "");
    eventually_equal(|| site.hosts_of(&site.head, "wrapped"), ["2001:db8::11"]);
}

#[test]
#[ignore = "needs root and iproute2"]
fn registrations_follow_an_address_that_comes_late_and_then_changes() {
    let site = Site::new();
    let _directory = site.start_directory();
    site.node.shell("ip address flush dev cluster");
    let mut component = site.spawn(&site.node, "examples/resident component");
    let mut server = site.spawn(&site.node, "examples/resident saga-serve sss://solver");
    let mut wrapper = wrap(&site, &site.node, "");
    wrapper.says("registering it later");

    site.node.add_address(NODE, "cluster");
    site.reaches_resident(&site.head);
    server.says("serving");
    eventually_equal(|| site.hosts_of(&site.head, "wrapped"), [NODE]);

    site.node.shell("ip address flush dev cluster");
    site.node.add_address("192.0.2.12", "cluster");
    component.says("moved to 192.0.2.12");
    site.reaches_resident(&site.head);
    eventually_equal(|| site.hosts_of(&site.head, "wrapped"), ["192.0.2.12"]);
    let _client = site.spawn(&site.head, "examples/resident saga-ask sss://solver");
    server.says("got it");
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_daemon_serves_each_of_its_addresses_as_it_comes_up() {
    let site = Site::with(&["--host", "192.0.2.2"]);
    let second = r#"<location component="service-directory" host="192.0.2.3" port="7000" protocol="challenge"/>"#;
    site.edit_configuration("</locations>", &format!("{second}</locations>"));
    let mut directory = site.spawn(&site.head, "sss-service-directory");
    directory.says("waiting for an address");
    for address in ["192.0.2.2", "192.0.2.3"] {
        site.head.add_address(address, "cluster");
        let connects = || std::net::TcpStream::connect((address, 7000)).is_ok();
        eventually("it listens there", || site.node.on_network(connects));
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_variable_overrides_the_choice_and_a_wrong_one_is_named() {
    let site = Site::new();
    site.edit_configuration("event-manager", "unlisted");
    let _directory = site.start_directory();
    site.node.add_address("192.0.2.99", "cluster");
    site.head
        .set_hosts(&["192.0.2.1 head1", "192.0.2.99 alias"]);
    site.node
        .set_hosts(&["192.0.2.1 head1", "192.0.2.99 alias"]);
    let start = |line| Running::start(site.command(&site.node, line).env("SSS_HOST", "alias"));
    let _programs = [
        start("examples/resident component"),
        start("examples/resident saga-serve sss://solver"),
        start("examples/resident grid"),
        start("sss-event-manager --listen challenge://0.0.0.0:7001"),
        wrap(&site, &site.node, "alias"),
    ];
    site.reaches_resident(&site.head);
    for component in ["resident", "*solver", "event-manager", "wrapped"] {
        eventually_equal(|| site.hosts_of(&site.head, component), ["alias"]);
    }
    eventually_equal(|| site.hosts_of(&site.head, "grid/pair"), ["192.0.2.99"]);

    wrap(&site, &site.node, "alias:80")
        .says(r#"SSS_HOST is wrong: the host "alias:80" has a port"#);
}

#[test]
#[ignore = "needs root and iproute2"]
fn status_gives_the_choice_and_the_locations_that_others_cannot_use() {
    let site = Site::new();
    site.head.set_hosts(&["127.0.1.1 head1"]);
    let _directory = site.start_directory();
    let mut events = site.spawn(&site.head, "sss-event-manager");
    events.says("is listening on");
    for (component, host) in [
        ("a", "127.0.0.1"),
        ("b", "fe80::1"),
        ("c", "gone[1-2]"),
        ("d", "node001"),
    ] {
        site.run(
            &site.node,
            &format!("sss-ctl add-location {component} --host {host} --port 1"),
        );
    }
    let on_head = site.run(&site.head, "sss-ctl status");
    assert!(
        on_head.contains("Registers as:  head1, since the directory is on this machine"),
        "{on_head}"
    );
    let on_node = site.run(&site.node, "sss-ctl status");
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
    let site = Site::with(&["--host", "fd00::1"]);
    site.head.add_address("fd00::1", "cluster");
    site.node.shell(
        "cd /proc/sys/net/ipv6/conf/cluster; echo 2 >use_tempaddr; echo 0 >accept_dad
        ip address add fd00::11/64 dev cluster nodad mngtmpaddr",
    );
    let route = || sss_tests::output(site.node.command("ip").args(["route", "get", "fd00::1"]));
    eventually("the kernel prefers a temporary address", || {
        !route().contains("src fd00::11 ")
    });
    let _directory = site.start_directory();
    let _component = site.spawn(&site.node, "examples/resident component");
    site.reaches_resident(&site.head);
    assert_eq!(site.hosts_of(&site.head, "resident"), ["fd00::11"]);
}
