//! The exit status of each end of a transfer says whether it is whole.

use std::fs;
use std::process::Command;

use saga_message::{Endpoint, blocking};
use sss_tests::{Cluster, DEADLINE, Signal, eventually, output};

use crate::msg::{make_file, make_folder, names_in, serve};
use crate::support::Terminal;

/// A named pipe, at which a sender waits until it is written to.
fn make_pipe(cluster: &Cluster) -> std::path::PathBuf {
    let path = cluster.folder().join("pipe");
    output(Command::new("mkfifo").arg(&path));
    path
}

fn own_host() -> String {
    output(Command::new("uname").arg("-n")).trim().into()
}

#[test]
fn the_sender_fails_with_the_cause_when_a_file_cannot_be_saved() {
    let cluster = Cluster::builder().configure();
    make_file(&cluster, "a", 10);
    let folder = make_folder(&cluster, "in");
    let (receiver, url) = serve(&cluster, "any:// --into in");
    fs::remove_dir(folder).unwrap();
    cluster
        .exits(1, &format!("msg send {url} a"))
        .says(&[&own_host(), "cannot write in"]);
    receiver.exits(1);
}

#[test]
fn one_receiver_that_fails_stops_no_other() {
    let cluster = Cluster::builder().configure();
    let (_, data) = make_file(&cluster, "last", 20_000_000);
    make_file(&cluster, "first", 10);
    let pipe = make_pipe(&cluster);
    let (sender, url) = serve(
        &cluster,
        "any:// first pipe last --topology multicast --peers 3",
    );
    let [good, moved, stopped] = ["good", "moved", "stopped"].map(|name| {
        let folder = make_folder(&cluster, name);
        (
            folder,
            cluster.spawn(&format!("msg recv {url} --into {name}")),
        )
    });
    eventually("all have begun", || {
        [&good, &moved, &stopped]
            .iter()
            .all(|(folder, _)| folder.join("first").exists())
    });
    fs::rename(&moved.0, cluster.folder().join("elsewhere")).unwrap();
    stopped.1.process.signal(Signal::TERM);
    stopped.1.exits(1);
    cluster
        .exits(1, &format!("msg recv {url}"))
        .says(&["no more peers"]);
    fs::write(pipe, "more").unwrap();
    good.1.exits(0);
    moved.1.exits(1);
    assert!(fs::read(good.0.join("last")).unwrap() == data);
    sender
        .exits(1)
        .says(&["2 of 3 receivers failed", &own_host(), "cannot write in"]);
}

#[test]
fn a_receiver_fails_when_its_sender_stops_between_files_or_before_the_first() {
    let cluster = Cluster::builder().configure();
    make_file(&cluster, "a", 10);
    make_pipe(&cluster);
    for (name, files, said) in [
        ("between", "a pipe", "after 1 files"),
        ("before", "pipe a", "gave up"),
    ] {
        let folder = make_folder(&cluster, name);
        let (receiver, url) = serve(&cluster, &format!("any:// --into {name}"));
        let sender = cluster.spawn(&format!("msg send {url} {files}"));
        // Opening it waits for the sender.
        let _writer = fs::File::create(cluster.folder().join("pipe")).unwrap();
        eventually("what came before is saved", || {
            name == "before" || folder.join("a").exists()
        });
        sender.process.signal(Signal::TERM);
        sender.exits(1);
        receiver.exits(1).says(&[said, "signal"]);
    }
}

#[test]
fn the_wait_for_peers_ends_at_a_given_timeout_and_those_that_came_are_served() {
    let cluster = Cluster::start();
    make_file(&cluster, "a", 10);
    let folder = make_folder(&cluster, "in");
    let receiver = cluster.spawn("msg recv sss://files --into in");
    let sender =
        cluster.spawn("msg serve sss://files a --topology multicast --peers 2 --timeout 6");
    receiver.exits(0);
    sender.exits(1).says(&["only 1 of 2 peers came"]);
    assert_eq!(names_in(&folder), ["a"]);
}

#[test]
fn another_program_gets_only_the_files_and_the_sender_says_that_no_receipt_came() {
    let cluster = Cluster::builder().configure();
    let (_, data) = make_file(&cluster, "a", 10);
    let program = blocking::Endpoint::new(Endpoint::point_to_point()).unwrap();
    program.serve(Some(1), saga_message::Timeout::Now).unwrap();
    cluster
        .exits(0, &format!("msg send {} a", program.url()))
        .says(&["no receipt"]);
    assert_eq!(program.recv(DEADLINE).unwrap().data(), data);
    assert_eq!(
        program.recv(DEADLINE).unwrap_err().kind(),
        saga_message::ErrorKind::IncorrectState
    );
}

#[test]
fn a_peer_that_sends_no_receipts_gets_no_folder_and_fails_by_leaving_early() {
    let cluster = Cluster::builder().configure();
    make_folder(&cluster, "tree");
    make_file(&cluster, "a", 10);
    let pipe = make_pipe(&cluster);
    for (files, cause) in [("tree", "cannot take a folder"), ("a pipe", "left before")] {
        let (sender, url) = serve(
            &cluster,
            &format!("any:// {files} --topology multicast --peers 2"),
        );
        let receiver = cluster.spawn(&format!("msg recv {url} --into ."));
        let program = blocking::Endpoint::new(Endpoint::multicast()).unwrap();
        program.connect(&url, DEADLINE).unwrap();
        assert_eq!(program.recv(DEADLINE).is_ok(), files != "tree");
        program.close().unwrap();
        if files != "tree" {
            fs::write(&pipe, "").unwrap();
        }
        receiver.exits(0);
        sender.exits(1).says(&["1 of 2", "127.0.0.1", cause]);
    }
}

#[test]
fn two_senders_that_meet_do_not_both_succeed() {
    let cluster = Cluster::builder().configure();
    make_file(&cluster, "a", 10);
    let (server, url) = serve(&cluster, "any:// a");
    cluster.exits(1, &format!("msg send {url} a"));
    server.exits(1);
}
