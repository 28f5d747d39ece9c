//! Choosing a cluster's wires, options and address.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use parking_lot::Mutex;

use super::{Cluster, PORTS_PER_DAEMON};
use crate::network::{CLIENT_HOSTS, Host};
use crate::{Build, Etcd, Munged};

/// Describes a [`Cluster`].
#[derive(Clone, Debug)]
pub struct ClusterBuilder {
    wires: Vec<&'static str>,
    options: Vec<String>,
}

impl ClusterBuilder {
    pub(super) fn new() -> Self {
        Self {
            wires: vec!["challenge"],
            options: Vec::new(),
        }
    }

    /// Has the daemons listen on these wires. The first, which [`Cluster::link`] uses, is
    /// `challenge` or `basic`.
    pub fn wires(self, wires: &[&'static str]) -> Self {
        Self {
            wires: wires.to_vec(),
            ..self
        }
    }

    /// Gives these options to both daemons.
    pub fn options(mut self, options: &[&str]) -> Self {
        self.options
            .extend(options.iter().map(|option| option.to_string()));
        self
    }

    /// Writes the configuration, and starts nothing.
    pub fn configure(self) -> Cluster {
        let mut cluster = self.at(free_addresses());
        cluster.write_configuration(&[cluster.client_host]);
        cluster.etcd = std::env::var_os("SSS_TEST_ON_ETCD")
            .map(|_| Etcd::start(cluster.client_host, None, &[]));
        cluster
    }

    /// Configures one head node. All but the `first` copy their files from that one.
    pub(crate) fn configure_head(
        self,
        hosts: &[Host],
        index: usize,
        first: Option<&Cluster>,
    ) -> Cluster {
        let mut cluster = self.at((hosts[index].address, 7000).into());
        cluster.wrapper = hosts[index].wrapper();
        cluster.client_host = CLIENT_HOSTS[0].into();
        match first {
            Some(first) => cluster.copy_configuration(first),
            None => cluster.write_configuration(
                &hosts
                    .iter()
                    .map(|host| host.address.into())
                    .collect::<Vec<_>>(),
            ),
        }
        cluster
    }

    fn at(self, first_address: SocketAddr) -> Cluster {
        let Self { wires, options } = self;
        let folder = tempfile::Builder::new()
            .prefix("sss-test-")
            .tempdir()
            .unwrap();
        Cluster {
            daemons: Mutex::default(),
            build: Mutex::new(Build::Current),
            folder,
            first_address,
            munged: wires
                .contains(&"munge")
                .then(|| Munged::start(1, None, &[])),
            wires,
            options,
            wrapper: Vec::new(),
            client_host: first_address.ip(),
            etcd: None,
        }
    }

    /// Starts both daemons.
    pub fn start(self) -> Cluster {
        let cluster = self.configure();
        cluster.start_daemons();
        cluster.wait_for_current_format();
        cluster
    }
}

/// Picks a loopback address and a run of free ports. The address is the cluster's own, so that
/// no other test takes a port while its daemon is down.
fn free_addresses() -> SocketAddr {
    loop {
        let host = Ipv4Addr::new(
            127,
            rand::random_range(1..255),
            rand::random(),
            rand::random_range(1..255),
        );
        let first = rand::random_range(20_000..30_000);
        if (first..first + 2 * PORTS_PER_DAEMON).all(|port| TcpListener::bind((host, port)).is_ok())
        {
            return (host, first).into();
        }
    }
}
