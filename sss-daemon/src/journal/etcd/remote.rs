//! One daemon's journal in one etcd cluster.

use anyhow::Result;
use etcd_client::Client;

use super::layout::Layout;
use super::members::{Members, QUICK};
use crate::Options;
use crate::journal::origin::Origin;

#[derive(Clone)]
pub(super) struct Remote {
    pub(super) members: Members,
    pub(super) layout: Layout,
}

impl Remote {
    pub(super) async fn new(options: &Options, component: &str) -> Result<Self> {
        Ok(Self {
            members: Members::new(options).await?,
            layout: Layout::new(&options.etcd_prefix, component),
        })
    }

    /// `None` if etcd does not say, as when its access rules forbid asking.
    pub(super) async fn origin(&self) -> Option<Origin> {
        let ask = |mut client: Client| async move { client.status().await };
        let status = self.members.call(QUICK, QUICK, ask).await;
        let status = status
            .inspect_err(|error| tracing::warn!("cannot tell whether etcd was restored: {error}"))
            .ok()?;
        let header = status.header()?;
        Some(Origin::Etcd {
            cluster: header.cluster_id(),
            term: status.raft_term(),
            offset: status.raft_applied_index() as i64 - header.revision(),
        })
    }
}
