//! One end of a link: what it has yet to send, and what each side still holds of the other's.
//!
//! A frame stays in the queue until it is *acknowledged*, so a broken connection can be resumed. A message counts
//! against its sender's window until it is *released*, which is when the application has taken it. So a link can
//! always be read, and acknowledgements never wait behind data that nobody wants yet.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use tokio::sync::Notify;

use super::HoldId;
use crate::protocol::{Control, DIRECT_FLOW, FlowId, Purpose, encode};
use crate::transport::bundle::Packer;
use crate::transport::frame::{Frame, Kind};

/// A sender waits while a peer holds this much of its messages.
pub(crate) const WINDOW: u64 = 16 << 20;
/// Releases are gathered up to this much.
const RELEASE_BATCH: u64 = WINDOW / 16;
/// A link is not read while this much of it is held, which takes many senders behind a relay, or a broken peer.
const MOST_HELD: u64 = 8 * WINDOW;
const BATCH_FRAMES: usize = 2048;
const BATCH_BYTES: u64 = 512 << 10;
/// A peer that leaves this many control frames unacknowledged is broken.
const MOST_CONTROLS: usize = 1 << 16;

pub(crate) struct Link {
    pub(crate) peer: Arc<str>,
    /// Rung when there is something to write, or the link has ended.
    pub(crate) bell: Arc<Notify>,
    /// The named channels that the peer has joined.
    pub(super) channels: HashSet<Arc<str>>,
    /// It has been told goodbye.
    pub(crate) is_leaving: bool,

    queue: VecDeque<Queued>,
    /// Short messages that come after all of the queue.
    packer: Packer,
    /// How many frames have left the queue, and how many of those in it have been written.
    acknowledged: u64,
    written: usize,
    controls: usize,
    flows: HashMap<FlowId, Flow>,
    owed: u64,
    /// How many of this endpoint's own messages no probe follows yet, and how many come before the latest.
    unprobed: u64,
    probed: u64,

    pub(crate) received: u64,
    ack_due: bool,
    held: u64,
    releases: HashMap<FlowId, u64>,
    released: u64,
}

struct Queued {
    frame: Frame,
    /// Its flow, if it is a message that someone should hear of if it is lost.
    message_of: Option<FlowId>,
}

#[derive(Default)]
struct Flow {
    sent: u64,
    released: u64,
    /// What is being held for another link, each until `released` reaches its number.
    holds: VecDeque<(u64, HoldId)>,
}

impl Link {
    pub(super) fn new(peer: Arc<str>) -> Self {
        Self {
            peer,
            bell: Arc::default(),
            channels: HashSet::default(),
            is_leaving: false,
            queue: VecDeque::new(),
            packer: Packer::default(),
            acknowledged: 0,
            written: 0,
            controls: 0,
            flows: HashMap::default(),
            owed: 0,
            unprobed: 0,
            probed: 0,
            received: 0,
            ack_due: false,
            held: 0,
            releases: HashMap::default(),
            released: 0,
        }
    }

    /// How much of a flow the peer still holds.
    #[inline]
    pub(super) fn owed_of(&self, flow: FlowId) -> u64 {
        self.flows
            .get(&flow)
            .map_or(0, |flow| flow.sent - flow.released)
    }

    pub(super) fn is_behind(&self) -> bool {
        self.owed >= WINDOW
    }

    /// Whether so much of what it brought is still held that it should not be read.
    pub(crate) fn is_flooded(&self) -> bool {
        self.held >= MOST_HELD
    }

    pub(super) fn holds_a_window(&self) -> bool {
        self.held >= WINDOW
    }

    pub(super) fn is_broken(&self) -> bool {
        self.controls > MOST_CONTROLS
    }

    #[inline]
    pub(super) fn push(
        &mut self,
        frame: Frame,
        flow_id: FlowId,
        is_message: bool,
        hold: Option<HoldId>,
    ) {
        let flow = self.flows.entry(flow_id).or_default();
        flow.sent += frame.cost();
        flow.holds.extend(hold.map(|hold| (flow.sent, hold)));
        self.owed += frame.cost();
        self.enqueue(Queued {
            frame,
            message_of: is_message.then_some(flow_id),
        });
    }

    /// Queues a frame that starts at this endpoint.
    #[inline]
    pub(super) fn push_own(&mut self, frame: Frame, flow: FlowId, purpose: Purpose) {
        let is_message = matches!(purpose, Purpose::Message | Purpose::Parcel);
        self.unprobed += u64::from(is_message);
        if purpose == Purpose::Probe {
            self.probed = self.unconfirmed(flow);
            self.unprobed = 0;
        }
        self.push(frame, flow, is_message, None);
    }

    /// How many of this endpoint's own messages no probe has come back for.
    pub(super) fn unconfirmed(&self, probes: FlowId) -> u64 {
        self.unprobed
            + if self.owed_of(probes) > 0 {
                self.probed
            } else {
                0
            }
    }

    /// Adds a message to the bundle that is written next.
    #[inline]
    pub(super) fn pack(&mut self, message: &[u8]) {
        if self.packer.messages() == 0 && self.written == self.queue.len() {
            self.bell.notify_one();
        }
        if self.packer.add(message) {
            self.close_bundle();
        }
    }

