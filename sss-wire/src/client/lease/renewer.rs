//! The task that renews one lease.
//!
//! After the first registration, only this task sends requests about the location, one at a time.
//! So a renewal can never overtake the final delete.

use std::time::Duration;

use sss_net::{Backoff, jitter, warn_throttled};
use sss_schemas::reply::Registered;
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::holding::Holding;
use super::state::{LeaseNotice, LeaseState, RENEWAL_TOO_LATE, TURN_FRACTION_OF_TTL};
use crate::advertise::LocalService;
use crate::client::compat::lacks_extension;
use crate::{Client, Error, Location, RefusalKind};

const MAX_BACKOFF: Duration = Duration::from_secs(2);
const RELOCATION_TIMEOUT: Duration = Duration::from_secs(1);

/// A request from the [`Lease`](super::Lease) to list its location as down or up.
pub(super) struct HealthChange {
    /// The reason for being down, or `None` for up.
    pub(super) down: Option<String>,
    pub(super) answer: oneshot::Sender<Result<(), Error>>,
}

pub(super) struct Renewer {
    pub(super) client: Client,
    /// The location to register, including whether it is down.
    pub(super) location: Location,
    /// The service whose address is followed, or `None` if the location is fixed.
    pub(super) service: Option<LocalService>,
    pub(super) ttl: Duration,
    pub(super) holding: Holding,
    pub(super) notices: broadcast::Sender<LeaseNotice>,
    pub(super) state: watch::Sender<LeaseState>,
}

/// What must be remembered to send each notice only once.
#[derive(Default)]
struct NoticeState {
    /// The failure that was last reported, until a renewal works again.
    failure: Option<Failure>,
    /// Whether the location has moved since the last successful renewal.
    has_moved: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Failure {
    Transient,
    Permanent,
}

impl Renewer {
    /// Renews the lease until `release` is cancelled, and then removes the location.
    pub(super) async fn run(
        mut self,
        mut changes: mpsc::Receiver<HealthChange>,
        release: CancellationToken,
    ) -> Result<(), Error> {
        let interval = self.holding.renewal_interval(self.ttl);
        let mut backoff = Backoff::up_to(MAX_BACKOFF.min(interval));
        let mut notice_state = NoticeState::default();
        let mut pause = jitter(interval);
        loop {
            // The renewal is outside the `select!`. If it were cancelled, it could still arrive
            // after the delete.
            let change = tokio::select! {
                biased;
                () = release.cancelled() => break,
                Some(change) = changes.recv() => Some(change),
                () = sleep(pause) => None,
            };
            let outcome = match change {
                Some(HealthChange { down, answer }) => {
                    let outcome = self.change_health(down).await;
                    drop(answer.send(outcome.clone().map(drop)));
                    outcome
                }
                None => {
                    let is_failing = notice_state.failure.is_some();
                    let has_moved = self.follow_address(is_failing).await;
                    notice_state.has_moved |= has_moved;
                    self.renew().await
                }
            };
            pause = match outcome {
                Ok(_) => {
                    backoff.reset();
                    jitter(interval)
                }
                Err(_) => backoff.pause(),
            };
            if let Some(notice) = self.notice_for(outcome, &mut notice_state) {
                drop(self.notices.send(notice));
            }
            // Another owner has the name. The holder has been told to stop, and would not notice if
            // the name were taken again. Deleting the location might delete the new owner's.
            if self.state.borrow().is_lost {
                return Ok(());
            }
        }
        self.holding.remove(&self.client, &self.location).await
    }

