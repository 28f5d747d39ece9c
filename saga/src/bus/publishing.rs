//! A member's messages on their way out, in the order in which they were sent.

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

/// A marker follows this many events, and the one before it must have come back. That is the window on this path.
const EVENTS_A_MARKER: u64 = 1024;
/// One also follows a pause, or a member that died much later would be blamed for events that it had.
const PAUSE: Duration = Duration::from_secs(1);
/// Past this many channels, it forgets which ones the server has been told of.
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
    /// Those that it has published a message on.
    used_channels: HashSet<Arc<str>>,
    properties: Properties,
    id: u64,
    /// An addressed message is on the links, and a later event could overtake it.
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
                Job::Flush(done) => (self.flush(false).await, done),
            };
            drop(done.send(outcome));
        }
    }

    async fn next_job(&mut self, jobs: &mut mpsc::Receiver<Job>) -> Option<Job> {
        if self.unmarked() > 0 && !self.properties.is_lossy() {
            match tokio::time::timeout(PAUSE, jobs.recv()).await {
                Ok(job) => return job,
                Err(_) => self
                    .send_marker()
                    .await
                    .unwrap_or_else(|error| self.report(&error)),
            }
        }
        jobs.recv().await
    }

    /// What was left when the endpoint closed has been reported by its node.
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
            // One that is too early can only make a replay doubt itself.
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
        self.publish(
            outgoing.channel.as_deref(),
            &Content::Message {
                meta: &frame.meta,
                payload: &frame.payload,
            },
        )
        .await?;
        if self.unmarked() >= EVENTS_A_MARKER && !self.properties.is_lossy() {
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
        self.publish(
            channel.as_deref(),
            &Content::Announcement {
                origin: self.id,
                number,
                purpose,
            },
        )
        .await
    }

    /// It takes the links alone, so the events before it must have arrived first.
    async fn send_addressed(&mut self, outgoing: Outgoing) -> Result<()> {
        if self.properties.ordering != Ordering::Unordered {
            // In one global order, that includes the events of others that this endpoint has seen.
            self.flush(self.properties.ordering == Ordering::GloballyOrdered)
                .await?;
            self.has_addressed = true;
        }
        self.shared.send_on_links(outgoing).await.map(drop)
    }

    async fn flush(&mut self, even_if_none_sent: bool) -> Result<()> {
        if self.unmarked() > 0 || even_if_none_sent {
            self.send_marker().await?;
        }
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
            seal,
        } = &*self.topic;
        let body = seal
            .close(encode(content).into())
            .ok_or_else(|| Error::no_success("cannot encrypt the message"))?;
        Ok(self
            .publisher
            .send(
                &Event::new(
                    component,
                    group,
                    seal.channel_name(channel.unwrap_or_default()),
                )
                .with_body(body),
            )
            .await?)
    }
}
