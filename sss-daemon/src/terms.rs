//! The daemon that answers now.
//!
//! A *term* is one loading of the state. A daemon with no replicas has only one. A replica starts
//! another whenever its state is of no more use, as when it stops leading.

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
const FIRST_LOAD_TIME: Duration = Duration::from_secs(3);

/// A daemon on one loading of its state, with the tasks that belong to that.
#[derive(Debug)]
pub(crate) struct Term<D> {
    pub(crate) daemon: D,
    pub(crate) context: Context,
}

impl<D: Daemon> Term<D> {
    /// Loads the state of a daemon with no replicas.
    pub(crate) async fn open_alone(context: &Context, options: &D::Options) -> Result<Arc<Self>> {
        let daemon = D::open(context, options).await?;
        daemon.lead().await;
        Ok(Arc::new(Self {
            daemon,
            context: context.clone(),
        }))
    }
}

pub(crate) struct Terms<D: Daemon> {
    current: watch::Sender<Option<Arc<Term<D>>>>,
    /// What every term's context is made from.
    pub(crate) context: Context,
    pub(crate) forwarder: Forwarder,
    pub(crate) backups: Arc<Transfers>,
    options: D::Options,
    started: Instant,
}

impl<D: Daemon> Terms<D> {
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

    pub(crate) fn begin(&self, term: Arc<Term<D>>) {
        self.current.send_replace(Some(term));
    }

    /// Runs one term after another until the daemon stops, which leaves the last one to be closed.
    pub(crate) async fn run_as_replica(&self) -> Result<()> {
        loop {
            let replica = Arc::<ReplicaState>::default();
            let context = Context {
                stop: self.context.stop.child_token(),
                replica: Some(replica.clone()),
                ..self.context.clone()
            };
            let term = Arc::new(Term {
                daemon: D::open(&context, &self.options).await?,
                context,
            });
            self.begin(term.clone());
            if replica.until(|view| view.role == Role::Elected).await.role == Role::Elected {
                term.daemon.lead().await;
                replica.view.send_modify(|view| view.role = Role::Leader);
                tracing::info!("this replica of {} leads", D::NAME);
            }
            replica.retiring.cancelled().await;
            self.current.send_replace(None);
            term.context.stop.cancel();
            replica.ended.cancelled().await;
        }
    }

    pub(crate) fn now(&self) -> Result<Arc<Term<D>>, Refusal> {
        self.current.borrow().clone().ok_or_else(|| {
            Refusal::unavailable(format!("{LOADING}; retry shortly, or try another"))
        })
    }

    /// Why it cannot take changes just now, if it cannot.
    pub(crate) fn fault(&self) -> Option<String> {
        let Ok(term) = self.now() else {
            return Some(LOADING.into());
        };
        let problem = |replica: &Arc<ReplicaState>| {
            replica
                .problem()
                .or_else(|| self.forwarder.problem(replica))
        };
        term.context
            .replica
            .as_ref()
            .and_then(problem)
            .or_else(|| term.daemon.fault())
    }

    /// Only just after the start is a request held. Otherwise its client is better off at another replica.
    pub(crate) async fn soon(&self) -> Result<Arc<Term<D>>, Refusal> {
        let left = FIRST_LOAD_TIME.saturating_sub(self.started.elapsed());
        drop(tokio::time::timeout(left, self.current.subscribe().wait_for(Option::is_some)).await);
        self.now()
    }
}
