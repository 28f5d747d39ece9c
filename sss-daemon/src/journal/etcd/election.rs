//! Taking part in etcd's election, under a lease.
//!
//! Each replica has a key in the election for as long as it renews its lease. The oldest key leads.
//! This module only keeps the key there: the replica learns who leads when it reads the journal.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use etcd_client::{Client, Error, LeaseKeepAliveStream, LeaseKeeper};
use tokio::time::{sleep, timeout};

use super::client::{CALL_TIMEOUT, EtcdClient};
use super::layout::ELECTION_PREFIX;
use super::read::Summary;
use super::remote::RemoteJournal;

/// A leader that dies is replaced this long after its last renewal.
const LEASE_SECONDS: i64 = 3;
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Candidate {
    /// The value of its key: where the replica listens, and which format it knows.
    pub(super) description: String,
    /// The id of its lease, or 0 while it has none.
    pub(super) lease: AtomicI64,
}

impl Candidate {
    /// Stays in the election, with a new lease whenever the last has run out. It never returns.
    pub(super) async fn stay_in_election(&self, remote: &RemoteJournal) {
        let grant =
            |mut client: Client| async move { client.lease_grant(LEASE_SECONDS, None).await };
        loop {
            let Ok(granted) = remote.etcd.call(CALL_TIMEOUT, Duration::ZERO, grant).await else {
                sleep(RENEWAL_INTERVAL).await;
                continue;
            };
            let lease = granted.id();
            self.lease.store(lease, SeqCst);
            tokio::select! {
                () = renew(&remote.etcd, lease) => {}
                () = self.campaign(remote, lease) => {}
            }
        }
    }

    /// Lets the next candidate take over at once.
    pub(super) async fn withdraw(&self, remote: &RemoteJournal) {
        let lease = self.lease.swap(0, SeqCst);
        let revoke = |mut client: Client| async move { client.lease_revoke(lease).await };
        drop(remote.etcd.call(CALL_TIMEOUT, Duration::ZERO, revoke).await);
    }

    /// A campaign waits at one member, so it starts again when the calls move on to another.
    async fn campaign(&self, remote: &RemoteJournal, lease: i64) {
        let mut failovers = remote.etcd.failovers.subscribe();
        loop {
            let mut client = remote.etcd.client();
            let campaign = client.campaign(
                remote.layout.key(ELECTION_PREFIX),
                self.description.clone(),
                lease,
            );
            tokio::select! {
                _ = campaign => {}
                _ = failovers.changed() => continue,
            }
            // A member deletes the key of a campaign that was cut off, possibly after the next
            // campaign has found it there. So even a winner keeps checking, and campaigns again if
            // its key is gone.
            let is_first =
                |summary: Summary| summary.leader.is_some_and(|leader| leader.lease() == lease);
            sleep(RENEWAL_INTERVAL / 5).await;
            while remote.summary(Duration::ZERO).await.map_or(true, is_first) {
                sleep(CALL_TIMEOUT).await;
            }
        }
    }
}

/// Renews the lease until it has run out.
async fn renew(etcd: &EtcdClient, lease: i64) {
    // Opening a stream renews the lease once.
    let open = |mut client: Client| async move {
        match client.lease_keep_alive(lease).await {
            Err(Error::LeaseKeepAliveError(cause)) if cause.contains("not found") => Ok(None),
            opened => opened.map(Some),
        }
    };
    loop {
        match etcd.call(CALL_TIMEOUT, CALL_TIMEOUT, open).await {
            Ok(Some((requests, replies))) => renew_on_stream(etcd, requests, replies).await,
            Ok(None) => return,
            Err(_) => sleep(RENEWAL_INTERVAL / 5).await,
        }
    }
}

/// etcd counts each stream that its client drops as a failed call. So one is kept until it fails,
/// the lease has run out, or the calls move on to another member.
async fn renew_on_stream(
    etcd: &EtcdClient,
    mut requests: LeaseKeeper,
    mut replies: LeaseKeepAliveStream,
) {
    let failovers = *etcd.failovers.borrow();
    loop {
        sleep(RENEWAL_INTERVAL).await;
        if *etcd.failovers.borrow() != failovers {
            return;
        }
        let renewal = async {
            requests.keep_alive().await?;
            replies.message().await
        };
        match timeout(CALL_TIMEOUT, renewal).await {
            Ok(Ok(Some(reply))) if reply.ttl() > 0 => {}
            Ok(Ok(Some(_))) => return,
            _ => {
                etcd.fail_over_from(failovers);
                return;
            }
        }
    }
}
