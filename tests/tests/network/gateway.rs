//! The gateway on a head node with several addresses, Debian's hosts file and a silent name server.

use sss_tests::{eventually, eventually_equal};

use crate::name_server::NameServer;
use crate::testbed::{HEAD, NODE, Testbed};

#[test]
#[ignore = "needs root, iproute2 and dig"]
fn nodes_get_addresses_that_they_can_use_from_whichever_address_they_ask() {
    const SECOND: &str = "192.0.2.2";
    let testbed = Testbed::new();
    testbed
        .head
        .set_hosts(&["127.0.1.1 head1", "192.0.2.11 node001"]);
    let _silent = NameServer::start(&testbed.head, "127.0.0.2", &[]);
    testbed.head.set_name_servers(&["127.0.0.2"]);
    testbed.head.add_address(SECOND, "cluster");
    testbed.head.add_address("2001:db8::1", "cluster");
    testbed.node.add_address("2001:db8::11", "cluster");
    let _directory = testbed.start_directory();
    testbed.run(&testbed.head, "sss-ctl token me");
    let mut gateway = testbed.spawn(
        &testbed.head,
        "sss-gateway --dns head1:7053 --http head1:7090",
    );
    gateway.says("tokens cross the network unencrypted");
    for (component, hosts) in [("lost", "gone[1-100].example"), ("web", "head1,node001")] {
        testbed.run(
            &testbed.node,
            &format!("sss-ctl add-location {component} --host {hosts} --port 80"),
        );
    }

    let dig = |server: &str, question: &str| {
        let mut dig = testbed.node.command("dig");
        dig.args([
            &format!("@{server}"),
            "-p",
            "7053",
            "+short",
            "+time=1",
            "+tries=1",
        ]);
        let printed = dig.args(question.split(' ')).output().unwrap().stdout;
        let mut lines: Vec<String> = String::from_utf8_lossy(&printed)
            .lines()
            .map(Into::into)
            .collect();
        lines.sort();
        lines
    };
    for server in [HEAD, SECOND, "2001:db8::1"] {
        eventually_equal(|| dig(server, "web.sss"), [HEAD, NODE]);
    }
    assert_eq!(
        dig(HEAD, "_web._tcp.sss SRV"),
        ["1 1 80 head1.host.sss.", "1 1 80 node001.host.sss."]
    );
    assert_eq!(dig(HEAD, "_lost._tcp.sss SRV")[0], "1 1 80 gone1.example.");
    eventually("it is listed where the nodes reach it", || {
        testbed.hosts_of(&testbed.node, "sss-gateway") == [HEAD; 2]
    });
}
