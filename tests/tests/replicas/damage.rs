//! A journal in etcd that is damaged, or newer.

use sss_tests::*;

use crate::{on_loopback, start_replica};

const HEAD: &str = "/sss/service-directory/now/head";

fn stopped_directory() -> (Cluster, Etcd) {
    let (cluster, etcd) = on_loopback(&[]);
    start_replica(&cluster, &etcd, DIRECTORY, &[]);
    for name in ["pm", "qm"] {
        cluster.register(name, &[]);
    }
    assert!(cluster.terminate(DIRECTORY).success());
    (cluster, etcd)
}

fn entries(etcd: &Etcd) -> Vec<String> {
    let keys = etcd.ctl(&[
        "get",
        "--prefix",
        "--keys-only",
        "/sss/service-directory/log/",
    ]);
    keys.split_whitespace().map(String::from).collect()
}

/// Neither a replica nor a copy takes the journal, and its entries stay.
#[track_caller]
fn assert_refused(cluster: &Cluster, etcd: &Etcd, cause: &str) {
    let before = entries(etcd);
    for copy in [&[][..], &["--copy-state", "from-etcd"]] {
        let said = cluster.failed_start(DIRECTORY, &[&["--etcd", &etcd.urls(0)], copy].concat());
        assert!(said.contains(cause), "{said}");
    }
    assert_eq!(entries(etcd), before);
}

#[test]
#[ignore = "needs etcd"]
fn a_changed_entry_and_a_newer_format_are_named() {
    let (cluster, etcd) = stopped_directory();
    let key = entries(&etcd).remove(0);
    etcd.ctl(&["put", &key, "something else"]);
    assert_refused(
        &cluster,
        &etcd,
        &format!("{key} in etcd fails its checksum"),
    );
    // In the head's encoding, this character is the number 50.
    etcd.ctl(&["put", HEAD, "d"]);
    assert_refused(&cluster, &etcd, "format version 50");
}

#[test]
#[ignore = "needs etcd"]
fn a_missing_entry_is_named_even_if_it_is_the_last() {
    let (cluster, etcd) = stopped_directory();
    for key in entries(&etcd).iter().rev() {
        etcd.ctl(&["del", key]);
        assert_refused(
            &cluster,
            &etcd,
            &format!("{} is missing", key.strip_suffix("000000").unwrap()),
        );
    }
}

#[test]
#[ignore = "needs etcd"]
fn a_changed_or_missing_head_is_not_taken_for_a_shorter_or_a_new_journal() {
    let (cluster, etcd) = stopped_directory();
    // Version 1 and then ones: well formed, and the journal would end at its first entry.
    etcd.ctl(&["put", HEAD, &format!("\x02{}", "\x01".repeat(11))]);
    assert_refused(
        &cluster,
        &etcd,
        &format!("{HEAD} in etcd fails its checksum"),
    );
    etcd.ctl(&["del", HEAD]);
    assert_refused(&cluster, &etcd, &format!("{HEAD} is missing"));
}
