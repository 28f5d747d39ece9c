//! Keeping a location registered.
//!
//! [`Lease::acquire`] makes the first registration. It then spawns a `renewer` task, for which the
//! [`Lease`] is the handle. The task reports back through the types in `state`. `holding` writes
//! the requests for each way of holding a name.

mod holding;
mod renewer;
mod state;

use std::time::Duration;

use sss_net::{Retry, jitter, warn_throttled};
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::holding::Holding;
use self::renewer::{HealthChange, Renewer};
pub use self::state::LeaseNotice;
use self::state::{LeaseState, RENEWAL_TOO_LATE, TURN_FRACTION_OF_TTL};
use crate::advertise::LocalService;
use crate::{Client, Error, Location, Refusal, RefusalKind};

const MAX_QUEUED_NOTICES: usize = 64;
/// How often a standby asks whether the name is free.
const STANDBY_POLL_INTERVAL: Duration = Duration::from_millis(400);

/// Keeps a location registered. [`Client::hold`] and its variants return one.
///
/// A background task renews the location before its `ttl` runs out, and registers it again if it
/// was lost. Dropping the lease removes the location in the background. If the process ends first,
/// the location expires.
#[derive(Debug)]
pub struct Lease {
    location: Location,
    holding: Holding,
    notices: broadcast::Sender<LeaseNotice>,
    changes: mpsc::Sender<HealthChange>,
    state: watch::Receiver<LeaseState>,
    renewer: JoinHandle<Result<(), Error>>,
    /// Dropping this tells the renewer to remove the location and end.
    release: DropGuard,
}

/// A feed of one lease's notices. A reader that falls more than 64 behind misses the oldest.
#[derive(Debug)]
pub struct LeaseNotices(broadcast::Receiver<LeaseNotice>);

/// What a lease registers.
pub(super) enum Registrant {
    Fixed(Box<Location>),
    Local(Box<LocalService>),
}

