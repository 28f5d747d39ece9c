//! [`Events`], the reading end of a stream.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::Stream;
use parking_lot::Mutex;
use sss_schemas::{Epoch, limits};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Component;
use super::inbox::{InboxItem, Inboxes, OpenedInbox, Progress};
use super::resubscriber::{
    Resubscriber, Retries, SharedSubscriptions, delete_unwanted, starting_at, whole_stream,
};
use crate::{
    Client, Cursor, Error, Event, EventFilter, Gap, Received, Refusal, RefusalKind, Since,
    Subscription,
};

/// The events of one stream. [`Component::subscribe`] returns it.
///
/// Events come in order, each once within one run of the component, and every gap is reported. That
/// includes a restore of the event manager from a backup. Read them with [`Events::next`], or as a
/// [`Stream`].
///
/// An event counts as handled when you ask for the next one, or call [`Events::close`]. Only then
/// is it acknowledged. So if the component crashes while it handles an event, that event comes
/// again in the next run, possibly with some that were handled just before it.
#[derive(Debug)]
pub struct Events {
    client: Client,
    /// The term of the component's lease.
    ttl: Duration,
    subscriptions: SharedSubscriptions,
    inboxes: Arc<Inboxes>,
    items: mpsc::Receiver<InboxItem>,
    progress: Arc<Mutex<Progress>>,
    current: Option<CurrentDelivery>,
    /// Where the stream starts if it must be created again before any event was handled.
    start: Since,
    is_resumed: bool,
    /// The last handled event, as long as the event manager may not know that it was handled.
    unconfirmed: Option<Cursor>,
    resubscriber: JoinHandle<()>,
    stop_resubscriber: DropGuard,
}

/// The delivery whose events are being handed out.
#[derive(Debug)]
struct CurrentDelivery {
    epoch: Epoch,
    log: u64,
    events: VecDeque<Event>,
    /// The sequence number of the event that the caller is handling.
    returned_seq: Option<u64>,
    arrived: Instant,
    acknowledge: oneshot::Sender<()>,
}

impl Events {
    pub(super) async fn open(
        component: &Component,
        stream: &str,
        filters: &[EventFilter],
        since: Since,
    ) -> Result<Self, Error> {
        let subscriptions = SharedSubscriptions::new(
            subscriptions_for(component.location().component(), stream, filters)?.into(),
        );
        let OpenedInbox {
            items,
            sender,
            progress,
        } = component.inboxes.open(stream)?;
        let client = component.client.clone();
        let notices = component.notices();
        let ttl = component.location().ttl().unwrap_or_default();

        let mut resubscriber = Resubscriber {
            client: client.clone(),
            subscriptions: subscriptions.clone(),
            inbox: sender,
            progress: progress.clone(),
            log: 0,
            start: since,
        };
        let is_resumed = resubscriber.subscribe_first(since, ttl).await?;
        let start = resubscriber.start;
        let stop = CancellationToken::new();
        let resubscriber = tokio::spawn(resubscriber.run(ttl, notices, stop.clone()));
        let inboxes = component.inboxes.clone();
        Ok(Self {
            client,
            ttl,
            subscriptions,
            inboxes,
            items,
            progress,
            current: None,
            start,
            is_resumed,
            unconfirmed: None,
            resubscriber,
            stop_resubscriber: stop.drop_guard(),
        })
    }

    /// Whether the stream continues from an earlier run. If not, it has started at `since`.
    ///
    /// The event manager drops a stream whose component stays away for longer than its subscriber
    /// timeout. So unless this is the component's first run, `false` means that events may have
    /// been missed.
    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    /// Replaces the stream's filters. The new ones are live when this returns, and the stream keeps
    /// its order and position.
    pub async fn set_filters(&mut self, filters: &[EventFilter]) -> Result<(), Error> {
        let mut wanted = self.subscriptions.lock().await;
        let new = subscriptions_for(
            wanted[0].notify(),
            wanted[0].stream().unwrap_or_default(),
            filters,
        )?;
        let since = self
            .progress
            .lock()
            .position()
            .map_or(self.start, Since::Cursor);
        self.add_subscriptions(&starting_at(&new, since)).await?;
        let old = std::mem::replace(&mut *wanted, new);
        delete_unwanted(&self.client, &wanted, old.iter()).await
    }

