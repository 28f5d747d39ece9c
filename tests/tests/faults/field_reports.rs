//! Faults that operators have reported against similar systems. Each test's comment names the report.
//!
//! The others are in `disk.rs` (a full disk: nats-server 7654 and 5382; acknowledged writes lost in a power cut: Jepsen
//! on NATS 2.12.1) and `store.rs` (a torn tail: etcd 11488).

use std::collections::HashSet;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener, TcpStream};
use std::process::Stdio;
use std::time::{Duration, Instant};

use sss_tests::*;
use sss_wire::{Component, EventFilter, LeaseNotice, Request, Since};

fn many_locations(count: usize, more: &str) -> String {
    tag(
        "add-location",
        &[],
        &(0..count)
            .map(|n| format!("<location component='agent' host='n{n}' port='1' {more}/>"))
            .collect::<String>(),
    )
}

/// etcd 15247
#[test]
fn renewals_do_not_wait_for_a_stalled_disk() {
    let (cluster, disk) = Shim::cluster(DIRECTORY);
    cluster.register("renewing", &[("ttl", "3")]);
    cluster.register("dead", &[("ttl", "3")]);
    disk.set_stalled(true);
    let mut writer = cluster.link(DIRECTORY);
    let stalled = Instant::now();
    writer.send(many_locations(1, "")).unwrap();
    disk.wait_for_stalled_sync();
    let renewed = || cluster.register("renewing", &[("ttl", "3")]).name == "locations";
    eventually("the disk has stalled for longer than a term", || {
        renewed() && stalled.elapsed() > Duration::from_secs(4)
    });

    disk.set_stalled(false);
    eventually("the other lease has run out", || {
        renewed() && cluster.announcements("dead").len() == 2
    });
    assert_eq!(cluster.announcements("renewing"), ["location-added"]);
}

/// etcd 15247
#[test]
fn the_directorys_own_stall_is_not_counted() {
    let cluster = Cluster::start();
    cluster.register("pm", &[("ttl", "3")]);
    cluster.signal(DIRECTORY, Signal::STOP);
    // The stall is the fault itself, so this is no wait for a condition.
    std::thread::sleep(Duration::from_secs(4));
    cluster.signal(DIRECTORY, Signal::CONT);
    cluster.register("witness", &[("ttl", "1")]);
    eventually_equal(|| cluster.announcements("witness").len(), 2);
    assert_eq!(cluster.find("pm", &[]).children.len(), 1);
}

/// etcd 8097 and 9395
#[test]
fn after_a_restart_leases_get_one_fresh_term_and_expire_in_batches() {
    let (cluster, disk) = Shim::cluster(DIRECTORY);
    cluster.ok(DIRECTORY, many_locations(5000, "ttl='4'"));
    cluster.kill(DIRECTORY);
    disk.start(&cluster);
    let syncs = disk.syncs();
    assert_eq!(cluster.find("agent", &[]).children.len(), 5000);
    eventually("they have all expired", || {
        cluster
            .find("agent", &[("host", "n4999")])
            .children
            .is_empty()
    });
    assert!(disk.syncs() - syncs < 50, "{} syncs", disk.syncs() - syncs);

    cluster.restart(DIRECTORY);
    assert_eq!(cluster.find("agent", &[]).children.len(), 0);
    eventually_equal(|| cluster.announcements("agent").len(), 10_000);
}

/// etcd 12291
#[test]
fn setting_the_clock_neither_ends_nor_prolongs_a_lease() {
    let (cluster, clock) = Shim::cluster(DIRECTORY);
    cluster.register("long", &[("ttl", "600")]);
    clock.set_clock_ahead(24 * 365);
    cluster.register("short", &[("ttl", "1")]);
    clock.set_clock_ahead(0);
    eventually_equal(
        || cluster.announcements("short"),
        ["location-added", "location-expired"],
    );
    assert_eq!(cluster.find("long", &[]).children.len(), 1);

    let times = cluster
        .ok(
            EVENTS,
            request("get-event", &[("data", "short"), ("time", "*")]),
        )
        .column("time");
    assert!(
        times[0] > times[1],
        "the clock was not really set: {times:?}"
    );
}

