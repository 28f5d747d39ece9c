//! Taking part in etcd's election, under a lease.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use etcd_client::{Client, Error, LeaseKeepAliveStream, LeaseKeeper};
use tokio::time::{sleep, timeout};

use super::layout::ELECTION;
use super::members::{Members, QUICK};
use super::reading::Outline;
use super::remote::Remote;

/// A leader that dies is replaced this long after its last renewal.
const LEASE_SECONDS: i64 = 3;
const RENEWAL_PAUSE: Duration = Duration::from_millis(500);

pub(super) struct Candidate {
    /// Where it listens, and which format it knows.
    pub(super) description: String,
    /// 0 while it has none.
    pub(super) lease: AtomicI64,
}

impl Candidate {
    /// Keeps its name in the election. Whether it leads is read from etcd with everything else.
    pub(super) async fn stand(&self, remote: &Remote) {
        loop {
            let grant =
                |mut client: Client| async move { client.lease_grant(LEASE_SECONDS, None).await };
            let Ok(lease) = remote
                .members
                .call(QUICK, Duration::ZERO, grant)
                .await
                .map(|granted| granted.id())
            else {
                sleep(RENEWAL_PAUSE).await;
                continue;
            };
            self.lease.store(lease, SeqCst);
            tokio::select! {
                () = renew(&remote.members, lease) => {}
                () = self.campaign(remote, lease) => {}
            }
        }
    }

    /// Lets the next candidate take over at once.
    pub(super) async fn withdraw(&self, remote: &Remote) {
        let lease = self.lease.swap(0, SeqCst);
        drop(
            remote
                .members
                .call(QUICK, Duration::ZERO, |mut client: Client| async move {
                    client.lease_revoke(lease).await
                })
                .await,
        );
    }

    /// A campaign waits at one member, so it starts again when the calls move on to another.
    async fn campaign(&self, remote: &Remote, lease: i64) {
        let mut turns = remote.members.turn.subscribe();
        loop {
            let mut client = remote.members.client();
            tokio::select! {
                campaigned = client.campaign(remote.layout.key(ELECTION), self.description.clone(), lease) => drop(campaigned),
                _ = turns.changed() => continue,
            }
            // A member withdraws the key of a campaign that was cut off, possibly after the next has found it there.
            let is_first =
                |outline: Outline| outline.leader.is_some_and(|leader| leader.lease() == lease);
            sleep(RENEWAL_PAUSE / 5).await;
            while remote.outline(Duration::ZERO).await.map_or(true, is_first) {
                sleep(QUICK).await;
            }
        }
    }
}

/// Returns when the lease has run out.
async fn renew(members: &Members, lease: i64) {
    // Opening a stream renews the lease once.
    let open = |mut client: Client| async move {
        match client.lease_keep_alive(lease).await {
            Err(Error::LeaseKeepAliveError(cause)) if cause.contains("not found") => Ok(None),
            opened => opened.map(Some),
        }
    };
    loop {
        match members.call(QUICK, QUICK, open).await {
            Ok(Some((requests, replies))) => renew_on_stream(members, requests, replies).await,
            Ok(None) => return,
            Err(_) => sleep(RENEWAL_PAUSE / 5).await,
        }
    }
}

/// etcd counts each stream that its client drops as a failed call. So one is kept until it fails,
/// the lease has run out, or the calls move on to another member.
async fn renew_on_stream(
    members: &Members,
    mut requests: LeaseKeeper,
    mut replies: LeaseKeepAliveStream,
) {
    let turn = *members.turn.borrow();
    loop {
        sleep(RENEWAL_PAUSE).await;
        if *members.turn.borrow() != turn {
            return;
        }
        let renewal = async {
            requests.keep_alive().await?;
            replies.message().await
        };
        match timeout(QUICK, renewal).await {
            Ok(Ok(Some(reply))) if reply.ttl() > 0 => {}
            Ok(Ok(Some(_))) => return,
            _ => return members.move_on_from(turn),
        }
    }
}
