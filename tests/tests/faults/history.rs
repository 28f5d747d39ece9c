//! The history on disk: its limits, damage to it, a clock that is set, and a disk that fails.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use sss_tests::*;

const SMALL_CACHE: [&str; 2] = ["--cache-events", "100"];

fn start(options: &[&str]) -> Cluster {
    let cluster = Cluster::builder().options(&SMALL_CACHE).configure();
    cluster.start_daemon(EVENTS, options);
    cluster
}

fn restart(cluster: &Cluster, options: &[&str]) {
    cluster.kill(EVENTS);
    cluster.start_daemon(EVENTS, options);
}

fn publish(cluster: &Cluster, data: Range<usize>) {
    for some in numbers(data).chunks(1000) {
        cluster.publish(some);
    }
}

/// Events of 10 kB each.
fn publish_large(cluster: &Cluster, data: Range<usize>) {
    for number in numbers(data) {
        cluster.ok(EVENTS, large_event(&number, 10_000));
    }
}

fn large_event(data: &str, bytes: usize) -> String {
    let body = "x".repeat(bytes);
    let fields = [
        ("component", "nsm"),
        ("msg", "m"),
        ("data", data),
        ("body", &body),
    ];
    request_with("add-event", &[("echo", "false")], &fields)
}

fn folder(cluster: &Cluster) -> PathBuf {
    cluster.folder().join(EVENTS).join("history")
}

/// Oldest first.
fn files(cluster: &Cluster) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder(cluster)).into_iter().flatten();
    let mut files: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|path| path.extension().unwrap() == "db");
    let cursor_of = |path: &PathBuf| {
        path.file_stem()
            .unwrap()
            .to_str()
            .unwrap()
            .parse::<sss_wire::Cursor>()
    };
    files.sort_by_key(|path| cursor_of(path).unwrap().seq());
    files
}

fn bytes_on_disk(cluster: &Cluster) -> u64 {
    let sizes = files(cluster)
        .into_iter()
        .filter_map(|path| path.metadata().ok());
    sizes.map(|file| file.len()).sum()
}

/// Makes the journal let go of the events so far, so that only the history has them.
fn outlast_the_journal(cluster: &Cluster) {
    let body = "x".repeat(100_000);
    let filler = [
        ("component", "filler"),
        ("msg", "m"),
        ("data", "d"),
        ("body", &body),
    ];
    for _ in 0..200 {
        cluster.ok(
            EVENTS,
            request_with("add-event", &[("echo", "false")], &filler),
        );
    }
}

/// The data of `nsm`'s events, and how many events are reported lost.
fn read(cluster: &Cluster, options: &Fields<'_>) -> (Vec<String>, u64) {
    let mut data = Vec::new();
    let mut lost = 0;
    let mut page = cluster.cached(options);
    loop {
        data.extend(page.column("data"));
        lost += page.get("lost").map_or(0, |lost| lost.parse().unwrap());
        if page.get("more").is_none() {
            return (data, lost);
        }
        page = cluster.cached(&with_defaults(
            options,
            &[("since", &page.attributes["cursor"])],
        ));
    }
}

fn received(cluster: &Cluster, data: &str) -> String {
    let get = request_with(
        "get-event",
        &[("since", "start")],
        &[("data", data), ("received", "*")],
    );
    cluster.ok(EVENTS, get).column("received").remove(0)
}

/// Waits until later events are received in another millisecond than that with `data`.
fn wait_until_after(cluster: &Cluster, data: &str) {
    let tick = request(
        "add-event",
        &[("component", "c"), ("msg", "m"), ("data", "tick")],
    );
    let time = received(cluster, data);
    eventually("the clock has moved on", || {
        cluster.ok(EVENTS, &tick).column("time")[0] > time
    });
}