/// Milvus 26846
#[tokio::test(flavor = "multi_thread")]
async fn a_lost_lease_is_registered_and_subscribed_again_and_its_caller_is_told() {
    let cluster = Cluster::start();
    let component = Component::builder("qm")
        .client(&cluster.client())
        .ttl(Duration::from_secs(2))
        .start()
        .await
        .unwrap();
    let mut events = component
        .subscribe("s", &[EventFilter::all().component("nsm")], Since::Now)
        .await
        .unwrap();
    let mut notices = component.notices();
    cluster.ok(DIRECTORY, request("del-location", &[("component", "qm")]));
    cluster.ok(EVENTS, request("del-subscription", &[("notify", "qm")]));
    cluster.publish(["meanwhile"]);

    while !matches!(
        within(notices.next()).await,
        Some(LeaseNotice::RegisteredAgain)
    ) {}
    assert_eq!(next_data(&mut events).await, "meanwhile");
}

/// consul-template 1131
#[test]
fn a_restarting_directory_never_answers_from_half_its_state() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.ok(DIRECTORY, many_locations(30_000, ""));
    cluster.kill(DIRECTORY);

    let _directory = Process::spawn(cluster.daemon_command(DIRECTORY).stderr(Stdio::null()));
    let mut link = None;
    eventually("it accepts", || {
        link = Link::connect(cluster.address(DIRECTORY, "challenge")).ok();
        link.is_some()
    });
    assert_eq!(
        link.unwrap()
            .authenticate()
            .unwrap()
            .ask(request("get-location", &[("host", "n29999")]))
            .children
            .len(),
        1
    );
}

/// nats.go 563. Clients, leases, subscriptions, couriers and the directory's relay all pause by this one type.
#[test]
fn every_pause_between_attempts_is_jittered_and_bounded() {
    let most = Duration::from_secs(10);
    let mut clients = vec![sss_net::Backoff::up_to(most); 100];
    for attempt in 0..20 {
        let pauses: HashSet<Duration> = clients.iter_mut().map(|client| client.pause()).collect();
        let shortest = *pauses.iter().min().unwrap();
        let longest = *pauses.iter().max().unwrap();
        assert!(
            pauses.len() > 90 && longest > shortest * 3 / 2 && longest <= most,
            "attempt {attempt}"
        );
    }
}

/// nats-server 2679
#[test]
fn subscribers_that_never_read_block_nobody_and_cost_no_copy_of_their_backlog() {
    let cluster = Cluster::builder()
        .options(&["--durability", "memory"])
        .start();
    let deaf = TcpListener::bind("127.0.0.1:0").unwrap();
    for n in 0..100 {
        cluster.register(
            &format!("deaf{n}"),
            &[
                ("host", "127.0.0.1"),
                ("port", &deaf.local_addr().unwrap().port().to_string()),
            ],
        );
        cluster.subscribe(&format!("deaf{n}"), &[("stream", "s")]);
    }
    let healthy = Subscriber::start(&cluster, "healthy");
    cluster.subscribe("healthy", &[]);
    let body = "b".repeat(1 << 20);
    for n in numbers(0..24) {
        cluster.ok(
            EVENTS,
            request_with(
                "add-event",
                &[("echo", "false")],
                &[
                    ("component", "nsm"),
                    ("msg", "m"),
                    ("data", &n),
                    ("body", &body),
                ],
            ),
        );
    }
    eventually_equal(|| healthy.data(), numbers(0..24));
    assert_eq!(
        cluster.subscriptions("deaf0", "failures"),
        ["0"],
        "the others got on only after a timeout"
    );
    assert!(
        cluster.peak_mib(EVENTS) < 90,
        "{} MiB",
        cluster.peak_mib(EVENTS)
    );
}

/// libzmq 2267
#[test]
fn the_first_event_after_subscribing_arrives() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    let mut subscribing = cluster.link(EVENTS);
    let mut publishing = cluster.link(EVENTS);
    for n in numbers(0..200) {
        subscribing.ask(request(
            "add-subscription",
            &[
                ("component", "*"),
                ("msg", "*"),
                ("data", &n),
                ("notify", "qm"),
            ],
        ));
        publishing.ask(add_events(&[], [n]));
    }
    eventually_equal(|| subscriber.data(), numbers(0..200));
}

