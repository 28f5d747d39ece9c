//! Losing a leader, or touch with etcd.

use sss_tests::history::run_on_replicas;
use sss_tests::*;

/// `SSS_ROUNDS` and `SSS_SEED` make the run longer, or another one.
#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn the_promises_hold_under_a_schedule_of_faults() {
    in_own_network(|| {
        let setting = |name| std::env::var(name).map_or(1, |value| value.parse().unwrap());
        let (history, outages) =
            run_on_replicas(setting("SSS_SEED"), setting("SSS_ROUNDS") as usize);
        println!("the longest waits for service: {outages:#.1?}");
        history.assert_promises_kept();
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn cursors_leases_marks_streams_and_batch_numbers_outlast_the_leaders() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let leaders = [DIRECTORY, EVENTS].map(|daemon| heads.leader(daemon));
        let head = &heads.all[(0..3).find(|index| !leaders.contains(index)).unwrap()];
        eventually("the directory can store marks and owners", || {
            heads.all[leaders[0]].has_raised_the_format(DIRECTORY)
        });
        let batch =
            |number: &'static str| add_events(&[("producer", "p"), ("batch", number)], [number]);
        let subscriber = Subscriber::start(head, "qm");
        head.subscribe("qm", &[("stream", "s")]);
        head.ok(EVENTS, batch("1"));
        eventually_equal(|| subscriber.data(), ["1"]);
        subscriber.answer(Answer::Say("<error type='unavailable' msg='busy'/>"));
        let cursor = head.cursor();
        head.ok(EVENTS, batch("2"));
        head.register("kept", &[("ttl", "600")]);
        head.register("fleeting", &[("ttl", "2")]);
        head.ok(
            DIRECTORY,
            request("add-maintenance", &[("host", "n1"), ("reason", "fans")]),
        );
        let owned = [
            ("component", "db"),
            ("host", "n2"),
            ("port", "1"),
            ("ttl", "600"),
        ];
        let claim = |owner| {
            request_with(
                "add-location",
                &[("exclusive", "true"), ("owner", owner)],
                &owned,
            )
        };
        head.ok(DIRECTORY, claim("first"));

        heads.all[leaders[0]].kill(DIRECTORY);
        heads.all[leaders[1]].kill(EVENTS);
        output(head.ctl().args(["add-event", "ctl", "failed", "over"]));
        output(
            head.ctl()
                .args(["add-location", "ctl", "--host", "h", "--port", "1"]),
        );
        subscriber.answer(Answer::Acknowledge);
        for number in ["2", "3"] {
            head.ok(EVENTS, batch(number));
        }
        assert_eq!(
            head.cached(&[("since", &cursor)]).column("data"),
            ["2", "3"]
        );
        eventually("the stream goes on", || {
            subscriber.data().ends_with(&["2".into(), "3".into()])
        });
        eventually_equal(
            || head.announcements("fleeting"),
            ["location-added", "location-expired"],
        );
        assert_eq!(head.find("kept", &[("ttl", "*")]).column("ttl"), ["600"]);
        head.register("marked", &[("host", "n1")]);
        assert_eq!(
            head.find("marked", &[("down", "*")]).column("down"),
            ["fans"]
        );
        head.refused(DIRECTORY, claim("second"), "conflict", "db");
        head.ok(DIRECTORY, claim("first"));
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_paused_leader_writes_nothing_over_its_successor() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let index = heads.leader(EVENTS);
        let old = &heads.all[index];
        let mut link = heads.all[index].link(EVENTS);
        old.publish(["first"]);
        old.signal(EVENTS, Signal::STOP);
        link.send(add_events(&[], ["stale"])).unwrap();
        let new = &heads.all[heads.leader_among(EVENTS, &HeadNodes::others(index))];
        new.publish(["second"]);
        old.signal(EVENTS, Signal::CONT);

        // It may pass the request on, refuse it, or hang up.
        let was_stored = link
            .receive()
            .is_ok_and(|reply| Element::parse(reply).name == "events");
        heads.wait_until_ready();
        let expected = &["first", "second", "stale"][..2 + usize::from(was_stored)];
        for head in &heads.all {
            assert_eq!(head.cached(&[]).column("data"), expected);
        }
        assert_eq!(old.metric(EVENTS, "sss_leader"), 0.0);
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_replica_that_is_cut_off_is_unavailable_and_never_stale_and_comes_back() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let leader = heads.leader(DIRECTORY);
        for index in [HeadNodes::others(leader)[0], leader] {
            let cut = &heads.all[index];
            let name = format!("while-{index}");
            let mut watcher = heads.all[index].link(EVENTS);
            watcher
                .send(request_with(
                    "get-event",
                    &[("since", "now"), ("wait", "300")],
                    &[("data", "never")],
                ))
                .unwrap();
            heads.set_partitioned(index, true);
            heads.all[heads.leader_among(DIRECTORY, &HeadNodes::others(index))]
                .register(&name, &[]);
            cut.refused(
                DIRECTORY,
                request("get-location", &[("component", &name)]),
                "unavailable",
                "retry",
            );
            eventually("it is not ready", || {
                cut.admin(DIRECTORY, "/readyz").0 == 503
            });
            cut.refused(
                DIRECTORY,
                request("del-location", &[("component", &name)]),
                "unavailable",
                "retry",
            );
            let ended = Element::parse(watcher.receive().unwrap());
            assert!(
                ended.get("type") == Some("unavailable") || ended.children.is_empty(),
                "{ended:?}"
            );
            heads.set_partitioned(index, false);
            heads.wait_until_ready();
            assert_eq!(cut.find(&name, &[]).children.len(), 1);
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_frozen_replica_does_not_act_on_what_it_knew_or_was_asked_before() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let leader = heads.leader(DIRECTORY);
        let location = |host| [("component", "pm"), ("host", host), ("port", "1")];
        let add = |host| request_with("add-location", &[("exclusive", "true")], &location(host));
        for index in [HeadNodes::others(leader)[0], leader] {
            let frozen = &heads.all[index];
            let mut link = heads.all[index].link(DIRECTORY);
            frozen.ok(DIRECTORY, add("first"));
            frozen.signal(DIRECTORY, Signal::STOP);
            link.send(add("late")).unwrap();
            // That is how long it takes a client to give up on it.
            std::thread::sleep(std::time::Duration::from_secs(4));
            let other = &heads.all[heads.leader_among(DIRECTORY, &HeadNodes::others(index))];
            other.ok(DIRECTORY, request("del-location", &[("component", "pm")]));
            frozen.signal(DIRECTORY, Signal::CONT);
            assert_eq!(
                Element::parse(link.receive().unwrap()).get("type"),
                Some("unavailable")
            );
            heads.wait_until_ready();
            assert_eq!(other.find("pm", &[]).children, []);
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_change_that_a_partition_held_back_does_not_undo_a_later_one() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let leader = heads.leader(DIRECTORY);
        let index = HeadNodes::others(leader)[0];
        let leader = &heads.all[leader];
        let follower = &heads.all[index];
        // This leaves a connection open, so the next request is handed to the kernel.
        follower.register("first", &[]);
        heads.set_partitioned(index, true);
        let mut link = follower.link(DIRECTORY);
        let late = [("component", "late"), ("host", "h"), ("port", "1")];
        link.send(request("add-location", &late)).unwrap();
        assert!(link.receive().is_err(), "its outcome is unknown");
        leader.register("late", &[("host", "h"), ("port", "1")]);
        leader.ok(DIRECTORY, request("del-location", &late));

        heads.set_partitioned(index, false);
        heads.wait_until_ready();
        let sockets = format!("/proc/{}/net/tcp", follower.pid(DIRECTORY));
        let to_leader = format!(":{:04X}", leader.address(DIRECTORY, "challenge").port());
        eventually("no closed connection has data left to send", || {
            const FIN_WAIT_1: &str = "04";
            let table = std::fs::read_to_string(&sockets).unwrap();
            !table.lines().any(|line| {
                let columns: Vec<&str> = line.split_whitespace().collect();
                columns[2].ends_with(&to_leader) && columns[3] == FIN_WAIT_1
            })
        });
        leader.register("last", &[]);
        assert_eq!(leader.find("late", &[]).children, []);
    });
}

#[test]
#[ignore = "needs etcd"]
fn a_follower_that_cannot_reach_its_leader_says_so_and_is_not_ready() {
    let (leader, etcd) = crate::on_loopback(&[]);
    let follower = Cluster::builder().configure();
    crate::start_replica(&leader, &etcd, DIRECTORY, &[]);
    std::fs::write(follower.folder().join("sss.key"), "another secret").unwrap();
    follower.start_daemon(DIRECTORY, &["--etcd", &etcd.urls(0)]);
    let add = follower
        .ctl()
        .args(["add-location", "pm", "--host=h", "--port=1"])
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&add.stderr).contains("cannot reach the leader"),
        "{add:?}"
    );
    assert_eq!(follower.admin(DIRECTORY, "/readyz").0, 503);
}
