//! Compacting etcd's history, in which deleted keys still take up room.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use etcd_client::Client;
use sss_net::warn_throttled;

use super::client::EtcdClient;
use crate::options::EtcdCompaction;

const COMPACT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct HistoryCompactor {
    pub(super) compaction: EtcdCompaction,
    pub(super) failures: Arc<AtomicU64>,
}

impl HistoryCompactor {
    /// Has etcd forget the revisions before `revision`. The journal is whole even if that fails, so
    /// a failure is only logged and counted.
    pub(super) async fn compact_before(&self, etcd: &EtcdClient, revision: i64) {
        if self.compaction == EtcdCompaction::Etcd {
            return;
        }
        let compact = |mut client: Client| async move { client.compact(revision, None).await };
        // The other daemon may have compacted further already.
        if let Err(failure) = etcd.call_once(COMPACT_TIMEOUT, compact).await
            && !failure.is_compacted()
        {
            self.failures.fetch_add(1, Relaxed);
            warn_throttled!(
                "cannot compact etcd's history, which will fill its quota: {failure}; give this user \
                 etcd's role root, or have etcd compact by itself and set --etcd-compaction etcd"
            );
        }
    }
}
