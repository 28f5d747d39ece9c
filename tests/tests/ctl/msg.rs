//! `msg serve`, `msg send` and `msg recv`.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use saga_message::{Endpoint, Message, blocking};
use sss_tests::{Cluster, DEADLINE, Signal, command, eventually, program};

use crate::support::{Run, Terminal};

/// Starts `msg serve`, and returns it with its URL.
pub fn serve(cluster: &Cluster, arguments: &str) -> (Run, String) {
    let run = Run::start(&mut cluster.command(&format!("msg serve {arguments}")));
    eventually("it serves", || run.printed().stderr.ends_with('\n'));
    let url = run
        .printed()
        .stderr
        .trim()
        .strip_prefix("sss-ctl: serving ")
        .expect("it says where it serves")
        .into();
    (run, url)
}

pub fn make_file(cluster: &Cluster, name: &str, size: usize) -> (String, Vec<u8>) {
    let path = cluster.folder().join(name);
    let mut data = vec![0; size];
    rand::fill(&mut data[..]);
    fs::write(&path, &data).unwrap();
    (path.display().to_string(), data)
}

pub fn make_folder(cluster: &Cluster, name: &str) -> std::path::PathBuf {
    fs::create_dir(cluster.folder().join(name))
        .map(|()| cluster.folder().join(name))
        .unwrap()
}

