//! Keeping a location registered.

use std::time::Duration;

use tokio::sync::broadcast;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::backoff::{Backoff, jitter};
use crate::{Client, Error, Location, LocationFilter, Refusal, warn_throttled};

const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const QUEUED_NOTICES: usize = 64;

/// A location that stays registered: it is renewed, and registered again if it was lost.
///
/// Dropping it removes the location in the background. If the process ends first, the lease runs out.
#[derive(Debug)]
pub struct Lease {
    location: Location,
    notices: broadcast::Sender<LeaseNotice>,
    keeper: JoinHandle<Result<(), Error>>,
    release: DropGuard,
}

/// Something that happened to a lease. None of it needs an answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LeaseNotice {
    /// Renewing has begun to fail, or now fails for good, as when another instance took an exclusive name.
    RenewalFailed(Error),
    /// Renewing works again, and the location was registered all along.
    Renewed,
    /// The location had expired or been deleted, and is registered again. For a while nobody could find it.
    RegisteredAgain,
}

/// The notices of one lease. A reader that falls 64 behind misses the oldest.
#[derive(Debug)]
pub struct LeaseNotices(broadcast::Receiver<LeaseNotice>);

impl Lease {
    pub(super) async fn take(
        client: &Client,
        location: Location,
        exclusive: bool,
    ) -> Result<Self, Error> {
        let ttl = location
            .ttl()
            .ok_or_else(|| Refusal::invalid("a location needs a ttl to be held under a lease"))?;
        client
            .register(std::slice::from_ref(&location), exclusive)
            .await?;

        let (notices, release) = (
            broadcast::Sender::new(QUEUED_NOTICES),
            CancellationToken::new(),
        );
        let client = client
            .with_patience(Duration::ZERO)
            .with_timeout(client.timeout.min((ttl / 3).max(Duration::from_secs(1))));
        let keeper = Keeper {
            client,
            location: location.clone(),
            ttl,
            exclusive,
            notices: notices.clone(),
        };
        Ok(Self {
            location,
            notices,
            keeper: tokio::spawn(keeper.run(release.clone())),
            release: release.drop_guard(),
        })
    }

    /// The location that is held.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// What happens to the lease from now on.
    pub fn notices(&self) -> LeaseNotices {
        LeaseNotices(self.notices.subscribe())
    }

    /// Removes the location. If that fails, the lease still runs out.
    pub async fn release(self) -> Result<(), Error> {
        drop(self.release);
        self.keeper
            .await
            .map_err(|error| Error::Local(format!("the lease was not released: {error}")))?
    }
}

impl LeaseNotices {
    /// The next notice, or `None` once the lease has ended.
    pub async fn next(&mut self) -> Option<LeaseNotice> {
        loop {
            match self.0.recv().await {
                Err(broadcast::error::RecvError::Lagged(_)) => continue,
                other => return other.ok(),
            }
        }
    }
}

struct Keeper {
    client: Client,
    location: Location,
    ttl: Duration,
    exclusive: bool,
    notices: broadcast::Sender<LeaseNotice>,
}

impl Keeper {
    async fn run(self, release: CancellationToken) -> Result<(), Error> {
        let mut backoff = Backoff::up_to(LONGEST_PAUSE.min(self.ttl / 3));
        // Whether the failure that was last reported was transient.
        let mut failing: Option<bool> = None;
        let mut pause = jitter(self.ttl / 3);
        // A renewal is never cancelled, or it could arrive after the delete.
        while release
            .run_until_cancelled(tokio::time::sleep(pause))
            .await
            .is_some()
        {
            let notice = match self
                .client
                .register(std::slice::from_ref(&self.location), self.exclusive)
                .await
            {
                Ok(new) => {
                    backoff.reset();
                    pause = jitter(self.ttl / 3);
                    let recovered = failing.take().map(|_| LeaseNotice::Renewed);
                    if new > 0 {
                        Some(self.registered_again())
                    } else {
                        recovered
                    }
                }
                Err(error) => {
                    pause = backoff.pause();
                    warn_throttled!(component = ?self.location.component(), "cannot renew the lease: {error}");
                    let will_pass =
                        error.is_transient() || matches!(error, Error::OutcomeUnknown(_));
                    let is_news = failing.replace(will_pass) != Some(will_pass);
                    is_news.then_some(LeaseNotice::RenewalFailed(error))
                }
            };
            notice.map(|notice| self.notices.send(notice));
        }
        self.remove().await
    }

    fn registered_again(&self) -> LeaseNotice {
        tracing::warn!(component = ?self.location.component(), "the lease was lost; registered again");
        LeaseNotice::RegisteredAgain
    }

    async fn remove(&self) -> Result<(), Error> {
        let location = &self.location;
        let filter = LocationFilter::all()
            .component(location.component())
            .host(location.host())
            .port(location.port());
        let filter = [filter
            .protocol(location.protocol())
            .schema_version(location.schema_version().unwrap_or_default())];
        match self.client.delete_locations(&filter).await {
            // Nobody reads what was removed, so here a delete is safe to repeat.
            Err(Error::OutcomeUnknown(_)) => self.client.delete_locations(&filter).await.map(drop),
            outcome => outcome.map(drop),
        }
    }
}
