//! A member's messages on their way out, in the order in which they were sent.

use std::sync::Arc;
use std::time::Duration;

use sss_wire::{Event, Publisher};
use tokio::sync::{mpsc, oneshot};

use super::{Content, Topic, closed};
use crate::core::Core;
use crate::node::{Outgoing, Stamped};
use crate::protocol::{Purpose, encode};
use crate::{Error, Ordering, Properties, Result};

/// A marker follows this many events, and the one before it must have come back. That is the window on this path.
const EVENTS_A_MARKER: u64 = 1024;
/// One also follows a pause, or a member that died much later would be blamed for events that it had.
const PAUSE: Duration = Duration::from_secs(1);

pub(super) enum Job {
    InEvent(Outgoing),
    OnLinks(Outgoing, oneshot::Sender<Result<()>>),
    Flush(oneshot::Sender<Result<()>>),
}

pub(super) struct Publishing {
    core: Arc<Core>,
    topic: Arc<Topic>,
    publisher: Publisher,
    properties: Properties,
    id: u64,
    /// An addressed message is on the links, and a later event could overtake it.
    has_addressed: bool,
}

impl Publishing {
    pub(super) fn new(
        core: Arc<Core>,
        topic: Arc<Topic>,
        publisher: Publisher,
        properties: Properties,
    ) -> Self {
        let id = core.node().id;
        Self {
            core,
            topic,
            publisher,
            properties,
            id,
            has_addressed: false,
        }
    }

    pub(super) async fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        while let Some(job) = self.next_job(&mut jobs).await {
            match job {
                Job::InEvent(outgoing) => self
                    .send_in_event(outgoing)
                    .await
                    .unwrap_or_else(|error| self.report(&error)),
                Job::OnLinks(outgoing, done) if outgoing.receiver.is_some() => {
                    drop(done.send(self.send_addressed(outgoing).await))
                }
                Job::OnLinks(outgoing, done) => drop(
                    done.send(
                        self.send_parcel(Outgoing {
                            purpose: Purpose::Parcel,
                            ..outgoing
                        })
                        .await,
                    ),
                ),
                Job::Flush(done) => drop(done.send(self.flush(false).await)),
            }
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

    fn report(&self, error: &Error) {
        self.core
            .update(|node| node.note_failure(&sss_wire::EVENT_MANAGER.into(), 1, error.message()));
    }

    fn unmarked(&self) -> u64 {
        self.core.node().group.unmarked
    }

    async fn send_in_event(&mut self, mut outgoing: Outgoing) -> Result<()> {
        if self.has_addressed {
            self.probe().await?;
        }
        let Stamped { frame, .. } = self.core.node().stamp(&mut outgoing)?;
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
        let (purpose, channel) = (outgoing.purpose, outgoing.channel.clone());
        let number = self.core.send_on_links(outgoing).await?;
        self.probe().await?;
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
        self.core.send_on_links(outgoing).await.map(drop)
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
        self.core
            .wait(|node| node.is_settled(Purpose::Marker).then_some(()))
            .await;
    }

    async fn probe(&mut self) -> Result<()> {
        self.has_addressed = false;
        self.core.probe().await?;
        // The server may have gone meanwhile, and then not every member has the parcel.
        if self.core.node().id == self.id {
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
        self.core.node().group.unmarked += u64::from(!matches!(
            content,
            Content::Announcement {
                purpose: Purpose::Marker,
                ..
            }
        ));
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
