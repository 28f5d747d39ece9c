//! Three head nodes on a network of their own. Each has an etcd member, and a replica of each
//! daemon.

use std::sync::Arc;

use crate::etcd::MemberHost;
use crate::network::{self, Host};
use crate::{Cluster, ClusterBuilder, DAEMONS, DIRECTORY, Etcd, eventually};

/// Three head nodes, known by the indexes 0 to 2. The test must run
/// [`in_own_network`](crate::in_own_network).
#[derive(Debug)]
pub struct HeadNodes {
    /// Each node runs its own two replicas. All have the same configuration, which lists all six.
    pub all: [Arc<Cluster>; 3],
    /// Each etcd member has the index of its node.
    pub etcd: Etcd,
    hosts: [Host; 3],
}

impl HeadNodes {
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

    /// Starts only etcd, for a test that writes so much that a busy machine could cost a leader its
    /// lease.
    ///
    /// A longer election timeout also lengthens etcd's shortest lease.
    pub fn configure_for_heavy_load(builder: ClusterBuilder) -> Self {
        Self::configure_with_etcd(builder, &["--election-timeout=4000"])
    }

    fn configure_with_etcd(builder: ClusterBuilder, etcd_options: &[&str]) -> Self {
        let hosts = network::hosts();
        let etcd = Etcd::start_on(
            hosts.each_ref().map(|host| MemberHost {
                address: host.address.into(),
                wrapper: host.wrapper(),
            }),
            None,
            etcd_options,
        );
        let mut all: Vec<Arc<Cluster>> = Vec::new();
        for index in 0..3 {
            let builder = builder.clone().options(&["--etcd", &etcd.urls(index)]);
            all.push(
                builder
                    .configure_head(&hosts, index, all.first().map(Arc::as_ref))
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
            head.start_daemons();
        }
        self.wait_until_ready();
    }

    /// Waits until every replica is ready, and each daemon has one leader.
    pub fn wait_until_ready(&self) {
        for daemon in DAEMONS {
            eventually("all replicas are ready", || {
                self.all
                    .iter()
                    .all(|head| head.admin(daemon, "/readyz").0 == 200)
            });
            self.leader(daemon);
        }
    }

    /// Waits until the directory's journal has the current format. Before that, the directory
    /// refuses maintenance marks and owners.
    pub(crate) fn wait_for_current_format(&self) {
        eventually("the format rises", || {
            self.all
                .iter()
                .any(|head| head.has_raised_the_format(DIRECTORY))
        });
    }

    /// The index of the one replica that says it leads. None may be paused.
    pub fn leader(&self, daemon: &str) -> usize {
        self.leader_among(daemon, &[0, 1, 2])
    }

    /// The index of the one replica among `indexes` that says it leads.
    pub fn leader_among(&self, daemon: &str, indexes: &[usize]) -> usize {
        let leads = |index: &usize| {
            let (_, metrics) = self.all[*index].admin(daemon, "/metrics");
            metrics.contains("\nsss_leader 1")
        };
        let mut leaders = Vec::new();
        eventually("one replica leads", || {
            leaders = indexes.iter().copied().filter(leads).collect();
            leaders.len() == 1
        });
        leaders[0]
    }

    /// Silently drops all packets between one head and the others, or lets them pass again. Clients
    /// still reach all.
    pub fn set_partitioned(&self, index: usize, is_cut: bool) {
        for other in Self::others(index) {
            self.hosts[index].set_cut(&self.hosts[other], is_cut);
            self.hosts[other].set_cut(&self.hosts[index], is_cut);
        }
    }

    /// The indexes of the other two nodes.
    pub fn others(index: usize) -> [usize; 2] {
        [(index + 1) % 3, (index + 2) % 3]
    }
}
