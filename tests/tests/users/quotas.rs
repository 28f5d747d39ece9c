//! One user at a limit is told so, and nobody else notices.

use sss_tests::{DIRECTORY, EVENTS, eventually};
use sss_wire::{Event, EventFilter, Location, LocationField, Paging, RefusalKind, Since};

use crate::testbed::*;

#[test]
#[ignore = "needs root and munge"]
fn connections_are_counted_for_each_user_and_given_back() {
    Testbed::configured(|testbed| {
        limit_users(r#"max-connections="3""#);
        testbed.start_both();
        for (uid, is_limited) in [(ALICE, true), (ROOT, false)] {
            run_as(uid, async move |client| {
                let mut open = Vec::new();
                for _ in 0..3 {
                    let mut connection = client.connect(DIRECTORY).await.unwrap();
                    let info = connection.call(b"<get-info/>").await.unwrap();
                    assert!(info.starts_with(b"<info"));
                    open.push(connection);
                }
                match client.get_info(DIRECTORY).await {
                    Err(error) => assert!(
                        is_limited
                            && error.is_transient()
                            && error.to_string().contains("quota of 3 connections"),
                        "{error}"
                    ),
                    Ok(_) => assert!(!is_limited),
                }
                ok(BOB, "get-locations");
                open.pop();
                eventually("there is room again", || succeeds(uid, "get-locations"));
            });
        }
    });
}

#[test]
#[ignore = "needs root and munge"]
fn locations_and_subscriptions_stay_counted_across_a_restart_and_a_restore() {
    Testbed::configured(|testbed| {
        limit_users(r#"max-locations="4" max-subscriptions="2""#);
        testbed.start_both();
        let too_many = r#"the user "alice" would pass the quota of"#;
        fails(
            ALICE,
            "add-location alice/a --host h[1-5] --port 1",
            too_many,
        );
        let large = format!(
            "add-location alice/a --host h --port 1 --meta {}",
            "m".repeat(4096)
        );
        fails(ALICE, &large, too_many);
        assert_eq!(ok(ALICE, "get-locations alice/a").len(), 0);

        ok(ALICE, "add-location alice/a --host h[1-4] --port 1");
        ok(ALICE, "add-subscription --notify alice/a --msg one");
        ok(
            ALICE,
            "add-subscription --notify alice/a --msg two --stream s",
        );
        let check_full = || {
            fails(ALICE, "add-location alice/b --host h --port 1", too_many);
            fails(
                ALICE,
                "add-subscription --notify alice/a --msg three",
                too_many,
            );
            // What does not make her part grow still works, and so does everyone else.
            ok(ALICE, "add-location alice/a --host h1 --port 1 --tier 2");
            ok(ALICE, "add-subscription --notify alice/a --msg one");
            ok(BOB, "add-location bob/a --host h[1-4] --port 1");
            ok(BOB, "add-subscription --notify bob/a --msg one");
            ok(ROOT, "add-location agent --host h[1-9] --port 1");
        };
        check_full();
        testbed.start_both();
        check_full();
        restore(testbed, &[]);
        check_full();

        ok(ALICE, "del-location alice/a --host h4");
        ok(ALICE, "add-location alice/b --host h --port 1");
        ok(ALICE, "del-subscription --notify alice/a --msg two");
        ok(ALICE, "add-subscription --notify alice/a --msg three");
    });
}

/// Starts both daemons from a new backup, whose state is all in its snapshot.
fn restore(testbed: &mut Testbed, options_for_events: &[&str]) {
    ok(SSS, "backup /run/backup");
    testbed.start(DIRECTORY, &["--state-dir=/run/backup/service-directory"]);
    let folder = ["--state-dir=/run/backup/event-manager"];
    testbed.start(EVENTS, &[&folder, options_for_events].concat());
}

#[test]
#[ignore = "needs root and munge"]
fn a_user_past_the_rate_must_wait_but_keeps_its_leases() {
    Testbed::configured(|testbed| {
        limit_users(r#"max-bytes-per-second="100""#);
        testbed.start_both();
        run_as(ALICE, async |client| {
            let text = "x".repeat(20_000);
            let event = Event::new("alice/a", "m", &text);
            client.publish(&event).await.unwrap();
            let error = client.publish(&event).await.unwrap_err();
            assert_eq!(error.refusal_kind(), Some(&RefusalKind::Unavailable));
            assert!(
                error
                    .to_string()
                    .contains("100 stored bytes a second; retry in")
            );

            let at = |port| Location::new("alice/a", "h", port, "munge").unwrap();
            let first = [at(1).with(LocationField::Meta, &text).unwrap()];
            client.add_locations(&first).await.unwrap();
            assert!(
                client
                    .add_locations(&[at(2)])
                    .await
                    .unwrap_err()
                    .is_transient()
            );
            client.add_locations(&first).await.unwrap();
        });
        assert_eq!(ok(ALICE, "get-events --component alice/a").len(), 1);
        ok(BOB, "add-event bob/a m d");
        ok(ROOT, "add-event scheduler m d");
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_users_flood_pushes_neither_the_system_nor_another_user_out_of_the_latest_events() {
    Testbed::configured(|testbed| {
        limit_users(r#"max-bytes-per-second="1000000000""#);
        let options = ["--cache-events=500", "--latest-bytes=256KiB"];
        testbed.start(DIRECTORY, &[]);
        testbed.start(EVENTS, &options);
        // These are the largest group by far, and take two thirds of the table.
        ok(ROOT, "add-event health node-down --each n[1-1000]");
        ok(ROOT, "add-location agent --host h --port 1");
        ok(BOB, "add-event bob/a state --each b[1-20]");
        let flood = |round: u32| {
            let added = format!("get-events --latest --data alice/{round}-0");
            run_as(ALICE, async move |client| {
                let names = || {
                    (0..2000)
                        .rev()
                        .map(|number| format!("alice/{round}-{number}"))
                };
                let locations = names().map(|name| Location::new(&name, "h", 1, "munge").unwrap());
                client
                    .add_locations(&Vec::from_iter(locations))
                    .await
                    .unwrap();
                eventually("the directory has published", || {
                    !ok(ROOT, &added).is_empty()
                });
                let events = names().map(|name| Event::new("alice/a", &name, &name));
                client.publish_all(&Vec::from_iter(events)).await.unwrap();
            });
            let latest = |filter: EventFilter| {
                run_as(BOB, async move |client| {
                    let paging = Paging::since(Since::Start).only_latest();
                    client
                        .get_events(&[filter], paging)
                        .await
                        .unwrap()
                        .events
                        .len()
                })
            };
            assert_eq!(latest(EventFilter::all().msg("node-down")), 1000);
            assert_eq!(latest(EventFilter::all().data("agent")), 1);
            assert_eq!(latest(EventFilter::all().component("bob/a")), 20);
            assert!((501..1000).contains(&latest(EventFilter::all().component("alice/a"))));
        };
        flood(1);
        testbed.start(EVENTS, &options);
        flood(2);
        restore(testbed, &options);
        flood(3);
    });
}
