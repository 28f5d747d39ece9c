//! The task that keeps a stream subscribed.
//!
//! The event manager can lose a stream: it drops one whose component stays away, and it may lose
//! its whole log. So this task sends the subscriptions again regularly, and whenever the lease has
//! a notice. That changes nothing for a stream that exists, and recreates a lost one where it left
//! off.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_net::{Backoff, jitter, warn_throttled};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::inbox::{InboxItem, Progress};
use crate::{
    Client, Cursor, Error, EventFilter, LeaseNotices, Paging, RefusalKind, Since, Subscription,
    SubscriptionFilter,
};

const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// A stream's subscriptions, of which there is at least one. The lock is held while they are being
/// sent, so that an old set cannot overtake a new one.
pub(super) type SharedSubscriptions = Arc<tokio::sync::Mutex<Vec<Subscription>>>;

pub(super) struct Resubscriber {
    pub(super) client: Client,
    pub(super) subscriptions: SharedSubscriptions,
    pub(super) inbox: mpsc::WeakSender<InboxItem>,
    pub(super) progress: Arc<Mutex<Progress>>,
    /// The id of the log that the stream reads.
    pub(super) log: u64,
    /// Where the stream starts as long as none of its events in that log has been handled.
    pub(super) start: Since,
}

impl Resubscriber {
    /// Subscribes for the first time in this run, and returns whether the stream already existed.
    pub(super) async fn subscribe_first(
        &mut self,
        since: Since,
        ttl: Duration,
    ) -> Result<bool, Error> {
        let stream = whole_stream(&self.subscriptions.lock().await[0]);
        let existing = self
            .client
            .get_subscriptions(std::slice::from_ref(&stream))
            .await?;
        let end = end_of_log(&self.client).await?;
        self.log = end.log();
        self.start = match since {
            Since::Now => Since::Cursor(end),
            _ => since,
        };
        let mut retries = Retries::new(&self.client, ttl);
        while let Err(error) = self.subscribe().await {
            match error.refusal_kind() {
                Some(RefusalKind::UnknownSubscriber) => retries.pause_or(error).await?,
                // The event manager has lost its state since the first request.
                Some(RefusalKind::BadCursor) if since == Since::Now => {
                    retries.pause_or(error).await?;
                    self.log = end_of_log(&self.client).await?.log();
                    self.start = Since::Start;
                }
                _ => return Err(error),
            }
        }
        let wanted = self.subscriptions.lock().await;
        let previous = existing.iter().map(|status| &status.subscription);
        delete_unwanted(&self.client, &wanted, previous).await?;
        Ok(!existing.is_empty())
    }

    /// Resubscribes about once each `interval`, until `stop` is cancelled or the lease ends.
    pub(super) async fn run(
        mut self,
        interval: Duration,
        mut notices: LeaseNotices,
        stop: CancellationToken,
    ) {
        self.client = self.client.with_patience(Duration::ZERO);
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        let mut pause = jitter(interval);
        loop {
            // The request is outside the `select!`. If it were cancelled, it could still arrive
            // after an unsubscribe.
            tokio::select! {
                biased;
                () = stop.cancelled() => return,
                notice = notices.next() => if notice.is_none() { return },
                () = tokio::time::sleep(pause) => {}
            }
            pause = match self.resubscribe(&stop).await {
                Ok(()) => {
                    backoff.reset();
                    jitter(interval)
                }
                Err(error) => {
                    warn_throttled!("cannot repeat a subscription: {error}");
                    backoff.pause()
                }
            };
        }
    }

    /// Sends the subscriptions again. If the log has been replaced, it first tells the reader of
    /// the gap.
    async fn resubscribe(&mut self, stop: &CancellationToken) -> Result<(), Error> {
        let handled = self.progress.lock().position_in(self.log);
        let end = end_of_log(&self.client).await?;
        // A log that was restored from a backup has an earlier end, and soon another id.
        if end.log() != self.log || handled.is_some_and(|handled| handled.seq() > end.seq()) {
            let start = match (handled, self.start) {
                (Some(last), _) | (None, Since::Cursor(last)) => {
                    self.client.resume_point(last).await?
                }
                _ => Since::Start,
            };
            let Some(inbox) = self.inbox.upgrade() else {
                return Ok(());
            };
            let sent = stop
                .run_until_cancelled(inbox.send(InboxItem::NewLog))
                .await;
            if !matches!(sent, Some(Ok(()))) {
                return Ok(());
            }
            self.log = end.log();
            self.start = start;
        }
        self.subscribe().await
    }

    async fn subscribe(&self) -> Result<(), Error> {
        let handled = self.progress.lock().position_in(self.log);
        let since = handled.map_or(self.start, Since::Cursor);
        let wanted = self.subscriptions.lock().await;
        self.client
            .add_subscriptions(&starting_at(&wanted, since))
            .await
    }
}

/// Paces the repeats of a subscription that was refused because the component's lease had just run
/// out. Its renewer registers the component again within one `ttl`.
///
/// Only the pauses count against the limit. A frozen process or a daemon that is down may be why
/// the lease ran out, and the renewer can do nothing during that time.
pub(super) struct Retries {
    backoff: Backoff,
    time_left: Duration,
}

impl Retries {
    pub(super) fn new(client: &Client, ttl: Duration) -> Self {
        Self {
            backoff: Backoff::up_to(MAX_BACKOFF),
            time_left: ttl.max(client.timeout),
        }
    }

    /// Sleeps until the next attempt is due, or returns `error` if no time is left.
    pub(super) async fn pause_or(&mut self, error: Error) -> Result<(), Error> {
        if self.time_left.is_zero() {
            return Err(error);
        }
        let pause = self.backoff.pause();
        self.time_left = self.time_left.saturating_sub(pause);
        tokio::time::sleep(pause).await;
        Ok(())
    }
}

/// Copies `subscriptions`, so that their stream starts at `since` if it has to be created.
pub(super) fn starting_at(subscriptions: &[Subscription], since: Since) -> Vec<Subscription> {
    subscriptions
        .iter()
        .map(|subscription| subscription.clone().starting(since))
        .collect()
}

/// Deletes those of the `existing` subscriptions that are not `wanted`. A stream outlasts its
/// component, so an earlier run may have left some.
pub(super) async fn delete_unwanted(
    client: &Client,
    wanted: &[Subscription],
    existing: impl Iterator<Item = &Subscription>,
) -> Result<(), Error> {
    let pattern_of = |subscription: &Subscription| {
        (
            subscription.syntax(),
            subscription
                .values()
                .map(|value| if value == "**" { "*" } else { value }.to_owned()),
        )
    };
    let unwanted = existing
        .filter(|existing| {
            wanted
                .iter()
                .all(|own| pattern_of(own) != pattern_of(existing))
        })
        .map(|existing| {
            let [component, msg, data] = existing.values();
            whole_stream(existing)
                .component(component)
                .msg(msg)
                .data(data)
                .matching(existing.syntax().name())
        });
    let unwanted: Vec<_> = unwanted.collect();
    if unwanted.is_empty() {
        Ok(())
    } else {
        client.delete_subscriptions(&unwanted).await.map(drop)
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
