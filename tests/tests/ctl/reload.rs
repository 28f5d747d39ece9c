//! SIGHUP, and changing credentials without downtime.

use std::fs;

use sss_tests::{Cluster, DIRECTORY, EVENTS, SECRET, eventually_equal, tag, within};
use sss_wire::wire::{Connection, Wires};
use sss_wire::{Component, Config};

use crate::secured::{CertificateHolder, SecuredCluster, reload};
use crate::support::{Home, Run, Terminal};

fn add_static(cluster: &Cluster, component: &str) {
    let location = tag(
        "location",
        &[
            ("component", component),
            ("host", "h"),
            ("port", "1"),
            ("protocol", "basic"),
        ],
        "",
    );
    let text = fs::read_to_string(cluster.config_path()).unwrap();
    fs::write(
        cluster.config_path(),
        text.replace("</locations>", &format!("{location}\n</locations>")),
    )
    .unwrap();
}

/// etcd 11555: certificates were reloaded, and the CA was not.
#[test]
fn the_authority_the_certificate_and_static_locations_change_together_or_not_at_all() {
    let secured = SecuredCluster::start("");
    let cluster = &secured.cluster;
    let old = secured.issue("old");
    let new = secured.issue_from("successor", "new");
    let head = secured.issue_from("successor", "head");
    add_static(cluster, "printer");
    secured.adopt(&head, &["ca.pem", "host.pem"]);
    reload(cluster, "does not work with");
    assert_eq!(old.column("get-locations printer", "host"), [""; 0]);
    new.exits(1, "status").says(&["certificate"]);
    assert_eq!(cluster.metric(EVENTS, "sss_reload_failed"), 1.0);

    secured.adopt(&old, &["host.pem", "host.key"]);
    reload(cluster, "not from an authority in the ca-file");
    secured.adopt(
        &CertificateHolder {
            cluster,
            folder: cluster.folder().join("successor"),
        },
        &["host.pem", "host.key"],
    );
    reload(cluster, "not valid for name");
    old.run("status");

    secured.adopt(&head, &["host.pem", "host.key"]);
    reload(cluster, "reloaded");
    assert_eq!(new.column("get-locations printer", "host"), ["h"]);
    new.run("status");
    fs::copy(head.folder.join("ca.pem"), old.folder.join("ca.pem")).unwrap();
    old.exits(1, "status").says(&["refused our certificate"]);
    assert_eq!(cluster.metric(EVENTS, "sss_reload_failed"), 0.0);
    // The daemons still reach each other.
    new.run("add-location pm --host h --port 1");
    eventually_equal(
        || new.column("get-events --data pm", "msg"),
        ["location-added"],
    );
}

#[test]
fn a_mistake_or_an_empty_secret_keeps_the_old_configuration_and_open_connections_stay() {
    let cluster = Cluster::start();
    let good = fs::read(cluster.config_path()).unwrap();
    let mut open = cluster.link(DIRECTORY);
    add_static(&cluster, "printer");
    reload(&cluster, "reloaded");
    fs::write(cluster.config_path(), "<locations>\n<locaton/></locations>").unwrap();
    reload(&cluster, "line 2");
    fs::write(cluster.config_path(), "<locations/>").unwrap();
    reload(&cluster, "has no location");
    fs::write(
        cluster.config_path(),
        String::from_utf8_lossy(&good).replace("port='2", "port='1"),
    )
    .unwrap();
    reload(&cluster, "takes a restart");
    fs::write(cluster.config_path(), good).unwrap();
    fs::write(cluster.folder().join("sss.key"), "").unwrap();
    reload(&cluster, "the secret is empty");
    assert_eq!(cluster.find("printer", &[]).children.len(), 1);
    fs::write(cluster.folder().join("sss.key"), "new").unwrap();
    fs::write(cluster.folder().join("sss.key.also"), SECRET).unwrap();
    reload(&cluster, "reloaded");
    assert_eq!(
        open.ask("<get-location><location component='printer'/></get-location>")
            .children,
        []
    );
}

