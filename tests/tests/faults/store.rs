//! The state folder: damage, versions and size.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use sss_tests::*;

const WAL_HEADER: usize = 32;
const WAL_FRAME: usize = 24 + 4096;

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    fs::read_dir(folder)
        .unwrap()
        .map(|file| file.unwrap().path())
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .collect()
}

/// An event manager that has stopped, with 20 events in its main file and, if it was killed, 20
/// more in its log.
fn stopped_event_manager(killed: bool) -> (Cluster, PathBuf) {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(EVENTS, &[]);
    for n in 0..20 {
        cluster.publish([format!("marker {n:0500}")]);
    }
    assert!(cluster.terminate(EVENTS).success());
    if killed {
        cluster.start_daemon(EVENTS, &[]);
        for n in 20..40 {
            cluster.publish([n]);
        }
        cluster.kill(EVENTS);
    }
    let folder = cluster.folder().join(EVENTS);
    (cluster, folder)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_torn_or_zeroed_tail_recovers() {
    type Tear = fn(&mut Vec<u8>);
    let tears: [(Tear, usize); 4] = [
        (|log| log.extend([0; 10_000]), 40),
        (
            |log| log.extend_from_within(WAL_HEADER..WAL_HEADER + 3000),
            40,
        ),
        (|log| log.truncate(log.len() - 100), 39),
        (|log| log.last_chunk_mut::<WAL_FRAME>().unwrap().fill(0), 39),
    ];
    for (tear, left) in tears {
        let (cluster, folder) = stopped_event_manager(true);
        edit(&folder.join("journal.db-wal"), tear);
        cluster.start_daemon(EVENTS, &[]);
        cluster.publish(["after"]);
        cluster.restart(EVENTS);
        assert_eq!(cluster.cached(&[]).children.len(), left + 1);
    }
}

#[test]
fn deeper_damage_stops_the_start_names_the_file_and_changes_nothing() {
    type Damage = fn(&mut Vec<u8>);
    let flip_an_event: Damage = |bytes| {
        // Every copy, since SQLite leaves stale ones in the unused parts of its pages.
        let event = format!("marker {:0500}", 3);
        while let Some(at) = bytes
            .windows(event.len())
            .position(|window| window == event.as_bytes())
        {
            bytes[at] ^= 1;
        }
    };
    let cases: [(bool, &str, Damage); 9] = [
        (true, "journal.db-wal", |log| {
            log[WAL_HEADER + 2 * WAL_FRAME + 2000] ^= 1
        }),
        (true, "journal.db-wal", |log| {
            log[WAL_HEADER + WAL_FRAME..WAL_HEADER + 5 * WAL_FRAME].fill(0)
        }),
        (true, "journal.db-wal", |log| log[20] ^= 1),
        (true, "journal.db", Vec::clear),
        (true, "journal.db", flip_an_event),
        (false, "journal.db", flip_an_event),
        (false, "journal.db", |file| file.truncate(file.len() - 4096)),
        (false, "journal.db", |file| file[3 * 4096..4 * 4096].fill(0)),
        (false, "journal.db", |file| file[..100].fill(b'x')),
    ];
    for (case, (killed, name, damage)) in cases.into_iter().enumerate() {
        let (cluster, folder) = stopped_event_manager(killed);
        edit(&folder.join(name), damage);
        let before = contents(&folder);
        let said = cluster.failed_start(EVENTS, &[]);
        assert!(
            said.contains(&format!("{} is damaged", folder.join(name).display())),
            "case {case}: {said}"
        );
        let after = contents(&folder);
        assert!(
            before
                .iter()
                .all(|(path, bytes)| after.get(path) == Some(bytes)),
            "case {case} changed a file"
        );
    }
}

#[test]
fn damage_anywhere_in_the_frame_that_ends_the_last_write_but_one_stops_the_start() {
    for event_bytes in [10, 6000] {
        let cluster = Cluster::builder().configure();
        cluster.start_daemon(EVENTS, &[]);
        for n in 0..6 {
            cluster.publish([format!("{n:0event_bytes$}")]);
        }
        cluster.kill(EVENTS);
        let path = cluster.folder().join(EVENTS).join("journal.db-wal");
        let log = fs::read(&path).unwrap();
        let ends_a_write = |frame: &usize| log[frame + 4..frame + 8] != [0; 4];
        let frame = (WAL_HEADER..log.len())
            .step_by(WAL_FRAME)
            .filter(ends_a_write)
            .nth_back(1)
            .unwrap();
        for offset in (0..24).chain([2000]) {
            edit(&path, |log| log[frame + offset] ^= 0x80);
            let said = cluster.failed_start(EVENTS, &[]);
            assert!(
                said.contains("journal.db-wal is damaged"),
                "byte {offset}: {said}"
            );
            fs::write(&path, &log).unwrap();
        }
    }
}

#[test]
fn a_log_without_its_main_file_is_not_taken_for_a_new_store() {
    let (cluster, folder) = stopped_event_manager(true);
    fs::remove_file(folder.join("journal.db")).unwrap();
    assert!(
        cluster
            .failed_start(EVENTS, &[])
            .contains("journal.db is damaged: it is missing")
    );
    assert!(folder.join("journal.db-wal").exists());
}

#[test]
fn a_newer_format_is_refused() {
    let (cluster, folder) = stopped_event_manager(false);
    // SQLite's user_version.
    edit(&folder.join("journal.db"), |file| {
        file[60..64].copy_from_slice(&999u32.to_be_bytes())
    });
    assert!(
        cluster
            .failed_start(EVENTS, &[])
            .contains("has format version 999")
    );
}

/// The daemon may be running, so a file may go while this counts.
fn folder_bytes(cluster: &Cluster, daemon: &str) -> usize {
    let files = fs::read_dir(cluster.folder().join(daemon)).unwrap();
    let sizes = files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len() as usize));
    sizes.sum()
}

