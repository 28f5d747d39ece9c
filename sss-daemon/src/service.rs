//! The way of every request: decode, reserve memory, authorize, forward or catch up, and execute.
//!
//! This is the only place that knows both a daemon and its replicas, so no command has to.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use sss_net::Charge;
use sss_wire::server::Handler;
use sss_wire::{Info, Refusal, RefusalKind, Reply, Request};
use tokio::sync::Semaphore;
use tracing::Instrument;

use crate::journal::is_outcome_unknown;
use crate::terms::{Term, Terms};
use crate::{Context, Daemon, Decoded, Handling, Verb, backup, forward};

/// A larger request is decoded on another thread.
const INLINE_BYTES: usize = 128 << 10;
/// Requests up to this size have threads of their own, so that they do not wait for the largest.
const MEDIUM_BYTES: usize = 1 << 20;

static MEDIUM_DECODERS: Semaphore = Semaphore::const_new(2);
static LARGE_DECODERS: Semaphore = Semaphore::const_new(2);

/// Answers the requests of one daemon.
pub(crate) struct Service<D: Daemon>(pub(crate) Arc<Terms<D>>);

/// A command that may be carried out.
struct Admitted<C> {
    command: C,
    handling: Handling,
    _memory: Option<Charge>,
}

/// `None` is `<get-info/>`.
type Admission<D> = Result<Option<Admitted<<D as Daemon>::Command>>, Refusal>;

impl<D: Daemon> Handler for Service<D> {
    async fn handle(&self, request: Request) -> Reply {
        let started = Instant::now();
        let span = tracing::debug_span!("request", peer = %request.peer());
        let mut verb = Verb::Other;
        // Pinned first, so that the span does not copy it.
        let answer = pin!(self.answer(request, &mut verb)).instrument(span).await;
        let metrics = &self.0.context.metrics;
        metrics.note_request(verb, started, answer.as_ref().err());
        match answer {
            // Any error would say that nothing was changed.
            Err(refusal) if is_outcome_unknown(&refusal) => {
                sss_net::warn_throttled!(
                    "closing a connection, since the outcome of its request is unknown: {}",
                    refusal.message()
                );
                Reply::hang_up()
            }
            answer => answer.into(),
        }
    }
}

impl<D: Daemon> Service<D> {
    #[inline]
    async fn answer(&self, mut request: Request, verb: &mut Verb) -> Result<Reply, Refusal> {
        let term = match self.0.now() {
            Ok(term) => term,
            Err(_) => Box::pin(self.0.soon()).await?,
        };
        let context = &term.context;
        if context.replica.is_some() && forward::is_introduction(&request) {
            return forward::accept_introduction(context, &request);
        }
        if backup::is_request(&request) {
            return Box::pin(self.back_up(&term, &request)).await;
        }
        let admission;
        if request.body().len() <= INLINE_BYTES {
            admission = admit::<D>(context, &request, verb);
        } else {
            (request, *verb, admission) = Box::pin(admit_off_thread::<D>(context, request)).await?;
        }
        let answer = match admission? {
            Some(admitted) => self.dispatch(&term, admitted, &request).await,
            None => Box::pin(info::<D>(context)).await,
        };
        // These may rest on the state, and write nothing that would show whether it still leads.
        if let Err(refusal) = &answer
            && matches!(refusal.kind(), RefusalKind::Conflict | RefusalKind::Invalid)
        {
            context.catch_up().await?;
        }
        answer
    }

    #[inline]
    async fn dispatch(
        &self,
        term: &Term<D>,
        admitted: Admitted<D::Command>,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        let context = &term.context;
        match (&context.replica, admitted.handling) {
            (Some(_), Handling::AnyReplica) => context.catch_up().await?,
            (Some(replica), Handling::Leader) if !replica.is_leader() => {
                let forwarded = self
                    .0
                    .forwarder
                    .forward(replica, context.client.wires(), request);
                if let Some(reply) = Box::pin(forwarded).await? {
                    return Ok(reply);
                }
            }
            _ => {}
        }
        term.daemon.execute(admitted.command, request).await
    }

    /// A backup holds the tokens of owners, so it is only for those who may do everything.
    async fn back_up(&self, term: &Term<D>, request: &Request) -> Result<Reply, Refusal> {
        let Terms {
            forwarder, backups, ..
        } = &*self.0;
        let context = &term.context;
        context.allow_everything(request)?;
        if let Some(replica) = &context.replica
            && let Some(reply) = forwarder
                .forward(replica, context.client.wires(), request)
                .await?
        {
            return Ok(reply);
        }
        let image = async {
            context.catch_up().await?;
            term.daemon.image().await
        };
        backups.answer(request, image).await
    }
}

#[inline]
fn admit<D: Daemon>(context: &Context, request: &Request, counted_as: &mut Verb) -> Admission<D> {
    let Some(decoded) = D::decode(request)? else {
        return Ok(None);
    };
    let Decoded {
        command,
        verb,
        weight,
        handling,
    } = decoded;
    *counted_as = verb;
    let memory = request.reserve(weight)?;
    D::authorize(context, &command, request)?;
    Ok(Some(Admitted {
        command,
        handling,
        _memory: memory,
    }))
}

async fn admit_off_thread<D: Daemon>(
    context: &Context,
    request: Request,
) -> Result<(Request, Verb, Admission<D>), Refusal> {
    let decoders = match request.body().len() {
        ..=MEDIUM_BYTES => &MEDIUM_DECODERS,
        _ => &LARGE_DECODERS,
    };
    let permit = decoders.acquire().await;
    let context = context.clone();
    let work = move || {
        let _permit = permit;
        let mut verb = Verb::Other;
        let admission = admit::<D>(&context, &request, &mut verb);
        (request, verb, admission)
    };
    let admitted = tokio::task::spawn_blocking(work).await;
    admitted.map_err(|_| Refusal::unavailable("reading the request was cut short"))
}

async fn info<D: Daemon>(context: &Context) -> Result<Reply, Refusal> {
    context.catch_up().await?;
    let extensions = D::EXTENSIONS.iter().copied().chain(["backup"]);
    let mut info = Info::new(D::NAME, env!("CARGO_PKG_VERSION"), extensions);
    info.role = context.role().map(Into::into);
    info.leader = context.leader();
    Ok(info.to_xml().into())
}