/// The line endings are for nats-server 1280, where one in a secret's file failed the login.
#[tokio::test(flavor = "multi_thread")]
async fn the_secret_changes_with_no_failed_connection_and_no_signal_to_components() {
    let cluster = Cluster::start();
    let node = Home::new();
    node.write("sss.conf", fs::read(cluster.config_path()).unwrap());
    node.write("sss.key", SECRET);
    let node_wires = Wires::new(Config::load(node.path().join("sss.conf")).unwrap());
    let agent = Component::builder("agent")
        .client(&sss_wire::Client::with_wires(node_wires.clone()))
        .start()
        .await
        .unwrap();
    let head_wires = Wires::new(cluster.config());
    let both_ways = async || {
        let directory = cluster.config().locations()[0].clone();
        Connection::open(&node_wires, &directory, sss_tests::DEADLINE).await?;
        Connection::open(&head_wires, agent.location(), sss_tests::DEADLINE)
            .await
            .map(drop)
    };
    for (secret, second) in [(SECRET, Some("new")), ("new", Some(SECRET)), ("new", None)] {
        for (folder, ending) in [(cluster.folder(), "\r\n"), (node.path(), "\n")] {
            fs::write(folder.join("sss.key"), [secret, ending].concat()).unwrap();
            let also = folder.join("sss.key.also");
            second
                .map_or_else(
                    || fs::remove_file(&also),
                    |second| fs::write(&also, [second, ending].concat()),
                )
                .unwrap();
            reload(&cluster, "reloaded");
            both_ways().await.unwrap();
        }
    }
    node.write("sss.key", SECRET);
    node.exits(1, "status --config sss.conf")
        .says(&["refused the secret"]);
}

#[test]
fn a_certificate_that_is_only_for_clients_is_refused() {
    let secured = SecuredCluster::start("");
    let cluster = &secured.cluster;
    let authority = secured.cluster.folder().join("authority");
    let read = |name| fs::read_to_string(authority.join(name)).unwrap();
    let issuer = rcgen::Issuer::from_ca_cert_pem(
        &read("ca.pem"),
        rcgen::KeyPair::from_pem(&read("ca.key")).unwrap(),
    )
    .unwrap();
    let mut wanted =
        rcgen::CertificateParams::new([cluster.address(DIRECTORY, "ssl").ip().to_string()])
            .unwrap();
    wanted.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ClientAuth];
    let key = rcgen::KeyPair::from_pem(&read("head/host.key")).unwrap();
    fs::write(
        cluster.folder().join("host.pem"),
        wanted.signed_by(&key, &issuer).unwrap().pem(),
    )
    .unwrap();
    reload(cluster, "server authentication");
    cluster.run("status");
}

#[test]
fn the_reload_option_waits_for_the_outcome_and_withdrawn_secrets_are_cut_off() {
    let cluster = Cluster::start();
    let reload = || {
        Run::start(
            cluster
                .daemon_command(EVENTS)
                .args(["--reload", &cluster.pid(EVENTS).to_string()]),
        )
    };
    let mut open = cluster.link(EVENTS);
    fs::write(cluster.folder().join("sss.key"), "").unwrap();
    reload()
        .exits(1)
        .says(&["old configuration stays", "the secret is empty"]);
    assert_eq!(open.ask("<get-info/>").name, "info");

    fs::write(cluster.folder().join("sss.key"), "new").unwrap();
    reload().exits(0);
    let last_words = String::from_utf8(open.receive().unwrap()).unwrap();
    assert!(
        last_words.contains("no longer accepted") && open.receive().is_err(),
        "{last_words}"
    );

    Run::start(
        cluster
            .daemon_command(EVENTS)
            .args(["--reload", &cluster.pid(DIRECTORY).to_string()]),
    )
    .exits(1)
    .says(&["a running sss-event-manager"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_closes_only_the_connections_of_an_authority_that_it_drops() {
    let secured = SecuredCluster::start("");
    let cluster = &secured.cluster;
    let old = secured.issue("old");
    let new = secured.issue_from("successor", "new");
    let read =
        |holder: &CertificateHolder<'_>| fs::read_to_string(holder.folder.join("ca.pem")).unwrap();
    let only_new = read(&new);
    let both = read(&old) + &read(&new);
    for folder in [cluster.folder(), &new.folder] {
        fs::write(folder.join("ca.pem"), &both).unwrap();
    }
    reload(cluster, "reloaded");
    let mut withdrawn = old.client().connect(EVENTS).await.unwrap();
    let mut kept = new.client().connect(EVENTS).await.unwrap();
    withdrawn.call(b"<get-info/>").await.unwrap();

    secured.adopt(&new, &["host.pem", "host.key"]);
    fs::write(cluster.folder().join("ca.pem"), only_new).unwrap();
    reload(cluster, "reloaded");
    let last_words = within(withdrawn.reply()).await.unwrap();
    assert!(String::from_utf8_lossy(&last_words).contains("no longer accepted"));
    assert!(
        kept.call(b"<get-info/>")
            .await
            .unwrap()
            .starts_with(b"<info")
    );
}
