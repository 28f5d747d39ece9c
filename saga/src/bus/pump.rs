//! A member's stream of events, on its way into the inbox.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use sss_wire::{Component, Cursor, Event, EventFilter, Events, Paging, Received, Since};
use tokio::sync::{mpsc, oneshot};

use super::topic::{Content, Topic, end_of_log};
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Purpose, Question};
use crate::shared::Shared;
use crate::{Properties, Result};

const PAGE_EVENTS: u64 = 1024;
/// Past this many pairs of sender and channel, the record of their last numbers starts afresh.
const MAX_SENDERS: usize = 1 << 18;

pub(super) enum Order {
    SetJoined(Arc<str>, bool, oneshot::Sender<Result<()>>),
    Close,
}

pub(super) struct Pump {
    shared: Arc<Shared>,
    topic: Arc<Topic>,
    member: Component,
    events: Events,
    properties: Properties,
    id: u64,
    /// Each channel that is subscribed, by its name in events, with the `seq` up to which it has been replayed.
    channels: HashMap<String, (Arc<str>, u64)>,
    /// The last number from each sender on each channel. Anyone can publish a copy of an event again.
    last_numbers: HashMap<(u64, Option<Arc<str>>), u64>,
}

impl Pump {
    pub(super) fn new(
        shared: Arc<Shared>,
        topic: Arc<Topic>,
        member: Component,
        events: Events,
        properties: Properties,
    ) -> Self {
        let (id, channels) = (
            shared.node().id,
            [(topic.seal.channel_name(""), ("".into(), 0))]
                .into_iter()
                .collect(),
        );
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
        mut orders: mpsc::Receiver<Order>,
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
                order = orders.recv() => match order {
                    Some(Order::SetJoined(channel, is_joined, done)) => self.set_joined(channel, is_joined, done).await,
                    Some(Order::Close) | None => break,
                },
                received = next => match received {
                    Some(Received::Event(event)) => self.take(&event, false),
                    Some(Received::Gap(gap)) => self.shared.update(|node| {
                        node.note_gap_in_events(format_args!("messages are missing: {gap}"));
                    }),
                    None => break,
                },
            }
        }
        let (unsubscribed, deregistered) = (
            self.events.unsubscribe().await,
            self.member.shutdown().await,
        );
        if let Err(error) = unsubscribed.and(deregistered) {
            tracing::debug!("a member's subscription stays until the subscriber timeout: {error}");
        }
    }

    async fn set_joined(
        &mut self,
        channel: Arc<str>,
        is_joined: bool,
        done: oneshot::Sender<Result<()>>,
    ) {
        let (name, mut channels) = (
            self.topic.seal.channel_name(&channel),
            self.channels.clone(),
        );
        let is_new = is_joined && !channels.contains_key(&name);
        if is_new {
            channels.insert(name.clone(), (channel.clone(), 0));
        } else if is_joined {
            self.shared.node().group.joined.insert(channel);
            return drop(done.send(Ok(())));
        } else {
            channels.remove(&name);
        }
        let filters: Vec<_> = channels
            .values()
            .map(|(channel, _)| self.topic.filter(channel))
            .collect();
        let subscribed = async {
            self.events.set_filters(&filters).await?;
            if is_new && self.shared.settings.replays {
                end_of_log(self.member.client()).await.map(Some)
            } else {
                Ok(None)
            }
        };
        let outcome = subscribed.await;
        if outcome.is_ok() {
            self.channels = channels;
            // Any sooner, and a parcel could be kept whose announcement the subscription misses.
            self.shared
                .node()
                .group
                .joined
                .extend(is_new.then(|| channel.clone()));
        }
        drop(done.send(outcome.clone().map(drop)));
        if let Ok(Some(until)) = outcome {
            self.replay(&channel, until).await;
        }
    }

    /// Delivers what the cache has of a channel, up to where its subscription takes over.
    async fn replay(&mut self, channel: &str, until: Cursor) {
        let filters = [self.topic.filter(channel)];
        // With no `since`, a history on disk is left alone.
        let mut paging = Paging::default().with_limit(PAGE_EVENTS);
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
                    return self.report_gap(channel, &format!("cannot replay the cache: {cause}"));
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
                    self.take(event, true);
                }
            }
            if !page.more || page.cursor.seq() >= until.seq() || self.shared.node().id != self.id {
                break;
            }
            paging.since = Some(Since::Cursor(page.cursor));
        }
        self.channels
            .entry(self.topic.seal.channel_name(channel))
            .and_modify(|(_, replayed)| *replayed = until.seq());
    }

    /// Whether the cache begins after the first event on `channel`.
    async fn has_lost_start(&self, channel: &str) -> Result<bool> {
        let answer = self
            .shared
            .ask(Question::FirstEvent(channel.into()))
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

    fn take(&mut self, event: &Event, is_replay: bool) {
        let Some((channel, replayed)) = self.channels.get(event.data()) else {
            return;
        };
        if event.seq() <= Some(*replayed) || self.shared.node().id != self.id {
            return;
        }
        let opened = self.topic.seal.open(event.body());
        let Some(content) = opened
            .as_deref()
            .and_then(|content| postcard::from_bytes(content).ok())
        else {
            return sss_net::warn_throttled!(
                "dropped an event for {:?} that was not made with the group's key",
                self.topic.component
            );
        };
        match content {
            Content::Message { meta, payload } => self.take_message(meta, payload),
            Content::Announcement { origin, .. } if origin == self.id => {}
            Content::Announcement {
                origin,
                number,
                purpose,
            } => {
                let is_here = self.shared.update(|node| node.open_parcel(origin, number));
                // Outside a replay, a parcel that is not here was sent before this endpoint joined.
                if !is_here && is_replay && purpose == Purpose::Parcel {
                    let what = "a message from before joining had more than 4 KiB, so the cache does not hold it";
                    self.report_gap(channel, what);
                }
            }
        }
    }

    fn take_message(&mut self, meta: &[u8], payload: &[u8]) {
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
        let Ok(arrival) = self.shared.examine(frame, self.properties) else {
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
