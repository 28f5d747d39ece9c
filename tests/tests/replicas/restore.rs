//! Backups of a journal in etcd, with `sss-ctl backup` and with `etcdctl snapshot`.

use sss_tests::*;

use crate::{on_loopback, start_replica};

#[test]
#[ignore = "needs etcd"]
fn a_restored_etcd_goes_on_under_new_cursors_and_epochs() {
    let (cluster, etcd) = on_loopback(&[]);
    cluster.start_daemon(DIRECTORY, &[]);
    start_replica(&cluster, &etcd, EVENTS, &[]);
    let backup = cluster.folder().join("etcd.backup");
    let restore = || {
        assert!(cluster.terminate(EVENTS).success());
        etcd.restore(&backup);
        start_replica(&cluster, &etcd, EVENTS, &[]);
    };
    check_restore(&cluster, || etcd.back_up(&backup), restore);
}

#[test]
#[ignore = "needs etcd"]
fn a_restart_of_etcd_and_of_the_replica_is_not_taken_for_a_restore() {
    let (cluster, etcd) = on_loopback(&[]);
    start_replica(&cluster, &etcd, EVENTS, &[]);
    for round in 0..3 {
        cluster.publish([round]);
        cluster.kill(EVENTS);
        etcd.kill(round);
        etcd.start_member(round, &[]);
        start_replica(&cluster, &etcd, EVENTS, &[]);
    }
    assert!(!cluster.log(EVENTS).contains("restored"));
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_backup_under_load_holds_all_that_was_acknowledged_before_it() {
    in_own_network(|| check_backup_under_load(&HeadNodes::start().all[0], &[]));
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_follower_passes_a_backup_on_and_has_the_same_latest_events() {
    in_own_network(|| {
        let options = ["--cache-events", "10", "--latest-bytes", "4KiB"];
        let heads = HeadNodes::configure(Cluster::builder().options(&options));
        heads.start_daemons();
        let leader = heads.leader(EVENTS);
        let follower = &heads.all[HeadNodes::others(leader)[0]];
        follower.publish(0..100);
        let latest = |head: &Cluster| head.cached(&[("latest", "true")]);
        let expected = latest(&heads.all[leader]);
        assert!(expected.children.len() > 10 && expected.get("lost").is_some());
        assert_eq!(latest(follower), expected);
        assert_eq!(follower.ok(EVENTS, "<get-backup/>").name, "backup");
    });
}
