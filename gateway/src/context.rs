//! What every request shares: the client of the daemons, the tokens, and the bounds on work.

use std::sync::Arc;

use sss_daemon::log::warn_throttled;
use sss_wire::{Client, EVENT_MANAGER, Error, SERVICE_DIRECTORY};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::http::Budget;
use crate::limits::{self, OpenLimits};
use crate::live::Feed;
use crate::metrics::Metrics;
use crate::problem::Problem;
use crate::tokens::Tokens;
use crate::watched::Watched;

/// How many listings may be under way, each of up to 16 MiB. The limit is for each daemon, so that
/// one that hangs does not keep the other from being read.
const MAX_LISTINGS: usize = 8;
const MAX_COMPUTATIONS: usize = 2;

pub(crate) struct Context {
    pub(crate) client: Client,
    pub(crate) tokens: Watched<Tokens>,
    pub(crate) feed: Feed,
    pub(crate) metrics: Metrics,
    pub(crate) request_budget: Budget,
    pub(crate) reply_budget: Budget,
    pub(crate) stream_budget: Budget,
    pub(crate) stop: CancellationToken,
    location_listings: Semaphore,
    event_listings: Semaphore,
    computations: Arc<Semaphore>,
}

impl Context {
    pub(crate) fn new(
        client: Client,
        tokens: Tokens,
        metrics: Metrics,
        open_limits: OpenLimits,
        stop: CancellationToken,
    ) -> Self {
        Self {
            client,
            tokens: Watched::new(tokens),
            feed: Feed::new(open_limits.streams),
            metrics,
            request_budget: Budget::new(limits::REQUEST_BUDGET),
            reply_budget: Budget::new(limits::REPLY_BUDGET),
            stream_budget: Budget::new(limits::REPLY_BUDGET),
            stop,
            location_listings: Semaphore::new(MAX_LISTINGS),
            event_listings: Semaphore::new(MAX_LISTINGS),
            computations: Semaphore::new(MAX_COMPUTATIONS).into(),
        }
    }

    /// Awaits a call to a daemon, for no longer than a sender can be kept waiting.
    pub(crate) async fn ask<T>(
        &self,
        daemon: &str,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Problem> {
        let problem = match timeout(limits::DAEMON_TIMEOUT, call).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(Error::Refused(refusal))) => return Err(refusal.into()),
            Ok(Err(error)) => error.into(),
            Err(_) => Problem::unavailable(format!("{daemon} has not answered in time")),
        };
        warn_throttled!("{}", problem.detail);
        Err(problem)
    }

    /// The same for a call whose reply lists locations. Only a few are under way at a time.
    pub(crate) async fn list_locations<T>(
        &self,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Problem> {
        self.ask(
            SERVICE_DIRECTORY,
            with_permit(&self.location_listings, call),
        )
        .await
    }

    /// The same for events.
    pub(crate) async fn list_events<T>(
        &self,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Problem> {
        self.ask(EVENT_MANAGER, with_permit(&self.event_listings, call))
            .await
    }

    /// Runs `work` on another thread, so that it holds up no other request.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let permit = timeout(
            limits::DAEMON_TIMEOUT,
            self.computations.clone().acquire_owned(),
        )
        .await
        .map_err(|_| Problem::unavailable("the gateway is busy with large requests"))?;
        let work = move || {
            let _permit = permit;
            work()
        };
        tokio::task::spawn_blocking(work)
            .await
            .map_err(|error| Problem::unavailable(format!("the gateway has failed: {error}")))?
    }
}

async fn with_permit<T>(permits: &Semaphore, call: impl Future<Output = T>) -> T {
    let _permit = permits.acquire().await;
    call.await
}