    #[inline]
    fn close_bundle(&mut self) {
        if self.packer.messages() > 0 {
            let bundle = self.packer.take();
            self.push(bundle, DIRECT_FLOW, true, None);
        }
    }

    pub(super) fn tell(&mut self, control: &Control) {
        self.controls += 1;
        self.enqueue(Queued {
            frame: Frame::new(Kind::Control, encode(control)),
            message_of: None,
        });
    }

    #[inline]
    fn enqueue(&mut self, queued: Queued) {
        self.close_bundle();
        if self.written == self.queue.len() {
            self.bell.notify_one();
        }
        self.queue.push_back(queued);
    }

    /// Copies the next frames to write into `batch`. An acknowledgement rides along with any.
    pub(crate) fn next_batch(&mut self, batch: &mut Vec<Frame>) {
        self.close_bundle();
        if std::mem::take(&mut self.ack_due) || self.written < self.queue.len() {
            batch.push(Frame::new(
                Kind::Ack,
                Bytes::copy_from_slice(&self.received.to_le_bytes()),
            ));
        }
        let mut bytes = 0;
        while let Some(queued) = self
            .queue
            .get(self.written)
            .filter(|_| batch.len() < BATCH_FRAMES && bytes < BATCH_BYTES)
        {
            bytes += queued.frame.cost();
            batch.push(queued.frame.clone());
            self.written += 1;
        }
    }

    /// Takes the oldest frame, for a transport that keeps nothing.
    pub(super) fn pop(&mut self) -> Option<Frame> {
        let Queued { frame, .. } = self.queue.pop_front()?;
        self.controls -= usize::from(frame.kind == Kind::Control);
        Some(frame)
    }

    /// The peer has had `count` frames. It is an error if that is more than were sent.
    pub(crate) fn acknowledge(&mut self, count: u64) -> Result<(), &'static str> {
        let new = count
            .checked_sub(self.acknowledged)
            .filter(|new| *new <= self.queue.len() as u64);
        let new = new.ok_or("the peer acknowledges frames that were never sent")? as usize;
        self.controls -= self
            .queue
            .drain(..new)
            .filter(|queued| queued.frame.kind == Kind::Control)
            .count();
        (self.acknowledged, self.written) = (count, self.written.saturating_sub(new));
        Ok(())
    }

    /// Starts again on a new connection, after the `count` frames that the peer has had.
    pub(crate) fn rewind(&mut self, count: u64) -> Result<(), &'static str> {
        self.written = 0;
        self.acknowledge(count)
    }

    /// The peer has released `cost` of a flow. What was held for that is added to `freed`.
    pub(super) fn take_release(&mut self, flow_id: FlowId, cost: u64, freed: &mut Vec<HoldId>) {
        let Some(flow) = self.flows.get_mut(&flow_id) else {
            return;
        };
        let cost = cost.min(flow.sent - flow.released);
        flow.released += cost;
        self.owed -= cost;
        while let Some((_, hold)) = flow.holds.pop_front_if(|(end, _)| *end <= flow.released) {
            freed.push(hold);
        }
        if flow.released == flow.sent {
            self.flows.remove(&flow_id);
        }
    }

    /// One huge message counts as just a window, or it would keep the frames behind it from being read.
    #[inline]
    pub(super) fn hold(&mut self, cost: u64) {
        self.held += cost.min(WINDOW);
    }

    /// Says whether reading, which had to pause, can go on.
    #[inline]
    pub(super) fn release(&mut self, flow: FlowId, cost: u64, at_once: bool) -> bool {
        let was_flooded = self.is_flooded();
        self.held = self.held.saturating_sub(cost.min(WINDOW));
        self.released = self.released.saturating_add(cost);
        let gathered = self.releases.entry(flow).or_default();
        *gathered = gathered.saturating_add(cost);
        if at_once || self.released >= RELEASE_BATCH {
            self.send_releases();
        }
        was_flooded
    }

    /// Has something written even if there is nothing to say, so that the peer knows that this end lives.
    pub(crate) fn beat(&mut self) {
        self.send_releases();
        self.ack_due = true;
        self.bell.notify_one();
    }

    fn send_releases(&mut self) {
        if !self.releases.is_empty() {
            let releases = Control::Release(self.releases.drain().collect());
            self.released = 0;
            self.tell(&releases);
        }
    }

    /// How many messages of each flow the peer has not acknowledged.
    pub(super) fn unacknowledged(&self) -> HashMap<FlowId, u64> {
        let mut counts = HashMap::default();
        let queued = self
            .queue
            .iter()
            .filter_map(|Queued { frame, message_of }| {
                message_of.map(|flow| {
                    (
                        flow,
                        if frame.kind == Kind::Bundle {
                            frame.meta.len()
                        } else {
                            1
                        },
                    )
                })
            });
        for (flow, count) in queued
            .chain([(DIRECT_FLOW, self.packer.messages())])
            .filter(|(_, count)| *count > 0)
        {
            *counts.entry(flow).or_default() += count as u64;
        }
        counts
    }

    pub(super) fn into_holds(self) -> Vec<HoldId> {
        self.bell.notify_one();
        self.flows
            .into_values()
            .flat_map(|flow| flow.holds)
            .map(|(_, hold)| hold)
            .collect()
    }
}
