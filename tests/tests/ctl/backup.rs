//! `backup`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use sss_tests::*;

use crate::secured::SecuredCluster;
use crate::support::{Run, Terminal, directory};

fn restore(cluster: &Cluster, daemon: &str) {
    cluster.kill(daemon);
    fs::remove_dir_all(cluster.folder().join(daemon)).unwrap();
    copy_folder(
        &cluster.folder().join("backup").join(daemon),
        &cluster.folder().join(daemon),
    );
    cluster.start_daemon(daemon, &[]);
}

#[test]
fn a_backup_under_load_holds_all_that_was_acknowledged_before_it() {
    let options = ["--cache-events", "500", "--history", "1d"];
    check_backup_under_load(&Cluster::builder().options(&options).start(), &options);
}

#[test]
fn daemons_that_store_nothing_can_be_backed_up_too() {
    let cluster = Cluster::builder().configure();
    for daemon in [DIRECTORY, EVENTS] {
        cluster.start_daemon(daemon, &["--durability", "memory"]);
    }
    check_backup_under_load(&cluster, &[]);
}

#[test]
fn after_a_restore_no_cursor_stands_for_another_event() {
    let cluster = Cluster::start();
    check_restore(
        &cluster,
        || {
            cluster.run("backup backup");
        },
        || restore(&cluster, EVENTS),
    );
}

#[test]
fn a_watch_whose_cursor_file_is_past_the_backup_reports_the_gap_and_goes_on() {
    let cluster = Cluster::start();
    let watch =
        |count| format!("watch --component nsm --since start --cursor-file cursor --count {count}");
    cluster.publish(["saved"]);
    cluster.run("backup backup");
    cluster.publish(["lost"]);
    cluster.run(&watch(2));
    restore(&cluster, EVENTS);
    cluster.publish(["first", "second"]);
    let printed = cluster.run(&watch(2)).says(&["may have been missed"]);
    let data: Vec<_> = printed
        .stdout
        .lines()
        .map(|line| line.rsplit(' ').next().unwrap())
        .collect();
    assert_eq!(data, ["first", "second"]);
}

#[test]
fn it_is_private_overwrites_nothing_and_leaves_nothing_when_it_fails() {
    let cluster = directory();
    let folder = cluster.folder().join("new/backup");
    cluster
        .exits(3, "backup new/backup")
        .says(&["cannot back up \"event-manager\""]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);

    cluster.start_daemon(EVENTS, &[]);
    let mut small_files = command("sh", cluster.folder());
    small_files
        .env("SSS_CONF", cluster.config_path())
        .args(["-c", r#"ulimit -f 8; exec "$0" backup new/backup"#])
        .arg(program("sss-ctl"));
    Run::start(&mut small_files)
        .exits(1)
        .says(&["cannot back up"]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);

    assert_eq!(
        cluster.column("backup new/backup", "component"),
        [DIRECTORY, EVENTS]
    );
    for daemon in [DIRECTORY, EVENTS] {
        assert_eq!(
            folder.join(daemon).metadata().unwrap().permissions().mode() & 0o777,
            0o700
        );
    }
    cluster
        .exits(1, "backup new/backup")
        .says(&["never overwritten"]);
}

#[test]
fn only_a_certificate_with_every_right_may_take_one() {
    let secured = SecuredCluster::start(
        "<access certificate='head' as='*'/> <access certificate='node1' as='agent'/>",
    );
    secured
        .issue("node1")
        .exits(1, "backup backup")
        .says(&["(forbidden)"]);
    secured.cluster.run("backup backup");
}

#[test]
fn a_terminal_shows_its_progress() {
    let cluster = Cluster::start();
    let mut on_a_terminal = command("script", cluster.folder());
    on_a_terminal
        .env("SSS_CONF", cluster.config_path())
        .env("TERM", "xterm")
        .args(["--quiet", "--return", "--command"])
        .arg(format!("{} backup backup", program("sss-ctl").display()))
        .arg("/dev/null");
    let printed = Run::start(&mut on_a_terminal).exits(0);
    assert!(printed.stdout.contains("B/s"), "{printed:?}");
}
