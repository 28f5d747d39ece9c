//! On `ssl`, the host that is registered is one that the certificate is valid for.

use std::fs;

use crate::testbed::{Running, Testbed};

#[test]
#[ignore = "needs root and iproute2"]
fn a_node_registers_under_the_name_that_its_certificate_has() {
    for (host_name, certified) in [
        ("node001", "node001.cluster.example"),
        ("node001.cluster.example", "node001"),
        ("localhost", "node001"),
        ("node001", "192.0.2.11"),
    ] {
        let testbed = Testbed::with(&["--host", "head1", "--tls"]);
        testbed.head.set_hosts(&[
            "127.0.1.1 head1",
            "192.0.2.11 node001 node001.cluster.example",
        ]);
        testbed.node.shell(&format!("hostname {host_name}"));
        testbed.run(
            &testbed.head,
            &format!(
                "sss-ctl issue {certified} --into {}",
                testbed.path("").display()
            ),
        );
        let config = testbed.path(certified).join("sss.conf");
        fs::copy(testbed.path("sss.conf"), &config).unwrap();

        let _directory = testbed.start_directory();
        let mut command = testbed.command(&testbed.node, "examples/resident component");
        let _component = Running::start(command.env("SSS_CONF", config));
        testbed.reaches_resident(&testbed.head);
        assert_eq!(testbed.hosts_of(&testbed.head, "resident"), [certified]);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_head_with_a_full_host_name_registers_under_the_short_one_in_its_certificate() {
    let testbed = Testbed::with(&["--host", "head1", "--tls"]);
    testbed.head.shell("hostname head1.example.org");
    testbed
        .head
        .set_hosts(&["127.0.1.1 head1.example.org head1"]);
    let _directory = testbed.start_directory();
    let _component = testbed.spawn(&testbed.head, "examples/resident component");
    testbed.reaches_resident(&testbed.node);
}
