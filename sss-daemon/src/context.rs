//! What a daemon gets from the process around it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};
use sss_wire::{Act, Client, Refusal, RefusalKind, Request};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::journal::{Journal, Machine};
use crate::metrics::Metrics;
use crate::{Access, Durability, Options, default_state_root};

/// A daemon's options, its client, and its background tasks.
#[derive(Clone, Debug)]
pub struct Context {
    pub(crate) component: &'static str,
    pub(crate) options: Arc<Options>,
    pub(crate) client: Client,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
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
        match self.options.durability {
            Durability::Memory => Ok(Journal::in_memory(machine)),
            Durability::Sync => {
                Ok(Journal::open(&self.state_dir()?, self.component, machine, self.metrics.syncs.clone()).await?)
            }
        }
    }

    /// Runs `task` until the daemon stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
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
        let message = format!("the {} wire may only read here; send changes on challenge or ssl", request.wire());
        Err(Refusal::new(RefusalKind::Forbidden, message))
    }

    fn state_dir(&self) -> Result<PathBuf> {
        if let Some(folder) = &self.options.state_dir {
            return Ok(folder.clone());
        }
        let root =
            if rustix::process::geteuid().is_root() { Some("/var/lib/sss".into()) } else { default_state_root() };
        Ok(root.context("there is no home folder to keep the state in; use --state-dir")?.join(self.component))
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