#[test]
fn the_store_stays_bounded_and_whole_as_everything_churns() {
    const BOUND: usize = 24 << 20;
    let cluster = Cluster::builder()
        .options(&["--cache-events", "20"])
        .start();
    let size = |daemon| folder_bytes(&cluster, daemon);
    let filler = "x".repeat(60_000);
    cluster.register("qm", &[]);
    cluster.subscribe("qm", &[("data", "never"), ("stream", "s")]);

    for n in 0..=3 * BOUND / filler.len() / 2 {
        cluster.register("churn", &[("meta", &filler), ("ttl", "600")]);
        cluster.ok(
            DIRECTORY,
            request("del-location", &[("component", "churn")]),
        );
        // Holding back keeps the directory's outbox, which has its own bound, out of the figure.
        if n % 20 == 0 {
            cluster.register(&format!("mark{n}"), &[]);
            eventually("it is announced", || {
                !cluster.announcements(&format!("mark{n}")).is_empty()
            });
        }
    }
    // These events stay cached, and must not pin the records that come after them.
    cluster.publish(["old"]);
    for _ in 0..=3 * BOUND / filler.len() / 2 {
        cluster.subscribe("qm", &[("data", &filler)]);
        cluster.ok(EVENTS, request("del-subscription", &[("stream", "")]));
    }
    assert!(
        size(DIRECTORY) < BOUND && size(EVENTS) < BOUND,
        "{} and {} bytes",
        size(DIRECTORY),
        size(EVENTS)
    );

    cluster.restart(DIRECTORY);
    cluster.restart(EVENTS);
    assert_eq!(
        (
            cluster.find("qm", &[]).children.len(),
            cluster.find("churn", &[]).children.len()
        ),
        (1, 0)
    );
    assert_eq!(
        (
            cluster.cached(&[]).column("data"),
            cluster.subscriptions("qm", "data")
        ),
        (vec!["old".into()], vec!["never".into()])
    );
}

