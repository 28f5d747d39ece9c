//! Power cuts, and disks that stall, fail or fill.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::Command;

use rand::SeedableRng;
use rand::rngs::StdRng;
use sss_tests::*;

fn has_no_reply_yet(link: &Link) -> bool {
    link.socket().set_nonblocking(true).unwrap();
    let peeked = link.socket().peek(&mut [0]);
    link.socket().set_nonblocking(false).unwrap();
    peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

#[test]
fn an_event_is_not_acknowledged_shown_or_delivered_before_its_sync() {
    let (cluster, disk) = Shim::cluster(EVENTS);
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.subscribe("qm", &[]);
    eventually("the journal is quiet", || {
        !cluster.announcements("qm").is_empty()
    });

    disk.set_stalled(true);
    let mut publisher = cluster.link(EVENTS);
    publisher.send(add_events(&[], ["a"])).unwrap();
    disk.wait_for_stalled_sync();
    assert_eq!(
        (
            cluster.cached(&[]).children.len(),
            cluster.subscriptions("qm", "matches")
        ),
        (0, numbers([0]))
    );
    assert!(has_no_reply_yet(&publisher) && subscriber.attempts() == 0);

    disk.set_stalled(false);
    assert_eq!(
        Element::parse(publisher.receive().unwrap()).column("data"),
        ["a"]
    );
    eventually_equal(|| subscriber.data(), ["a"]);
}

#[test]
fn a_location_is_not_acknowledged_shown_or_announced_before_its_sync() {
    let (cluster, disk) = Shim::cluster(DIRECTORY);
    disk.set_stalled(true);
    let mut component = cluster.link(DIRECTORY);
    component
        .send(request(
            "add-location",
            &[("component", "pm"), ("host", "h"), ("port", "1")],
        ))
        .unwrap();
    disk.wait_for_stalled_sync();
    assert!(cluster.find("pm", &[]).children.is_empty() && cluster.announcements("pm").is_empty());
    assert!(has_no_reply_yet(&component));

    disk.set_stalled(false);
    assert_eq!(
        Element::parse(component.receive().unwrap()).column("component"),
        ["pm"]
    );
}

#[test]
fn a_power_cut_in_the_middle_of_a_write_loses_nothing_acknowledged_and_keeps_requests_whole() {
    let (cluster, disk) = Shim::cluster(EVENTS);
    let mut random = StdRng::seed_from_u64(7);
    let mut stored = Vec::new();
    let stored_now = || cluster.cached(&[]).column("data");
    for (round, survival_chance) in [0.0, 0.3, 0.7, 0.95, 0.99, 1.0]
        .repeat(2)
        .into_iter()
        .enumerate()
    {
        stored.push(format!("acknowledged {round}"));
        cluster.publish(stored.last());
        disk.set_stalled(true);
        let mut link = cluster.link(EVENTS);
        let torn = numbers(0..1000);
        link.send(add_events(&[], &torn)).unwrap();
        disk.wait_for_stalled_sync();
        disk.cut_power(&cluster, survival_chance, &mut random);
        disk.start(&cluster);

        let found = stored_now();
        assert!(
            found == stored || found == [stored, torn].concat(),
            "with a survival chance of {survival_chance} it has {} events",
            found.len()
        );
        stored = found;
    }
    assert!(
        stored.len() > 1000 && stored.len() < 12_000,
        "the test must see both outcomes"
    );
}

#[test]
fn a_request_that_is_stored_in_parts_is_whole_or_gone_after_a_crash() {
    const COUNT: usize = 20_000;
    for daemon in [DIRECTORY, EVENTS] {
        let (cluster, disk) = Shim::cluster(daemon);
        cluster.register("qm", &[]);
        eventually("the journals are quiet", || {
            !cluster.announcements("qm").is_empty()
        });
        let (command, item): (_, fn(usize) -> String) = match daemon {
            DIRECTORY => ("add-location", |n| {
                format!("<location component='pm' host='h{n}' port='1'/>")
            }),
            _ => ("add-subscription", |n| {
                format!("<subscription component='c' msg='m' data='{n}' notify='qm'/>")
            }),
        };
        let large = tag(command, &[], &(0..COUNT).map(item).collect::<String>());
        let count = || match daemon {
            DIRECTORY => cluster.find("pm", &[]).children.len(),
            _ => cluster.subscriptions("qm", "data").len(),
        };
        let crash_once = |has_come_far_enough: &dyn Fn() -> bool| {
            disk.set_stalled(true);
            let mut link = cluster.link(daemon);
            link.send(&large).unwrap();
            disk.wait_for_stalled_sync();
            while !has_come_far_enough() {
                disk.pass_one_sync();
            }
            assert!(has_no_reply_yet(&link));
            cluster.kill(daemon);
            disk.set_stalled(false);
            disk.start(&cluster);
        };

        let before = disk.syncs();
        crash_once(&|| disk.syncs() > before + 3);
        cluster.register("after", &[]);
        cluster.subscribe("after", &[]);
        assert_eq!(count(), 0);

        crash_once(&|| count() > 0);
        eventually_equal(count, COUNT);
    }
}

#[test]
fn while_syncs_fail_changes_are_unavailable_and_then_the_daemon_recovers_unaided() {
    let (cluster, disk) = Shim::cluster(DIRECTORY);
    cluster.register("kept", &[]);
    disk.set_failing(true);
    cluster.refused(
        DIRECTORY,
        request("del-location", &[("component", "kept")]),
        "unavailable",
        "journal.db",
    );
    assert_eq!(
        (
            cluster.admin(DIRECTORY, "/healthz").0,
            cluster.admin(DIRECTORY, "/readyz").0
        ),
        (200, 503)
    );
    assert_eq!(cluster.find("kept", &[]).children.len(), 1);

    disk.set_failing(false);
    eventually_equal(|| cluster.admin(DIRECTORY, "/readyz").0, 200);
    cluster.restart(DIRECTORY);
    assert_eq!(cluster.find("kept", &[]).children.len(), 1);
}

#[test]
fn the_remains_of_refused_writes_are_not_taken_for_damage() {
    let (cluster, disk) = Shim::cluster(EVENTS);
    cluster.publish(["kept"]);
    disk.set_failing(true);
    for bytes in [60_000, 40_000, 15_000] {
        cluster.refused(
            EVENTS,
            add_events(&[], ["x".repeat(bytes)]),
            "unavailable",
            "journal.db",
        );
    }
    disk.set_failing(false);
    eventually_equal(|| cluster.admin(EVENTS, "/readyz").0, 200);
    cluster.restart(EVENTS);
    assert_eq!(cluster.cached(&[]).column("data"), ["kept"]);
}

/// A tmpfs in a mount namespace of its own, which goes when this is dropped.
struct SmallDisk {
    holder: Process,
    folder: PathBuf,
}

impl SmallDisk {
    fn mount(folder: PathBuf, size: &str) -> Self {
        fs::create_dir(&folder).unwrap();
        let script =
            r#"mount -t tmpfs -o size="$1" none "$0" && touch "$0/mounted" && exec sleep 600"#;
        let holder = Process::spawn(
            Command::new("unshare")
                .args(["--map-root-user", "--mount", "sh", "-c", script])
                .arg(&folder)
                .arg(size),
        );
        let disk = Self { holder, folder };
        eventually("it is mounted", || disk.path("mounted").exists());
        disk
    }

    fn path(&self, name: &str) -> PathBuf {
        format!(
            "/proc/{}/root{}/{name}",
            self.holder.0.id(),
            self.folder.display()
        )
        .into()
    }

    fn free_bytes(&self) -> u64 {
        let disk = rustix::fs::statvfs(self.path("")).unwrap();
        disk.f_bavail * disk.f_frsize
    }

    fn start(&self, cluster: &Cluster, daemon: &str, options: &[&str]) {
        let target = self.holder.0.id().to_string();
        let mut command = cluster.wrapped_command(
            daemon,
            &[
                "nsenter",
                "--user",
                "--mount",
                "--preserve-credentials",
                "--target",
                &target,
            ],
        );
        cluster.start_command(
            daemon,
            command
                .env("SSS_STATE_DIR", self.folder.join(daemon))
                .args(options),
        );
    }
}

#[test]
#[ignore = "needs unshare and nsenter, and the right to make namespaces"]
fn on_a_full_disk_writes_are_unavailable_reads_go_on_and_nothing_is_deleted() {
    let cluster = Cluster::builder().configure();
    let disk = SmallDisk::mount(cluster.folder().join("disk"), "6m");
    let filler = "x".repeat(20_000);
    let change = |daemon, n: usize| match daemon {
        DIRECTORY => request(
            "add-location",
            &[
                ("component", "pm"),
                ("host", &format!("h{n}")),
                ("port", "1"),
                ("meta", &filler),
            ],
        ),
        _ => request(
            "add-event",
            &[
                ("component", "nsm"),
                ("msg", "m"),
                ("data", &n.to_string()),
                ("body", &filler),
            ],
        ),
    };
    let count = |daemon| {
        if daemon == DIRECTORY {
            cluster.find("pm", &[])
        } else {
            cluster.cached(&[])
        }
        .children
        .len()
    };

    for daemon in [DIRECTORY, EVENTS] {
        disk.start(&cluster, daemon, &[]);
        fs::write(disk.path("ballast"), vec![0; 4 << 20]).unwrap();
        let mut link = cluster.link(daemon);
        let stored = (0..1000)
            .take_while(|n| link.ask(change(daemon, *n)).name != "error")
            .count();
        // This takes the last free block, so that not even the smallest write fits.
        assert_eq!(
            fs::write(disk.path("crumbs"), vec![0; 1 << 20])
                .unwrap_err()
                .kind(),
            ErrorKind::StorageFull
        );
        cluster.refused(daemon, change(daemon, stored), "unavailable", "full");
        assert_eq!(
            (count(daemon), cluster.admin(daemon, "/readyz").0),
            (stored, 503)
        );

        cluster.kill(daemon);
        disk.start(&cluster, daemon, &[]);
        assert_eq!(count(daemon), stored);
        cluster.refused(daemon, change(daemon, stored), "unavailable", "full");

        fs::remove_file(disk.path("ballast")).unwrap();
        eventually_equal(|| cluster.admin(daemon, "/readyz").0, 200);
        cluster.ok(daemon, change(daemon, stored));
        assert!(cluster.terminate(daemon).success());
        disk.start(&cluster, daemon, &[]);
        assert_eq!((count(daemon), stored > 10), (stored + 1, true));
        cluster.kill(daemon);
        fs::remove_dir_all(disk.path(daemon)).unwrap();
    }
}

fn large_event(n: usize) -> String {
    add_events(&[("echo", "false")], [format!("{n:010000}")])
}

/// Lets an event manager fill a disk of 24 MiB, and kills it. Returns how many events it stored.
fn fill_with_events(cluster: &Cluster) -> (SmallDisk, usize) {
    let disk = SmallDisk::mount(cluster.folder().join("disk"), "24m");
    disk.start(cluster, EVENTS, &[]);
    let mut link = cluster.link(EVENTS);
    let stored = (0..5000)
        .take_while(|n| link.ask(large_event(*n)).name != "error")
        .count();
    assert!((1000..5000).contains(&stored), "{stored} events");
    assert_eq!(cluster.admin(EVENTS, "/readyz").0, 503);
    cluster.kill(EVENTS);
    (disk, stored)
}

#[test]
#[ignore = "needs unshare and nsenter, and the right to make namespaces"]
fn a_store_whose_reserve_was_taken_shrinks_once_there_is_room_again() {
    let cluster = Cluster::builder().configure();
    let (disk, _) = fill_with_events(&cluster);
    fs::remove_file(disk.path(EVENTS).join("reserve")).unwrap();
    fs::write(disk.path("other"), vec![0; 24 << 20]).unwrap_err();
    disk.start(&cluster, EVENTS, &["--cache-bytes", "1MiB"]);
    eventually("it has tried", || {
        cluster.log(EVENTS).contains("cannot compact the journal")
    });

    fs::remove_file(disk.path("other")).unwrap();
    eventually("it has shrunk", || disk.free_bytes() > 10 << 20);
}

#[test]
#[ignore = "needs unshare and nsenter, and the right to make namespaces"]
fn a_store_that_has_filled_its_disk_shrinks_to_a_smaller_cache_and_gives_the_room_back() {
    let cluster = Cluster::builder().configure();
    let (disk, stored) = fill_with_events(&cluster);
    disk.start(&cluster, EVENTS, &["--cache-bytes", "1MiB"]);
    // Writing to find out would take the very room that the store needs for shrinking.
    eventually("it has shrunk", || disk.free_bytes() > 10 << 20);
    eventually_equal(|| cluster.admin(EVENTS, "/readyz").0, 200);
    fs::write(disk.path("other"), vec![0; 10 << 20]).unwrap();
    cluster.ok(EVENTS, large_event(stored));
    let kept = cluster.cached(&[]).column("data");
    let kept: Vec<usize> = kept.iter().map(|data| data.parse().unwrap()).collect();
    assert!(kept.len() > 90);
    assert_eq!(kept, Vec::from_iter(stored + 1 - kept.len()..=stored));
}

#[test]
#[ignore = "needs unshare and nsenter, and the right to make namespaces"]
fn a_full_store_has_room_in_reserve_for_a_large_snapshot() {
    let cluster = Cluster::builder().configure();
    let disk = SmallDisk::mount(cluster.folder().join("disk"), "48m");
    cluster.start_daemon(DIRECTORY, &[]);
    disk.start(&cluster, EVENTS, &[]);
    cluster.register("qm", &[]);
    for n in 0..150 {
        cluster.subscribe("qm", &[("data", &format!("{n:050000}"))]);
    }
    let mut link = cluster.link(EVENTS);
    let event = add_events(&[("echo", "false")], ["x".repeat(50_000)]);
    assert!((0..2000).any(|_| link.ask(&event).name == "error"));

    cluster.kill(EVENTS);
    disk.start(&cluster, EVENTS, &["--cache-bytes", "1MiB"]);
    let journal = disk.path(EVENTS).join("journal.db");
    eventually("it has shrunk", || {
        journal.metadata().unwrap().len() < 20 << 20
    });
    eventually_equal(|| cluster.admin(EVENTS, "/readyz").0, 200);
    cluster.ok(EVENTS, event);
    assert_eq!(cluster.subscriptions("qm", "matches").len(), 150);
}
