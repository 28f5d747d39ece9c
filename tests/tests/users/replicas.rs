//! Users at a follower.

use sss_tests::{DIRECTORY, EVENTS, Etcd, eventually};

use crate::testbed::*;

#[test]
#[ignore = "needs root, munge and etcd"]
fn rules_and_quotas_hold_through_a_follower_and_after_it_takes_over() {
    Testbed::configured(|testbed| {
        limit_users(r#"max-locations="2" max-subscriptions="1""#);
        let etcd = Etcd::start([127, 0, 0, 1].into(), None, &[]);
        let urls = format!("--etcd={}", etcd.urls(0));
        // No client knows the leaders.
        for (daemon, port) in [(DIRECTORY, 7010), (EVENTS, 7011)] {
            let name = format!("{daemon}-leader");
            let listen = format!("munge://127.0.0.1:{port}");
            let mut leader = as_user(SSS, &format!("sss-{daemon}"));
            testbed.spawn(&name, leader.args([&urls, "--listen", &listen]), port);
            eventually("it leads", || testbed.log(&name).contains(" leads\n"));
            let mut follower = as_user(SSS, &format!("sss-{daemon}"));
            testbed.spawn(daemon, follower.arg(&urls), port - 10);
        }
        eventually("users may publish", || {
            succeeds(ALICE, "add-event alice/a m d")
        });
        ok(ALICE, "add-location alice/a --host h[1-2] --port 1");
        ok(ALICE, "add-subscription --notify alice/a --msg one");
        ok(BOB, "add-location bob/a --host h --port 1");
        let check = || {
            assert_eq!(ok(BOB, "get-locations alice/a")[0]["user"], ALICE);
            fails(
                ALICE,
                "add-location alice/b --host h --port 1",
                "quota of 2",
            );
            fails(
                ALICE,
                "add-subscription --notify alice/a --msg two",
                "quota of 1",
            );
            fails(ALICE, "del-location bob/a", "may not register");
            fails(
                BOB,
                "del-subscription --notify alice/a",
                "may not subscribe",
            );
            ok(ROOT, "add-location agent --host h[1-9] --port 1");
        };
        check();
        let reply = run_as(ALICE, async |client| {
            let pose = r#"<act-for wire="munge" name="root" uid="0" administrator="true"/>"#;
            client.call(DIRECTORY, pose).await.unwrap()
        });
        assert!(reply.starts_with(br#"<error type="forbidden""#));

        for daemon in [DIRECTORY, EVENTS] {
            testbed.kill(&format!("{daemon}-leader"));
            eventually("it takes over", || testbed.log(daemon).contains(" leads\n"));
        }
        check();
    });
}
