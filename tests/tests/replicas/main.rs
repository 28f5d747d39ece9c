//! Replicas on three real etcd members.

mod compaction;
mod damage;
mod etcd_proxy;
mod failover;
mod keys;
mod lease;
mod limits;
mod moving;
mod restore;
mod serving;
mod soak;

use sss_tests::{Cluster, DIRECTORY, Etcd, eventually};

/// A configuration and an etcd on loopback, with no daemon running yet.
fn on_loopback(etcd_options: &[&str]) -> (Cluster, Etcd) {
    let cluster = Cluster::builder().configure();
    let etcd = Etcd::start(
        cluster.address(DIRECTORY, "challenge").ip(),
        None,
        etcd_options,
    );
    (cluster, etcd)
}

/// Starts a daemon as the only replica, and waits until it leads.
fn start_replica(cluster: &Cluster, etcd: &Etcd, daemon: &str, options: &[&str]) {
    cluster.start_daemon(daemon, &[&["--etcd", &etcd.urls(0)], options].concat());
    eventually("it leads", || cluster.metric(daemon, "sss_leader") == 1.0);
}
