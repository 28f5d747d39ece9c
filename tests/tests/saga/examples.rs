//! The examples run as their comments say, with no daemons and with them.

use std::process::Stdio;

use sss_tests::{Cluster, Process, command, program};

#[test]
fn each_topologys_example_runs_on_tcp_and_by_name() {
    let cluster = Cluster::start();
    for (name, expected) in [
        ("point_to_point", "the solver answered: 14\n"),
        ("multicast", "viewer 2 got 8000000 bytes of step 3\n"),
        (
            "publish_subscriber",
            "the operator got \"node017 is at 95 C\" on \"alarms\"\n",
        ),
        ("peer_to_peer", "peer 3 heard \"checkpoint now\"\n"),
    ] {
        for url in [None, Some(format!("sss://{name}"))] {
            let mut example = command(program(&format!("examples/{name}")), cluster.folder());
            let mut process = Process::spawn(
                example
                    .env("SSS_CONF", cluster.config_path())
                    .args(url)
                    .stdout(Stdio::piped()),
            );
            assert!(process.wait().success());
            let output = std::io::read_to_string(process.0.stdout.take().unwrap()).unwrap();
            assert!(output.ends_with(expected), "{name} printed {output}");
        }
    }
}
