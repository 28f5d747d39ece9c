//! On `ssl`, the host that is registered is one that the certificate is valid for.

use std::fs;

use crate::site::{Running, Site};

#[test]
#[ignore = "needs root and iproute2"]
fn a_node_registers_under_the_name_that_its_certificate_has() {
    for (host_name, certified) in [
        ("node001", "node001.cluster.example"),
        ("node001.cluster.example", "node001"),
        ("localhost", "node001"),
        ("node001", "192.0.2.11"),
    ] {
        let site = Site::with(&["--host", "head1", "--tls"]);
        site.head.set_hosts(&[
            "127.0.1.1 head1",
            "192.0.2.11 node001 node001.cluster.example",
        ]);
        site.node.shell(&format!("hostname {host_name}"));
        site.run(
            &site.head,
            &format!(
                "sss-ctl issue {certified} --into {}",
                site.path("").display()
            ),
        );
        let config = site.path(certified).join("sss.conf");
        fs::copy(site.path("sss.conf"), &config).unwrap();

        let _directory = site.start_directory();
        let mut command = site.command(&site.node, "examples/resident component");
        let _component = Running::start(command.env("SSS_CONF", config));
        site.reaches_resident(&site.head);
        assert_eq!(site.hosts_of(&site.head, "resident"), [certified]);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_head_with_a_full_host_name_registers_under_the_short_one_in_its_certificate() {
    let site = Site::with(&["--host", "head1", "--tls"]);
    site.head.shell("hostname head1.example.org");
    site.head.set_hosts(&["127.0.1.1 head1.example.org head1"]);
    let _directory = site.start_directory();
    let _component = site.spawn(&site.head, "examples/resident component");
    site.reaches_resident(&site.node);
}