    /// Marks the previous event as handled and waits for the next. It is safe to cancel.
    ///
    /// Returns `None` once the component has shut down.
    pub async fn next(&mut self) -> Option<Received> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// Marks the previous event as handled and stops reading. The next run starts with the event
    /// after it.
    pub async fn close(mut self) -> Result<(), Error> {
        self.finish_event();
        // An acknowledgement covers only a whole delivery, and only if it comes in time. Otherwise
        // the stream must be moved, or the handled events would come again.
        let Some(position) = self.unconfirmed.map(Since::Cursor) else {
            return Ok(());
        };
        let moved: Vec<_> = self
            .subscriptions
            .lock()
            .await
            .iter()
            .map(|subscription| subscription.clone().moving_to(position))
            .collect();
        self.add_subscriptions(&moved).await
    }

    /// Deletes the stream from the event manager, with its subscriptions and its position.
    pub async fn unsubscribe(self) -> Result<(), Error> {
        drop(self.stop_resubscriber);
        drop(self.resubscriber.await);
        let first = &self.subscriptions.lock().await[0];
        self.inboxes.forget(first.stream().unwrap_or_default());
        self.client
            .delete_subscriptions(&[whole_stream(first)])
            .await
            .map(drop)
    }

    /// Sends `subscriptions`, and waits for the component to register again if its lease has just
    /// run out.
    async fn add_subscriptions(&self, subscriptions: &[Subscription]) -> Result<(), Error> {
        let mut retries = Retries::new(&self.client, self.ttl);
        while let Err(error) = self.client.add_subscriptions(subscriptions).await {
            // The resubscriber ends with the lease, after which nothing registers again.
            let has_lease = !self.resubscriber.is_finished();
            if !has_lease || error.refusal_kind() != Some(&RefusalKind::UnknownSubscriber) {
                return Err(error);
            }
            retries.pause_or(error).await?;
        }
        Ok(())
    }

    /// Records that the caller has handled its event, and acknowledges the delivery if that was the
    /// last.
    fn finish_event(&mut self) {
        let Some(current) = &mut self.current else {
            return;
        };
        if let Some(seq) = current.returned_seq.take() {
            let handled = Cursor::new(current.log, seq);
            self.unconfirmed = Some(handled);
            self.progress.lock().set_handled(current.epoch, handled);
        }
        let Some(finished) = self.current.take_if(|current| current.events.is_empty()) else {
            return;
        };
        // If the event manager has stopped waiting, it repeats the delivery, and the repeat is
        // acknowledged at once.
        let is_sent = finished.acknowledge.send(()).is_ok();
        if is_sent && finished.arrived.elapsed() < limits::DELIVERY_TIME / 2 {
            self.unconfirmed = None;
        }
    }
}

impl Stream for Events {
    type Item = Received;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Received>> {
        loop {
            self.finish_event();
            if let Some(current) = &mut self.current
                && let Some(event) = current.events.pop_front()
            {
                current.returned_seq = event.seq();
                // The event manager reports a gap as a special event.
                let received = match event.lost_count() {
                    Some(count) => Received::Gap(Gap {
                        at_most: Some(count),
                    }),
                    None => Received::Event(event),
                };
                return Poll::Ready(Some(received));
            }
            match ready!(self.items.poll_recv(context)) {
                None => return Poll::Ready(None),
                Some(InboxItem::NewLog) => {
                    self.progress.lock().reset();
                    self.unconfirmed = None;
                    return Poll::Ready(Some(Received::Gap(Gap { at_most: None })));
                }
                Some(InboxItem::Delivery {
                    delivery,
                    arrived,
                    acknowledge,
                }) => {
                    let last_handled = self.progress.lock().last_handled_seq(&delivery);
                    let events = delivery
                        .events
                        .into_iter()
                        .filter(|event| event.seq().is_none_or(|seq| seq > last_handled))
                        .collect();
                    self.current = Some(CurrentDelivery {
                        epoch: delivery.epoch,
                        log: delivery.cursor.log(),
                        events,
                        returned_seq: None,
                        arrived,
                        acknowledge,
                    });
                }
            }
        }
    }
}

fn subscriptions_for(
    component: &str,
    stream: &str,
    filters: &[EventFilter],
) -> Result<Vec<Subscription>, Refusal> {
    if filters.is_empty() {
        return Err(Refusal::invalid(
            "a subscription needs at least one filter; EventFilter::all() takes everything",
        ));
    }
    filters
        .iter()
        .map(|filter| Ok(Subscription::new(component, filter)?.on_stream(stream)))
        .collect()
}
