//! What replicas do while all is well.

use std::fs;

use sss_tests::*;

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn a_change_through_any_replica_is_read_at_once_through_every_other() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let subscriber = Subscriber::start(&heads.all[1], "qm");
        heads.all[2].subscribe("qm", &[]);
        for round in 0..30 {
            let writer = &heads.all[round % 3];
            let reader = &heads.all[round / 3 % 3];
            let name = round.to_string();
            writer.register(&name, &[]);
            assert_eq!(reader.find(&name, &[]).children.len(), 1);
            writer.ok(DIRECTORY, request("del-location", &[("component", &name)]));
            assert_eq!(reader.find(&name, &[]).children, []);
            writer.publish([&name]);
            assert_eq!(reader.cached(&[]).column("data"), numbers(0..=round));
        }
        eventually_equal(|| subscriber.data(), numbers(0..30));
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn followers_serve_look_ups_and_watchers_by_themselves() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let [directory, events] = [DIRECTORY, EVENTS].map(|daemon| heads.leader(daemon));
        let leader = &heads.all[events];
        let follower = &heads.all[HeadNodes::others(events)[0]];
        let gets = |index: usize, daemon| {
            heads.all[index]
                .admin(daemon, "/metrics")
                .1
                .lines()
                .filter(|line| line.starts_with("sss_requests_total") && line.contains("get"))
                .collect::<String>()
        };
        let cursor = leader.cursor();
        let mut watcher = follower.link(EVENTS);
        let before = (gets(directory, DIRECTORY), gets(events, EVENTS));
        watcher
            .send(request_with(
                "get-event",
                &[("since", &cursor), ("wait", "40")],
                &[("data", "news")],
            ))
            .unwrap();
        leader.publish(["news"]);
        assert_eq!(
            Element::parse(watcher.receive().unwrap()).column("data"),
            ["news"]
        );
        assert_eq!(
            heads.all[HeadNodes::others(directory)[0]]
                .find(EVENTS, &[])
                .children
                .len(),
            3
        );
        assert!(
            !before.1.is_empty() && before == (gets(directory, DIRECTORY), gets(events, EVENTS)),
            "{before:?}"
        );
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn status_and_the_page_say_who_leads() {
    in_own_network(|| {
        let heads = HeadNodes::start();
        let status: serde_json::Value =
            serde_json::from_str(&output(heads.all[0].ctl().args(["-o", "json", "status"])))
                .unwrap();
        for daemon in [DIRECTORY, EVENTS] {
            let leader = heads.leader(daemon);
            let rows = status
                .as_array()
                .unwrap()
                .iter()
                .filter(|row| row["component"] == daemon);
            let roles = [0, 1, 2].map(|index| {
                if index == leader {
                    "leader"
                } else {
                    "follower"
                }
            });
            assert_eq!(
                rows.map(|row| row["role"].as_str().unwrap())
                    .collect::<Vec<_>>(),
                roles
            );
            let page = heads.all[HeadNodes::others(leader)[0]]
                .admin(daemon, "/api/daemon")
                .1;
            assert!(
                page.contains(&heads.all[leader].address(daemon, "challenge").to_string()),
                "{page}"
            );
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn access_rules_hold_through_a_follower_and_no_client_can_act_for_another() {
    in_own_network(|| {
        let heads = HeadNodes::configure(Cluster::builder().wires(&["ssl"]));
        let authority = heads.all[0].folder().join("authority");
        let ctl = |line: &str| {
            output(
                heads.all[0]
                    .ctl()
                    .args(line.replace("DIR", authority.to_str().unwrap()).split(' ')),
            )
        };
        ctl("init DIR --tls");
        ctl(
            "issue head --config DIR/sss.conf --into DIR --host 10.9.0.1 --host 10.9.0.2 --host 10.9.0.3",
        );
        ctl("issue node --config DIR/sss.conf --into DIR");
        let rules = "<access certificate='head' as='*'/><access certificate='node' as='agent'/></locations>";
        let config = fs::read_to_string(heads.all[0].config_path())
            .unwrap()
            .replace("</locations>", rules);
        for head in &heads.all {
            fs::write(head.config_path(), &config).unwrap();
            for file in ["ca.pem", "host.pem", "host.key"] {
                fs::copy(authority.join("head").join(file), head.folder().join(file)).unwrap();
            }
        }
        heads.start_daemons();
        ctl("add-location scheduler --host head --port 1");

        let leader = heads.leader(DIRECTORY);
        let as_node = |index: usize, line: &str| {
            let host = format!("10.9.0.{}", index + 1);
            let lines = config
                .lines()
                .filter(|line| !line.starts_with("<location ") || line.contains(&host));
            fs::write(authority.join("node/sss.conf"), lines.collect::<String>()).unwrap();
            let printed = heads.all[0]
                .ctl()
                .env("SSS_CONF", authority.join("node/sss.conf"))
                .args(line.split('|'))
                .output()
                .unwrap();
            String::from_utf8([printed.stdout, printed.stderr].concat()).unwrap()
        };
        let follower = HeadNodes::others(leader)[0];
        assert!(
            !as_node(follower, "add-location|agent|--host=node|--port=1").contains("forbidden")
        );
        assert!(as_node(follower, "del-location|--all").contains(r#"register as "scheduler""#));
        fs::write(
            authority.join("act-for"),
            "<act-for wire='ssl' name='head'/>",
        )
        .unwrap();
        assert!(
            as_node(
                leader,
                &format!("send|{DIRECTORY}|{}/act-for", authority.display())
            )
            .contains("forbidden")
        );
        assert_eq!(ctl("get-locations --port 1").lines().count(), 3);
    });
}

#[test]
#[ignore = "needs etcd"]
fn etcd_can_ask_for_a_certificate() {
    let cluster = Cluster::builder().wires(&["challenge", "ssl"]).configure();
    let etcd = Etcd::start(
        cluster.address(DIRECTORY, "ssl").ip(),
        Some(cluster.folder()),
        &[],
    );
    let files = [("ca", "ca.pem"), ("cert", "host.pem"), ("key", "host.key")];
    let files = files
        .map(|(name, file)| format!("--etcd-{name}-file={}/{file}", cluster.folder().display()));
    crate::start_replica(
        &cluster,
        &etcd,
        DIRECTORY,
        &files.each_ref().map(String::as_str),
    );
    cluster.register("pm", &[]);
    assert_eq!(
        cluster.metric(DIRECTORY, "sss_etcd_certificate_expiry_timestamp_seconds"),
        cluster.metric(DIRECTORY, "sss_certificate_expiry_timestamp_seconds")
    );

    cluster.start_daemon(EVENTS, &["--etcd", &etcd.urls(0), &files[0]]);
    eventually("it says why it cannot load", || {
        cluster
            .log(EVENTS)
            .contains("cannot load the state yet: etcd at https://")
    });
    assert!(
        cluster.log(EVENTS).to_lowercase().contains("certificate"),
        "{}",
        cluster.log(EVENTS)
    );
    assert_eq!(cluster.admin(EVENTS, "/readyz").0, 503);
    cluster.kill(EVENTS);
    assert!(
        cluster
            .failed_start(EVENTS, &["--etcd", "http://127.0.0.1:1", &files[0]])
            .contains("write https://")
    );
    assert!(
        cluster
            .failed_start(EVENTS, &["--etcd", "localhost"])
            .contains("--etcd takes URLs")
    );
}