/// etcd 18089
#[test]
fn nothing_is_skipped_at_the_edge_of_the_cache() {
    let cluster = Cluster::builder().options(&["--cache-events", "3"]).start();
    let subscribers = ["0", "1", "2"].map(|name| Subscriber::start(&cluster, name));
    eventually("the registrations are announced", || {
        !cluster.announcements("2").is_empty()
    });
    let cursors = ["gone", "oldest", "next", "newest"]
        .map(|data| (cluster.cursor(), cluster.publish([data])).0);
    cluster.restart(EVENTS);

    let expected = [
        (Some("1"), &["oldest", "next", "newest"][..]),
        (None, &["oldest", "next", "newest"]),
        (None, &["next", "newest"]),
    ];
    for (n, (lost, data)) in expected.into_iter().enumerate() {
        let page = cluster.cached(&[("since", &cursors[n])]);
        assert_eq!(
            (page.get("lost"), page.column("data").join(" ")),
            (lost, data.join(" "))
        );
        cluster.subscribe(&n.to_string(), &[("stream", "s"), ("since", &cursors[n])]);
        eventually_equal(|| subscribers[n].data(), [lost.as_slice(), data].concat());
    }
}

/// nats-server 6124
#[test]
fn a_cursor_ahead_of_the_log_is_refused_and_not_waited_for() {
    let cluster = Cluster::start();
    let _subscriber = Subscriber::start(&cluster, "qm");
    let end: sss_wire::Cursor = cluster.cursor().parse().unwrap();
    for seq in [end.seq() + 2, u64::MAX] {
        let ahead = sss_wire::Cursor::new(end.log(), seq).to_string();
        cluster.refused(
            EVENTS,
            request_with("get-event", &[("since", &ahead), ("wait", "300")], &[]),
            "bad-cursor",
            "ahead",
        );
        let stream = [
            ("component", "*"),
            ("msg", "*"),
            ("data", "*"),
            ("notify", "qm"),
            ("stream", "s"),
            ("since", &ahead),
        ];
        cluster.refused(
            EVENTS,
            request("add-subscription", &stream),
            "bad-cursor",
            "ahead",
        );
    }
}

/// nats-server 2753
#[test]
fn an_empty_log_and_a_crash_do_not_reset_the_numbers() {
    let cluster = Cluster::builder().options(&["--cache-bytes", "1K"]).start();
    // Enough for a snapshot, after which the journal holds no event at all.
    cluster.publish((0..100).map(|_| "x".repeat(60_000)));
    assert_eq!(cluster.cached(&[]).children, []);
    assert!(cluster.terminate(EVENTS).success());
    cluster.start_daemon(EVENTS, &[]);
    cluster.restart(EVENTS);
    cluster.publish(["a"]);
    assert_eq!(
        cluster
            .ok(EVENTS, request("get-event", &[("seq", "*")]))
            .column("seq"),
        ["101"]
    );
}

/// Redis 7855
#[test]
fn delivery_gives_up_on_a_stopped_subscriber_and_moves_on() {
    let cluster = Cluster::start();
    let address = cluster.address(EVENTS, "basic");
    let diary = cluster.folder().join("diary");
    let mut actor = command(program("examples/actor"), cluster.folder());
    actor
        .env("SSS_CONF", cluster.config_path())
        .arg("raw")
        .arg(diary)
        .args([address.to_string(), address.ip().to_string()]);
    let stopped = Process::spawn(&mut actor);
    eventually_equal(|| cluster.subscriptions("raw", "msg").len(), 2);
    let publish = |data| {
        cluster.ok(
            EVENTS,
            request(
                "add-event",
                &[("component", "c"), ("msg", "odd"), ("data", data)],
            ),
        )
    };
    publish("a");
    eventually_equal(|| cluster.subscriptions("raw", "delivered"), ["0", "1"]);

    stopped.signal(Signal::STOP);
    let spare = Subscriber::listen(&cluster, "raw", "challenge");
    spare.register(&cluster, &[("tier", "2")]);
    publish("b");
    eventually_equal(|| spare.data(), ["b"]);
}

/// Redis 7855
#[tokio::test(flavor = "multi_thread")]
async fn a_client_gives_up_on_a_stopped_daemon_and_both_ends_keep_alive() {
    let cluster = Cluster::start();
    let client = cluster.client();
    client.get_info(DIRECTORY).await.unwrap();

    let std::net::SocketAddr::V4(address) = cluster.address(DIRECTORY, "challenge") else {
        unreachable!()
    };
    let address = format!(
        "{:08X}:{:04X}",
        u32::from_le_bytes(address.ip().octets()),
        address.port()
    );
    // In this table, state 01 is an open connection and timer 02 is keep-alive.
    let timers = || {
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let rows = table
            .lines()
            .filter(|row| row.contains(&address))
            .map(|row| row.split_whitespace().collect::<Vec<_>>());
        rows.filter(|row| row[3] == "01")
            .map(|row| row[5][..2].to_owned())
            .collect::<Vec<_>>()
    };
    eventually_equal(timers, ["02", "02"]);

    cluster.signal(DIRECTORY, Signal::STOP);
    let error = within(
        client
            .with_timeout(Duration::from_millis(300))
            .get_info(DIRECTORY),
    )
    .await
    .unwrap_err();
    assert!(
        matches!(error, sss_wire::Error::Unreachable { .. }),
        "{error}"
    );
}

