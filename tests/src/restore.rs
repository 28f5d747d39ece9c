//! What a backup must hold, and what must hold after it is restored.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::{
    Cluster, EVENTS, Subscriber, eventually, eventually_equal, numbers, output, request_with,
};

/// Copies a folder with all that is in it.
pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap() {
        let entry = entry.unwrap();
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &target);
        } else {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}

/// Runs `sss-ctl backup` while a client keeps changing both daemons, and starts others on the
/// result. `options` are for that event manager.
pub fn check_backup_under_load(cluster: &Cluster, options: &[&str]) {
    const BATCH: usize = 100;
    cluster.register("absent", &[]);
    cluster.subscribe("absent", &[("stream", "s"), ("data", "7")]);
    let rounds = AtomicUsize::new(0);
    let is_done = AtomicBool::new(false);
    let mut before = 0;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) && rounds.load(SeqCst) < 1000 {
                let round = rounds.load(SeqCst);
                cluster.publish(round * BATCH..(round + 1) * BATCH);
                cluster.register("agent", &[("host", &format!("n{round}"))]);
                rounds.store(round + 1, SeqCst);
            }
        });
        eventually("there is something to back up", || rounds.load(SeqCst) > 50);
        before = rounds.load(SeqCst);
        output(cluster.ctl().args(["backup", "backup"]));
        is_done.store(true, SeqCst);
    });

    let restored = Cluster::builder().options(options).configure();
    copy_folder(&cluster.folder().join("backup"), restored.folder());
    restored.start_daemons();
    let hosts = restored.find("agent", &[("host", "*")]).column("host");
    assert!((0..before).all(|round| hosts.contains(&format!("n{round}"))));
    let data = restored.cached(&[("since", "start")]).column("data");
    assert!(data.len() >= before * BATCH && data.len().is_multiple_of(BATCH));
    assert_eq!(data, numbers(0..data.len()));
    assert_eq!(restored.cached(&[("latest", "true")]).column("data"), data);
    let subscriber = Subscriber::start(&restored, "absent");
    eventually_equal(|| subscriber.data(), ["7"]);
}

/// Checks that a restore gives no cursor or sequence number a second meaning, by publishing more
/// events after it than it has lost. Both functions must leave the event manager running.
pub fn check_restore(cluster: &Cluster, back_up: impl FnOnce(), restore: impl FnOnce()) {
    let subscriber = Subscriber::start(cluster, "qm");
    cluster.subscribe("qm", &[("stream", "s")]);
    let deliver = |data: Vec<String>| {
        cluster.publish(&data);
        eventually("they arrive", || subscriber.data().last() == data.last());
    };
    deliver(vec!["saved".into()]);
    let saved_cursor = cluster.cursor();
    back_up();
    deliver((0..100).map(|n| format!("lost {n}")).collect());
    let lost_cursor = cluster.cursor();
    restore();
    deliver(numbers(0..150));

    let read_on = request_with("get-event", &[("since", &lost_cursor)], &[("data", "*")]);
    cluster.refused(EVENTS, read_on, "bad-cursor", "backup");
    let since_the_backup = cluster.cached(&[("since", &saved_cursor)]);
    assert_eq!(since_the_backup.column("data"), numbers(0..150));

    let mut seen = HashMap::new();
    for delivery in subscriber.deliveries() {
        for event in &delivery.children {
            let number = (
                delivery.attributes["epoch"].clone(),
                event.attributes["seq"].clone(),
            );
            let data = &event.attributes["data"];
            assert_eq!(seen.entry(number).or_insert_with(|| data.clone()), data);
        }
    }
}
