//! State that the released daemons wrote, in SQLite and in etcd.

use sss_tests::*;

/// Stores something of every kind, and leaves the stream of `behind-ROUND` owed one event.
pub fn work(cluster: &Cluster, round: usize) {
    let name = format!("behind-{round}");
    cluster.register(&name, &[("ttl", "600"), ("meta", "<&>"), ("tier", "2")]);
    cluster.subscribe(
        &name,
        &[
            ("stream", "s"),
            ("data", &format!("owed-{round}*")),
            ("syntax", "glob"),
        ],
    );
    for data in ["kept", "deleted"] {
        cluster.subscribe(&name, &[("data", data)]);
    }
    cluster.ok(EVENTS, request("del-subscription", &[("data", "deleted")]));
    cluster.ok(
        EVENTS,
        add_events(
            &[("producer", "p"), ("batch", &round.to_string())],
            [format!("owed-{round}")],
        ),
    );
    eventually("it is announced", || {
        !cluster.announcements(&name).is_empty()
    });
}

/// Publishes enough for the event manager to write a snapshot, also in etcd.
pub fn force_snapshot(cluster: &Cluster) {
    let body = "x".repeat(1_000_000);
    let fields = [
        ("component", "filler"),
        ("msg", "m"),
        ("data", "d"),
        ("body", &body),
    ];
    for _ in 0..36 {
        cluster.ok(
            EVENTS,
            request_with("add-event", &[("echo", "false")], &fields),
        );
    }
}

/// All that the daemons hold of [`work`].
pub fn state(cluster: &Cluster) -> [Element; 3] {
    let all = |names: &'static str| names.split(' ').map(|name| (name, "*")).collect::<Vec<_>>();
    let events = with_defaults(&all("msg data time seq received"), &[("component", "nsm")]);
    let mut state = [
        cluster.find(
            "*",
            &with_defaults(&all("host protocol tier ttl meta"), &[("port", "1")]),
        ),
        cluster.ok(
            EVENTS,
            request(
                "get-subscription",
                &all("notify stream data matching matches delivered"),
            ),
        ),
        cluster.ok(
            EVENTS,
            request_with("get-event", &[("since", "start")], &events),
        ),
    ];
    for list in &mut state {
        list.children
            .sort_by(|a, b| a.attributes.cmp(&b.attributes));
    }
    state
}

/// Checks that the batch of a round counts as a repeat, and that its stream gets what it is owed.
pub fn check_promises(cluster: &Cluster, round: usize) {
    cluster.ok(
        EVENTS,
        add_events(
            &[("producer", "p"), ("batch", &round.to_string())],
            ["again"],
        ),
    );
    assert!(!cluster.cached(&[]).column("data").contains(&"again".into()));
    let subscriber = Subscriber::start(cluster, &format!("behind-{round}"));
    eventually_equal(|| subscriber.data(), [format!("owed-{round}")]);
}

fn upgrade_keeps_everything(cluster: &Cluster, options: &[&str]) {
    let start = |build| {
        cluster.use_build(build);
        for daemon in DAEMONS {
            cluster.start_daemon(daemon, options);
            eventually("it leads", || cluster.metric(daemon, "sss_leader") == 1.0);
        }
    };
    let kill = || {
        for daemon in DAEMONS {
            cluster.kill(daemon);
        }
    };
    start(Build::Released);
    work(cluster, 1);
    force_snapshot(cluster);
    work(cluster, 2);
    let before = state(cluster);
    kill();

    start(Build::Current);
    assert_eq!(state(cluster), before);
    work(cluster, 3);
    force_snapshot(cluster);
    let before = state(cluster);
    kill();

    start(Build::Current);
    assert_eq!(state(cluster), before);
    for round in 1..=3 {
        check_promises(cluster, round);
    }
}

#[test]
#[ignore = "needs the git history"]
fn a_released_state_folder_opens_whole() {
    upgrade_keeps_everything(&Cluster::builder().configure(), &[]);
}

#[test]
#[ignore = "needs the git history and etcd"]
fn a_released_journal_in_etcd_opens_whole() {
    let cluster = Cluster::builder().configure();
    let etcd = Etcd::start(cluster.address(DIRECTORY, "challenge").ip(), None, &[]);
    upgrade_keeps_everything(&cluster, &["--etcd", &etcd.urls(0)]);
}