#[test]
fn reads_and_streams_cross_from_the_disk_through_the_cache_to_new_events() {
    let options = ["--history", "7d"];
    let cluster = start(&options);
    cluster.start_daemon(DIRECTORY, &[]);
    publish(&cluster, 0..3000);
    wait_until_after(&cluster, "2999");
    publish(&cluster, 3000..6000);
    outlast_the_journal(&cluster);
    restart(&cluster, &options);
    publish(&cluster, 6000..6050);

    assert_eq!(read(&cluster, &[]), (numbers(6000..6050), 0));
    assert_eq!(
        read(&cluster, &[("since", "start"), ("limit", "700")]),
        (numbers(0..6050), 0)
    );
    let middle = received(&cluster, "3000");
    assert_eq!(
        read(&cluster, &[("since", &middle)]),
        (numbers(3000..6050), 0)
    );
    let end = received(&cluster, "2999");
    let first_half = cluster.cached(&[("since", "2001-01-01T00:00:00Z"), ("until", &end)]);
    assert_eq!(first_half.column("data"), numbers(0..3000));
    assert_eq!(
        read(&cluster, &[("since", &first_half.attributes["cursor"])]).0,
        numbers(3000..6050)
    );

    let [all, some] = ["all", "some"].map(|name| Subscriber::start(&cluster, name));
    cluster.subscribe("all", &[("stream", "s"), ("since", "start")]);
    cluster.subscribe(
        "some",
        &[
            ("stream", "s"),
            ("since", &middle),
            ("data", "*00"),
            ("syntax", "glob"),
        ],
    );
    publish(&cluster, 6050..6101);
    eventually_equal(|| all.data(), numbers(0..6101));
    eventually_equal(|| some.data(), numbers((3000..=6100).step_by(100)));
}

#[test]
fn a_subscriber_that_was_away_for_longer_than_the_cache_misses_nothing() {
    let cluster = start(&["--history", "7d"]);
    cluster.start_daemon(DIRECTORY, &[]);
    let subscriber = Subscriber::start(&cluster, "qm");
    subscriber.answer(Answer::Say("<error type='unavailable' msg='away'/>"));
    cluster.subscribe("qm", &[]);
    publish(&cluster, 0..10_000);
    eventually("they are on disk", || bytes_on_disk(&cluster) > 50_000);
    subscriber.answer(Answer::Acknowledge);
    cluster.subscribe("qm", &[]);
    eventually_equal(|| subscriber.data(), numbers(0..10_000));
}

#[test]
fn old_events_expire_and_free_the_disk_and_readers_are_told() {
    let cluster = start(&["--history", "5s"]);
    let start = cluster.cursor();
    publish(&cluster, 0..5000);
    eventually("they are on disk", || bytes_on_disk(&cluster) > 0);
    eventually_equal(
        || read(&cluster, &[("since", "start")]),
        (numbers(4900..5000), 0),
    );
    eventually_equal(|| bytes_on_disk(&cluster), 0);
    assert_eq!(read(&cluster, &[("since", &start)]).1, 4900);
    assert_eq!(read(&cluster, &[("since", "2001-01-01T00:00:00Z")]).1, 4900);
}

#[test]
fn shrinking_it_keeps_the_newest_and_turning_it_off_frees_the_disk() {
    let cluster = start(&["--history", "7d"]);
    publish_large(&cluster, 0..3000);
    eventually("they are on disk", || bytes_on_disk(&cluster) > 28_000_000);

    restart(&cluster, &["--history", "7d", "--history-bytes", "12MB"]);
    let kept = || read(&cluster, &[("since", "start")]);
    eventually("it is smaller", || bytes_on_disk(&cluster) <= 12_000_000);
    publish_large(&cluster, 3000..3500);
    eventually("it has the newest that fit", || {
        let (data, lost) = kept();
        (800..1300).contains(&data.len())
            && (data.clone(), lost) == (numbers(3500 - data.len()..3500), 0)
    });
    eventually("it stays so small", || {
        bytes_on_disk(&cluster) <= 12_000_000
    });

    restart(&cluster, &[]);
    assert!(!folder(&cluster).exists());
    assert_eq!(kept(), (numbers(3400..3500), 0));
    assert!(cluster.log(EVENTS).contains("removing the history"));
}

