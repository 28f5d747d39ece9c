//! Keeping a location registered.

mod holding;
mod keeper;

use std::time::Duration;

use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::holding::Holding;
use self::keeper::{HealthChange, Keeper};
use crate::advertise::LocalService;
use crate::{Client, Error, Location, Refusal, RefusalKind};
use sss_net::warn_throttled;
use sss_net::{Retry, jitter};

const QUEUED_NOTICES: usize = 64;
/// How often a standby asks whether it is its turn.
const STANDBY_PAUSE: Duration = Duration::from_millis(400);
/// An owner's turn ends this far into a term with no renewal, which leaves it time to stop.
const TURN_SHARE: f64 = 0.7;
const LATE: &str = "its lease could not be renewed in time";

/// A location that stays registered: it is renewed, and registered again if it was lost.
///
/// Dropping it removes the location in the background. If the process ends first, the lease runs out.
#[derive(Debug)]
pub struct Lease {
    location: Location,
    holding: Holding,
    notices: broadcast::Sender<LeaseNotice>,
    changes: mpsc::Sender<HealthChange>,
    term: watch::Receiver<Term>,
    keeper: JoinHandle<Result<(), Error>>,
    release: DropGuard,
}

/// How a lease stands.
#[derive(Clone, Debug)]
pub struct Term {
    /// When the last renewal that worked was sent. The lease lasts for its ttl from then, at least.
    pub renewed: Instant,
    /// The host that is registered.
    pub host: String,
    /// Why an owner must stop, once the directory has said so.
    ended_by: Option<String>,
    /// Whether somebody else has the name.
    pub is_lost: bool,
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
    /// This machine's address has changed, so a component whose host was left open is here now.
    Moved(Box<Location>),
}

/// The notices of one lease. A reader that falls 64 behind misses the oldest.
#[derive(Debug)]
pub struct LeaseNotices(broadcast::Receiver<LeaseNotice>);

/// What a lease is taken for.
pub(super) enum Subject {
    Fixed(Box<Location>),
    Local(Box<LocalService>),
}

