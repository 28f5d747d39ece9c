//! After a restore from a backup, no cursor and no pair of `epoch` and `seq` stands for other
//! events.

use std::fs;

use sss_tests::*;
use sss_wire::{EventFilter, Received, Since, Watch};

fn while_stopped(cluster: &Cluster, work: impl FnOnce()) {
    assert!(cluster.terminate(EVENTS).success());
    work();
    cluster.start_daemon(EVENTS, &[]);
}

#[test]
fn a_restored_folder_goes_on_under_new_cursors_and_epochs() {
    for removes_the_old_folder in [true, false] {
        let cluster = Cluster::start();
        let folder = cluster.folder().join(EVENTS);
        let backup = cluster.folder().join("backup");
        let restore = || {
            if removes_the_old_folder {
                fs::remove_dir_all(&folder).unwrap();
            }
            copy_folder(&backup, &folder);
        };
        check_restore(
            &cluster,
            || while_stopped(&cluster, || copy_folder(&folder, &backup)),
            || while_stopped(&cluster, restore),
        );
    }
}

/// The data of its next event, or "gap".
async fn next_of(watch: &mut Watch) -> String {
    match within(watch.next()).await.unwrap() {
        Received::Event(event) => event.data().to_string(),
        Received::Gap(_) => "gap".into(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_watch_reports_a_restored_folder_as_a_gap_and_repeats_nothing() {
    let cluster = Cluster::start();
    let folder = cluster.folder().join(EVENTS);
    let backup = cluster.folder().join("backup");
    cluster.publish(["before the watch"]);
    let filters = [EventFilter::all().component("nsm")];
    let mut watch = cluster.client().watch(&filters, Since::Now).await.unwrap();
    cluster.publish(["saved"]);
    assert_eq!(next_of(&mut watch).await, "saved");

    while_stopped(&cluster, || copy_folder(&folder, &backup));
    cluster.publish(["lost"]);
    assert_eq!(next_of(&mut watch).await, "lost");

    while_stopped(&cluster, || {
        fs::remove_dir_all(&folder).unwrap();
        copy_folder(&backup, &folder);
    });
    cluster.publish(["first", "second"]);
    for expected in ["gap", "first", "second"] {
        assert_eq!(next_of(&mut watch).await, expected);
    }
}

#[test]
fn an_ordinary_restart_keeps_cursors_and_epochs() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[("stream", "s")]);
    let deliver = |data: &str| {
        cluster.publish([data]);
        eventually("it arrives", || {
            subscriber.data().last().is_some_and(|last| last == data)
        });
        let delivery = subscriber.deliveries().pop().unwrap();
        let cursor: sss_wire::Cursor = delivery.attributes["cursor"].parse().unwrap();
        (cursor.log(), delivery.attributes["epoch"].clone())
    };
    let first = deliver("first");
    cluster.restart(EVENTS);
    assert_eq!(deliver("after a kill"), first);
    assert!(cluster.terminate(EVENTS).success());
    cluster.start_daemon(EVENTS, &[]);
    assert_eq!(deliver("after a stop"), first);
}