pub fn names_in(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn standard_input_reaches_standard_output_on_every_back_end() {
    let cluster = Cluster::start();
    for url in ["sss://pipe", "tcp://127.0.0.1", "udp://127.0.0.1"] {
        let (server, url) = serve(&cluster, url);
        cluster
            .feed(&format!("msg send {url}"), "one\ntwo\n")
            .exits(0);
        assert_eq!(server.exits(0).stdout, "one\ntwo\n");
    }
}

#[test]
fn files_of_any_size_reach_every_receiver_whole() {
    let cluster = Cluster::start();
    let files = [("empty", 0), ("large", 9_000_000), ("small", 10)]
        .map(|(name, size)| (name, make_file(&cluster, name, size).1));
    let (server, url) = serve(
        &cluster,
        "sss://files empty large small --topology multicast --peers 2",
    );
    let folders = ["first", "second"].map(|name| make_folder(&cluster, name));
    let receivers = folders
        .each_ref()
        .map(|folder| cluster.spawn(&format!("msg recv {url} --into {}", folder.display())));
    server.exits(0);
    for (receiver, folder) in receivers.into_iter().zip(folders) {
        receiver.exits(0).says(&["saved"]);
        assert_eq!(names_in(&folder), ["empty", "large", "small"]);
        assert!(
            files
                .iter()
                .all(|(name, data)| fs::read(folder.join(name)).unwrap() == *data)
        );
    }
}

#[test]
fn a_channel_reaches_its_members_and_a_late_one_can_replay_it() {
    let cluster = Cluster::start();
    let (server, url) = serve(&cluster, "sss://room --topology publish-subscriber");
    let member = cluster.spawn(&format!("msg recv {url} --channel alarms --count 1"));
    eventually("it has joined", || {
        member.printed().stderr.contains("joined")
    });
    cluster.feed(&format!("msg send {url}"), "chatter").exits(0);
    cluster
        .feed(&format!("msg send {url} --channel alarms"), "fire")
        .exits(0);
    assert_eq!(member.exits(0).stdout, "fire");
    assert_eq!(
        cluster
            .run(&format!("msg recv {url} --replay --count 1"))
            .stdout,
        "chatter"
    );

    server.process.signal(Signal::INT);
    assert_eq!(server.exits(1).says(&["signal"]).stdout, "chatter");
    assert_eq!(cluster.find("saga/room", &[]).children, []);
}

#[test]
fn a_senders_names_cannot_leave_the_folder_or_replace_a_file() {
    let cluster = Cluster::builder().configure();
    let folder = make_folder(&cluster, "in");
    let (server, url) = serve(&cluster, "any:// --into in");
    let sender = blocking::Endpoint::new(Endpoint::point_to_point()).unwrap();
    sender.connect(&url, DEADLINE).unwrap();
    for name in ["../escaped", ".profile", "\u{1b}[2J", "twin", "twin"] {
        sender.send(Message::new(name).with_id(name)).unwrap();
    }
    sender.close().unwrap();
    server.exits(0);
    assert_eq!(
        names_in(&folder),
        ["message", "message.1", "message.2", "twin", "twin.1"]
    );
}

#[test]
fn a_file_that_is_cut_short_is_a_failure_and_leaves_nothing() {
    let cluster = Cluster::builder().configure();
    for topology in ["point-to-point", "multicast"] {
        let folder = make_folder(&cluster, topology);
        let (server, url) = serve(
            &cluster,
            &format!("any:// --into {topology} --topology {topology}"),
        );
        let mut sender = Run::start(
            cluster
                .command(&format!("msg send {url}"))
                .stdin(Stdio::piped()),
        );
        sender
            .process
            .0
            .stdin
            .as_ref()
            .unwrap()
            .write_all(b"the start")
            .unwrap();
        eventually("the start has arrived", || !names_in(&folder).is_empty());
        sender.process.signal(Signal::TERM);
        sender.process.wait();
        server.exits(1).says(&["after 9 bytes", "incomplete"]);
        assert_eq!(names_in(&folder), [""; 0]);
    }
}

#[test]
fn mistakes_have_their_exit_statuses() {
    let cluster = Cluster::start();
    cluster
        .exits(2, "msg send ftp://host")
        .says(&["unknown scheme"]);
    cluster
        .exits(2, "msg serve udp://127.0.0.1 --reliability reliable")
        .says(&["cannot be Reliable"]);
    cluster
        .exits(2, "msg serve any:// - --peers 2")
        .says(&["--topology"]);
    cluster
        .exits(1, "msg send sss://nobody missing.txt")
        .says(&["cannot read missing.txt"]);
    cluster
        .exits(1, "msg recv sss://nobody --into missing")
        .says(&["cannot write in missing"]);
    cluster
        .exits(3, "msg recv sss://nobody --timeout 0.5")
        .says(&["sss://nobody"]);
}

#[test]
#[ignore = "needs script, from bsdutils"]
fn a_large_file_shows_a_progress_bar_on_a_terminal() {
    let cluster = Cluster::builder().configure();
    let (path, _) = make_file(&cluster, "large", 9_000_000);
    let _folder = make_folder(&cluster, "in");
    let (server, url) = serve(&cluster, "any:// --into in");
    let mut script = command("script", cluster.folder());
    script
        .envs([("TERM", "xterm"), ("URL", &url), ("FILE", &path)])
        .env("CTL", program("sss-ctl"))
        .stdin(Stdio::null());
    let shown = Run::start(script.args(["-qec", r#""$CTL" msg send "$URL" "$FILE""#, "/dev/null"]))
        .exits(0)
        .stdout;
    assert!(
        shown.contains("[==") && shown.contains("/8.58 MiB"),
        "{shown:?}"
    );
    assert!(!server.exits(0).stderr.contains("MiB"));
}

#[test]
fn a_server_gets_the_channel_that_it_joined_before_its_first_peer() {
    let cluster = Cluster::start();
    let mut server =
        cluster.spawn("msg serve sss://room --topology publish-subscriber --channel alarms");
    eventually("it has joined", || {
        server.printed().stderr.contains("joined")
    });
    cluster
        .feed("msg send sss://room --channel alarms", "fire")
        .exits(0);
    server.prints("fire");
}

#[test]
fn an_idle_sender_holds_up_no_other_in_its_group() {
    let cluster = Cluster::start();
    let folder = make_folder(&cluster, "in");
    let (path, data) = make_file(&cluster, "large", 40_000_000);
    let (_server, url) = serve(
        &cluster,
        "tcp://127.0.0.1 --topology publish-subscriber --into in",
    );
    let mut idle = Run::start(
        cluster
            .command(&format!("msg send {url}"))
            .stdin(Stdio::piped()),
    );
    idle.process
        .0
        .stdin
        .as_mut()
        .unwrap()
        .write_all(b"begun")
        .unwrap();
    eventually("it has connected", || !names_in(&folder).is_empty());
    cluster.run(&format!("msg send {url} {path}"));
    eventually("it is saved", || {
        fs::read(folder.join("large")).is_ok_and(|saved| saved == data)
    });
}
