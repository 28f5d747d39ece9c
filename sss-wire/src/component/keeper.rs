//! Keeping a stream subscribed.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::inbox::{Parcel, Progress};
use crate::{
    Client, Cursor, Error, EventFilter, LeaseNotices, Paging, RefusalKind, Since, Subscription,
    SubscriptionFilter,
};
use sss_net::warn_throttled;
use sss_net::{Backoff, jitter};

const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A stream's subscriptions, of which there is at least one. It is locked while they are being sent.
pub(super) type Wanted = Arc<tokio::sync::Mutex<Vec<Subscription>>>;

/// Repeats a stream's subscriptions, so that a stream that was dropped or lost comes back where it left off.
pub(super) struct Keeper {
    pub(super) client: Client,
    pub(super) subscriptions: Wanted,
    pub(super) parcels: mpsc::WeakSender<Parcel>,
    pub(super) progress: Arc<Mutex<Progress>>,
    /// The log that the stream is in, and where it starts while nothing of it has been handled.
    pub(super) origin: (u64, Since),
}

impl Keeper {
    /// Subscribes for the first time in this run, and says whether the stream was there already.
    pub(super) async fn begin(&mut self, since: Since, patience: Duration) -> Result<bool, Error> {
        let stream = whole_stream(&self.subscriptions.lock().await[0]);
        let held = self
            .client
            .get_subscriptions(std::slice::from_ref(&stream))
            .await?;
        let end = end_of_log(&self.client).await?;
        self.origin = match since {
            Since::Now => (end.log(), Since::Cursor(end)),
            _ => (end.log(), since),
        };
        let (started, mut backoff) = (tokio::time::Instant::now(), Backoff::up_to(LONGEST_PAUSE));
        loop {
            match self.subscribe().await {
                // The lease was lost just now, and its keeper is about to mend that.
                Err(error)
                    if error.refusal_kind() == Some(&RefusalKind::UnknownSubscriber)
                        && started.elapsed() < patience => {}
                // The event manager has lost its state since the first request.
                Err(error)
                    if error.refusal_kind() == Some(&RefusalKind::BadCursor)
                        && since == Since::Now
                        && started.elapsed() < patience =>
                {
                    self.origin = (end_of_log(&self.client).await?.log(), Since::Start);
                }
                outcome => break outcome?,
            }
            tokio::time::sleep(backoff.pause()).await;
        }
        let wanted = self.subscriptions.lock().await;
        remove_leftovers(
            &self.client,
            &wanted,
            held.iter().map(|status| &status.subscription),
        )
        .await
        .map(|()| !held.is_empty())
    }

    pub(super) async fn run(
        mut self,
        every: Duration,
        mut lease: LeaseNotices,
        stop: CancellationToken,
    ) {
        self.client = self.client.with_patience(Duration::ZERO);
        let mut backoff = Backoff::up_to(LONGEST_PAUSE);
        let mut pause = jitter(every);
        loop {
            // A repeat is never cancelled, or it could arrive after an unsubscribe.
            tokio::select! {
                biased;
                () = stop.cancelled() => return,
                notice = lease.next() => if notice.is_none() { return },
                () = tokio::time::sleep(pause) => {}
            }
            pause = match self.repeat(&stop).await {
                Ok(()) => {
                    backoff.reset();
                    jitter(every)
                }
                Err(error) => {
                    warn_throttled!("cannot repeat a subscription: {error}");
                    backoff.pause()
                }
            };
        }
    }

    async fn repeat(&mut self, stop: &CancellationToken) -> Result<(), Error> {
        let handled = self.progress.lock().resume(self.origin.0);
        let end = end_of_log(&self.client).await?;
        // A log that was restored from a backup has an earlier end, and soon another id.
        if end.log() != self.origin.0 || handled.is_some_and(|handled| handled.seq() > end.seq()) {
            let start = match (handled, self.origin.1) {
                (Some(last), _) | (None, Since::Cursor(last)) => {
                    self.client.resume_point(last).await?
                }
                _ => Since::Start,
            };
            let Some(parcels) = self.parcels.upgrade() else {
                return Ok(());
            };
            if !matches!(
                stop.run_until_cancelled(parcels.send(Parcel::NewLog)).await,
                Some(Ok(()))
            ) {
                return Ok(());
            }
            self.origin = (end.log(), start);
        }
        self.subscribe().await
    }

    async fn subscribe(&self) -> Result<(), Error> {
        let (log, start) = self.origin;
        let since = self
            .progress
            .lock()
            .resume(log)
            .map_or(start, Since::Cursor);
        let wanted = self.subscriptions.lock().await;
        let subscriptions: Vec<_> = wanted
            .iter()
            .map(|one| one.clone().starting(since))
            .collect();
        self.client.add_subscriptions(&subscriptions).await
    }
}

/// Deletes those of `held` that are not `wanted`. A stream outlasts its component, so an earlier run may have left some.
pub(super) async fn remove_leftovers(
    client: &Client,
    wanted: &[Subscription],
    held: impl Iterator<Item = &Subscription>,
) -> Result<(), Error> {
    let spelling = |one: &Subscription| {
        (
            one.syntax(),
            one.values()
                .map(|value| if value == "**" { "*" } else { value }.to_owned()),
        )
    };
    let leftovers = held
        .filter(|held| wanted.iter().all(|own| spelling(own) != spelling(held)))
        .map(|held| {
            let [component, msg, data] = held.values();
            whole_stream(held)
                .component(component)
                .msg(msg)
                .data(data)
                .matching(held.syntax().name())
        });
    let leftovers: Vec<_> = leftovers.collect();
    if leftovers.is_empty() {
        Ok(())
    } else {
        client.delete_subscriptions(&leftovers).await.map(drop)
    }
}

/// Selects every subscription on the stream of `subscription`.
pub(super) fn whole_stream(subscription: &Subscription) -> SubscriptionFilter {
    SubscriptionFilter::all()
        .notify(subscription.notify())
        .stream(subscription.stream().unwrap_or_default())
        .exact()
}

async fn end_of_log(client: &Client) -> Result<Cursor, Error> {
    Ok(client
        .get_events(&[EventFilter::all()], Paging::since(Since::Now))
        .await?
        .cursor)
}
