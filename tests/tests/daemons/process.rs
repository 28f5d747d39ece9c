//! Starting and stopping the daemons, and their options.

use std::fs;
use std::net::TcpStream;

use sss_tests::*;

#[test]
fn everything_outlasts_a_kill_in_either_order_of_starting() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(EVENTS, &[]);
    cluster.publish(["early"]);
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.register("gone", &[]);
    cluster.register("pm", &[("meta", "m"), ("ttl", "600")]);
    cluster.ok(DIRECTORY, request("del-location", &[("component", "gone")]));
    cluster.subscribe("pm", &[("data", "never"), ("stream", "s")]);

    cluster.restart(DIRECTORY);
    cluster.restart(EVENTS);
    assert_eq!(
        cluster
            .find("*", &[("host", "localhost"), ("meta", "m"), ("ttl", "600")])
            .column("component"),
        ["pm"]
    );
    assert_eq!(cluster.find("gone", &[]).children, []);
    assert_eq!(cluster.cached(&[]).column("data"), ["early"]);
    assert_eq!(cluster.subscriptions("pm", "stream"), ["s"]);
    eventually_equal(
        || cluster.announcements("gone"),
        ["location-added", "location-removed"],
    );
}

#[test]
fn in_memory_nothing_is_read_or_stored() {
    let cluster = Cluster::start();
    cluster.register("stored", &[]);
    cluster.kill(DIRECTORY);
    cluster.start_daemon(DIRECTORY, &["--durability", "memory"]);
    cluster.register("fleeting", &[]);
    assert_eq!(
        cluster.find("*", &[("port", "1")]).column("component"),
        ["fleeting"]
    );
    cluster.restart(DIRECTORY);
    assert_eq!(
        cluster.find("*", &[("port", "1")]).column("component"),
        ["stored"]
    );
}

#[test]
fn sigterm_answers_waiting_requests_and_exits_0() {
    let cluster = Cluster::start();
    let _idle = cluster.link(EVENTS);
    let mut waiting = cluster.link(EVENTS);
    waiting
        .send(request_with(
            "get-event",
            &[("since", "now"), ("wait", "300")],
            &[("data", "never")],
        ))
        .unwrap();
    // One thread serves all connections, so by this reply it has read the earlier request.
    let cursor = cluster.cursor();
    assert_eq!(cluster.terminate(EVENTS).code(), Some(0));
    assert_eq!(
        Element::parse(waiting.receive().unwrap()).get("cursor"),
        Some(&*cursor)
    );
    assert_eq!(cluster.terminate(DIRECTORY).code(), Some(0));
}

#[test]
fn a_state_folder_serves_one_daemon() {
    let cluster = Cluster::start();
    let state = cluster.folder().join(DIRECTORY);
    let intruder = ["--state-dir", state.to_str().unwrap()];
    assert!(
        cluster
            .failed_start(DIRECTORY, &[])
            .contains("in use by another daemon")
    );
    cluster.kill(DIRECTORY);
    assert!(
        cluster
            .failed_start(EVENTS, &intruder)
            .contains("holds the state of \"service-directory\"")
    );
}

#[test]
fn a_wire_with_no_authentication_needs_consent_and_may_be_read_only() {
    let cluster = Cluster::builder().configure();
    let listen = |daemon, wire| format!("--listen={wire}://{}", cluster.address(daemon, wire));
    for wire in ["basic", "memfrob", "http", "sssrmap"] {
        assert!(
            cluster
                .failed_start(DIRECTORY, &[&listen(DIRECTORY, wire)])
                .contains("--allow-unauthenticated")
        );
    }

    let everything = [
        ("component", "*"),
        ("msg", "*"),
        ("data", "*"),
        ("notify", "qm"),
    ];
    let location = [("component", "pm"), ("host", "h"), ("port", "1")];
    for (daemon, kind, item) in [
        (DIRECTORY, "location", &location[..]),
        (EVENTS, "subscription", &everything),
    ] {
        cluster.start_daemon(
            daemon,
            &[
                &listen(daemon, "basic"),
                &listen(daemon, "challenge"),
                "--allow-unauthenticated=read",
            ],
        );
        let mut link = Link::connect(cluster.address(daemon, "basic")).unwrap();
        assert_eq!(
            link.ask(request(&format!("get-{kind}"), item)).name,
            format!("{kind}s")
        );
        for verb in ["add", "del"] {
            assert_eq!(
                link.ask(request(&format!("{verb}-{kind}"), item))
                    .get("type"),
                Some("forbidden")
            );
        }
    }
    let mut link = Link::connect(cluster.address(EVENTS, "basic")).unwrap();
    assert_eq!(
        link.ask(add_events(&[], ["a"])).get("type"),
        Some("forbidden")
    );
    cluster.publish(["b"]);
}

#[test]
fn a_daemon_listens_only_where_the_configuration_puts_it_on_this_machine() {
    let cluster = Cluster::builder().configure();
    let own = fs::read_to_string(cluster.config_path()).unwrap();
    // This address is set aside for documentation. The daemon only tries to bind it, and sends
    // nothing there.
    let elsewhere =
        "<location component='service-directory' host='192.0.2.1' port='7000' protocol='basic'/>";
    fs::write(
        cluster.config_path(),
        format!("<locations>{elsewhere}</locations>"),
    )
    .unwrap();
    assert!(
        cluster
            .failed_start(DIRECTORY, &[])
            .contains("no location of service-directory on this machine")
    );

    fs::write(
        cluster.config_path(),
        own.replace("</locations>", &format!("{elsewhere}</locations>")),
    )
    .unwrap();
    cluster.start_daemon(DIRECTORY, &[]);
    assert_eq!(cluster.find(DIRECTORY, &[]).children.len(), 2);
    assert!(
        TcpStream::connect(("127.0.0.1", cluster.address(DIRECTORY, "challenge").port())).is_err()
    );
}

