//! The daemons of a run, and what is measured of them.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::gauges::Gauges;
use super::plan::Plan;
use crate::{Cluster, DAEMONS, DIRECTORY, EVENTS, Etcd, HeadNodes, add_events, memory_kib, output};

const MIB: f64 = (1 << 20) as f64;

pub(super) enum Testbed {
    Single(Box<Cluster>),
    Replicated(Box<HeadNodes>),
}

impl Testbed {
    pub(super) fn single(plan: &Plan) -> Self {
        let cluster = Cluster::builder().configure();
        cluster.start_daemon(DIRECTORY, &[]);
        cluster.start_daemon(EVENTS, &[&cache_option(plan)]);
        Self::Single(cluster.into())
    }

    pub(super) fn replicated(plan: &Plan) -> Self {
        // The short form shares its machine with other tests.
        let heads = if plan.is_long {
            HeadNodes::configure(Cluster::builder())
        } else {
            HeadNodes::configure_for_heavy_load(Cluster::builder())
        };
        seed(&heads.all[0], plan.seeds);
        for head in &heads.all {
            head.start_daemon(DIRECTORY, &[]);
            head.start_daemon(EVENTS, &[&cache_option(plan)]);
        }
        heads.wait_until_ready();
        heads.wait_for_current_format();
        Self::Replicated(heads.into())
    }

    pub(super) fn all(&self) -> Vec<&Cluster> {
        match self {
            Self::Single(cluster) => vec![cluster],
            Self::Replicated(heads) => heads.all.iter().map(|head| &**head).collect(),
        }
    }

    pub(super) fn first(&self) -> &Cluster {
        self.all()[0]
    }

    pub(super) fn leader(&self, daemon: &str) -> &Cluster {
        match self {
            Self::Single(cluster) => cluster,
            Self::Replicated(heads) => &heads.all[heads.leader(daemon)],
        }
    }

    fn etcd(&self) -> Option<&Etcd> {
        match self {
            Self::Single(_) => None,
            Self::Replicated(heads) => Some(&heads.etcd),
        }
    }

    /// How often each replica, and then etcd, has got a new leader.
    pub(super) fn elections(&self) -> Vec<u64> {
        let won = |cluster: &Cluster| {
            DAEMONS.map(|daemon| {
                cluster
                    .log(daemon)
                    .matches(&format!("{daemon} leads"))
                    .count() as u64
            })
        };
        let in_etcd = self.etcd_metric("etcd_server_leader_changes_seen_total");
        self.all()
            .into_iter()
            .flat_map(won)
            .chain(in_etcd)
            .collect()
    }

    fn etcd_metric(&self, series: &str) -> Option<u64> {
        self.etcd()
            .map(|etcd| etcd.metric(0, series).unwrap() as u64)
    }

    pub(super) fn measure(&self, gauges: &mut Gauges) {
        for (cluster, head) in self.all().into_iter().zip(1..) {
            for daemon in DAEMONS {
                let name = |figure| format!("{daemon} {head}, {figure}");
                let pid = cluster.pid(daemon);
                gauges.record(name("memory in MiB"), 6.0, resident_mib(pid));
                gauges.record(name("open files"), 4.0, open_files(pid));
                if self.etcd().is_none() {
                    gauges.record(name("disk in MiB"), 1.0, disk_mib(cluster, daemon));
                }
            }
        }
        if let Some(keys) = self.etcd_metric("etcd_debugging_mvcc_keys_total") {
            gauges.record("etcd, thousands of keys".into(), 5.0, keys as f64 / 1000.0);
        }
        // The file grows in steps, and keeps what is free.
        for (name, slack, series) in [
            (
                "etcd, in use in MiB",
                8.0,
                "etcd_mvcc_db_total_size_in_use_in_bytes",
            ),
            (
                "etcd, file in MiB",
                16.0,
                "etcd_mvcc_db_total_size_in_bytes",
            ),
        ] {
            if let Some(bytes) = self.etcd_metric(series) {
                gauges.record(name.into(), slack, bytes as f64 / MIB);
            }
        }
    }
}

fn cache_option(plan: &Plan) -> String {
    format!("--cache-bytes={}", plan.cache_bytes)
}

/// Copies lone events to etcd from a state folder in memory, which takes them quickly.
fn seed(head: &Cluster, events: u64) {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let state_dir = format!("--state-dir={}", folder.path().display());
    let source = Cluster::builder().configure();
    source.start_daemon(EVENTS, &[&state_dir]);
    let mut link = source.link(EVENTS);
    for number in 0..events {
        assert_ne!(
            link.ask(add_events(&[("echo", "false")], [number % 100]))
                .name,
            "error"
        );
    }
    assert!(source.terminate(EVENTS).success());
    output(
        head.daemon_command(EVENTS)
            .args([&state_dir, "--copy-state=to-etcd"]),
    );
}

fn resident_mib(pid: u32) -> f64 {
    memory_kib(pid, "VmRSS:") as f64 / 1024.0
}

fn open_files(pid: u32) -> f64 {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as f64
}

fn disk_mib(cluster: &Cluster, daemon: &str) -> f64 {
    let files = fs::read_dir(cluster.folder().join(daemon)).unwrap();
    let blocks: u64 = files
        .filter_map(|file| Some(file.ok()?.metadata().ok()?.blocks()))
        .sum();
    (blocks * 512) as f64 / MIB
}
