//! The event manager's keys, as `etcdctl` shows them.

use base64::prelude::*;
use serde_json::Value;
use sss_tests::Etcd;

pub const PREFIX: &str = "/sss/event-manager/";
/// Stands for the latest revision.
pub const NOW: u64 = 0;

/// The keys that start with one name, at one revision.
#[derive(Debug, Default, PartialEq)]
pub struct Keys {
    pub count: u64,
    pub first: String,
    /// The revision at which the first was written.
    pub written: u64,
}

pub fn keys(etcd: &Etcd, name: &str, revision: u64) -> Keys {
    let found = get(etcd, name, revision);
    let first = &found["kvs"][0];
    Keys {
        count: found["count"].as_u64().unwrap_or(0),
        first: text(&first["key"]),
        written: first["mod_revision"].as_u64().unwrap_or(0),
    }
}

pub fn revision(etcd: &Etcd) -> u64 {
    get(etcd, "now/head", NOW)["header"]["revision"]
        .as_u64()
        .unwrap()
}

/// The position of the last entry that the snapshot covers.
pub fn snapshot_position(etcd: &Etcd) -> u64 {
    let mark = etcd.ctl(&[
        "get",
        "--print-value-only",
        &format!("{PREFIX}now/snapshot"),
    ]);
    mark.split(' ').next().unwrap().parse().unwrap()
}

fn get(etcd: &Etcd, name: &str, revision: u64) -> Value {
    let revision = format!("--rev={revision}");
    let start = format!("{PREFIX}{name}");
    let options = ["--prefix", "--keys-only", "--limit=1", "--write-out=json"];
    serde_json::from_str(&etcd.ctl(&[&["get", &start, &revision], &options[..]].concat())).unwrap()
}

fn text(encoded: &Value) -> String {
    let bytes = BASE64_STANDARD.decode(encoded.as_str().unwrap_or_default());
    String::from_utf8(bytes.unwrap()).unwrap()
}