type Damage = fn(&Path);

const DAMAGES: [(&str, Damage); 5] = [
    ("a byte of a row", |file| {
        let mut bytes = fs::read(file).unwrap();
        let offset = bytes
            .windows(64)
            .rposition(|text| text == [b'x'; 64])
            .unwrap();
        bytes[offset] = b'y';
        fs::write(file, bytes).unwrap();
    }),
    ("a missing row", |file| {
        let sql = "DELETE FROM blocks WHERE next = (SELECT next FROM blocks LIMIT 1 OFFSET 1)";
        assert_eq!(
            rusqlite::Connection::open(file).unwrap().execute(sql, []),
            Ok(1)
        );
    }),
    ("a page of zeros", |file| {
        let mut bytes = fs::read(file).unwrap();
        bytes[10 * 4096..11 * 4096].fill(0);
        fs::write(file, bytes).unwrap();
    }),
    ("no database", |file| {
        fs::write(file, "junk".repeat(2000)).unwrap()
    }),
    ("a missing file", |file| fs::remove_file(file).unwrap()),
];

#[test]
fn damage_is_a_gap_for_reads_streams_and_backups_and_the_rest_is_served() {
    let options = ["--history-bytes", "40MB"];
    let cluster = start(&options);
    cluster.start_daemon(DIRECTORY, &[]);
    publish_large(&cluster, 0..1000);
    outlast_the_journal(&cluster);
    assert!(cluster.terminate(EVENTS).success());
    let file = files(&cluster).remove(1);
    let sound = fs::read(&file).unwrap();

    for (index, (name, damage)) in DAMAGES.into_iter().enumerate() {
        fs::write(&file, &sound).unwrap();
        damage(&file);
        cluster.start_daemon(EVENTS, &options);
        let (data, lost) = read(&cluster, &[("since", "start")]);
        assert_eq!(data.len() as u64 + lost, 1000, "{name}");
        let max_lost = if index < 3 { 6 } else { 300 };
        assert!((1..=max_lost).contains(&lost), "{name}: {lost} are lost");
        assert_eq!(data.last().unwrap(), "999", "{name}");

        let notify = format!("qm{index}");
        let subscriber = Subscriber::start(&cluster, &notify);
        cluster.subscribe(&notify, &[("stream", "s"), ("since", "start")]);
        let mut expected = data;
        let gap = expected
            .iter()
            .zip(numbers(0..1000))
            .position(|(one, other)| *one != other);
        expected.insert(gap.unwrap(), lost.to_string());
        eventually_equal(|| subscriber.data(), &expected[..]);
        assert_eq!(
            subscriber.events()[gap.unwrap()].get("msg"),
            Some("events-lost")
        );

        let backup = cluster.ctl().args(["backup", &notify]).output().unwrap();
        let said = String::from_utf8_lossy(&backup.stderr);
        assert!(
            backup.status.success() && said.contains("the backup lacks"),
            "{name}: {said}"
        );
        assert!(String::from_utf8_lossy(&backup.stdout).ends_with(&format!("left out: {lost}\n")));
        assert!(cluster.terminate(EVENTS).success());
    }
}

#[test]
fn a_clock_that_steps_back_hides_no_event() {
    let cluster = Cluster::builder()
        .options(&["--cache-events", "100", "--history", "8m"])
        .configure();
    let clock = Shim::new(&cluster, EVENTS);
    clock.start(&cluster);
    publish(&cluster, 0..2000);
    clock.set_clock_ahead(1000);
    publish(&cluster, 2000..4000);
    clock.set_clock_ahead(0);
    cluster.publish(["set back"]);
    wait_until_after(&cluster, "set back");
    publish(&cluster, 4000..6000);
    eventually("they are on disk", || bytes_on_disk(&cluster) > 50_000);

    for data in ["0", "2500", "set back", "4500", "5999"] {
        let time = received(&cluster, data);
        let (found, lost) = read(&cluster, &[("since", &time), ("until", &time)]);
        assert!(
            found.contains(&data.into()) && lost == 0,
            "{data} is not at {time}"
        );
    }
    let since = |data| read(&cluster, &[("since", &received(&cluster, data))]).0;
    assert_eq!(since("2000").len(), 4001, "all that came after it");
    assert_eq!(
        since("4000"),
        numbers(2000..6000),
        "and those from the future"
    );
}