impl Lease {
    /// Registers the location, retrying for as long as the client's patience lasts, and starts to
    /// renew it. A standby waits without limit.
    pub(super) async fn acquire(
        client: &Client,
        mut registrant: Registrant,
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
        // The retries happen here and not in the client, so that each one chooses the host again. A
        // network that has just come up may be the right one.
        let without_retries = client.with_patience(Duration::ZERO);
        loop {
            let located = match &mut registrant {
                Registrant::Fixed(location) => Ok(Location::clone(location)),
                Registrant::Local(service) => service.locate(client.timeout).await,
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
            match register_or_withdraw(&without_retries, &holding, &location).await {
                // An answer this late does not prove who holds the name now, so ask again.
                Ok(_) if matches!(holding, Holding::Owned { .. }) && sent.elapsed() > ttl / 3 => {}
                Ok(_) => {
                    return Ok(Self::start_renewing(
                        client, location, registrant, holding, ttl, sent,
                    ));
                }
                Err(error)
                    if holding.is_standby()
                        && error.refusal_kind() == Some(&RefusalKind::Conflict) =>
                {
                    tracing::debug!("standing by: {error}");
                    sleep(jitter(STANDBY_POLL_INTERVAL)).await;
                }
                Err(error) if holding.is_standby() && error.is_transient_or_unknown() => {
                    warn_throttled!("retrying: {error}");
                    sleep(jitter(STANDBY_POLL_INTERVAL)).await;
                }
                Err(error) if error.is_transient_or_unknown() => {
                    registering.pause_or(error).await?
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn start_renewing(
        client: &Client,
        location: Location,
        registrant: Registrant,
        holding: Holding,
        ttl: Duration,
        renewed: Instant,
    ) -> Self {
        let notices = broadcast::Sender::new(MAX_QUEUED_NOTICES);
        let (changes, change_receiver) = mpsc::channel(1);
        let (state_sender, state) = watch::channel(LeaseState {
            renewed,
            host: location.host().into(),
            ended_by: None,
            is_lost: false,
        });
        let release = CancellationToken::new();
        let timeout = holding.renewal_interval(ttl).max(Duration::from_secs(1));
        let renewer = Renewer {
            client: client
                .with_patience(Duration::ZERO)
                .with_timeout(client.timeout.min(timeout)),
            location: location.clone(),
            service: match registrant {
                Registrant::Fixed(_) => None,
                Registrant::Local(service) => Some(*service),
            },
            ttl,
            holding: holding.clone(),
            notices: notices.clone(),
            state: state_sender,
        };
        Self {
            location,
            holding,
            notices,
            changes,
            state,
            renewer: tokio::spawn(renewer.run(change_receiver, release.clone())),
            release: release.drop_guard(),
        }
    }

    /// The location as it was first registered. A [`LeaseNotice::Moved`] reports any later one.
    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Returns a feed of what happens to the lease from now on.
    pub fn notices(&self) -> LeaseNotices {
        LeaseNotices(self.notices.subscribe())
    }

    /// Marks the location as down for `reason`, so that clients do not call it. It stays
    /// registered.
    ///
    /// If the directory is unreachable this fails, but the next renewal still carries the change.
    pub async fn set_down(&self, reason: &str) -> Result<(), Error> {
        // This only checks that the reason is valid.
        self.location.clone().with_down(Some(reason))?;
        self.change_health(Some(reason.into())).await
    }

    /// Undoes [`Lease::set_down`].
    pub async fn set_up(&self) -> Result<(), Error> {
        self.change_health(None).await
    }

    /// Completes when the holder of an owned name must stop its work, and returns the cause.
    ///
    /// This is for a lease from [`Client::hold_in_turn`] or with [`Holding::Owned`]. For any other
    /// lease it never completes. The turn ends when:
    ///
    /// - another process has taken the name,
    /// - a standby's host goes into maintenance, or
    /// - 70% of the ttl has passed without a renewal.
    ///
    /// Stop within the remaining 30% of the ttl, and then release the lease.
    pub async fn turn_ended(&self) -> String {
        let is_owned = matches!(self.holding, Holding::Owned { .. });
        let Some(ttl) = self.location.ttl().filter(|_| is_owned) else {
            return std::future::pending().await;
        };
        let mut state = self.state.clone();
        loop {
            let LeaseState {
                renewed, ended_by, ..
            } = state.borrow_and_update().clone();
            if let Some(cause) = ended_by {
                return cause;
            }
            tokio::select! {
                biased;
                Ok(()) = state.changed() => {}
                () = sleep_until(renewed + ttl.mul_f64(TURN_FRACTION_OF_TTL)) => {
                    return RENEWAL_TOO_LATE.into();
                }
            }
        }
    }

    /// Returns a view of the lease's state, for a supervisor that enforces its end.
    #[doc(hidden)]
    pub fn state(&self) -> watch::Receiver<LeaseState> {
        self.state.clone()
    }

    /// Removes the location, and waits until that is done. If it fails, the location still expires.
    pub async fn release(self) -> Result<(), Error> {
        drop(self.release);
        self.renewer
            .await
            .map_err(|error| Error::Local(format!("the lease was not released: {error}")))?
    }

    async fn change_health(&self, down: Option<String>) -> Result<(), Error> {
        let (answer, outcome) = oneshot::channel();
        drop(self.changes.send(HealthChange { down, answer }).await);
        outcome
            .await
            .unwrap_or_else(|_| Err(Error::Local("the lease has been lost".into())))
    }
}

impl LeaseNotices {
    /// Waits for the next notice. Returns `None` once the lease has ended.
    pub async fn next(&mut self) -> Option<LeaseNotice> {
        loop {
            match self.0.recv().await {
                Err(broadcast::error::RecvError::Lagged(_)) => continue,
                other => return other.ok(),
            }
        }
    }
}

/// Makes the first registration of a lease, in a way that is safe to cancel.
///
/// A request that is on its way may be carried out after the caller has gone. So a separate task
/// waits for the answer, and removes the location unless the caller accepts it.
async fn register_or_withdraw(
    client: &Client,
    holding: &Holding,
    location: &Location,
) -> Result<(), Error> {
    let (answer, outcome) = oneshot::channel();
    let (accept, accepted) = oneshot::channel::<()>();
    let client = client.clone();
    let holding = holding.clone();
    let location = location.clone();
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
