//! Who may act under which name, and who is taken for a server.

use std::fs;
use std::os::fd::AsRawFd;
use std::process::Command;

use serde_json::json;
use sss_tests::{DIRECTORY, EVENTS, Process, eventually, next_data, output};
use sss_wire::{Component, EventFilter, Request, Since};

use crate::testbed::*;

#[test]
#[ignore = "needs root and munge"]
fn a_user_acts_under_names_of_its_own_and_no_others() {
    Testbed::running(|testbed| {
        ok(BOB, "add-location bob/db --host 127.0.0.1 --port 2");
        ok(BOB, "add-subscription --notify bob/db --msg never");
        for (uid, name) in [(ALICE, "alice"), (NAMELESS, "2999")] {
            ok(uid, &format!("add-location {name}/a --host h --port 1"));
            ok(uid, &format!("add-event {name}/a started 1"));
            ok(
                uid,
                &format!("add-subscription --notify {name}/a --msg never"),
            );
            ok(
                uid,
                &format!("add-maintenance h --component {name}/* --reason r"),
            );
            let own = ok(BOB, &format!("get-locations --all --user {name}"));
            assert_eq!(own.len(), 1);
            assert_eq!(
                (&own[0]["user"], &own[0]["protocol"]),
                (&json!(uid), &json!("munge"))
            );
        }
        let not_hers = r#"the user "alice" may not"#;
        for name in [
            "bob/db",
            "alice",
            "alice2/a",
            "saga/bob/a",
            "slurm",
            DIRECTORY,
        ] {
            fails(ALICE, &format!("add-event {name} m d"), not_hers);
            fails(
                ALICE,
                &format!("add-location {name} --host h --port 1"),
                not_hers,
            );
        }
        for words in [
            "del-location bob/db",
            "del-location --all",
            "add-subscription --notify bob/db",
            "del-subscription --notify bob/db",
            "add-maintenance h --reason r",
            "add-location event-manager --host h --port 1",
            "add-location alice/b --host h --port 1 --user root",
            "add-location alice/b --host h --port 1 --protocol challenge",
            "backup /run/taken",
        ] {
            fails(ALICE, words, not_hers);
        }
        fails(
            ALICE,
            "add-event a m d",
            "has the names alice/* saga/alice/*",
        );
        fails(SAGA, "add-event saga/alice/a m d", "may not publish");
        assert!(testbed.log(EVENTS).contains("forbidden: the user"));
        assert_eq!(ok(ALICE, "get-subscriptions --notify bob/db").len(), 1);

        // An extension shows only to those who ask, and released subscribers refuse unknown fields.
        eventually("the directory has published", || {
            !ok(BOB, "get-events --data bob/db").is_empty()
        });
        let body = ok(BOB, "get-events --data bob/db")[0]["body"].to_string();
        assert!(body.contains("port=") && !body.contains("user"), "{body}");

        ok(ROOT, "add-location queue --host h --port 1 --user bob");
        assert_eq!(ok(ROOT, "del-location --all --user bob").len(), 2);
    });
}