#[test]
fn a_history_that_cannot_be_written_holds_publishers_back_and_loses_nothing() {
    let cluster = start(&["--history", "7d", "--cache-bytes", "2MB"]);
    let away = cluster.folder().join("away");
    fs::rename(folder(&cluster), &away).unwrap();
    let mut link = cluster.link(EVENTS);
    let mut stored = 0;
    let refusal = loop {
        link.send(large_event(&stored.to_string(), 1_000_000))
            .unwrap();
        let reply = Element::parse(link.receive().unwrap());
        if reply.name == "error" {
            break reply;
        }
        stored += 1;
        assert!(stored < 40, "it takes events without bound");
    };
    assert_eq!(refusal.get("type"), Some("unavailable"));
    assert!(refusal.attributes["msg"].contains("history"), "{refusal:?}");
    assert_eq!(cluster.admin(EVENTS, "/readyz").0, 503);
    assert_eq!(
        read(&cluster, &[("since", "start")]),
        (numbers(0..stored), 0)
    );

    fs::rename(&away, folder(&cluster)).unwrap();
    eventually_equal(|| cluster.admin(EVENTS, "/readyz").0, 200);
    cluster.publish([stored]);
    restart(&cluster, &["--history", "7d"]);
    assert_eq!(
        read(&cluster, &[("since", "start")]),
        (numbers(0..=stored), 0)
    );
}

#[test]
fn the_history_of_another_log_is_set_aside() {
    let options = ["--history", "7d"];
    let cluster = start(&options);
    publish(&cluster, 0..5000);
    eventually("they are on disk", || bytes_on_disk(&cluster) > 50_000);
    assert!(cluster.terminate(EVENTS).success());
    let old = files(&cluster).remove(0);
    fs::remove_file(cluster.folder().join(EVENTS).join("journal.db")).unwrap();
    cluster.start_daemon(EVENTS, &options);
    publish(&cluster, 5000..7000);
    assert_eq!(
        read(&cluster, &[("since", "start")]),
        (numbers(5000..7000), 0)
    );
    assert!(old.with_extension("foreign").exists());
}

#[test]
fn the_state_of_the_first_release_opens_with_a_history() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/state-v1");
    let cluster = Cluster::builder()
        .options(&["--cache-events", "20", "--history", "30d"])
        .configure();
    copy_folder(&fixture.join(EVENTS), &cluster.folder().join(EVENTS));
    cluster.start_daemon(EVENTS, &[]);
    let expected = Element::parse(fs::read(fixture.join("events.xml")).unwrap()).children;
    outlast_the_journal(&cluster);
    cluster.restart(EVENTS);

    let fields: Vec<_> = "component msg data time body seq received"
        .split(' ')
        .map(|name| (name, "*"))
        .collect();
    let last = &expected.last().unwrap().attributes["seq"];
    let end = format!(
        "{}-{last}",
        &cluster
            .cached(&[("since", "start"), ("limit", "1")])
            .attributes["cursor"][..16]
    );
    let found = cluster.ok(
        EVENTS,
        request_with("get-event", &[("since", "start"), ("until", &end)], &fields),
    );
    assert!(found.children.ends_with(&expected));
}

#[test]
fn it_is_refused_by_name_where_there_is_no_state_folder() {
    let cluster = Cluster::builder().configure();
    for history in ["--history=7d", "--history-bytes=1G"] {
        for other in ["--durability=memory", "--etcd=http://127.0.0.1:1"] {
            let said = cluster.failed_start(EVENTS, &[history, other]);
            for option in [history, other] {
                assert!(said.contains(option.split('=').next().unwrap()), "{said}");
            }
        }
    }
}