/// Mosquitto 948 and Consul 907
#[test]
fn a_daemon_raises_its_limit_on_open_files_stays_under_it_and_logs_little() {
    let cluster = Cluster::builder().configure();
    let limited = [
        "sh",
        "-c",
        r#"ulimit -Sn 32 && ulimit -Hn 128 && exec "$0" "$@""#,
    ];
    cluster.start_command(DIRECTORY, &mut cluster.wrapped_command(DIRECTORY, &limited));
    let limits = fs::read_to_string(format!("/proc/{}/limits", cluster.pid(DIRECTORY))).unwrap();
    let open_files = limits
        .lines()
        .find(|line| line.starts_with("Max open files"))
        .unwrap();
    assert_eq!(open_files.split_whitespace().nth(3), Some("128"));

    let mut idle: Vec<Link> = (0..400).map(|_| cluster.link(DIRECTORY)).collect();
    cluster.register("pm", &[]);
    assert_eq!(
        Element::parse(idle[0].receive().unwrap()).get("type"),
        Some("unavailable")
    );
    let log = cluster.log(DIRECTORY);
    assert!(
        log.contains("raise the limit on open files")
            && !log.contains("cannot accept")
            && log.lines().count() < 20,
        "{log}"
    );
}

/// registrator 691
#[tokio::test(flavor = "multi_thread")]
async fn an_ipv6_host_works_everywhere_with_and_without_brackets() {
    let cluster = Cluster::builder().wires(&["challenge", "http"]).start();
    let forms = ["::1", "[::1]", "[0:0:0:0:0:0:0:1]"];
    for (host, wire) in forms.into_iter().zip(["challenge", "http", "sssrmap"]) {
        let builder = Component::builder("v6")
            .client(&cluster.client())
            .wire(wire)
            .bind((Ipv6Addr::LOCALHOST, 0).into())
            .host(host);
        let component = builder
            .serve(|_: Request| async { "reached" })
            .start()
            .await
            .unwrap();
        assert!(component.location().to_string().contains("://[::1]:"));
        assert!(
            forms
                .iter()
                .all(|form| cluster.find("v6", &[("host", form)]).column("host") == [host])
        );
        assert_eq!(cluster.client().call("v6", "").await.unwrap(), "reached");

        let mut events = component
            .subscribe(wire, &[EventFilter::all().component("v6")], Since::Now)
            .await
            .unwrap();
        component.publish("m", host).await.unwrap();
        assert_eq!(next_data(&mut events).await, host);
        component.shutdown().await.unwrap();
        assert_eq!(cluster.find("v6", &[]).children, []);
    }
}

/// Consul 4413
#[test]
fn names_that_differ_in_case_have_one_form_for_adding_finding_deleting_and_loading() {
    let cluster = Cluster::start();
    for (host, protocol) in [("Nœud1", "Basic"), ("NŒUD1", "SSSBASE")] {
        cluster.register("pm", &[("host", host), ("protocol", protocol)]);
    }
    cluster.restart(DIRECTORY);
    assert_eq!(
        cluster
            .find("pm", &[("host", "nœud1"), ("protocol", "basic")])
            .column("host"),
        ["NŒUD1"]
    );
    assert_eq!(
        cluster
            .ok(DIRECTORY, request("del-location", &[("host", "nŒud1")]))
            .children
            .len(),
        1
    );
    cluster.restart(DIRECTORY);
    assert_eq!(cluster.find("pm", &[]).children, []);
}

/// rpcx 341
#[tokio::test(flavor = "multi_thread")]
async fn a_component_on_all_interfaces_registers_an_address_that_can_be_reached() {
    let cluster = Cluster::start();
    cluster.refused(
        DIRECTORY,
        request(
            "add-location",
            &[("component", "pm"), ("host", "0.0.0.0"), ("port", "1")],
        ),
        "invalid",
        "host",
    );
    let component = Component::builder("pm")
        .client(&cluster.client())
        .bind((Ipv4Addr::UNSPECIFIED, 0).into())
        .start()
        .await
        .unwrap();
    assert_eq!(
        cluster.find("pm", &[("host", "*")]).column("host"),
        ["127.0.0.1"]
    );
    TcpStream::connect(component.location().authority()).unwrap();
}