#[test]
fn a_store_gives_the_room_back_when_its_state_is_deleted() {
    let cluster = Cluster::builder()
        .options(&["--cache-events", "20"])
        .start();
    let size = |daemon| folder_bytes(&cluster, daemon);
    let filler = "x".repeat(60_000);
    cluster.register("qm", &[]);
    for n in 0..400 {
        cluster.register("bulky", &[("host", &format!("h{n}")), ("meta", &filler)]);
        cluster.subscribe("qm", &[("data", &format!("{n}{filler}"))]);
    }
    assert!(size(DIRECTORY) > 20 << 20 && size(EVENTS) > 20 << 20);

    cluster.ok(
        DIRECTORY,
        request("del-location", &[("component", "bulky")]),
    );
    cluster.ok(EVENTS, request("del-subscription", &[("notify", "qm")]));
    for daemon in [DIRECTORY, EVENTS] {
        eventually("it is within 16 MiB of its state and cache", || {
            size(daemon) < 18 << 20
        });
    }
}

#[test]
fn renewals_and_repeated_subscriptions_write_nothing() {
    for daemon in [DIRECTORY, EVENTS] {
        let (cluster, disk) = Shim::cluster(daemon);
        let repeat = || {
            cluster.register("qm", &[("ttl", "600")]);
            cluster.subscribe("qm", &[("data", "never")]);
        };
        repeat();
        eventually("the journals are quiet", || {
            !cluster.announcements("qm").is_empty()
        });
        let before = disk.syncs();
        for _ in 0..100 {
            repeat();
        }
        // The directory may still note that its announcement has arrived.
        assert!(
            disk.syncs() <= before + 1,
            "{daemon} synced {} times",
            disk.syncs() - before
        );
    }
}

/// `fixtures/README.md` says what these folders hold. Every release must pass this test unchanged.
#[test]
fn a_state_folder_of_version_1_opens_whole() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/state-v1");
    let expected = |name: &str| Element::parse(fs::read(fixture.join(name)).unwrap());
    let sorted = |mut list: Element| {
        list.children
            .sort_by(|a, b| a.attributes.cmp(&b.attributes));
        list
    };
    let cluster = Cluster::builder()
        .options(&["--cache-events", "20"])
        .configure();
    for daemon in [DIRECTORY, EVENTS] {
        fs::create_dir(cluster.folder().join(daemon)).unwrap();
        for (path, bytes) in contents(&fixture.join(daemon)) {
            fs::write(
                cluster
                    .folder()
                    .join(daemon)
                    .join(path.file_name().unwrap()),
                bytes,
            )
            .unwrap();
        }
    }
    let all = |names: &'static str| names.split(' ').map(|name| (name, "*")).collect::<Vec<_>>();

    cluster.start_daemon(EVENTS, &[]);
    let events = request_with(
        "get-event",
        &[("since", "start")],
        &all("component msg data time body seq received"),
    );
    assert_eq!(cluster.ok(EVENTS, events), expected("events.xml"));
    let subscriptions = request(
        "get-subscription",
        &all("component msg data notify stream matching matches delivered last lag"),
    );
    assert_eq!(
        sorted(cluster.ok(EVENTS, subscriptions)),
        sorted(expected("subscriptions.xml"))
    );
    let cursor = cluster.cursor();
    cluster.ok(
        EVENTS,
        add_events(&[("producer", "early"), ("batch", "1")], ["a repeat"]),
    );
    cluster.ok(
        EVENTS,
        add_events(&[("producer", "late"), ("batch", "5")], ["a repeat"]),
    );
    assert_eq!(cluster.cursor(), cursor);

    cluster.start_daemon(DIRECTORY, &[]);
    let mut locations = cluster.ok(
        DIRECTORY,
        request(
            "get-location",
            &all("component host port protocol schema_version tier ttl meta"),
        ),
    );
    locations
        .children
        .retain(|location| ![DIRECTORY, EVENTS].contains(&&*location.attributes["component"]));
    assert_eq!(sorted(locations), sorted(expected("locations.xml")));
    eventually_equal(
        || cluster.announcements("unannounced"),
        ["location-added", "location-changed", "location-removed"],
    );

    let subscriber = Subscriber::start(&cluster, "behind");
    eventually_equal(|| subscriber.data(), ["node02", "node03"]);
}