#[test]
fn a_start_that_fails_names_the_cause() {
    let cluster = Cluster::start();
    let busy = cluster.failed_start(DIRECTORY, &["--state-dir=second"]);
    assert!(
        busy.contains(&format!(
            "admin port on {}",
            cluster.address(DIRECTORY, "admin")
        )),
        "{busy}"
    );
    let busy = cluster.failed_start(DIRECTORY, &["--state-dir=second", "--admin=127.0.0.1:0"]);
    assert!(
        busy.contains(&cluster.address(DIRECTORY, "challenge").to_string()),
        "{busy}"
    );
    assert!(
        cluster
            .failed_start(DIRECTORY, &["--listen", "pigeon://127.0.0.1:0"])
            .contains("no wire named \"pigeon\"")
    );
    assert!(
        cluster
            .failed_start(DIRECTORY, &["--listen", "ssl://127.0.0.1:0"])
            .contains("ca-file")
    );
    fs::write(cluster.folder().join("sss.key"), "\r\n").unwrap();
    assert!(
        cluster
            .failed_start(DIRECTORY, &[])
            .contains("sss.key: the secret is empty")
    );
    fs::write(
        cluster.config_path(),
        "<locations>\n\n<location component='x'/></locations>",
    )
    .unwrap();
    assert!(
        cluster
            .failed_start(DIRECTORY, &[])
            .contains("sss.conf, line 3")
    );
}

fn without_a_listed_event_manager() -> Cluster {
    let cluster = Cluster::builder().configure();
    let text = fs::read_to_string(cluster.config_path()).unwrap();
    let kept = text.lines().filter(|line| !line.contains(EVENTS));
    fs::write(cluster.config_path(), kept.collect::<String>()).unwrap();
    cluster
}

fn start_unlisted_event_manager(cluster: &Cluster) {
    let address = cluster.address(EVENTS, "challenge");
    cluster.start_daemon(EVENTS, &["--listen", &format!("challenge://{address}")]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_waits_for_an_event_manager_that_has_taken_its_registration_back() {
    let cluster = without_a_listed_event_manager();
    cluster.start_daemon(DIRECTORY, &[]);
    start_unlisted_event_manager(&cluster);
    let client = cluster.client().with_patience(DEADLINE);
    let event = |data| sss_wire::Event::new("nsm", "m", data);
    within(client.publish(&event("before"))).await.unwrap();
    assert!(cluster.terminate(EVENTS).success());

    let look_ups = || cluster.metric(DIRECTORY, r#"sss_requests_total{verb="get"}"#);
    let before = look_ups();
    let publishing = tokio::spawn(async move { client.publish(&event("meanwhile")).await });
    eventually("it has found none more than once", || {
        look_ups() >= before + 2.0
    });
    start_unlisted_event_manager(&cluster);
    within(publishing).await.unwrap().unwrap();
    assert_eq!(cluster.cached(&[]).column("data"), ["before", "meanwhile"]);
}

#[test]
fn an_event_manager_that_is_not_in_the_configuration_registers_itself() {
    let cluster = without_a_listed_event_manager();
    start_unlisted_event_manager(&cluster);
    cluster.start_daemon(DIRECTORY, &[]);
    // On etcd each of its replicas registers.
    let announced = || {
        let mut announcements = cluster.announcements(EVENTS);
        announcements.dedup();
        announcements
    };
    eventually_equal(announced, ["location-added"]);
    assert!(cluster.terminate(EVENTS).success());
    assert_eq!(cluster.find(EVENTS, &[]).children, []);
}

#[test]
fn the_log_has_neither_the_secret_nor_a_clients_control_characters() {
    let cluster = Cluster::builder().configure();
    for daemon in [DIRECTORY, EVENTS] {
        cluster.start_command(
            daemon,
            cluster.daemon_command(daemon).env("SSS_LOG", "trace"),
        );
    }
    let name = "qm\nFORGED LINE\u{9b}2J";
    cluster.register(name, &[]);
    cluster.subscribe(name, &[("stream", name)]);
    cluster.publish(["a"]);
    eventually("the failure is logged", || {
        cluster.log(EVENTS).contains("delivery failed")
    });
    for log in [DIRECTORY, EVENTS].map(|daemon| cluster.log(daemon)) {
        assert!(
            log.contains("FORGED LINE")
                && !log.contains("\nFORGED")
                && !log.contains('\u{9b}')
                && !log.contains(SECRET),
            "{log}"
        );
    }
}

#[test]
#[cfg(not(feature = "etcd"))]
fn a_build_without_etcd_says_so() {
    let said = Cluster::builder()
        .configure()
        .failed_start(DIRECTORY, &["--etcd", "http://127.0.0.1:1"]);
    assert!(
        said.contains("this build has no support for etcd") && said.contains("--features etcd"),
        "{said}"
    );
}
