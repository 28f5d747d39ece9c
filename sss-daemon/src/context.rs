//! What a daemon gets from the process around it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sss_wire::{Act, Client, Location, Refusal, RefusalKind, Reply, Request};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::journal::{Journal, Machine};
use crate::metrics::Metrics;
use crate::replica::{Forwarder, Standing};
use crate::{Access, Durability, Options};

/// A daemon's options, its client, and its background tasks.
#[derive(Clone, Debug)]
pub struct Context {
    pub(crate) component: &'static str,
    pub(crate) options: Arc<Options>,
    pub(crate) client: Client,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
    /// Where it listens, with the wire that other replicas should use first.
    #[cfg_attr(not(feature = "etcd"), allow(dead_code))]
    pub(crate) own_locations: Arc<[Location]>,
    /// `None` unless it is a replica.
    pub(crate) standing: Option<Arc<Standing>>,
    pub(crate) forwarder: Arc<Forwarder>,
}

impl Context {
    /// The options that it was started with.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// For talking to the other daemon, and to subscribers.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Loads the stored state into `machine`, unless the options say to keep it in memory only.
    pub async fn open_journal<M: Machine>(&self, machine: M) -> Result<Journal<M>> {
        #[cfg(feature = "etcd")]
        if let Some(standing) = &self.standing {
            return crate::journal::etcd::open(self, standing, machine).await;
        }
        match self.options.durability {
            Durability::Memory => Ok(Journal::in_memory(machine)),
            Durability::Sync => Ok(Journal::open(
                &self.state_dir()?,
                self.component,
                machine,
                self.metrics.syncs.clone(),
            )
            .await?),
        }
    }

    /// Whether it is the one that changes the state, as a daemon with no replicas always is.
    #[inline]
    pub fn leads(&self) -> bool {
        self.standing
            .as_ref()
            .is_none_or(|standing| standing.is_leader())
    }

    /// Has the leader answer a request. `None` means that this is the leader, and should.
    #[inline]
    pub async fn pass_on(&self, request: &Request) -> Result<Option<Reply>, Refusal> {
        match self
            .standing
            .as_ref()
            .filter(|standing| !standing.is_leader())
        {
            Some(standing) => {
                Box::pin(
                    self.forwarder
                        .pass_on(standing, self.client.wires(), request),
                )
                .await
            }
            None => Ok(None),
        }
    }

    /// Waits until the state has every change that any replica has acknowledged.
    #[inline]
    pub async fn catch_up(&self) -> Result<(), Refusal> {
        match &self.standing {
            Some(standing) => Box::pin(standing.catch_up()).await,
            None => Ok(()),
        }
    }

    /// Runs a read that may wait for long, unless the state goes out of date meanwhile.
    pub async fn while_current<T>(
        &self,
        read: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        let Some(standing) = &self.standing else {
            return read.await;
        };
        standing.catch_up().await?;
        tokio::select! {
            biased;
            outcome = read => outcome,
            refusal = standing.lose_touch() => Err(refusal),
        }
    }

    /// For a replica, its role and where the leader listens.
    pub(crate) fn describe_role(&self) -> (Option<&'static str>, Option<String>) {
        let leader = self.standing.as_ref().and_then(|standing| {
            standing
                .view
                .borrow()
                .leader
                .first()
                .map(Location::to_string)
        });
        (
            self.standing
                .as_ref()
                .map(|_| if self.leads() { "leader" } else { "follower" }),
            leader,
        )
    }

    /// Runs `task` until the daemon stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks
            .spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Runs a task that watches [`Context::is_stopping`] itself. A stop gives it a moment to finish.
    pub fn spawn_with_grace(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(task);
    }

    /// Whether the daemon has been asked to stop.
    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Completes when the daemon is asked to stop.
    pub async fn stopping(&self) {
        self.stop.cancelled().await;
    }

    /// Refuses a change that came on a wire which may only read, or under a name that its certificate may not use.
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
            "the {} wire may only read here; send changes on challenge or ssl",
            request.wire()
        );
        Err(Refusal::new(RefusalKind::Forbidden, message))
    }

    pub(crate) fn state_dir(&self) -> Result<PathBuf> {
        self.options.state_dir_of(self.component)
    }
}

/// A time on the wall clock, in microseconds since 1970. It labels things, and never decides a deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Micros(pub i64);

impl Micros {
    /// The present.
    pub fn now() -> Self {
        jiff::Timestamp::now().into()
    }

    /// RFC 3339, in UTC.
    pub fn to_text(self) -> String {
        sss_schemas::format_time(jiff::Timestamp::from_microsecond(self.0).unwrap_or_default())
    }
}

impl From<jiff::Timestamp> for Micros {
    fn from(time: jiff::Timestamp) -> Self {
        Self(time.as_microsecond())
    }
}
