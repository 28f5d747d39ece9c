//! What a courier asks of the registry, and reports to it.

use std::sync::Arc;
use std::time::Instant;

use sss_daemon::Micros;
use sss_schemas::Epoch;
use tokio::sync::Notify;

use super::{Registry, Stream, StreamId};
use crate::Seq;
use crate::log::Log;
use crate::payload::Payload;
use crate::record::{Locations, StreamKey};

/// How much of the log is matched again before other work gets a turn.
const SCAN_STEP: Seq = 2048;

/// A courier's claim to one stream.
#[derive(Debug)]
pub(crate) struct Post {
    pub(crate) key: StreamKey,
    /// Rung when the stream has events again, has new locations, or is gone.
    pub(crate) bell: Arc<Notify>,
    stream: StreamId,
}

/// The streams that have events and no courier.
#[derive(Default)]
pub(crate) struct Dispatch {
    pub(crate) vacant: Vec<Post>,
    pub(crate) bell: Arc<Notify>,
    /// Nothing is delivered while the journal is replayed, or followed.
    is_open: bool,
}

pub(crate) enum Duty {
    /// The post has ended.
    Leave,
    Rest,
    /// Nothing to deliver was found yet. Ask again.
    Scan,
    Deliver(Locations),
}

/// What acknowledging a payload means.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Receipt {
    epoch: Epoch,
    /// Events before this one were reported as lost.
    first: Seq,
    end: Seq,
    lost: u64,
}

impl Dispatch {
    pub(super) fn call(&mut self, id: StreamId, stream: &mut Stream) {
        if let Some(bell) = &stream.bell {
            return bell.notify_one();
        }
        if !self.is_open {
            return;
        }
        let bell = stream.bell.insert(Arc::default()).clone();
        self.vacant.push(Post {
            key: stream.key.clone(),
            bell,
            stream: id,
        });
        self.bell.notify_one();
    }
}

impl Registry {
    pub(crate) fn begin_delivering(&mut self) {
        self.dispatch.is_open = true;
        let owed = self
            .streams
            .iter_mut()
            .filter(|(_, stream)| !stream.backlog.is_empty());
        owed.for_each(|(id, stream)| self.dispatch.call(id as StreamId, stream));
    }

    /// A courier that has no connection to keep leaves when there is nothing to do.
    pub(crate) fn duty(&mut self, post: &Post, log: &Log, has_connection: bool) -> Duty {
        let Some(stream) = held(&mut self.streams, post) else {
            return Duty::Leave;
        };
        stream.backlog.write_off(log.first());
        if let Some(unscanned) = stream.backlog.due_for_scan() {
            let mut end = unscanned.end.min(unscanned.start + SCAN_STEP);
            for event in log.events(unscanned.start..end) {
                let mut has_room = true;
                self.router.route(&event, |route, _| {
                    let own = stream
                        .subscriptions
                        .get(&route)
                        .filter(|id| self.subscriptions[**id as usize].saved.from <= event.seq);
                    has_room =
                        has_room && own.is_none_or(|id| stream.backlog.try_push(event.seq, *id));
                });
                if !has_room {
                    end = event.seq;
                    break;
                }
            }
            stream.backlog.scanned_to(end);
            self.unsaved.note_stream(post.stream);
        }
        if stream.backlog.due_for_scan().is_some() {
            return Duty::Scan;
        }
        if !stream.backlog.is_empty() {
            return Duty::Deliver(
                self.subscribers
                    .get(&post.key.subscriber)
                    .map(|known| known.locations.clone())
                    .unwrap_or_default(),
            );
        }
        stream.failing_since = None;
        if has_connection {
            return Duty::Rest;
        }
        stream.bell = None;
        Duty::Leave
    }

    /// The next delivery, if there still is one.
    pub(crate) fn payload(&mut self, post: &Post, log: &Log) -> Option<(Payload, Receipt)> {
        let stream = held(&mut self.streams, post)?;
        stream.backlog.write_off(log.first());
        let (payload, end) = Payload::build(
            log,
            &stream.backlog,
            stream.key.name.as_deref().map(|name| (name, stream.epoch)),
        )?;
        let receipt = Receipt {
            epoch: stream.epoch,
            first: log.first(),
            end,
            lost: payload.lost,
        };
        Some((payload, receipt))
    }

    pub(crate) fn acknowledge(&mut self, post: &Post, receipt: Receipt, at: Micros) {
        let Some(stream) = held(&mut self.streams, post) else {
            return;
        };
        stream.failing_since = None;
        if stream.epoch != receipt.epoch {
            return;
        }
        self.totals.lost += receipt.lost;
        stream.backlog.advance(receipt.end, |id, events| {
            let (saved, start) = (
                &mut self.subscriptions[id as usize].saved,
                events.start.max(receipt.first),
            );
            if start < events.end {
                self.totals.delivered += events.end - start;
                saved.tally.delivered += events.end - start;
                saved.tally.replayed += events.end.min(saved.counted_from).saturating_sub(start);
                saved.tally.last = Some(at);
                if self.unsaved.is_kept {
                    stream.unsaved.insert(id);
                }
            }
        });
        self.unsaved.note_stream(post.stream);
    }

    /// Counts a failed attempt, and has the subscriber looked up again.
    pub(crate) fn fail(&mut self, post: &Post, now: Instant) {
        let Some(stream) = held(&mut self.streams, post) else {
            return;
        };
        stream.failures += 1;
        self.totals.failures += 1;
        stream.failing_since.get_or_insert(now);
        self.unsaved.note_stream(post.stream);
        self.presence.inquire(&post.key.subscriber, false);
    }
}

/// The stream of `post`, unless it has gone and its id has been given to another.
fn held<'a>(streams: &'a mut slab::Slab<Stream>, post: &Post) -> Option<&'a mut Stream> {
    streams.get_mut(post.stream as usize).filter(|stream| {
        stream
            .bell
            .as_ref()
            .is_some_and(|bell| Arc::ptr_eq(bell, &post.bell))
    })
}
