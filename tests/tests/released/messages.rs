//! `sss-ctl msg` of each build, and so its SAGA endpoints, against the other.

use std::fs::{self, File};

use sss_tests::*;

/// Returns what the sender said.
fn transfer(
    cluster: &Cluster,
    topology: &str,
    sender: Build,
    receiver: Build,
    sender_serves: bool,
) -> String {
    let name = format!("{topology}-{sender:?}-{sender_serves}");
    let [into, said] = [&name, "said"].map(|name| cluster.folder().join(name));
    fs::create_dir(&into).unwrap();
    let (sends, receives) = if sender_serves {
        ("serve", "recv")
    } else {
        ("send", "serve")
    };
    let common = format!("sss://{name} --topology {topology}");
    let mut sending = cluster.ctl_of(sender);
    sending.args(format!("msg {sends} {common} small large").split(' '));
    let mut sending = Process::spawn(sending.stderr(File::create(&said).unwrap()));
    let mut receiving = cluster.ctl_of(receiver);
    receiving.args(format!("msg {receives} {common} --into {name}").split(' '));
    let mut receiving = Process::spawn(receiving.stderr(std::process::Stdio::null()));
    let status = sending.wait();
    let said = fs::read_to_string(said).unwrap();
    assert!(status.success(), "{name}: {said}");
    if sender_serves || topology == "point-to-point" {
        assert!(receiving.wait().success(), "{name}");
    }
    for file in ["small", "large"] {
        let sent = fs::read(cluster.folder().join(file)).ok();
        eventually("it is saved", || fs::read(into.join(file)).ok() == sent);
    }
    assert_eq!(fs::read_dir(into).unwrap().count(), 2, "{name}");
    said
}

#[test]
#[ignore = "needs the git history"]
fn files_move_between_the_builds_in_every_topology() {
    let cluster = Cluster::start();
    fs::write(cluster.folder().join("small"), "small").unwrap();
    fs::write(cluster.folder().join("large"), "large".repeat(1_000_000)).unwrap();
    for topology in [
        "point-to-point",
        "multicast",
        "publish-subscriber",
        "peer-to-peer",
    ] {
        for serves in [true, false] {
            transfer(&cluster, topology, Build::Released, Build::Current, serves);
            let said = transfer(&cluster, topology, Build::Current, Build::Released, serves);
            assert!(said.contains("no receipt"), "{said}");
        }
    }
}
