//! The daemon that answers now. With no replicas there is only ever one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use sss_wire::server::Handler;
use sss_wire::{Refusal, RefusalKind, Reply, Request};
use tokio::sync::watch;

use crate::journal::is_outcome_unknown;
use crate::replica::{self, Role, Standing};
use crate::{Context, Daemon, Verb};

const LOADING: &str = "this replica is loading its state from etcd";
const FIRST_LOAD_TIME: Duration = Duration::from_secs(3);

/// A daemon on one loading of its state, with the tasks that belong to that.
#[derive(Debug)]
pub(crate) struct Term<D> {
    pub(crate) daemon: D,
    pub(crate) context: Context,
}

#[derive(Debug)]
pub(crate) struct Terms<D> {
    current: watch::Sender<Option<Arc<Term<D>>>>,
    /// What every term's context is made from.
    pub(crate) context: Context,
    started: Instant,
}

impl<D: Daemon> Terms<D> {
    pub(crate) fn new(context: Context) -> Self {
        Self {
            current: watch::Sender::new(None),
            context,
            started: Instant::now(),
        }
    }

    /// Loads the state of a daemon with no replicas.
    pub(crate) async fn open_alone(context: &Context) -> Result<Arc<Term<D>>> {
        let daemon = D::open(context).await?;
        daemon.lead().await;
        Ok(Arc::new(Term {
            daemon,
            context: context.clone(),
        }))
    }

    pub(crate) fn begin(&self, term: Arc<Term<D>>) {
        self.current.send_replace(Some(term));
    }

    /// Runs one term after another until the daemon stops, which leaves the last one to be closed.
    pub(crate) async fn run_as_replica(&self) -> Result<()> {
        loop {
            let standing = Arc::<Standing>::default();
            let context = Context {
                stop: self.context.stop.child_token(),
                standing: Some(standing.clone()),
                ..self.context.clone()
            };
            let term = Arc::new(Term {
                daemon: D::open(&context).await?,
                context,
            });
            self.begin(term.clone());
            if standing.until(|view| view.role == Role::Elected).await.role == Role::Elected {
                term.daemon.lead().await;
                standing.view.send_modify(|view| view.role = Role::Leader);
                tracing::info!("this replica of {} leads", D::NAME);
            }
            standing.retiring.cancelled().await;
            self.current.send_replace(None);
            term.context.stop.cancel();
            standing.ended.cancelled().await;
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
        let problem = |standing: &Arc<Standing>| {
            standing
                .problem()
                .or_else(|| term.context.forwarder.problem(standing))
        };
        term.context
            .standing
            .as_ref()
            .and_then(problem)
            .or_else(|| term.daemon.fault())
    }

    /// Only just after the start is a request held. Otherwise its client is better off at another replica.
    async fn soon(&self) -> Result<Arc<Term<D>>, Refusal> {
        let left = FIRST_LOAD_TIME.saturating_sub(self.started.elapsed());
        drop(tokio::time::timeout(left, self.current.subscribe().wait_for(Option::is_some)).await);
        self.now()
    }

    #[inline]
    async fn answer(&self, request: Request, verb: &mut Verb) -> Result<Reply, Refusal> {
        let term = match self.now() {
            Ok(term) => term,
            Err(_) => Box::pin(self.soon()).await?,
        };
        if let Some(introduced) = term
            .context
            .standing
            .as_ref()
            .and_then(|_| replica::introduce(&term.context, &request))
        {
            return introduced;
        }
        let answer = term.daemon.answer(request, verb).await;
        // These may rest on the state, and write nothing that would show whether another replica leads by now.
        if answer.as_ref().is_err_and(|refusal| {
            matches!(refusal.kind(), RefusalKind::Conflict | RefusalKind::Invalid)
        }) {
            term.context.catch_up().await?;
        }
        answer
    }
}

pub(crate) struct Served<D>(pub(crate) Arc<Terms<D>>);

impl<D: Daemon> Handler for Served<D> {
    async fn handle(&self, request: Request) -> Reply {
        let (started, mut verb) = (Instant::now(), Verb::Other);
        let answer = self.0.answer(request, &mut verb).await;
        self.0
            .context
            .metrics
            .note_request(verb, started, answer.as_ref().err());
        match answer {
            // Any error would say that nothing was changed.
            Err(refusal) if is_outcome_unknown(&refusal) => {
                sss_wire::warn_throttled!(
                    "closing a connection, since the outcome of its request is unknown: {}",
                    refusal.message()
                );
                Reply::hang_up()
            }
            answer => answer.into(),
        }
    }
}
