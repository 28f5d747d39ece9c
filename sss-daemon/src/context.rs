//! What a daemon gets from the process around it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use sss_wire::{Act, Client, Location, Refusal, RefusalKind, Request};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::descriptors::DescriptorBudget;
use crate::journal::{Journal, Machine};
use crate::metrics::Metrics;
use crate::panics::exit_on_panic;
use crate::quota::{Account, RateLimiter};
use crate::replica::ReplicaState;
use crate::{Access, Durability, Options, Pacer};

/// A daemon's client, its background tasks, and its role among its replicas.
#[derive(Clone, Debug)]
pub struct Context {
    pub(crate) component: &'static str,
    pub(crate) options: Arc<Options>,
    pub(crate) client: Client,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) descriptors: DescriptorBudget,
    pub(crate) pacer: Arc<Pacer>,
    pub(crate) rate_limiter: Arc<RateLimiter>,
    pub(crate) tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
    /// Where it listens, with the wire that other replicas should use first.
    #[cfg_attr(not(feature = "etcd"), allow(dead_code))]
    pub(crate) own_locations: Arc<[Location]>,
    /// `None` unless it is a replica.
    pub(crate) replica: Option<Arc<ReplicaState>>,
}

impl Context {
    /// For talking to other components.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The pacer, which keeps many background tasks from delaying requests.
    pub fn pacer(&self) -> &Pacer {
        &self.pacer
    }

    /// How many connections the daemon may open for its own work.
    pub fn max_outgoing_connections(&self) -> usize {
        self.descriptors.outgoing
    }

    /// Loads the stored state into `machine`, unless the options say to keep it in memory only.
    pub async fn open_journal<M: Machine>(&self, machine: M) -> Result<Journal<M>> {
        let metrics = self.metrics.journal.clone();
        #[cfg(feature = "etcd")]
        if let Some(replica) = &self.replica {
            let setup = crate::journal::etcd::ReplicaSetup {
                component: self.component,
                options: self.options.clone(),
                wires: self.client.wires().clone(),
                own_locations: self.own_locations.clone(),
                replica: replica.clone(),
                metrics,
                compaction_failures: self.metrics.etcd_compaction_failures.clone(),
            };
            return crate::journal::etcd::open(setup, machine).await;
        }
        Ok(match self.options.durability {
            Durability::Memory => Journal::in_memory(machine),
            Durability::Sync => {
                crate::journal::open_folder(self.state_dir()?, self.component, machine, metrics)
                    .await?
            }
        })
    }

    /// Whether this is the replica that changes the state. A daemon with no replicas always is.
    #[inline]
    pub fn leads(&self) -> bool {
        self.replica
            .as_ref()
            .is_none_or(|replica| replica.is_leader())
    }

    /// Waits until the state has every change that any replica has acknowledged.
    #[inline]
    pub async fn catch_up(&self) -> Result<(), Refusal> {
        match &self.replica {
            Some(replica) => Box::pin(replica.catch_up()).await,
            None => Ok(()),
        }
    }

    /// Completes if the state goes out of date. A read that waits for long should then give up.
    pub async fn out_of_date(&self) -> Refusal {
        match &self.replica {
            Some(replica) => Box::pin(replica.wait_until_stale()).await,
            None => std::future::pending().await,
        }
    }

    /// For a replica, `leader` or `follower`.
    pub(crate) fn role(&self) -> Option<&'static str> {
        let replica = self.replica.as_ref()?;
        Some(if replica.is_leader() {
            "leader"
        } else {
            "follower"
        })
    }

    /// For a replica, where the leader listens.
    pub(crate) fn leader(&self) -> Option<String> {
        let status = self.replica.as_ref()?.status.borrow();
        status.leader.first().map(Location::to_string)
    }

    /// Runs `task` until the daemon stops. If it panics, the process ends.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.clone();
        self.tasks
            .spawn(stop.run_until_cancelled_owned(exit_on_panic(task)));
    }

    /// Runs a task that watches [`Context::is_stopping`] itself, and gets a moment to finish at a
    /// stop. If it panics, the process ends.
    pub fn spawn_with_grace(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(exit_on_panic(task));
    }

    /// Runs a task that computes for long between its waits, such as reading a huge reply, on a
    /// thread of its own. The caller bounds how many there are.
    pub async fn off_thread<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let runtime = Handle::current();
        let cancel = self.stop.child_token();
        let _cancel_if_dropped = cancel.clone().drop_guard();
        let work = move || runtime.block_on(cancel.run_until_cancelled(task));
        let outcome = self.tasks.spawn_blocking(work).await.ok().flatten();
        outcome.ok_or_else(|| Refusal::unavailable("the daemon is stopping; retry shortly"))
    }

    /// Whether the daemon has been asked to stop.
    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Completes when the daemon is asked to stop.
    pub async fn stopping(&self) {
        self.stop.cancelled().await;
    }

    /// Refuses a change that came on a wire which may only read, or under a name that its
    /// certificate or user may not use.
    pub fn allow<'c>(
        &self,
        request: &Request,
        act: Act,
        components: impl IntoIterator<Item = &'c str>,
    ) -> Result<(), Refusal> {
        if self.options.allow_unauthenticated == Some(Access::Write) || request.is_authenticated() {
            return request.check_access(act, components);
        }
        let message = format!(
            "the {} wire may only read here; send changes on challenge, ssl or munge",
            request.wire()
        );
        Err(Refusal::new(RefusalKind::Forbidden, message))
    }

    /// Refuses a client that may not do everything, under every name.
    pub(crate) fn allow_everything(&self, request: &Request) -> Result<(), Refusal> {
        for act in [Act::Register, Act::Publish, Act::Subscribe] {
            self.allow(request, act, [self.component, "*"])?;
        }
        Ok(())
    }

    /// Whether the access rules let the sender of `request` do anything under any name.
    pub fn is_unrestricted(&self, request: &Request) -> bool {
        request
            .identity()
            .is_none_or(|identity| identity.is_unrestricted(self.client.wires()))
    }

    /// Counts a request that is about to be stored against its sender's rate, and refuses one past
    /// that. Returns the sender, if that is a user with a quota.
    #[inline]
    pub fn charge(&self, request: &Request) -> Result<Option<Account>, Refusal> {
        let identity = request.identity();
        let Some((user, quota)) = identity.and_then(|one| one.quota(self.client.wires())) else {
            return Ok(None);
        };
        let user = user.clone();
        let account = Account { user, quota };
        self.rate_limiter
            .charge(&account, request.body().len(), Instant::now())?;
        Ok(Some(account))
    }

    /// The folder that holds its journal, unless that is in memory or in etcd.
    pub fn state_folder(&self) -> Result<Option<PathBuf>> {
        let has_folder = self.replica.is_none() && self.options.durability == Durability::Sync;
        has_folder.then(|| self.state_dir()).transpose()
    }

    /// The room that is left for that folder, if it exists.
    pub fn free_disk_bytes(&self) -> Option<u64> {
        let disk = rustix::fs::statvfs(self.state_folder().ok()??).ok()?;
        Some(disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    fn state_dir(&self) -> Result<PathBuf> {
        self.options.state_dir_of(self.component)
    }
}
