//! State folders of format version 2. `fixtures/README.md` says what they hold.

use std::fs;
use std::path::{Path, PathBuf};

use sss_tests::*;

/// The names for what is in a snapshot, and for the same in the records after it.
const NAMES: [&str; 2] = ["early", "late"];
/// More subscriptions than go into one part of a large request.
const MANY: usize = 1100;

fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/state-v2")
}

fn hold(name: &str) -> String {
    let location = [("component", name), ("host", "localhost"), ("port", "2")];
    request_with("add-location", &[("exclusive", "true")], &location)
}

fn cursor_file(name: &str, kind: &str) -> PathBuf {
    fixture().join(format!("{name}-{kind}.cursor"))
}

/// Every release must pass this test unchanged.
#[test]
fn a_state_folder_of_version_2_opens_whole() {
    if !fixture().exists() {
        write_fixture();
        panic!("there was no {}; it has been written", fixture().display());
    }
    let cluster = Cluster::builder().configure();
    for daemon in [DIRECTORY, EVENTS] {
        let folder = cluster.folder().join(daemon);
        fs::create_dir(&folder).unwrap();
        fs::copy(
            fixture().join(daemon).join("journal.db"),
            folder.join("journal.db"),
        )
        .unwrap();
        cluster.start_daemon(daemon, &[]);
    }
    for name in NAMES {
        cluster.ok(DIRECTORY, hold(name));
        assert_eq!(cluster.find(name, &[]).children.len(), 2);
        check_health(&cluster, name);
        assert_eq!(cluster.subscriptions(name, "data").len(), MANY + 1);
        let subscriber = Subscriber::start(&cluster, name);
        eventually_equal(|| subscriber.data(), [format!("{name} owed")]);

        let cursor = |kind| fs::read_to_string(cursor_file(name, kind)).unwrap();
        let later = cluster.cached(&[("since", &cursor("kept"))]).column("data");
        assert_eq!(later[0], format!("{name} owed"));
        let read_on = request_with("get-event", &[("since", &cursor("lost"))], &[]);
        cluster.refused(EVENTS, read_on, "bad-cursor", "backup");
    }
}

/// Every release must pass this test unchanged.
#[test]
fn a_history_and_latest_events_of_version_2_open_whole() {
    let options = [
        "--cache-events",
        "10",
        "--latest-bytes",
        "2KiB",
        "--history-bytes",
        "1G",
    ];
    let cluster = Cluster::builder().options(&options).configure();
    let folder = fixture().with_file_name("state-v2-history");
    if !folder.exists() {
        write_history(&cluster, &folder);
        panic!("there was no {}; it has been written", folder.display());
    }
    copy_folder(&folder, &cluster.folder().join(EVENTS));
    cluster.start_daemon(EVENTS, &[]);
    let all = cluster.cached(&[("since", "2001-01-01T00:00:00Z")]);
    assert_eq!(
        (all.column("data"), all.get("lost")),
        (numbers(0..2000), None)
    );
    let fields = [("data", "n<1>"), ("msg", "*"), ("time", "*"), ("body", "*")];
    for option in [("since", "start"), ("latest", "true")] {
        let found = cluster.ok(EVENTS, request_with("get-event", &[option], &fields));
        assert_eq!(
            ["msg", "time", "body"].map(|field| found.column(field).concat()),
            ["node-down", "noon", "&"]
        );
    }
    let latest = cluster.cached(&[("latest", "true")]);
    let kept = latest.children.len();
    assert_eq!(latest.column("data"), numbers(2000 - kept..2000));
    assert_eq!(latest.get("lost"), Some(&*(2000 - kept).to_string()));
}

/// A backup has the latest events in its snapshot.
fn write_history(cluster: &Cluster, folder: &Path) {
    cluster.start_daemons();
    let event = [
        ("component", "health"),
        ("msg", "node-down"),
        ("data", "n<1>"),
        ("time", "noon"),
        ("body", "&"),
    ];
    cluster.ok(EVENTS, request("add-event", &event));
    cluster.publish(0..2000);
    eventually("they are on disk", || {
        cluster.metric(EVENTS, "sss_history_bytes") > 0.0
    });
    output(cluster.ctl().args(["backup", "backup"]));
    copy_folder(&cluster.folder().join("backup").join(EVENTS), folder);
    fs::remove_file(folder.join("lock")).unwrap();
}

/// Each folder comes from a cluster of its own, since one daemon's filler would fill the other.
fn write_fixture() {
    let filler = "x".repeat(60_000);
    let cluster = Cluster::start();
    let fill = || {
        let announced = || cluster.announcements("filler").len();
        let before = announced();
        cluster.register("filler", &[("meta", &filler)]);
        cluster.ok(
            DIRECTORY,
            request("del-location", &[("component", "filler")]),
        );
        // Otherwise it would stay in the outbox, and so in the snapshot.
        eventually_equal(announced, before + 2);
    };
    write_folder(&cluster, DIRECTORY, fill, |name| {
        cluster.ok(DIRECTORY, hold(name));
        cluster.register(name, &[]);
        store_health(&cluster, name);
    });

    let cluster = Cluster::start();
    let fill = || {
        cluster.subscribe("early", &[("data", &filler)]);
        cluster.ok(EVENTS, request("del-subscription", &[("stream", "")]));
    };
    write_folder(&cluster, EVENTS, fill, |name| store_events(&cluster, name));
}