impl Lease {
    /// A standby waits for its turn without limit.
    pub(super) async fn take(
        client: &Client,
        mut subject: Subject,
        holding: Holding,
    ) -> Result<Self, Error> {
        let patience = if holding.is_standby() {
            Duration::MAX
        } else {
            client.patience
        };
        // At boot, the directory's name and network get time to come up even without patience.
        let mut locating = Retry::within(patience.max(client.timeout));
        let mut registering = Retry::within(patience);
        // The network that comes up between two tries may be the one to register on.
        let impatient = client.with_patience(Duration::ZERO);
        loop {
            let located = match &mut subject {
                Subject::Fixed(location) => Ok(Location::clone(location)),
                Subject::Local(service) => service.locate(client.timeout).await,
            };
            let location = match located {
                Err(error) if error.is_transient() => {
                    locating.pause_or(error).await?;
                    continue;
                }
                located => located?,
            };
            let missing = || Refusal::invalid("a location needs a ttl to be held under a lease");
            let ttl = location.ttl().ok_or_else(missing)?;
            let sent = Instant::now();
            match register_or_withdraw(&impatient, &holding, &location).await {
                // So late an answer says nothing about who holds the name now.
                Ok(_) if matches!(holding, Holding::Owned { .. }) && sent.elapsed() > ttl / 3 => {}
                Ok(_) => return Ok(Self::keep(client, location, subject, holding, ttl, sent)),
                Err(error)
                    if holding.is_standby()
                        && error.refusal_kind() == Some(&RefusalKind::Conflict) =>
                {
                    tracing::debug!("standing by: {error}");
                    sleep(jitter(STANDBY_PAUSE)).await;
                }
                Err(error) if holding.is_standby() && error.is_transient_or_unknown() => {
                    warn_throttled!("retrying: {error}");
                    sleep(jitter(STANDBY_PAUSE)).await;
                }
                Err(error) if error.is_transient_or_unknown() => {
                    registering.pause_or(error).await?
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn keep(
        client: &Client,
        location: Location,
        subject: Subject,
        holding: Holding,
        ttl: Duration,
        renewed: Instant,
    ) -> Self {
        let notices = broadcast::Sender::new(QUEUED_NOTICES);
        let (changes, wishes) = mpsc::channel(1);
        let (term_sender, term) = watch::channel(Term {
            renewed,
            host: location.host().into(),
            ended_by: None,
            is_lost: false,
        });
        let release = CancellationToken::new();
        let timeout = holding.renewal_interval(ttl).max(Duration::from_secs(1));
        let keeper = Keeper {
            client: client
                .with_patience(Duration::ZERO)
                .with_timeout(client.timeout.min(timeout)),
            location: location.clone(),
            service: match subject {
                Subject::Fixed(_) => None,
                Subject::Local(service) => Some(*service),
            },
            ttl,
            holding: holding.clone(),
            notices: notices.clone(),
            term: term_sender,
        };
        Self {
            location,
            holding,
            notices,
            changes,
            term,
            keeper: tokio::spawn(keeper.run(wishes, release.clone())),
            release: release.drop_guard(),
        }
    }

    /// The location that is held, until a [`LeaseNotice::Moved`] gives another.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// What happens to the lease from now on.
    pub fn notices(&self) -> LeaseNotices {
        LeaseNotices(self.notices.subscribe())
    }

    /// Has the location listed as down for this reason, so that nobody calls it.
    ///
    /// If the directory is away this fails, and the change still goes with the next renewal.
    pub async fn set_down(&self, reason: &str) -> Result<(), Error> {
        self.location.clone().with_down(Some(reason))?;
        self.change_health(Some(reason.into())).await
    }

    /// Undoes [`Lease::set_down`].
    pub async fn set_up(&self) -> Result<(), Error> {
        self.change_health(None).await
    }

    /// Completes, with the cause, when a holder from [`Client::hold_in_turn`] must stop its work.
    ///
    /// That is when another has the name, when its host goes into maintenance, or when 70% of its
    /// ttl has passed with no renewal. Stop within the rest of that time, and then release the
    /// lease. For any other lease it never completes.
    pub async fn turn_ended(&self) -> String {
        let Some(ttl) = self
            .location
            .ttl()
            .filter(|_| matches!(self.holding, Holding::Owned { .. }))
        else {
            return std::future::pending().await;
        };
        let mut term = self.term.clone();
        loop {
            let Term {
                renewed, ended_by, ..
            } = term.borrow_and_update().clone();
            if let Some(cause) = ended_by {
                return cause;
            }
            tokio::select! {
                biased;
                Ok(()) = term.changed() => {}
                () = sleep_until(renewed + ttl.mul_f64(TURN_SHARE)) => {
                    return LATE.into();
                }
            }
        }
    }

    /// How it stands, for a supervisor that enforces its end.
    #[doc(hidden)]
    pub fn term(&self) -> watch::Receiver<Term> {
        self.term.clone()
    }

    /// Removes the location. If that fails, the lease still runs out.
    pub async fn release(self) -> Result<(), Error> {
        drop(self.release);
        self.keeper
            .await
            .map_err(|error| Error::Local(format!("the lease was not released: {error}")))?
    }

    async fn change_health(&self, down: Option<String>) -> Result<(), Error> {
        let (answer, outcome) = oneshot::channel();
        drop(self.changes.send((down, answer)).await);
        outcome
            .await
            .unwrap_or_else(|_| Err(Error::Local("the lease has been lost".into())))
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

/// The first registration of a lease. It is safe to cancel: a request that is on its way may still
/// be carried out, so a task of its own waits for the answer, and then takes the location back.
async fn register_or_withdraw(
    client: &Client,
    holding: &Holding,
    location: &Location,
) -> Result<(), Error> {
    let (answer, outcome) = oneshot::channel();
    let (accept, accepted) = oneshot::channel::<()>();
    let (client, holding, location) = (client.clone(), holding.clone(), location.clone());
    client.registrations.clone().spawn(async move {
        let registered = holding.register(&client, &location).await.map(drop);
        let is_registered = registered.is_ok();
        drop(answer.send(registered));
        if is_registered && accepted.await.is_err() {
            drop(holding.remove(&client, &location).await);
        }
    });
    let outcome = outcome.await;
    _ = accept.send(());
    outcome.unwrap_or_else(|_| Err(Error::Local("the runtime is shutting down".into())))
}
