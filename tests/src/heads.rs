//! Three head nodes on a network of their own. Each has an etcd member, and a replica of each daemon.

use std::sync::Arc;

use crate::network::{self, Host};
use crate::{Cluster, ClusterBuilder, DIRECTORY, EVENTS, Etcd, eventually, http};

/// Only for a test that runs [`in_own_network`](crate::in_own_network).
#[derive(Debug)]
pub struct Heads {
    /// Each runs its own two replicas, and has the same configuration, which lists all.
    pub all: [Arc<Cluster>; 3],
    /// Its members are in the same order.
    pub etcd: Etcd,
    hosts: [Host; 3],
}

impl Heads {
    /// Starts everything, with default options.
    pub fn start() -> Self {
        let heads = Self::configure(Cluster::builder());
        heads.start_daemons();
        heads
    }

    /// Starts only etcd.
    pub fn configure(builder: ClusterBuilder) -> Self {
        Self::configure_with_etcd(builder, &[])
    }

    /// Starts only etcd, for a test that writes so much that a busy machine could cost a leader its lease.
    ///
    /// A longer election timeout also lengthens etcd's shortest lease.
    pub fn configure_for_heavy_load(builder: ClusterBuilder) -> Self {
        Self::configure_with_etcd(builder, &["--election-timeout=4000"])
    }

    fn configure_with_etcd(builder: ClusterBuilder, etcd_options: &[&str]) -> Self {
        let hosts = network::hosts();
        let etcd = Etcd::start_on(
            hosts
                .each_ref()
                .map(|host| (host.address.into(), host.wrapper())),
            None,
            etcd_options,
        );
        let mut all: Vec<Arc<Cluster>> = Vec::new();
        for place in 0..3 {
            let builder = builder.clone().options(&["--etcd", &etcd.urls(place)]);
            all.push(
                builder
                    .configure_head(&hosts, place, all.first().map(Arc::as_ref))
                    .into(),
            );
        }
        Self {
            all: all.try_into().unwrap(),
            etcd,
            hosts,
        }
    }

    /// Starts all six replicas, and waits until they are ready.
    pub fn start_daemons(&self) {
        for head in &self.all {
            [DIRECTORY, EVENTS]
                .into_iter()
                .for_each(|daemon| head.start_daemon(daemon, &[]));
        }
        self.wait_until_ready();
    }

    /// Waits until every replica is ready, and each daemon has one leader.
    pub fn wait_until_ready(&self) {
        for daemon in [DIRECTORY, EVENTS] {
            eventually("all replicas are ready", || {
                self.all
                    .iter()
                    .all(|head| head.admin(daemon, "/readyz").0 == 200)
            });
            self.leader(daemon);
        }
    }

    /// The place of the one replica that says it leads. None may be paused.
    pub fn leader(&self, daemon: &str) -> usize {
        self.leader_among(daemon, &[0, 1, 2])
    }

    /// The same, asking only these.
    pub fn leader_among(&self, daemon: &str, places: &[usize]) -> usize {
        let leads = |place: &usize| {
            http(
                self.all[*place].address(daemon, "admin"),
                "GET /metrics",
                "",
            )
            .1
            .contains("\nsss_leader 1")
        };
        let mut leaders = Vec::new();
        eventually("one replica leads", || {
            leaders = places.iter().copied().filter(leads).collect();
            leaders.len() == 1
        });
        leaders[0]
    }

    /// Silently drops all packets between one head and the others, or lets them pass again. Clients still reach all.
    pub fn set_partitioned(&self, place: usize, is_cut: bool) {
        for other in Self::others(place) {
            self.hosts[place].set_cut(&self.hosts[other], is_cut);
            self.hosts[other].set_cut(&self.hosts[place], is_cut);
        }
    }

    /// The other two places.
    pub fn others(place: usize) -> [usize; 2] {
        [(place + 1) % 3, (place + 2) % 3]
    }
}
