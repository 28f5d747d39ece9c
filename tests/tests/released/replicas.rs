//! An upgrade of three head nodes, one at a time.

use sss_tests::*;

use crate::state::{check_promises, force_snapshot, state, work};

fn replace(heads: &HeadNodes, head: usize, build: Build) {
    heads.all[head].use_build(build);
    for daemon in DAEMONS {
        assert!(heads.all[head].terminate(daemon).success());
        heads.all[head].start_daemon(daemon, &[]);
    }
    heads.wait_until_ready();
}

/// Restarts leaders until both are on `head`.
fn hand_over(heads: &HeadNodes, head: usize) {
    for daemon in DAEMONS {
        while heads.leader(daemon) != head {
            let leader = &heads.all[heads.leader(daemon)];
            assert!(leader.terminate(daemon).success());
            leader.start_daemon(daemon, &[]);
            heads.wait_until_ready();
        }
    }
}

fn has_raised_the_format(heads: &HeadNodes, daemon: &str) -> bool {
    heads
        .all
        .iter()
        .any(|head| head.has_raised_the_format(daemon))
}

fn hold_exclusively(cluster: &Cluster) {
    let location = [
        ("component", "scheduler"),
        ("host", "holder"),
        ("port", "1"),
        ("ttl", "600"),
    ];
    let request = request_with("add-location", &[("exclusive", "true")], &location);
    cluster.ok(DIRECTORY, request);
}

#[test]
#[ignore = "needs the git history, etcd and root"]
fn replicas_of_both_builds_serve_together_whichever_leads() {
    in_own_network(|| {
        let heads = HeadNodes::configure(Cluster::builder());
        for head in &heads.all {
            head.use_build(Build::Released);
        }
        heads.start_daemons();
        work(&heads.all[0], 1);

        // The release leads, and today's code passes changes on to it.
        replace(&heads, 0, Build::Current);
        work(&heads.all[0], 2);

        // Today's code leads, and the release follows its records and loads its snapshot.
        replace(&heads, 1, Build::Current);
        hand_over(&heads, 0);
        work(&heads.all[2], 3);
        force_snapshot(&heads.all[0]);
        work(&heads.all[2], 4);
        let before = state(&heads.all[0]);
        replace(&heads, 2, Build::Released);
        hand_over(&heads, 2);
        assert_eq!(state(&heads.all[2]), before);

        // An old replica that is down may come back, so the format stays.
        for daemon in DAEMONS {
            assert!(heads.all[2].terminate(daemon).success());
            heads.leader_among(daemon, &[0, 1]);
        }
        work(&heads.all[0], 5);
        hold_exclusively(&heads.all[0]);
        let mark = request("add-maintenance", &[("host", "n1"), ("reason", "fans")]);
        heads.all[0].refused(DIRECTORY, &mark, "invalid", "replicas are upgraded");
        let before = state(&heads.all[0]);
        for daemon in DAEMONS {
            heads.all[2].start_daemon(daemon, &[]);
        }
        heads.wait_until_ready();
        assert_eq!(state(&heads.all[2]), before);
        assert!(
            !DAEMONS
                .iter()
                .any(|daemon| has_raised_the_format(&heads, daemon))
        );

        replace(&heads, 2, Build::Current);
        for daemon in DAEMONS {
            eventually("the format rises", || has_raised_the_format(&heads, daemon));
        }
        assert_eq!(state(&heads.all[2]), before);
        for round in 1..=5 {
            check_promises(&heads.all[1], round);
        }

        heads.all[0].ok(DIRECTORY, &mark);

        // The old format could not record the hold. A renewal does, so the next leader knows it.
        hold_exclusively(&heads.all[0]);
        heads.all[0].register("scheduler", &[("host", "plain")]);
        hand_over(&heads, 2);
        hold_exclusively(&heads.all[0]);

        heads.all[2].use_build(Build::Released);
        for daemon in DAEMONS {
            assert!(heads.all[2].terminate(daemon).success());
            let said = heads.all[2].failed_start(daemon, &[]);
            assert!(said.contains("format version 2"), "{said}");
        }
    });
}
