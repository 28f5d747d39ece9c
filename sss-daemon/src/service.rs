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

use crate::instances::{Instance, Instances};
use crate::journal::is_outcome_unknown;
use crate::{AnsweredBy, Context, Daemon, Decoded, Verb, backup, forward};

/// A larger request is decoded on another thread.
const MAX_INLINE_BYTES: usize = 128 << 10;
/// Requests up to this size have threads of their own, so that they do not wait for the largest.
const MAX_MEDIUM_BYTES: usize = 1 << 20;

static MEDIUM_DECODERS: Semaphore = Semaphore::const_new(2);
static LARGE_DECODERS: Semaphore = Semaphore::const_new(2);

/// Answers the requests of one daemon.
pub(crate) struct Service<D: Daemon>(pub(crate) Arc<Instances<D>>);

/// A command that is decoded and authorized, with the memory that is reserved for it.
struct Admitted<C> {
    command: C,
    answered_by: AnsweredBy,
    _memory: Option<Charge>,
}

/// The outcome of [`admit`], in which `None` stands for `<get-info/>`.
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
            // An error reply would tell the client that nothing was changed.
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
        let instance = match self.0.current() {
            Ok(instance) => instance,
            Err(_) => Box::pin(self.0.current_or_wait()).await?,
        };
        let context = &instance.context;
        if context.replica.is_some() && forward::is_introduction(&request) {
            return forward::accept_introduction(context, &request);
        }
        if backup::is_request(&request) {
            return Box::pin(self.back_up(&instance, &request)).await;
        }
        let admission = if request.body().len() <= MAX_INLINE_BYTES {
            admit::<D>(context, &request, verb)
        } else {
            let (returned, counted_as, admission) =
                Box::pin(admit_off_thread::<D>(context, request)).await?;
            request = returned;
            *verb = counted_as;
            admission
        };
        let answer = match admission? {
            Some(admitted) => self.dispatch(&instance, admitted, &request).await,
            None => Box::pin(info::<D>(context)).await,
        };
        // These refusals may rest on the state, and they write nothing that would show whether this
        // replica still leads. So it checks that before it answers.
        if let Err(refusal) = &answer
            && matches!(refusal.kind(), RefusalKind::Conflict | RefusalKind::Invalid)
        {
            context.catch_up().await?;
        }
        answer
    }

    /// Executes a command here, or has the leader execute it.
    #[inline]
    async fn dispatch(
        &self,
        instance: &Instance<D>,
        admitted: Admitted<D::Command>,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        let context = &instance.context;
        match (&context.replica, admitted.answered_by) {
            (Some(_), AnsweredBy::AnyReplica) => context.catch_up().await?,
            (Some(replica), AnsweredBy::Leader) if !replica.is_leader() => {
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
        instance.daemon.execute(admitted.command, request).await
    }

    /// A backup holds the tokens of owners, so it is only for those who may do everything.
    async fn back_up(&self, instance: &Instance<D>, request: &Request) -> Result<Reply, Refusal> {
        let Instances {
            forwarder, backups, ..
        } = &*self.0;
        let context = &instance.context;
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
            instance.daemon.image().await
        };
        backups.answer(request, image).await
    }
}

/// Decodes a request, reserves memory for it, and checks that its sender may give it.
#[inline]
fn admit<D: Daemon>(context: &Context, request: &Request, counted_as: &mut Verb) -> Admission<D> {
    let Some(decoded) = D::decode(request)? else {
        return Ok(None);
    };
    let Decoded {
        command,
        verb,
        weight,
        answered_by,
    } = decoded;
    *counted_as = verb;
    let memory = request.reserve(weight)?;
    D::authorize(context, &command, request)?;
    Ok(Some(Admitted {
        command,
        answered_by,
        _memory: memory,
    }))
}

async fn admit_off_thread<D: Daemon>(
    context: &Context,
    request: Request,
) -> Result<(Request, Verb, Admission<D>), Refusal> {
    let decoders = match request.body().len() {
        ..=MAX_MEDIUM_BYTES => &MEDIUM_DECODERS,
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