    /// Registers the location again, and publishes the result in the lease's state.
    async fn renew(&self) -> Result<Registered, Error> {
        let sent = Instant::now();
        let outcome = self.holding.register(&self.client, &self.location).await;
        let is_owned = matches!(self.holding, Holding::Owned { .. });
        self.state.send_modify(|state| match &outcome {
            Ok(registered) => {
                // A turn that has run out stays ended, even if nobody else took the name meanwhile.
                if is_owned && state.renewed.elapsed() > self.ttl.mul_f64(TURN_FRACTION_OF_TTL) {
                    state.ended_by.get_or_insert(RENEWAL_TOO_LATE.into());
                }
                state.renewed = sent;
                state.host = self.location.host().into();
                if self.holding.is_standby()
                    && let Some(reason) = &registered.maintenance
                {
                    state
                        .ended_by
                        .get_or_insert(format!("its host is in maintenance: {reason}"));
                }
            }
            Err(error) if is_owned && error.refusal_kind() == Some(&RefusalKind::Conflict) => {
                state.ended_by.get_or_insert(error.to_string());
                state.is_lost = true;
            }
            Err(_) => {}
        });
        outcome
    }

    /// Renews with a new `down`. If the directory is unreachable, later renewals carry the change.
    /// If the directory is too old to know `down`, the change is undone.
    async fn change_health(&mut self, down: Option<String>) -> Result<Registered, Error> {
        let changed = self.location.clone().with_down(down.as_deref())?;
        let before = std::mem::replace(&mut self.location, changed);
        let outcome = self.renew().await;
        if outcome
            .as_ref()
            .is_err_and(|error| lacks_extension(error, "down"))
        {
            self.location = before;
        }
        outcome
    }

    /// Returns the notice that the `outcome` of a renewal calls for, if any.
    fn notice_for(
        &self,
        outcome: Result<Registered, Error>,
        notice_state: &mut NoticeState,
    ) -> Option<LeaseNotice> {
        let component = self.location.component();
        match outcome {
            Ok(registered) => {
                let recovered = notice_state.failure.take().map(|_| LeaseNotice::Renewed);
                if notice_state.has_moved {
                    notice_state.has_moved = false;
                    return Some(LeaseNotice::Moved(self.location.clone().into()));
                }
                if registered.new > 0 {
                    tracing::warn!(?component, "the lease was lost; registered again");
                    return Some(LeaseNotice::RegisteredAgain);
                }
                recovered
            }
            // The caller of `set_down` has got this error, and the next renewal will work.
            Err(error) if lacks_extension(&error, "down") => None,
            Err(error) => {
                warn_throttled!(?component, "cannot renew the lease: {error}");
                let failure = if error.is_transient_or_unknown() {
                    Failure::Transient
                } else {
                    Failure::Permanent
                };
                let previous = notice_state.failure.replace(failure);
                (previous != Some(failure)).then_some(LeaseNotice::RenewalFailed(error))
            }
        }
    }

    /// Moves the location if this machine's address has changed, and returns whether it did.
    async fn follow_address(&mut self, is_failing: bool) -> bool {
        let Some(service) = &mut self.service else {
            return false;
        };
        // A name server that does not answer must leave time for the renewal.
        let time = RELOCATION_TIMEOUT.min(self.ttl / 6);
        let relocated = service.relocate(is_failing, time).await.and_then(|new| {
            let down = self.location.down();
            Ok(new.map(|new| new.with_down(down)).transpose()?)
        });
        let new = match relocated {
            Ok(Some(new)) if new != self.location => new,
            Ok(_) => return false,
            Err(error) => {
                warn_throttled!("cannot follow this machine's new address: {error}");
                return false;
            }
        };
        let old = std::mem::replace(&mut self.location, new);
        tracing::warn!(component = ?old.component(), "moving from {old} to {}", self.location);
        self.client.routes.close_idle();
        // A component that has no location loses its plain subscriptions, so the new location is
        // registered first, unless the old one would conflict with it. If either step fails, the
        // next renewal or the old lease's expiry makes up for it.
        if self.holding != Holding::Exclusive {
            drop(self.holding.register(&self.client, &self.location).await);
        }
        drop(self.holding.remove(&self.client, &old).await);
        true
    }
}
