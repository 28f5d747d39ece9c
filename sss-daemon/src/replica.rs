//! One replica's role, and whether its state is up to date.
//!
//! The journal's task for etcd writes this, and `service` and `forward` route requests by it.
//!
//! A read on any replica sees every change that was acknowledged before it began. For that, the
//! read takes a number, and waits until the task has caught up with etcd *after* seeing that
//! number.
#![cfg_attr(
    not(feature = "etcd"),
    allow(
        dead_code,
        reason = "only the journal in etcd changes a replica's state"
    )
)]

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use sss_wire::{Location, Refusal};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

/// A replica that has not heard from etcd for this long stops answering.
pub(crate) const CONTACT_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a follower holds a change while it looks for a leader. After 4 s the client goes
/// elsewhere, and a late copy could undo a deletion.
pub(crate) const MAX_HOLD_TIME: Duration = Duration::from_millis(3500);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Role {
    #[default]
    Follower,
    /// It has won the election, and has the whole journal. Its daemon has yet to start the leader's
    /// work.
    Elected,
    Leader,
}

/// What the replica knew when it last heard from etcd.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReplicaStatus {
    pub(crate) role: Role,
    /// Where the leader listens. It is empty while there is none.
    pub(crate) leader: Arc<[Location]>,
    /// The state has everything that was acknowledged before the read with this number began.
    pub(crate) caught_up_for_read: u64,
    /// When it last heard from etcd.
    pub(crate) last_contact: Option<tokio::time::Instant>,
    /// Why the state cannot be relied on, if it cannot.
    pub(crate) problem: Option<String>,
}

/// This lasts for one loading of the state. A leader that steps down loads again, since its state
/// may have run ahead of the journal.
#[derive(Debug, Default)]
pub(crate) struct ReplicaState {
    pub(crate) status: watch::Sender<ReplicaStatus>,
    /// Numbers the reads that wait for the state to be up to date.
    pub(crate) last_read: AtomicU64,
    /// Wakes the journal's task when a read waits.
    pub(crate) read_waiting: Notify,
    /// Cancelling this asks the journal's task to leave the election and end.
    pub(crate) stop_requested: CancellationToken,
    /// This is cancelled once that task has ended.
    pub(crate) stopped: CancellationToken,
}

impl ReplicaState {
    pub(crate) fn is_leader(&self) -> bool {
        self.status.borrow().role == Role::Leader && !self.stopped.is_cancelled()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        let status = self.status.borrow();
        status.problem.clone().or_else(|| {
            status
                .leader
                .is_empty()
                .then(|| "no replica leads just now".into())
        })
    }

    /// Waits until the state has every change that any replica had acknowledged by now.
    pub(crate) async fn catch_up(&self) -> Result<(), Refusal> {
        let read_number = self.last_read.fetch_add(1, SeqCst) + 1;
        self.read_waiting.notify_one();
        let answered = self.wait_for(|status| {
            status.caught_up_for_read >= read_number || status.problem.is_some()
        });
        match tokio::time::timeout(CONTACT_TIMEOUT, answered).await {
            Ok(status) if status.caught_up_for_read >= read_number => Ok(()),
            _ => Err(self.stale_refusal()),
        }
    }

    /// Completes when what the state says can no longer be relied on.
    pub(crate) async fn wait_until_stale(&self) -> Refusal {
        self.wait_for(|status| status.problem.is_some()).await;
        self.stale_refusal()
    }

    /// Waits for a status that passes `test`. If the journal's task ends first, it returns the last
    /// status.
    pub(crate) async fn wait_for(&self, test: impl FnMut(&ReplicaStatus) -> bool) -> ReplicaStatus {
        let mut statuses = self.status.subscribe();
        let found = self
            .stopped
            .run_until_cancelled(async {
                statuses.wait_for(test).await.map(|status| status.clone())
            })
            .await;
        found
            .and_then(Result::ok)
            .unwrap_or_else(|| self.status.borrow().clone())
    }

    /// Leaves the election, and waits until that is done.
    pub(crate) async fn leave_election(&self) {
        self.stop_requested.cancel();
        self.stopped.cancelled().await;
    }

    pub(crate) fn stale_refusal(&self) -> Refusal {
        let problem = self
            .status
            .borrow()
            .problem
            .clone()
            .unwrap_or_else(|| "this replica is not up to date".into());
        Refusal::unavailable(format!("{problem}; retry shortly, or try another replica"))
    }
}
