//! munged, the clocks and the user database fail, and only new connections notice.

use std::fs;
use std::process::Command;

use sss_tests::{DIRECTORY, Munged, Signal, output};

use crate::testbed::*;

/// Runs `fault` while Alice has a connection open, which must go on working.
fn beside_an_open_connection(fault: impl FnOnce()) {
    let (ready, is_ready) = std::sync::mpsc::channel();
    let (done, mut is_done) = tokio::sync::oneshot::channel::<()>();
    let alice = spawn_as(ALICE, async move |client| {
        let mut connection = client.connect(DIRECTORY).await.unwrap();
        ready.send(()).unwrap();
        let mut calls = 0;
        while is_done.try_recv() == Err(tokio::sync::oneshot::error::TryRecvError::Empty) {
            let info = connection.call(b"<get-info/>").await.unwrap();
            assert!(info.starts_with(b"<info"));
            calls += 1;
        }
        calls
    });
    is_ready.recv().unwrap();
    fault();
    done.send(()).unwrap();
    // A server that waited with the handshake would have answered only between two of them.
    assert!(alice.join().unwrap() > 100);
}

/// The command of a node that has `munged` as its own.
fn on_node_with(munged: &Munged) -> Command {
    let socket = format!(r#"socket="{}" rules-file"#, munged.socket.display());
    fs::copy(CONFIG, "/run/sss/node.conf").unwrap();
    edit("/run/sss/node.conf", "rules-file", &socket);
    let mut ctl = as_user(BOB, "sss-ctl");
    ctl.env("SSS_CONF", "/run/sss/node.conf");
    ctl.args(["--timeout", "5", "get-locations"]);
    ctl
}

#[test]
#[ignore = "needs root and munge"]
fn a_frozen_or_dead_munged_is_named_as_the_cause_on_either_machine() {
    Testbed::running(|testbed| {
        let node = Munged::start(1, None, &[]);
        output(&mut on_node_with(&node));
        beside_an_open_connection(|| {
            testbed
                .munged
                .as_ref()
                .unwrap()
                .process
                .signal(Signal::STOP);
            let cause = "on the machine of munge://127.0.0.1:7000, munged does not answer";
            fails_with(&mut on_node_with(&node), cause);
            testbed.munged = None;
            fails_with(&mut on_node_with(&node), "7000, munged is not running");
            let cause = "munged is not running at /run/munge/munge.socket.2; start it";
            fails(BOB, "--timeout 2 get-locations", cause);
        });

        // At boot, the daemons may come first.
        testbed.start_both();
        testbed.start_munged();
        ok(BOB, "add-event bob/a m d");
    });
}

#[test]
#[ignore = "needs root, munge and faketime"]
fn clocks_that_are_apart_and_another_key_are_named_as_the_cause() {
    Testbed::running(|_| {
        let library = output(Command::new("faketime").args(["now", "printenv", "LD_PRELOAD"]));
        let preload = format!("LD_PRELOAD={}", library.trim());
        for offset in ["+1000", "-1000"] {
            let node = Munged::start(1, None, &[&preload, &format!("FAKETIME={offset}")]);
            fails_with(
                &mut on_node_with(&node),
                "the clocks of the two machines are ",
            );
        }
        let near = Munged::start(1, None, &[&preload, "FAKETIME=+100"]);
        output(&mut on_node_with(&near));
        let foreign = Munged::start(2, None, &[]);
        fails_with(&mut on_node_with(&foreign), "need the same munge.key");
    });
}

#[test]
#[ignore = "needs root and munge"]
fn a_user_database_that_hangs_makes_only_new_users_wait() {
    Testbed::configured(|testbed| {
        edit(CONFIG, r#"daemon-user="sss""#, r#"daemon-user="2000""#);
        testbed.start_both();
        beside_an_open_connection(|| {
            // Opening a pipe waits for a writer.
            let hang = "mkfifo -m 644 /run/hang && mount --bind /run/hang /etc/passwd";
            output(Command::new("sh").args(["-ec", hang]));
            let error = run_as(BOB, async |client| {
                client.get_info(DIRECTORY).await.unwrap_err()
            });
            assert_eq!(
                error.refusal_kind(),
                Some(&sss_wire::RefusalKind::Unavailable)
            );
            let cause = "the name of uid 2002 cannot be looked up";
            assert!(error.to_string().contains(cause), "{error}");
            ok(ALICE, "add-location alice/a --host h --port 1");
            ok(ROOT, "add-location agent --host h --port 1");
        });
    });
}
