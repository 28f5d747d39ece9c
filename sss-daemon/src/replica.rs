//! One replica's role, and whether its state is up to date. The journal in etcd finds that out, and
//! requests go by it.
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

/// A replica that has not heard from etcd for this long has lost touch.
pub(crate) const TOUCH_TIME: Duration = Duration::from_secs(4);
/// How long a change is held for a leader. After 4 s its client goes elsewhere, and a late copy could undo a deletion.
pub(crate) const HOLD_TIME: Duration = Duration::from_millis(3500);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Role {
    #[default]
    Follower,
    /// It has won the election, and has the whole journal. Its daemon has yet to start the leader's work.
    Elected,
    Leader,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct View {
    pub(crate) role: Role,
    /// Where the leader listens. It is empty while there is none.
    pub(crate) leader: Arc<[Location]>,
    /// The state has everything that was acknowledged before the read with this number began.
    pub(crate) current_for: u64,
    /// When it last heard from etcd.
    pub(crate) touched: Option<tokio::time::Instant>,
    /// Why it has lost touch, if it has.
    pub(crate) problem: Option<String>,
}

/// It lasts for one loading of the state. A leader that is deposed loads again, since its state has run ahead.
#[derive(Debug, Default)]
pub(crate) struct ReplicaState {
    pub(crate) view: watch::Sender<View>,
    /// Numbers the reads that wait for the state to be up to date.
    pub(crate) last_read: AtomicU64,
    pub(crate) read_waiting: Notify,
    /// Asks the journal to leave the election, which cancels `ended`.
    pub(crate) retiring: CancellationToken,
    pub(crate) ended: CancellationToken,
}

impl ReplicaState {
    pub(crate) fn is_leader(&self) -> bool {
        self.view.borrow().role == Role::Leader && !self.ended.is_cancelled()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        let view = self.view.borrow();
        view.problem.clone().or_else(|| {
            view.leader
                .is_empty()
                .then(|| "no replica leads just now".into())
        })
    }

    /// Waits until the state has every change that any replica had acknowledged by now.
    pub(crate) async fn catch_up(&self) -> Result<(), Refusal> {
        let read_number = self.last_read.fetch_add(1, SeqCst) + 1;
        self.read_waiting.notify_one();
        match tokio::time::timeout(
            TOUCH_TIME,
            self.until(|view| view.current_for >= read_number || view.problem.is_some()),
        )
        .await
        {
            Ok(view) if view.current_for >= read_number => Ok(()),
            _ => Err(self.out_of_touch()),
        }
    }

    /// Completes when what the state says can no longer be relied on.
    pub(crate) async fn lose_touch(&self) -> Refusal {
        self.until(|view| view.problem.is_some()).await;
        self.out_of_touch()
    }

    /// The first view that passes `test`, or the last of all.
    pub(crate) async fn until(&self, test: impl FnMut(&View) -> bool) -> View {
        let mut views = self.view.subscribe();
        let found = self
            .ended
            .run_until_cancelled(async { views.wait_for(test).await.map(|view| view.clone()) })
            .await;
        found
            .and_then(Result::ok)
            .unwrap_or_else(|| self.view.borrow().clone())
    }

    pub(crate) async fn retire(&self) {
        self.retiring.cancel();
        self.ended.cancelled().await;
    }

    pub(crate) fn out_of_touch(&self) -> Refusal {
        let problem = self
            .view
            .borrow()
            .problem
            .clone()
            .unwrap_or_else(|| "this replica is not up to date".into());
        Refusal::unavailable(format!("{problem}; retry shortly, or try another replica"))
    }
}
