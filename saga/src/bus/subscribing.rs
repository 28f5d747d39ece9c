//! The task that reads a member's event stream, and hands its messages and announcements to the
//! node.
//!
//! The task owns the subscription, so joining and leaving channels go through it as [`Command`]s.
//! It reads nothing while the node holds a window of events, which leaves the backlog in the event
//! manager.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use sss_wire::{Component, Cursor, Event, EventFilter, Events, Gap, Paging, Received, Since};
use tokio::sync::{mpsc, oneshot};

use super::topic::{Content, Topic, end_of_log};
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Purpose, Request};
use crate::shared::Shared;
use crate::{Properties, Result};

/// A replay reads this many events at a time.
const EVENTS_PER_PAGE: u64 = 1024;
/// Past this many pairs of sender and channel, the record of their last numbers starts afresh.
const MAX_SENDERS: usize = 1 << 18;

pub(super) enum Command {
    Join(Arc<str>, oneshot::Sender<Result<()>>),
    Leave(Arc<str>, oneshot::Sender<Result<()>>),
    Close,
}

/// The subscribed channels, by the names that they have in events.
type Channels = HashMap<String, Channel>;

#[derive(Clone, Default)]
struct Channel {
    name: Arc<str>,
    /// The `seq` of the last event that a replay has covered, or 0.
    replayed_until: u64,
}

/// Where an event was read.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Subscription,
    Replay,
}

pub(super) struct Subscribing {
    shared: Arc<Shared>,
    topic: Arc<Topic>,
    member: Component,
    events: Events,
    properties: Properties,
    /// The node's id when the task started.
    id: u64,
    channels: Channels,
    /// The last sequence number from each sender on each channel. It catches copies of an event,
    /// which anyone could publish.
    last_numbers: HashMap<(u64, Option<Arc<str>>), u64>,
}

impl Subscribing {
    pub(super) fn new(
        shared: Arc<Shared>,
        topic: Arc<Topic>,
        member: Component,
        events: Events,
        properties: Properties,
    ) -> Self {
        let id = shared.node().id;
        let mut channels = Channels::default();
        channels.insert(topic.group_key.channel_name(""), Channel::default());
        Self {
            shared,
            topic,
            member,
            events,
            properties,
            id,
            channels,
            last_numbers: HashMap::default(),
        }
    }

    pub(super) async fn run(
        mut self,
        replay_until: Option<Cursor>,
        mut commands: mpsc::Receiver<Command>,
    ) {
        if let Some(until) = replay_until {
            self.replay("", until).await;
        }
        loop {
            let next = async {
                self.shared
                    .wait(|node| node.has_room_for_events().then_some(()))
                    .await;
                self.events.next().await
            };
            tokio::select! {
                biased;
                command = commands.recv() => match command {
                    Some(Command::Join(channel, done)) => self.join(channel, done).await,
                    Some(Command::Leave(channel, done)) => {
                        let outcome = self.leave(&channel).await;
                        drop(done.send(outcome));
                    }
                    Some(Command::Close) | None => break,
                },
                received = next => match received {
                    Some(Received::Event(event)) => self.receive(&event, Source::Subscription),
                    Some(Received::Gap(gap)) => self.receive_gap(&gap),
                    None => break,
                },
            }
        }
        let unsubscribed = self.events.unsubscribe().await;
        let deregistered = self.member.shutdown().await;
        if let Err(error) = unsubscribed.and(deregistered) {
            tracing::debug!("a member's subscription stays until the subscriber timeout: {error}");
        }
    }

    /// Subscribes to `channel`, answers on `done`, and then replays the channel if that is wanted.
    async fn join(&mut self, channel: Arc<str>, done: oneshot::Sender<Result<()>>) {
        match self.subscribe(&channel).await {
            Ok(replay_until) => {
                // This must follow subscribing, or the node could keep a parcel whose announcement
                // the subscription misses.
                self.shared.node().group.joined.insert(channel.clone());
                drop(done.send(Ok(())));
                if let Some(until) = replay_until {
                    self.replay(&channel, until).await;
                }
            }
            Err(error) => drop(done.send(Err(error))),
        }
    }

    /// Adds `channel` to the subscription. Returns the cursor up to which it must be replayed, if
    /// any.
    async fn subscribe(&mut self, channel: &Arc<str>) -> Result<Option<Cursor>> {
        let name_in_events = self.topic.group_key.channel_name(channel);
        if self.channels.contains_key(&name_in_events) {
            return Ok(None);
        }
        let mut channels = self.channels.clone();
        channels.insert(
            name_in_events,
            Channel {
                name: channel.clone(),
                replayed_until: 0,
            },
        );
        self.set_filters(&channels).await?;
        let replay_until = if self.shared.settings.replays {
            Some(end_of_log(self.member.client()).await?)
        } else {
            None
        };
        self.channels = channels;
        Ok(replay_until)
    }

    async fn leave(&mut self, channel: &str) -> Result<()> {
        let mut channels = self.channels.clone();
        channels.remove(&self.topic.group_key.channel_name(channel));
        self.set_filters(&channels).await?;
        self.channels = channels;
        Ok(())
    }

    async fn set_filters(&mut self, channels: &Channels) -> Result<()> {
        let filters: Vec<_> = channels
            .values()
            .map(|channel| self.topic.filter(&channel.name))
            .collect();
        self.events.set_filters(&filters).await?;
        Ok(())
    }

