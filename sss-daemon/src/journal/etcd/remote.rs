//! One daemon's journal in one etcd cluster.

use anyhow::Result;
use etcd_client::Client;

use super::client::{CALL_TIMEOUT, EtcdClient};
use super::layout::Layout;
use crate::Options;
use crate::journal::origin::Origin;

/// The connection and the keys. The modules `read` and `create` add its other methods.
#[derive(Clone)]
pub(super) struct RemoteJournal {
    pub(super) etcd: EtcdClient,
    pub(super) layout: Layout,
}

impl RemoteJournal {
    pub(super) async fn new(options: &Options, component: &str) -> Result<Self> {
        Ok(Self {
            etcd: EtcdClient::new(options).await?,
            layout: Layout::new(&options.etcd_prefix, component),
        })
    }

    /// The cluster's present origin, or `None` if etcd does not say, as when its rules forbid
    /// asking.
    pub(super) async fn origin(&self) -> Option<Origin> {
        let ask = |mut client: Client| async move { client.status().await };
        let status = match self.etcd.call(CALL_TIMEOUT, CALL_TIMEOUT, ask).await {
            Ok(status) => status,
            Err(error) => {
                tracing::warn!("cannot tell whether etcd was restored: {error}");
                return None;
            }
        };
        let header = status.header()?;
        Some(Origin::Etcd {
            cluster: header.cluster_id(),
            term: status.raft_term(),
            offset: status.raft_applied_index() as i64 - header.revision(),
        })
    }
}
