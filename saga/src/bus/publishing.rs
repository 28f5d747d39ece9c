//! The task that sends a member's messages, in the order in which the application sent them.
//!
//! The event manager does not tell a publisher who has received an event. So the task sends a
//! *marker* from time to time: an empty parcel, which each member releases when its announcement
//! arrives. A marker that has come back confirms all earlier events.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use sss_wire::{Client, Component, Cursor, Event, Publisher};
use tokio::sync::{mpsc, oneshot};

use super::topic::{Content, Topic, end_of_log};
use crate::node::{Outgoing, Stamped};
use crate::protocol::{Purpose, encode};
use crate::shared::{Shared, closed};
use crate::{Error, Ordering, Properties, Result};

/// A marker follows this many events, once the previous marker has come back. This is the flow
/// control for events.
const EVENTS_PER_MARKER: u64 = 1024;
/// A marker also follows this much idle time. Otherwise a member that died much later would be
/// reported as missing events that it had received.
const MARKER_IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// Beyond this many channels, the task forgets which ones the server has been told of.
const MAX_USED_CHANNELS: usize = 65_536;

pub(super) enum Job {
    InEvent(Outgoing),
    OnLinks(Outgoing, oneshot::Sender<Result<()>>),
    Flush(oneshot::Sender<Result<()>>),
}

pub(super) struct Publishing {
    shared: Arc<Shared>,
    topic: Arc<Topic>,
    publisher: Publisher,
    client: Client,
    /// The channels that this member has published on.
    used_channels: HashSet<Arc<str>>,
    properties: Properties,
    /// The node's id when the task started.
    id: u64,
    /// Whether an addressed message is on the links, where a later event could overtake it.
    has_addressed: bool,
}

impl Publishing {
    pub(super) fn new(
        shared: Arc<Shared>,
        topic: Arc<Topic>,
        member: &Component,
        properties: Properties,
    ) -> Self {
        let id = shared.node().id;
        Self {
            shared,
            topic,
            publisher: member.publisher(),
            client: member.client().clone(),
            used_channels: HashSet::default(),
            properties,
            id,
            has_addressed: false,
        }
    }

