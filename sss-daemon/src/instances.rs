//! The instance of the daemon that answers requests now.
//!
//! An *instance* is the daemon on one loading of its state. A daemon with no replicas has only one.
//! A replica opens another whenever its state can no longer be used, as when it stops leading. The
//! listeners and the admin port outlast that, and ask here for the current instance at each
//! request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use sss_wire::Refusal;
use tokio::sync::watch;

use crate::backup::Transfers;
use crate::forward::Forwarder;
use crate::replica::{ReplicaState, Role};
use crate::{Context, Daemon};

const LOADING: &str = "this replica is loading its state from etcd";
const FIRST_LOAD_TIMEOUT: Duration = Duration::from_secs(3);

/// A daemon on one loading of its state, with the tasks that belong to that.
#[derive(Debug)]
pub(crate) struct Instance<D> {
    pub(crate) daemon: D,
    /// The context of this instance alone. Its tasks stop when the instance is replaced.
    pub(crate) context: Context,
}

impl<D: Daemon> Instance<D> {
    /// Loads the state of a daemon with no replicas.
    pub(crate) async fn open_standalone(
        context: &Context,
        options: &D::Options,
    ) -> Result<Arc<Self>> {
        let daemon = D::open(context, options).await?;
        daemon.lead().await;
        Ok(Arc::new(Self {
            daemon,
            context: context.clone(),
        }))
    }
}

/// The current instance, and what outlasts it.
pub(crate) struct Instances<D: Daemon> {
    /// This is `None` while a replica loads its state.
    current: watch::Sender<Option<Arc<Instance<D>>>>,
    /// The context of the whole process, from which that of each instance is made.
    pub(crate) context: Context,
    pub(crate) forwarder: Forwarder,
    pub(crate) backups: Arc<Transfers>,
    options: D::Options,
    started: Instant,
}

impl<D: Daemon> Instances<D> {
    pub(crate) fn new(context: Context, options: D::Options) -> Self {
        Self {
            current: watch::Sender::new(None),
            forwarder: Forwarder::new(context.descriptors.forwarding),
            backups: Arc::default(),
            context,
            options,
            started: Instant::now(),
        }
    }

    pub(crate) fn set_current(&self, instance: Arc<Instance<D>>) {
        self.current.send_replace(Some(instance));
    }

    /// Runs one instance after another until the daemon stops, which leaves the last one to be
    /// closed.
    pub(crate) async fn run_as_replica(&self) -> Result<()> {
        loop {
            let replica = Arc::<ReplicaState>::default();
            let context = Context {
                stop: self.context.stop.child_token(),
                replica: Some(replica.clone()),
                ..self.context.clone()
            };
            let instance = Arc::new(Instance {
                daemon: D::open(&context, &self.options).await?,
                context,
            });
            self.set_current(instance.clone());
            let status = replica
                .wait_for(|status| status.role == Role::Elected)
                .await;
            if status.role == Role::Elected {
                instance.daemon.lead().await;
                replica
                    .status
                    .send_modify(|status| status.role = Role::Leader);
                tracing::info!("this replica of {} leads", D::NAME);
            }
            replica.stop_requested.cancelled().await;
            self.current.send_replace(None);
            instance.context.stop.cancel();
            replica.stopped.cancelled().await;
        }
    }

    /// The current instance, or a refusal while a replica loads its state.
    pub(crate) fn current(&self) -> Result<Arc<Instance<D>>, Refusal> {
        self.current.borrow().clone().ok_or_else(|| {
            Refusal::unavailable(format!("{LOADING}; retry shortly, or try another"))
        })
    }

    /// Why it cannot take changes just now, if it cannot.
    pub(crate) fn fault(&self) -> Option<String> {
        let Ok(instance) = self.current() else {
            return Some(LOADING.into());
        };
        let problem = |replica: &Arc<ReplicaState>| {
            replica
                .problem()
                .or_else(|| self.forwarder.problem(replica))
        };
        instance
            .context
            .replica
            .as_ref()
            .and_then(problem)
            .or_else(|| instance.daemon.fault())
    }

    /// As [`Instances::current`], but just after the start it waits for the first instance. Later,
    /// a client is better off at another replica.
    pub(crate) async fn current_or_wait(&self) -> Result<Arc<Instance<D>>, Refusal> {
        let left = FIRST_LOAD_TIMEOUT.saturating_sub(self.started.elapsed());
        drop(tokio::time::timeout(left, self.current.subscribe().wait_for(Option::is_some)).await);
        self.current()
    }
}