    /// Delivers what the cache has of a channel, up to where its subscription takes over.
    async fn replay(&mut self, channel: &str, until: Cursor) {
        let filters = [self.topic.filter(channel)];
        // Without a `since`, the event manager reads only its cache, and not its history on disk.
        let mut paging = Paging::default().with_limit(EVENTS_PER_PAGE);
        loop {
            self.shared
                .wait(|node| (node.has_room_for_events() || node.id != self.id).then_some(()))
                .await;
            let read = async {
                let page = self.member.client().get_events(&filters, paging).await?;
                let is_cut = paging.since.is_none() && self.has_lost_start(channel).await?;
                Result::<_>::Ok((page, is_cut))
            };
            let (page, is_cut) = match read.await {
                Ok(read) => read,
                Err(error) => {
                    let cause = error.message();
                    self.report_gap(channel, &format!("cannot replay the cache: {cause}"));
                    return;
                }
            };
            if is_cut {
                self.report_gap(
                    channel,
                    "the first messages are missing: they have left the cache",
                );
            } else if page.lost > 0 {
                self.report_gap(
                    channel,
                    "messages left the cache while it was being replayed",
                );
            }
            for event in &page.events {
                if event.seq() <= Some(until.seq()) {
                    self.receive(event, Source::Replay);
                }
            }
            if !page.more || page.cursor.seq() >= until.seq() || self.shared.node().id != self.id {
                break;
            }
            paging.since = Some(Since::Cursor(page.cursor));
        }
        let name_in_events = self.topic.group_key.channel_name(channel);
        if let Some(channel) = self.channels.get_mut(&name_in_events) {
            channel.replayed_until = until.seq();
        }
    }

    /// Whether the cache begins after the first event on `channel`.
    async fn has_lost_start(&self, channel: &str) -> Result<bool> {
        let answer = self
            .shared
            .request(Request::FirstEvent(channel.into()))
            .await?;
        let Some(cursor) = answer.first() else {
            return Ok(false);
        };
        let before_first: Cursor = cursor.parse()?;
        let paging = Paging::default().with_limit(1);
        let page = self
            .member
            .client()
            .get_events(&[EventFilter::all()], paging)
            .await?;
        let oldest = page.events.first().and_then(Event::seq);
        let last_gone = oldest.map_or(page.cursor.seq(), |seq| seq.saturating_sub(1));
        // A log that has become shorter was lost, or restored from a backup.
        let end = end_of_log(self.member.client()).await?;
        Ok(last_gone > before_first.seq() || end.seq() < before_first.seq())
    }

    fn report_gap(&self, channel: &str, what: &str) {
        self.shared.update(|node| {
            if node.id == self.id {
                node.report_gap(None, Some(channel), what);
            }
        });
    }

    fn receive_gap(&self, gap: &Gap) {
        self.shared.update(|node| {
            // The endpoint may have closed and connected again. The gap is then none of its own.
            if node.id == self.id {
                node.note_gap_in_events(format_args!("messages are missing: {gap}"));
            }
        });
    }

    fn receive(&mut self, event: &Event, source: Source) {
        let Some(channel) = self.channels.get(event.data()) else {
            return;
        };
        if event.seq() <= Some(channel.replayed_until) || self.shared.node().id != self.id {
            return;
        }
        let opened = self.topic.group_key.open(event.body());
        let Some(content) = opened
            .as_deref()
            .and_then(|content| postcard::from_bytes(content).ok())
        else {
            sss_net::warn_throttled!(
                "dropped an event for {:?} that was not made with the group's key",
                self.topic.component
            );
            return;
        };
        match content {
            Content::Message { meta, payload } => self.receive_message(meta, payload),
            Content::Announcement { origin, .. } if origin == self.id => {}
            Content::Announcement {
                origin,
                number,
                purpose,
            } => {
                let is_here = self
                    .shared
                    .update(|node| node.deliver_parcel(origin, number));
                // Outside a replay, a parcel that is not here was sent before this endpoint joined.
                if !is_here && source == Source::Replay && purpose == Purpose::Parcel {
                    let what = "a message from before joining had more than 4 KiB, so the cache does not hold it";
                    self.report_gap(&channel.name, what);
                }
            }
        }
    }

    fn receive_message(&mut self, meta: &[u8], payload: &[u8]) {
        let skipped = if payload.len() as u64 > self.shared.settings.max_message_bytes {
            payload.len() as u64
        } else {
            0
        };
        let frame = Frame {
            payload: Bytes::copy_from_slice(payload),
            skipped,
            ..Frame::new(Kind::Data, Bytes::copy_from_slice(meta))
        };
        let Ok(arrival) = self.shared.decode_arrival(frame, self.properties) else {
            return;
        };
        let Some(origin) = arrival
            .envelope
            .origin
            .clone()
            .filter(|origin| origin.id != self.id)
        else {
            return;
        };
        if self.last_numbers.len() >= MAX_SENDERS {
            self.last_numbers.clear();
        }
        let last = self
            .last_numbers
            .entry((origin.id, arrival.envelope.channel.clone()))
            .or_default();
        if origin.number > *last {
            *last = origin.number;
            self.shared
                .update(|node| node.receive_event(origin.url, arrival));
        }
    }
}