    pub(super) async fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        while let Some(job) = self.next_job(&mut jobs).await
            && self.shared.node().id == self.id
        {
            let (outcome, done) = match job {
                Job::InEvent(outgoing) => {
                    if let Err(error) = self.send_in_event(outgoing).await {
                        self.report(&error);
                    }
                    continue;
                }
                Job::OnLinks(outgoing, done) if outgoing.receiver.is_some() => {
                    (self.send_addressed(outgoing).await, done)
                }
                Job::OnLinks(mut outgoing, done) => {
                    outgoing.purpose = Purpose::Parcel;
                    self.note_use_of(outgoing.channel.clone()).await;
                    (self.send_parcel(outgoing).await, done)
                }
                Job::Flush(done) => (self.flush().await, done),
            };
            drop(done.send(outcome));
        }
    }

    async fn next_job(&mut self, jobs: &mut mpsc::Receiver<Job>) -> Option<Job> {
        if self.unmarked() > 0 && !self.properties.is_lossy() {
            match tokio::time::timeout(MARKER_IDLE_TIMEOUT, jobs.recv()).await {
                Ok(job) => return job,
                Err(_) => {
                    if let Err(error) = self.send_marker().await {
                        self.report(&error);
                    }
                }
            }
        }
        jobs.recv().await
    }

    /// Records a message as lost. If the node has closed, it has already reported the unpublished
    /// messages.
    fn report(&self, error: &Error) {
        let mut node = self.shared.node();
        if node.id == self.id {
            node.note_failure(&sss_wire::EVENT_MANAGER.into(), 1, error.message());
        }
    }

    /// Tells the server where a channel's events begin, so that a replay can tell if it is whole.
    async fn note_use_of(&mut self, channel: Option<Arc<str>>) {
        if self.used_channels.len() >= MAX_USED_CHANNELS {
            self.used_channels.clear();
        }
        let channel = channel.unwrap_or_default();
        if !self.properties.is_lossy() && self.used_channels.insert(channel.clone()) {
            // A cursor that is too early is safe. At worst a replay reports a gap that it does not
            // have.
            let cursor = end_of_log(&self.client).await.unwrap_or(Cursor::new(0, 0));
            self.shared
                .node()
                .announce_first_event(channel, cursor.to_string());
        }
    }

    fn unmarked(&self) -> u64 {
        self.shared.node().group.unmarked
    }

    async fn send_in_event(&mut self, mut outgoing: Outgoing) -> Result<()> {
        if self.has_addressed {
            self.probe().await?;
        }
        self.note_use_of(outgoing.channel.clone()).await;
        let Stamped { frame, .. } = {
            let mut node = self.shared.node();
            if node.id != self.id {
                return Err(closed());
            }
            node.group.unpublished = node.group.unpublished.saturating_sub(1);
            let stamped = node.stamp(&mut outgoing)?;
            node.group.unmarked += 1;
            stamped
        };
        let content = Content::Message {
            meta: &frame.meta,
            payload: &frame.payload,
        };
        self.publish(outgoing.channel.as_deref(), &content).await?;
        if self.unmarked() >= EVENTS_PER_MARKER && !self.properties.is_lossy() {
            self.await_markers().await;
            self.send_marker().await?;
        }
        Ok(())
    }

    async fn send_parcel(&mut self, outgoing: Outgoing) -> Result<()> {
        let purpose = outgoing.purpose;
        let channel = outgoing.channel.clone();
        let number = self.shared.send_on_links(outgoing).await?;
        self.probe().await?;
        self.shared.node().group.unmarked += u64::from(purpose != Purpose::Marker);
        let announcement = Content::Announcement {
            origin: self.id,
            number,
            purpose,
        };
        self.publish(channel.as_deref(), &announcement).await
    }

    /// Sends a message for one receiver. It travels only on the links, so where order matters the
    /// earlier events must have arrived first.
    async fn send_addressed(&mut self, outgoing: Outgoing) -> Result<()> {
        if self.properties.ordering != Ordering::Unordered {
            if self.properties.ordering == Ordering::GloballyOrdered {
                // The earlier events include those of others that this endpoint has seen, so a
                // marker is needed even if it has published nothing.
                self.send_marker().await?;
                self.await_confirmation().await?;
            } else {
                self.flush().await?;
            }
            self.has_addressed = true;
        }
        self.shared.send_on_links(outgoing).await.map(drop)
    }

    async fn flush(&mut self) -> Result<()> {
        if self.unmarked() > 0 {
            self.send_marker().await?;
        }
        self.await_confirmation().await
    }

    /// Waits until the event manager has all events, and all markers have come back.
    async fn await_confirmation(&mut self) -> Result<()> {
        self.publisher.flush().await?;
        self.await_markers().await;
        Ok(())
    }

    async fn send_marker(&mut self) -> Result<()> {
        self.send_parcel(Outgoing {
            purpose: Purpose::Marker,
            ..Outgoing::default()
        })
        .await
    }

    async fn await_markers(&mut self) {
        self.shared
            .wait(|node| node.finish_markers().then_some(()))
            .await;
    }

    async fn probe(&mut self) -> Result<()> {
        self.has_addressed = false;
        self.shared.probe().await?;
        // The server may have gone meanwhile, and then not every member has the parcel.
        if self.shared.node().id == self.id {
            Ok(())
        } else {
            Err(closed())
        }
    }

    async fn publish(&mut self, channel: Option<&str>, content: &Content<'_>) -> Result<()> {
        let Topic {
            component,
            group,
            group_key,
        } = &*self.topic;
        let body = group_key
            .seal(encode(content).into())
            .ok_or_else(|| Error::no_success("cannot encrypt the message"))?;
        let channel_name = group_key.channel_name(channel.unwrap_or_default());
        let event = Event::new(component, group, channel_name).with_body(body);
        Ok(self.publisher.send(&event).await?)
    }
}
