//! The task that renews one lease.

use std::time::Duration;

use sss_schemas::reply::Registered;
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::holding::Holding;
use super::{LATE, LeaseNotice, TURN_SHARE, Term};
use crate::advertise::LocalService;
use crate::client::health::lacks_extension;
use crate::{Client, Error, Location, RefusalKind};
use sss_net::warn_throttled;
use sss_net::{Backoff, jitter};

const MAX_BACKOFF: Duration = Duration::from_secs(2);
const MAX_RELOCATION_TIME: Duration = Duration::from_secs(1);

/// A wish to be listed as down for this reason, or as up.
pub(super) type HealthChange = (Option<String>, oneshot::Sender<Result<(), Error>>);

pub(super) struct Keeper {
    pub(super) client: Client,
    /// As it is to be registered, with its `down`.
    pub(super) location: Location,
    /// There is none if the location is fixed.
    pub(super) service: Option<LocalService>,
    pub(super) ttl: Duration,
    pub(super) holding: Holding,
    pub(super) notices: broadcast::Sender<LeaseNotice>,
    pub(super) term: watch::Sender<Term>,
}

/// What the next notice depends on.
#[derive(Default)]
struct News {
    /// Whether the failure that was last reported was transient.
    failing: Option<bool>,
    has_moved: bool,
}

impl Keeper {
    pub(super) async fn run(
        mut self,
        mut changes: mpsc::Receiver<HealthChange>,
        release: CancellationToken,
    ) -> Result<(), Error> {
        let interval = self.holding.renewal_interval(self.ttl);
        let mut backoff = Backoff::up_to(MAX_BACKOFF.min(interval));
        let mut news = News::default();
        let mut pause = jitter(interval);
        loop {
            // A renewal is never cancelled, or it could arrive after the delete.
            let change = tokio::select! {
                biased;
                () = release.cancelled() => break,
                Some(change) = changes.recv() => Some(change),
                () = sleep(pause) => None,
            };
            let outcome = match change {
                Some((down, answer)) => {
                    let outcome = self.change_health(down).await;
                    drop(answer.send(outcome.clone().map(drop)));
                    outcome
                }
                None => {
                    news.has_moved |= self.follow_address(news.failing.is_some()).await;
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
            if let Some(notice) = self.notice_of(outcome, &mut news) {
                drop(self.notices.send(notice));
            }
            // Taking the name again later would go unnoticed by whoever has stopped, and deleting
            // the location might hit the new holder's.
            if self.term.borrow().is_lost {
                return Ok(());
            }
        }
        self.holding.remove(&self.client, &self.location).await
    }

    async fn renew(&self) -> Result<Registered, Error> {
        let sent = Instant::now();
        let outcome = self.holding.register(&self.client, &self.location).await;
        let is_owned = matches!(self.holding, Holding::Owned { .. });
        self.term.send_modify(|term| match &outcome {
            Ok(registered) => {
                // A turn that has ended stays so, even if nobody took the name meanwhile.
                if is_owned && term.renewed.elapsed() > self.ttl.mul_f64(TURN_SHARE) {
                    term.ended_by.get_or_insert(LATE.into());
                }
                term.renewed = sent;
                term.host = self.location.host().into();
                if self.holding.is_standby()
                    && let Some(reason) = &registered.maintenance
                {
                    term.ended_by
                        .get_or_insert(format!("its host is in maintenance: {reason}"));
                }
            }
            Err(error) if is_owned && error.refusal_kind() == Some(&RefusalKind::Conflict) => {
                term.ended_by.get_or_insert(error.to_string());
                term.is_lost = true;
            }
            Err(_) => {}
        });
        outcome
    }

    /// The wish stays if the directory is away, but not if it can never be met.
    async fn change_health(&mut self, down: Option<String>) -> Result<Registered, Error> {
        let wanted = self.location.clone().with_down(down.as_deref())?;
        let before = std::mem::replace(&mut self.location, wanted);
        let outcome = self.renew().await;
        if outcome
            .as_ref()
            .is_err_and(|error| lacks_extension(error, "down"))
        {
            self.location = before;
        }
        outcome
    }

    fn notice_of(
        &self,
        outcome: Result<Registered, Error>,
        news: &mut News,
    ) -> Option<LeaseNotice> {
        let component = self.location.component();
        match outcome {
            Ok(registered) => {
                let recovered = news.failing.take().map(|_| LeaseNotice::Renewed);
                if std::mem::take(&mut news.has_moved) {
                    return Some(LeaseNotice::Moved(self.location.clone().into()));
                }
                if registered.new > 0 {
                    tracing::warn!(?component, "the lease was lost; registered again");
                    return Some(LeaseNotice::RegisteredAgain);
                }
                recovered
            }
            // Whoever asked has been told, and the next renewal will work.
            Err(error) if lacks_extension(&error, "down") => None,
            Err(error) => {
                warn_throttled!(?component, "cannot renew the lease: {error}");
                let will_pass = error.is_transient_or_unknown();
                let is_news = news.failing.replace(will_pass) != Some(will_pass);
                is_news.then_some(LeaseNotice::RenewalFailed(error))
            }
        }
    }

    /// Changes the location if this machine's address has changed, and says whether it did.
    async fn follow_address(&mut self, is_failing: bool) -> bool {
        let Some(service) = &mut self.service else {
            return false;
        };
        // A silent name server must leave time for the renewal.
        let time = MAX_RELOCATION_TIME.min(self.ttl / 6);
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
        // A component with no location loses its plain subscriptions, so the new one comes first
        // where it may. If either step fails, the next renewal or the old lease's end makes up for it.
        if self.holding != Holding::Exclusive {
            drop(self.holding.register(&self.client, &self.location).await);
        }
        drop(self.holding.remove(&self.client, &old).await);
        true
    }
}
