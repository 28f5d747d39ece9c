//! `add-event --spool`.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use sss_tests::{Cluster, EVENTS, Signal, eventually_equal, numbers};

use crate::support::{Run, Terminal, event_manager};

#[test]
fn events_wait_for_the_event_manager_and_arrive_in_order_with_their_time() {
    let cluster = Cluster::builder().configure();
    for job in 0..3 {
        let line = format!("add-event slurm job {job} --spool spool");
        cluster.run(&line).says(&["events wait in spool"]);
    }
    let spooled = sss_schemas::format_time(std::time::SystemTime::now().try_into().unwrap());
    cluster.start_daemon(EVENTS, &[]);
    cluster.run("add-event slurm job 3 --spool spool");
    assert_eq!(cluster.column("get-events", "data"), numbers(0..4));
    assert!(cluster.column("get-events", "time")[2] <= spooled);
    assert_eq!(
        cluster.run("add-event --spool spool").stdout,
        "Published 0 events.\n"
    );
}

#[test]
fn calls_that_overlap_publish_each_event_once() {
    let cluster = event_manager(&[]);
    let call = |job| cluster.spawn(&format!("add-event slurm job {job} --spool spool"));
    for call in (0..20).map(call).collect::<Vec<_>>() {
        call.exits(0);
    }
    cluster.run("add-event --spool spool");
    let mut jobs = cluster.column("get-events", "data");
    jobs.sort_by_key(|job| job.parse::<u8>().unwrap());
    assert_eq!(jobs, numbers(0..20));
}

#[test]
fn a_file_that_was_sent_before_a_crash_is_not_published_again_and_a_damaged_one_blocks_nothing() {
    let cluster = Cluster::builder().configure();
    for job in 0..3 {
        cluster.run(&format!("add-event slurm job {job} --spool spool"));
    }
    let spool = cluster.folder().join("spool");
    let mut files: Vec<_> = fs::read_dir(&spool)
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    files.sort();
    fs::write(&files[0], "<event compo").unwrap();
    let second = fs::read(&files[1]).unwrap();
    cluster.start_daemon(EVENTS, &[]);
    cluster.run("add-event --spool spool").says(&["refused"]);
    assert_eq!(fs::read_dir(spool.join("refused")).unwrap().count(), 1);

    fs::write(&files[1], second).unwrap();
    cluster.run("add-event --spool spool");
    assert_eq!(cluster.column("get-events", "data"), ["1", "2"]);
    assert!(!files[1].exists());
}

#[test]
fn a_feed_stores_its_lines_while_the_event_manager_hangs_and_sends_them_unprompted() {
    let cluster = event_manager(&[]);
    cluster.signal(EVENTS, Signal::STOP);
    let mut command = cluster.command("add-event app line --stdin --spool spool --timeout 600");
    let mut feed = Run::start(command.stdin(Stdio::piped()));
    let mut input = feed.process.0.stdin.take().unwrap();
    let stored = || {
        let files = fs::read_dir(cluster.folder().join("spool"))
            .into_iter()
            .flatten()
            .flatten();
        files
            .filter(|file| file.path().extension().is_some())
            .count()
    };
    for line in 0..3 {
        writeln!(input, "{line}").unwrap();
        eventually_equal(stored, line + 1);
    }
    cluster.restart(EVENTS);
    eventually_equal(|| cluster.column("get-events", "data"), numbers(0..3));
    eventually_equal(stored, 0);

    cluster.kill(EVENTS);
    writeln!(input, "late").unwrap();
    drop(input);
    let printed = feed.exits(0).says(&["events wait in spool"]);
    assert_eq!(printed.stdout, "Published 3 events.\n");
}