fn write_folder(cluster: &Cluster, daemon: &str, fill: impl Fn(), store: impl Fn(&str)) {
    let target = fixture().join(daemon);
    fs::create_dir_all(&target).unwrap();
    let copy = || {
        assert!(cluster.terminate(daemon).success());
        let file = target.join("journal.db");
        fs::copy(cluster.folder().join(daemon).join("journal.db"), &file).unwrap();
        rusqlite::Connection::open(&file)
            .unwrap()
            .execute_batch("VACUUM")
            .unwrap();
        cluster.start_daemon(daemon, &[]);
        file.metadata().unwrap().len()
    };
    store(NAMES[0]);
    // A snapshot has been written when the journal shrinks.
    let mut largest = 0;
    while let size = copy()
        && size >= largest
    {
        largest = size;
        fill();
    }
    store(NAMES[1]);
    copy();
}

fn claim(component: &str, owner: &str) -> String {
    let options = [("exclusive", "true"), ("owner", owner)];
    let location = [
        ("component", component),
        ("host", "h"),
        ("port", "1"),
        ("ttl", "600"),
    ];
    request_with("add-location", &options, &location)
}

fn store_health(cluster: &Cluster, name: &str) {
    let [sick, owned, deleted, released] =
        ["sick", "owned", "deleted", "released"].map(|kind| format!("{name}-{kind}"));
    cluster.register(&sick, &[("down", "hung")]);
    cluster.register(&sick, &[("host", &format!("{name}1"))]);
    let mark = [("host", &*format!("{name}[1-2]")), ("reason", "fans")];
    cluster.ok(DIRECTORY, request("add-maintenance", &mark));
    cluster.ok(
        DIRECTORY,
        request("del-maintenance", &[("host", &format!("{name}2"))]),
    );
    for component in [&owned, &deleted, &released] {
        cluster.ok(DIRECTORY, claim(component, "token"));
    }
    cluster.ok(
        DIRECTORY,
        request("del-location", &[("component", &deleted)]),
    );
    let release = request_with(
        "del-location",
        &[("owner", "token")],
        &[("component", &released)],
    );
    cluster.ok(DIRECTORY, release);
}

fn check_health(cluster: &Cluster, name: &str) {
    let mut reasons = cluster
        .find(&format!("{name}-sick"), &[("down", "*")])
        .column("down");
    reasons.sort();
    assert_eq!(reasons, ["fans", "hung"]);
    let marked = cluster
        .ok(DIRECTORY, request("get-maintenance", &[]))
        .column("host");
    assert_eq!(marked, ["early1", "late1"]);
    for (kind, listed) in [("owned", 1), ("deleted", 0)] {
        let component = format!("{name}-{kind}");
        assert_eq!(cluster.find(&component, &[]).children.len(), listed);
        cluster.refused(
            DIRECTORY,
            claim(&component, "other"),
            "conflict",
            &component,
        );
        cluster.ok(DIRECTORY, claim(&component, "token"));
    }
    cluster.ok(DIRECTORY, claim(&format!("{name}-released"), "other"));
}

fn store_events(cluster: &Cluster, name: &str) {
    cluster.register(name, &[]);
    eventually("it is announced", || {
        !cluster.announcements(name).is_empty()
    });
    fs::write(cursor_file(name, "kept"), cluster.cursor()).unwrap();
    let journal = cluster.folder().join(EVENTS).join("journal.db");
    let backup = cluster.folder().join("backup");
    let copy_while_stopped = |from, to| {
        assert!(cluster.terminate(EVENTS).success());
        fs::copy(from, to).unwrap();
        cluster.start_daemon(EVENTS, &[]);
    };
    copy_while_stopped(&journal, &backup);
    cluster.publish(["lost"]);
    fs::write(cursor_file(name, "lost"), cluster.cursor()).unwrap();
    copy_while_stopped(&backup, &journal);

    let owed = format!("{name} owed");
    let subscription = |data: String| {
        let fields = [
            ("component", "nsm"),
            ("msg", "*"),
            ("data", &data),
            ("notify", name),
        ];
        tag(
            "subscription",
            &with_defaults(&fields, &[("stream", "s"), ("since", "start")]),
            "",
        )
    };
    let all: String = numbers(0..MANY)
        .into_iter()
        .chain([owed.clone()])
        .map(subscription)
        .collect();
    cluster.ok(EVENTS, tag("add-subscription", &[], &all));
    cluster.publish([&owed, &format!("{name} never owed")]);
    cluster.subscribe(
        name,
        &[
            ("stream", "s"),
            ("data", &format!("{name}*")),
            ("syntax", "glob"),
        ],
    );
    cluster.ok(EVENTS, request("del-subscription", &[("data", &owed)]));
}
