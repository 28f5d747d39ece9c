//! A subscription as its component reads it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures_util::Stream;
use parking_lot::Mutex;
use sss_schemas::{Epoch, limits};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Component;
use super::inbox::{Inboxes, Opened, Parcel, Progress};
use super::keeper::{Keeper, Wanted, remove_leftovers, whole_stream};
use crate::{
    Client, Cursor, Error, Event, EventFilter, Gap, Received, Refusal, Since, Subscription,
};

/// The events of one named stream: in order, each once in a run, and with every gap reported.
///
/// An event counts as handled when you ask for the next one, or call [`Events::close`]. Only then is it acknowledged,
/// so an event that a crash interrupts comes again in the next run.
///
/// A restore of the event manager from a backup is reported as a gap.
#[derive(Debug)]
pub struct Events {
    client: Client,
    subscriptions: Wanted,
    inboxes: Arc<Inboxes>,
    parcels: mpsc::Receiver<Parcel>,
    progress: Arc<Mutex<Progress>>,
    current: Option<Current>,
    /// Where the stream starts if it has to be made again before anything was handled.
    start: Since,
    is_resumed: bool,
    /// How far events have been handled, while the event manager may not know it.
    unconfirmed: Option<Cursor>,
    keeper: JoinHandle<()>,
    stop_keeper: DropGuard,
}

/// The delivery that is being worked through.
#[derive(Debug)]
struct Current {
    epoch: Epoch,
    log: u64,
    events: VecDeque<Event>,
    /// The number of the event that the caller has, and has yet to finish with.
    in_hand: Option<u64>,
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
        let subscriptions =
            Wanted::new(subscriptions(component.location().component(), stream, filters)?.into());
        let Opened {
            parcels,
            sender,
            progress,
        } = component.inboxes.open(stream)?;
        let (client, notices) = (component.client.clone(), component.notices());
        let lease = component.location().ttl().unwrap_or_default();

        let mut keeper = Keeper {
            client: client.clone(),
            subscriptions: subscriptions.clone(),
            parcels: sender,
            progress: progress.clone(),
            origin: (0, since),
        };
        let is_resumed = keeper.begin(since, lease).await?;
        let (start, stop) = (keeper.origin.1, CancellationToken::new());
        let keeper = tokio::spawn(keeper.run(lease, notices, stop.clone()));
        let inboxes = component.inboxes.clone();
        Ok(Self {
            client,
            subscriptions,
            inboxes,
            parcels,
            progress,
            current: None,
            start,
            is_resumed,
            unconfirmed: None,
            keeper,
            stop_keeper: stop.drop_guard(),
        })
    }

    /// Whether the stream goes on from an earlier run. If not, it has started at `since`.
    ///
    /// A stream is dropped when its component stays away for the subscriber timeout. So if this is not your first
    /// run, `false` means that you may have missed events.
    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    /// Replaces its filters. The new ones are live when this returns, and the stream keeps its order and position.
    pub async fn set_filters(&mut self, filters: &[EventFilter]) -> Result<(), Error> {
        let mut wanted = self.subscriptions.lock().await;
        let new = subscriptions(
            wanted[0].notify(),
            wanted[0].stream().unwrap_or_default(),
            filters,
        )?;
        let since = self
            .progress
            .lock()
            .position()
            .map_or(self.start, Since::Cursor);
        self.client
            .add_subscriptions(
                &new.iter()
                    .map(|one| one.clone().starting(since))
                    .collect::<Vec<_>>(),
            )
            .await?;
        let old = std::mem::replace(&mut *wanted, new);
        remove_leftovers(&self.client, &wanted, old.iter()).await
    }

    /// Marks the previous event as handled and waits for the next. It is safe to cancel.
    ///
    /// It gives `None` once the component has shut down.
    pub async fn next(&mut self) -> Option<Received> {
        poll_fn(|context| Pin::new(&mut *self).poll_next(context)).await
    }

    /// Marks the previous event as handled and stops reading. The next run starts with the event after it.
    pub async fn close(mut self) -> Result<(), Error> {
        self.finish_event();
        // Only a whole delivery can be acknowledged, and only in time. A move keeps the rest from coming again.
        let Some(position) = self.unconfirmed.map(Since::Cursor) else {
            return Ok(());
        };
        let moved: Vec<_> = self
            .subscriptions
            .lock()
            .await
            .iter()
            .map(|one| one.clone().moving_to(position))
            .collect();
        self.client.add_subscriptions(&moved).await
    }

    /// Deletes the stream and its position.
    pub async fn unsubscribe(self) -> Result<(), Error> {
        drop(self.stop_keeper);
        drop(self.keeper.await);
        let first = &self.subscriptions.lock().await[0];
        self.inboxes.forget(first.stream().unwrap_or_default());
        self.client
            .delete_subscriptions(&[whole_stream(first)])
            .await
            .map(drop)
    }

    /// Records that the event in hand was handled, and acknowledges a delivery that has no more.
    fn finish_event(&mut self) {
        let Some(current) = &mut self.current else {
            return;
        };
        if let Some(seq) = current.in_hand.take() {
            let handled = *self.unconfirmed.insert(Cursor::new(current.log, seq));
            self.progress.lock().set_handled(current.epoch, handled);
        }
        // If the event manager has stopped waiting, it sends a repeat, which is acknowledged at once.
        if let Some(finished) = self.current.take_if(|current| current.events.is_empty())
            && finished.acknowledge.send(()).is_ok()
            && finished.arrived.elapsed() < limits::DELIVERY_TIME / 2
        {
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
                current.in_hand = event.seq();
                let gap = event.lost_count().map(|count| {
                    Received::Gap(Gap {
                        at_most: Some(count),
                    })
                });
                return Poll::Ready(Some(gap.unwrap_or(Received::Event(event))));
            }
            match ready!(self.parcels.poll_recv(context)) {
                None => return Poll::Ready(None),
                Some(Parcel::NewLog) => {
                    self.progress.lock().reset();
                    self.unconfirmed = None;
                    return Poll::Ready(Some(Received::Gap(Gap { at_most: None })));
                }
                Some(Parcel::Events(delivery, arrived, acknowledge)) => {
                    let repeats = self.progress.lock().repeats_up_to(&delivery);
                    let events = delivery
                        .events
                        .into_iter()
                        .filter(|event| event.seq().is_none_or(|seq| seq > repeats))
                        .collect();
                    let (epoch, log) = (delivery.epoch, delivery.cursor.log());
                    self.current = Some(Current {
                        epoch,
                        log,
                        events,
                        in_hand: None,
                        arrived,
                        acknowledge,
                    });
                }
            }
        }
    }
}

fn subscriptions(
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
