//! Staying within what etcd takes.

use sss_tests::*;

use crate::{on_loopback, start_replica};

const MIB: usize = 1 << 20;
const IN_USE: &str = "etcd_mvcc_db_total_size_in_use_in_bytes";

/// A request of almost this many MiB, with an event for each.
pub fn large(name: &str, mebibytes: usize) -> String {
    let event = tag(
        "event",
        &[
            ("component", "nsm"),
            ("msg", "m"),
            ("data", name),
            ("body", &"x".repeat(MIB - 200)),
        ],
        "",
    );
    tag("add-event", &[("echo", "false")], &event.repeat(mebibytes))
}

/// The `data` of every cached event, page by page.
pub fn all_data(cluster: &Cluster) -> Vec<String> {
    let mut data = Vec::new();
    let mut since = "start".to_owned();
    loop {
        let page = cluster.cached(&[("since", &since)]);
        if page.children.is_empty() {
            return data;
        }
        data.extend(page.column("data"));
        since = page.attributes["cursor"].clone();
    }
}

#[test]
#[ignore = "needs etcd"]
fn the_largest_request_is_stored_whole_or_not_at_all() {
    let (cluster, etcd) = on_loopback(&[]);
    start_replica(&cluster, &etcd, EVENTS, &[]);
    cluster.ok(EVENTS, large("whole", 16));
    cluster.publish(0..1000);

    let puts = || etcd.metric(0, "etcd_mvcc_put_total").unwrap();
    let mut link = cluster.link(EVENTS);
    let before = puts();
    link.send(large("cut", 16)).unwrap();
    eventually("its first parts are stored", || puts() > before + 1.0);
    cluster.kill(EVENTS);
    start_replica(&cluster, &etcd, EVENTS, &[]);
    cluster.publish(["after"]);
    assert!(cluster.terminate(EVENTS).success());
    start_replica(&cluster, &etcd, EVENTS, &[]);
    let data = all_data(&cluster);
    let count = |name| data.iter().filter(|data| *data == name).count();
    assert!(
        count("whole") == 16
            && [0, 16].contains(&count("cut"))
            && data.len() == 1017 + count("cut")
    );
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn etcd_stays_bounded_and_a_follower_that_slept_through_compactions_catches_up() {
    in_own_network(|| {
        let small_state = ["--cache-bytes", "8MiB", "--latest-bytes", "64KiB"];
        let heads = HeadNodes::configure_for_heavy_load(Cluster::builder().options(&small_state));
        heads.start_daemons();
        let index = heads.leader(EVENTS);
        let leader = &heads.all[index];
        let followers = HeadNodes::others(index).map(|index| &heads.all[index]);
        followers[0].signal(EVENTS, Signal::STOP);
        for round in 0..64 {
            if round == 48 {
                followers[0].signal(EVENTS, Signal::CONT);
            }
            leader.ok(EVENTS, large(&round.to_string(), 4));
            let in_use = heads.etcd.metric(0, IN_USE).unwrap() as usize / MIB;
            assert!(
                in_use < 160,
                "etcd holds {in_use} MiB after {} MiB",
                4 * round
            );
        }
        eventually("it has loaded again", || {
            followers[0].log(EVENTS).contains("loading the state again")
        });
        heads.wait_until_ready();
        assert!(all_data(leader).ends_with(&["63".into()]));
        for follower in followers {
            assert_eq!(all_data(follower), all_data(leader));
        }
    });
}

#[test]
#[ignore = "needs etcd"]
fn past_the_quota_changes_are_refused_and_reads_go_on_until_it_is_raised() {
    let (cluster, etcd) = on_loopback(&["--quota-backend-bytes=8000000"]);
    start_replica(&cluster, &etcd, EVENTS, &[]);
    let mut link = cluster.link(EVENTS);
    let mut stored = Vec::new();
    let refusal = (0..40).find_map(|number| {
        let reply = link.ask(large(&number.to_string(), 1));
        stored.extend((reply.name != "error").then(|| number.to_string()));
        reply.get("msg").map(String::from)
    });
    assert!(
        refusal
            .as_ref()
            .is_some_and(|refusal| refusal.contains("database space exceeded")),
        "{refusal:?}"
    );
    assert_eq!(
        (all_data(&cluster), cluster.admin(EVENTS, "/readyz").0),
        (stored.clone(), 503)
    );

    let restart_etcd = |options| {
        for member in 0..3 {
            etcd.kill(member);
        }
        for member in 0..3 {
            etcd.start_member(member, options);
        }
        etcd.leader()
    };
    // Well past the quota, etcd 3.4 refuses even a transaction that only reads.
    cluster.kill(EVENTS);
    restart_etcd(&["--quota-backend-bytes=1000000"]);
    cluster.start_daemon(EVENTS, &["--etcd", &etcd.urls(0)]);
    eventually("it has loaded", || {
        cluster.link(EVENTS).ask("<get-info/>").name == "info"
    });
    assert_eq!(all_data(&cluster), stored);

    restart_etcd(&[]);
    etcd.ctl(&["alarm", "disarm"]);
    eventually("it is ready", || cluster.admin(EVENTS, "/readyz").0 == 200);
    output(cluster.ctl().args(["add-event", "nsm", "m", "after"]));
    stored.push("after".into());
    assert!(cluster.terminate(EVENTS).success());
    start_replica(&cluster, &etcd, EVENTS, &[]);
    assert_eq!(all_data(&cluster), stored);
}
