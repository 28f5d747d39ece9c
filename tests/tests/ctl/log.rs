//! Standard error: a reader that stalls, and one that is systemd's journal.

use std::fs::File;
use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Stdio;

use sss_tests::{Cluster, DEADLINE, DIRECTORY, Process, Signal, eventually, eventually_equal};

use crate::support::{Terminal, event_manager};

fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, writer) = std::io::pipe().unwrap();
    // Opened anew, so that the writer which the program gets still blocks.
    let flags = rustix::fs::OFlags::NONBLOCK.bits() as i32;
    let path = format!("/proc/self/fd/{}", writer.as_raw_fd());
    let mut filler = File::options()
        .write(true)
        .custom_flags(flags)
        .open(path)
        .unwrap();
    while filler.write(b"\n").is_ok() {}
    (reader, writer)
}

#[test]
fn a_daemon_serves_while_its_log_stalls_and_counts_the_lines_that_it_drops() {
    let cluster = Cluster::builder().configure();
    let (reader, writer) = full_pipe();
    let daemon = Process::spawn(cluster.daemon_command(DIRECTORY).stderr(writer));
    cluster.run("wait service-directory");
    // Each refusal is logged, and names this long path.
    let mistake = format!(
        "<locations><wire protocol='challenge' secret-file='{}'/>",
        "x".repeat(200_000)
    );
    let text = std::fs::read_to_string(cluster.config_path()).unwrap();
    std::fs::write(cluster.config_path(), text.replace("<locations>", &mistake)).unwrap();
    eventually("lines are dropped", || {
        daemon.signal(Signal::HUP);
        cluster.metric(DIRECTORY, "sss_log_lines_dropped_total") > 0.0
    });
    cluster.register("pm", &[]);

    let mut lines = BufReader::new(reader).lines();
    assert!(lines.any(|line| line.unwrap().contains("log lines were dropped")));
}

#[test]
fn a_wrapper_registers_and_ends_while_its_log_stalls() {
    let cluster = Cluster::builder().configure();
    let (_reader, writer) = full_pipe();
    let mut command = cluster.command("run pm --port 1 -- head -n 1");
    let mut wrapper = Process::spawn(command.stderr(writer).stdin(Stdio::piped()));
    let children = format!("/proc/{0}/task/{0}/children", wrapper.0.id());
    eventually("it has complained, and started its program", || {
        !std::fs::read(&children).unwrap().is_empty()
    });
    cluster.start_daemon(DIRECTORY, &[]);
    eventually_equal(|| cluster.find("pm", &[]).children.len(), 1);
    drop(wrapper.0.stdin.take());
    assert!(wrapper.wait().success());
}

#[test]
fn a_feed_goes_on_while_nobody_reads_its_complaints() {
    let cluster = event_manager(&[]);
    let (_reader, writer) = full_pipe();
    let mut feed = Process::spawn(
        cluster
            .command("add-event nsm m --stdin --json")
            .stderr(writer)
            .stdin(Stdio::piped()),
    );
    feed.0
        .stdin
        .as_mut()
        .unwrap()
        .write_all(b"wrong\n{\"data\": \"right\"}\n")
        .unwrap();
    eventually_equal(|| cluster.cached(&[]).column("data"), ["right"]);
}

#[test]
fn a_supervisor_gets_priorities_in_its_journal_and_readiness_on_an_abstract_socket() {
    let cluster = Cluster::builder().configure();
    let name = cluster.folder().to_str().unwrap();
    let supervisor =
        UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    supervisor.set_read_timeout(Some(DEADLINE)).unwrap();
    let journal = File::create(cluster.folder().join("service-directory.log"))
        .unwrap()
        .metadata()
        .unwrap();
    let mut command = cluster.daemon_command(DIRECTORY);
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    cluster.start_command(
        DIRECTORY,
        command.env(
            "JOURNAL_STREAM",
            format!("{}:{}", journal.dev(), journal.ino()),
        ),
    );
    let mut state = [0; 8];
    supervisor.recv(&mut state).unwrap();
    assert_eq!(&state, b"READY=1\n");

    std::fs::write(cluster.config_path(), "wrong").unwrap();
    cluster.signal(DIRECTORY, Signal::HUP);
    eventually("it logs an error", || {
        cluster.log(DIRECTORY).contains("\n<3>")
    });
    assert!(cluster.log(DIRECTORY).starts_with("<6>"));
}

#[test]
fn up_serves_and_stops_while_its_output_stalls() {
    let cluster = Cluster::builder().configure();
    let (_reader, writer) = full_pipe();
    let mut up = Process::spawn(cluster.command("up --no-page").stdout(writer));
    cluster.run("wait event-manager");
    up.signal(Signal::TERM);
    assert!(up.wait().success());
}