#[test]
#[ignore = "needs root and munge"]
fn with_no_rules_users_only_read_and_new_rules_hold_after_a_reload() {
    Testbed::configured(|testbed| {
        let rules = fs::read_to_string(RULES).unwrap();
        fs::write(RULES, "<rules/>").unwrap();
        testbed.start_both();
        ok(ROOT, "add-event scheduler m 1");
        ok(SSS, "add-event scheduler m 2");
        fails(ALICE, "add-event alice/a m d", "may not publish");
        assert_eq!(ok(ALICE, "get-events --component scheduler").len(), 2);

        fs::write(RULES, rules.replace("root sss", "root")).unwrap();
        testbed.reload(EVENTS);
        eventually("it refuses to lock itself out", || {
            testbed
                .log(EVENTS)
                .contains("do not let the daemon-user publish")
        });
        fails(ALICE, "add-event alice/a m d", "may not publish");

        fs::write(RULES, rules).unwrap();
        testbed.reload(EVENTS);
        eventually("she may publish", || {
            succeeds(ALICE, "add-event alice/a m d")
        });
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_users_component_knows_its_callers_and_takes_events_only_from_the_event_manager() {
    Testbed::running(|_| {
        run_as(ALICE, async |client| {
            let who = |request: Request| async move {
                format!("{} {}", request.peer_name().unwrap(), request.peer().ip())
            };
            let builder = Component::builder("alice/app").client(&client);
            let component = builder.serve(who).start().await.unwrap();
            let filter = [EventFilter::all().component("bob/app")];
            let mut events = component.subscribe("s", &filter, Since::Now).await.unwrap();
            let bob = spawn_as(BOB, async |client| {
                let call = async |text| client.call("alice/app", text).await.unwrap();
                assert_eq!(call("<who/>").await, "bob 127.0.0.1");
                for forged in [
                    r#"<events stream="s" cursor="1-1" epoch="1"><event component="bob/app" msg="m" data="forged" seq="1"/></events>"#,
                    r#"<events><event component="slurm" msg="node-down" data="n1"/></events>"#,
                ] {
                    assert!(
                        call(forged)
                            .await
                            .starts_with(br#"<error type="forbidden""#)
                    );
                }
                ok(BOB, "add-event bob/app m real");
            });
            assert_eq!(next_data(&mut events).await, "real");
            bob.join().unwrap();
            component.shutdown().await.unwrap();
        });
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_server_made_through_the_bindings_never_sees_a_forged_delivery() {
    Testbed::running(|_| {
        let server = std::thread::spawn(|| {
            become_user(ALICE);
            let library = ssslib_core::Library::new(Some(CONFIG.as_ref())).unwrap();
            let listener = std::net::TcpListener::bind("127.0.0.1:7100").unwrap();
            let register = library.register("alice/c", "127.0.0.1", 7100, "munge");
            library.block_on(register).unwrap();
            let serve_one = |_| {
                let (socket, _) = listener.accept().unwrap();
                let exchange = async {
                    let handle = library.server_init(socket.as_raw_fd()).await?;
                    let message = String::from_utf8(library.receive(&handle).await?).unwrap();
                    library.send(&handle, b"<event-ok/>").await?;
                    Ok(format!(
                        "{} {message:.8}",
                        library.peer_name(&handle).await?
                    ))
                };
                library.block_on(exchange).unwrap()
            };
            [0, 1].map(serve_one)
        });
        ok(BOB, "wait alice/c");
        run_as(BOB, async |client| {
            let mut connection = client.connect("alice/c").await.unwrap();
            let refusal = connection.call(b"<events><event/></events>").await.unwrap();
            assert!(refusal.starts_with(br#"<error type="forbidden""#));
            assert_eq!(connection.call(b"<hello/>").await.unwrap(), "<event-ok/>");
        });
        ok(ALICE, "add-subscription --notify alice/c --msg hot");
        ok(ROOT, "add-event monitor hot n1");
        assert_eq!(server.join().unwrap(), ["bob <hello/>", "sss <events>"]);
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_user_who_takes_the_port_of_a_daemon_or_a_component_is_not_taken_for_it() {
    Testbed::configured(|testbed| {
        testbed.start(DIRECTORY, &[]);
        let impostor = || {
            let mut command = as_user(BOB, "sss-event-manager");
            command.arg("--durability=memory");
            command
        };
        fails_with(
            &mut impostor(),
            r#"runs as uid 2002, but clients on munge expect the user "sss""#,
        );

        let own = "/run/bob.conf";
        fs::copy(CONFIG, own).unwrap();
        edit(own, r#""sss" rules-file="sss-users.xml""#, r#""bob""#);
        testbed.spawn("impostor", impostor().env("SSS_CONF", own), 7001);
        for uid in [ALICE, ROOT] {
            fails(uid, "add-event alice/a m d", "does not run as uid 2000");
        }
        ok(ALICE, "add-location alice/a --host 127.0.0.1 --port 7001");
        let error = run_as(ROOT, async |client| {
            client.call("alice/a", "<get-info/>").await
        });
        let error = error.unwrap_err().to_string();
        assert!(error.contains("does not run as uid 2001"), "{error}");
    });
}

#[test]
#[ignore = "needs root and munge"]
fn beside_another_wire_a_location_on_munge_still_gets_its_user() {
    Testbed::configured(|testbed| {
        fs::write("/run/sss/sss.key", "secret").unwrap();
        let first = r#"<location component="service-directory" host="127.0.0.1" port="7002" protocol="challenge" tier="0"/>"#;
        edit(CONFIG, "<locations>", &format!("<locations>{first}"));
        testbed.start_both();
        ok(ROOT, "add-location a --host h --port 1 --protocol munge");
        ok(ROOT, "add-location b --host h --port 1");
        assert_eq!(ok(ROOT, "get-locations a")[0]["user"], 0);
        assert_eq!(ok(ROOT, "get-locations b")[0].get("user"), None);
        assert!(
            testbed
                .log(DIRECTORY)
                .contains("clients on challenge may change anything")
        );
    });
}

#[test]
#[ignore = "needs root, munge and curl"]
fn the_gateway_and_a_supervised_program_work_with_no_key_file() {
    Testbed::running(|testbed| {
        let mut token = as_user(SSS, "sss-ctl");
        token.args(["token", "t", "--tokens", "/run/tokens", "--as", "*"]);
        let token = String::from_utf8(token.output().unwrap().stdout).unwrap();
        let mut gateway = as_user(SSS, "sss-gateway");
        gateway.args(["--http", "127.0.0.1:7090", "--tokens", "/run/tokens"]);
        testbed.spawn("gateway", &mut gateway, 7090);
        let curl = |path: &str, body: Option<&str>| {
            let mut curl = Command::new("curl");
            curl.args(["--silent", "--user", &format!("t:{}", token.trim())]);
            curl.args(body.iter().flat_map(|body| ["--json", body]));
            output(curl.arg(format!("127.0.0.1:7090/v1/{path}")))
        };
        curl(
            "events",
            Some(r#"{"component": "c", "msg": "m", "data": "d"}"#),
        );
        assert_eq!(ok(ALICE, "get-events --component c").len(), 1);
        let claim = r#"{"component": "c", "host": "h", "port": 1, "user": 0}"#;
        assert!(curl("locations", Some(claim)).contains("only the directory sets the user"));

        let words = "run alice/web --standby --port 8000 --protocol http -- sleep 60";
        let _run = Process::spawn(as_user(ALICE, "sss-ctl").args(words.split(' ')));
        ok(BOB, "wait alice/web");
        assert!(curl("locations?user=2001", None).contains(r#""user":2001"#));
    });
}
