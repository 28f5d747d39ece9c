//! A member's stream of events, on its way into the inbox.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use sss_wire::{Component, Cursor, Event, Events, Paging, Received, Since};
use tokio::sync::{mpsc, oneshot};

use super::{Content, Topic, end_of_log};
use crate::core::Core;
use crate::protocol::Purpose;
use crate::transport::frame::{Frame, Kind};
use crate::{Properties, Result};

const PAGE_EVENTS: u64 = 1024;
/// Past this many pairs of sender and channel, the record of their last numbers starts afresh.
const MOST_SENDERS: usize = 1 << 18;

pub(super) enum Order {
    SetJoined(Arc<str>, bool, oneshot::Sender<Result<()>>),
    Close,
}

pub(super) struct Pump {
    core: Arc<Core>,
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
        core: Arc<Core>,
        topic: Arc<Topic>,
        member: Component,
        events: Events,
        properties: Properties,
    ) -> Self {
        let (id, channels) = (
            core.node().id,
            [(topic.seal.channel_name(""), ("".into(), 0))]
                .into_iter()
                .collect(),
        );
        Self {
            core,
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
                self.core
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
                    Some(Received::Gap(gap)) => self.core.update(|node| {
                        node.drop_all_parcels();
                        node.report_gap(format_args!("messages are missing: {gap}"));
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
            self.core.node().group.joined.insert(channel);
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
            if is_new && self.core.settings.replays {
                end_of_log(self.member.client()).await.map(Some)
            } else {
                Ok(None)
            }
        };
        let outcome = subscribed.await;
        if outcome.is_ok() {
            self.channels = channels;
            // Any sooner, and a parcel could be kept whose announcement the subscription misses.
            self.core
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
            self.core
                .wait(|node| (node.has_room_for_events() || node.id != self.id).then_some(()))
                .await;
            let page = match self.member.client().get_events(&filters, paging).await {
                Ok(page) => page,
                Err(error) => {
                    return self.core.update(|node| {
                        node.report_gap(format_args!("cannot replay the cache: {error}"))
                    });
                }
            };
            if page.lost > 0 {
                self.core.update(|node| {
                    node.report_gap("messages left the cache while it was being replayed")
                });
            }
            page.events
                .iter()
                .filter(|event| event.seq() <= Some(until.seq()))
                .for_each(|event| self.take(event, true));
            if !page.more || page.cursor.seq() >= until.seq() || self.core.node().id != self.id {
                break;
            }
            paging.since = Some(Since::Cursor(page.cursor));
        }
        self.channels
            .entry(self.topic.seal.channel_name(channel))
            .and_modify(|(_, replayed)| *replayed = until.seq());
    }

    fn take(&mut self, event: &Event, is_replay: bool) {
        if self
            .channels
            .get(event.data())
            .is_none_or(|(_, replayed)| event.seq() <= Some(*replayed))
            || self.core.node().id != self.id
        {
            return;
        }
        let opened = self.topic.seal.open(event.body());
        let Some(content) = opened
            .as_deref()
            .and_then(|content| postcard::from_bytes(content).ok())
        else {
            return sss_wire::warn_throttled!(
                "dropped an event for {:?} that was not made with the group's key",
                self.topic.component
            );
        };
        match content {
            Content::Message { meta, payload } => self.take_message(meta, payload),
            Content::Announcement { origin, .. } if origin == self.id => {}
            Content::Announcement { origin, number, purpose } => self.core.update(|node| {
                // Outside a replay, a parcel that is not here was sent before this endpoint joined.
                if !node.open_parcel(origin, number) && is_replay && purpose == Purpose::Parcel {
                    node.report_gap("a message from before joining had more than 4 KiB, so the cache does not hold it");
                }
                node.drop_orphans(
                    Instant::now(),
                    Duration::max(4 * self.core.settings.link_timeout, Duration::from_secs(600)),
                );
            }),
        }
    }

    fn take_message(&mut self, meta: &[u8], payload: &[u8]) {
        let skipped = if payload.len() as u64 > self.core.settings.most_message_bytes {
            payload.len() as u64
        } else {
            0
        };
        let frame = Frame {
            payload: Bytes::copy_from_slice(payload),
            skipped,
            ..Frame::new(Kind::Data, Bytes::copy_from_slice(meta))
        };
        let Ok(arrival) = self.core.examine(frame, self.properties) else {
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
        if self.last_numbers.len() >= MOST_SENDERS {
            self.last_numbers.clear();
        }
        let last = self
            .last_numbers
            .entry((origin.id, arrival.envelope.channel.clone()))
            .or_default();
        if origin.number > *last {
            *last = origin.number;
            self.core
                .update(|node| node.receive_event(origin.url, arrival));
        }
    }
}
