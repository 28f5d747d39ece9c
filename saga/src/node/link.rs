//! One end of a link: what it has yet to send, and what each side still holds of the other's.
//!
//! A frame stays in the queue until it is *acknowledged*, so a broken connection can be resumed. A message counts
//! against its sender's window until it is *released*, which is when the application has taken it. So a link can
//! always be read, and acknowledgements never wait behind data that nobody wants yet.

use std::collections::{BTreeMap, VecDeque};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use tokio::sync::Notify;

use crate::protocol::bundle::Packer;
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{
    Control, DIRECT_FLOW, Extension, FlowId, Loss, Outcome, Purpose, Report, encode,
};

/// A sender waits while a peer holds this much of its messages.
pub(crate) const WINDOW: u64 = 16 << 20;
/// Releases are gathered up to this much.
const RELEASE_BATCH: u64 = WINDOW / 16;
/// A link is not read while this much of it is held, which takes many senders behind a relay, or a broken peer.
const MAX_HELD: u64 = 8 * WINDOW;
const BATCH_FRAMES: usize = 2048;
const BATCH_BYTES: u64 = 512 << 10;
/// A peer that leaves this many control frames unacknowledged is broken.
const MAX_CONTROLS: usize = 1 << 16;

/// Reports are gathered up to this many.
const REPORT_BATCH: usize = 1024;

/// Names a part of a window that is in use.
pub(super) type HoldId = usize;

pub(crate) struct Link {
    pub(crate) peer: Arc<str>,
    /// What the peer went by before it began to serve.
    pub(super) former_url: Option<Arc<str>>,
    pub(crate) extension: Extension,
    /// Notified when there is something to write, or the link has ended.
    pub(crate) wakeup: Arc<Notify>,
    /// The named channels that the peer has joined.
    pub(super) channels: HashSet<Arc<str>>,
    /// It has been told goodbye.
    pub(crate) is_leaving: bool,
    /// The peers that the other end passed messages on to, once it is about to say goodbye.
    pub(super) left_behind: Vec<Arc<str>>,
    /// The number of this endpoint's last message before the link was made.
    pub(super) made_after: u64,
    /// For how long a call has been waiting for this link alone to release anything.
    pub(super) stall_time: Duration,

    queue: VecDeque<Queued>,
    /// Short messages that come after all of the queue.
    packer: Packer,
    packed_addressed: u64,
    /// How many frames have left the queue, and how many of those in it have been written.
    acknowledged: u64,
    written: usize,
    controls: usize,
    flows: HashMap<FlowId, Flow>,
    owed: u64,

    pub(crate) received: u64,
    ack_due: bool,
    held: u64,
    releases: HashMap<FlowId, u64>,
    released: u64,
    /// They are sent before any release, so a sender hears of a loss before its probe comes back.
    reports: HashMap<(FlowId, Arc<str>, Discriminant<Outcome>), Report>,
    /// How many frames there are up to the last report of a loss.
    reports_end: u64,
}

struct Queued {
    frame: Frame,
    flow: FlowId,
    messages: Messages,
}

/// A count of messages.
#[derive(Clone, Copy, Default)]
pub(super) struct Messages {
    pub(super) all: u64,
    /// Those that are for this link's peer alone.
    pub(super) addressed: u64,
}

#[derive(Default)]
struct Flow {
    sent: u64,
    released: u64,
    /// What is being held for another link, each until `released` reaches its number.
    holds: VecDeque<(u64, HoldId)>,
    /// How many of its messages no probe of their sender follows, and how many come before the latest.
    unprobed: u64,
    probed: u64,
    /// How many of them no probe of this endpoint follows.
    unflushed: u64,
}

impl Link {
    pub(super) fn new(peer: Arc<str>, extension: Extension, made_after: u64) -> Self {
        Self {
            peer,
            former_url: None,
            extension,
            left_behind: Vec::new(),
            made_after,
            stall_time: Duration::ZERO,
            packed_addressed: 0,
            reports: HashMap::default(),
            reports_end: 0,
            wakeup: Arc::default(),
            channels: HashSet::default(),
            is_leaving: false,
            queue: VecDeque::new(),
            packer: Packer::default(),
            acknowledged: 0,
            written: 0,
            controls: 0,
            flows: HashMap::default(),
            owed: 0,
            received: 0,
            ack_due: false,
            held: 0,
            releases: HashMap::default(),
            released: 0,
        }
    }

    /// Whether the peer is of the first release, and knows only revision 0 of the protocol.
    pub(crate) fn is_legacy(&self) -> bool {
        self.extension.revision == 0
    }

    #[inline]
    pub(crate) fn leads_to(&self, url: &str) -> bool {
        *self.peer == *url || self.former_url.as_deref() == Some(url)
    }

    /// Whether its peer is among those that a message is for.
    #[inline]
    pub(super) fn is_for(&self, receiver: Option<&Arc<str>>, channel: Option<&Arc<str>>) -> bool {
        receiver.is_none_or(|receiver| self.leads_to(receiver))
            && channel.is_none_or(|channel| self.channels.contains(channel))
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
        self.held >= MAX_HELD
    }

    pub(super) fn holds_a_window(&self) -> bool {
        self.held >= WINDOW
    }

    pub(super) fn is_broken(&self) -> bool {
        self.controls > MAX_CONTROLS
    }

    /// Queues a message, a probe or a marker. `hold` lasts until the peer has released it.
    #[inline]
    pub(super) fn push(
        &mut self,
        frame: Frame,
        flow: FlowId,
        purpose: Purpose,
        receiver: Option<&Arc<str>>,
        hold: Option<HoldId>,
    ) {
        self.close_bundle();
        if purpose == Purpose::Probe {
            self.note_probe(flow.wrapping_sub(1));
        }
        let all = u64::from(purpose.is_message());
        let is_addressed = receiver.is_some_and(|receiver| self.leads_to(receiver));
        let addressed = u64::from(is_addressed);
        self.push_counted(frame, flow, Messages { all, addressed }, hold);
    }

    #[inline]
    fn push_counted(&mut self, frame: Frame, id: FlowId, messages: Messages, hold: Option<HoldId>) {
        let flow = self.flows.entry(id).or_default();
        flow.sent += frame.cost();
        flow.holds.extend(hold.map(|hold| (flow.sent, hold)));
        flow.unprobed += messages.all;
        flow.unflushed += messages.all;
        self.owed += frame.cost();
        self.enqueue(Queued {
            frame,
            flow: id,
            messages,
        });
    }

    /// A probe is about to follow a flow of messages.
    fn note_probe(&mut self, id: FlowId) {
        let unconfirmed = self.unconfirmed(id);
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.probed = unconfirmed;
            flow.unprobed = 0;
        }
    }

    /// A probe of this endpoint follows all that it has passed on.
    pub(super) fn note_flush(&mut self) {
        for flow in self.flows.values_mut() {
            flow.unflushed = 0;
        }
    }

    /// How many messages of a flow are not known to have got past the peer. A relay acknowledges a
    /// message before it has passed it on, and releases it or a later probe only after.
    fn unconfirmed(&self, id: FlowId) -> u64 {
        let is_probe_out = self.owed_of(id.wrapping_add(1)) > 0;
        self.flows.get(&id).map_or(0, |flow| {
            flow.unprobed + if is_probe_out { flow.probed } else { 0 }
        })
    }

    /// The flows of messages whose probes the peer has not released.
    pub(super) fn flows_being_probed(&self) -> Vec<FlowId> {
        // An endpoint's id is a multiple of four, and its probes have the next flow.
        let probes = self.flows.keys().filter(|id| *id % 4 == 1);
        let mut flows: Vec<FlowId> = probes.map(|id| id - 1).collect();
        flows.sort_unstable();
        flows
    }

    /// [`Link::unconfirmed`] for each flow. `is_flushed` says that this endpoint's own last probe has come back.
    pub(super) fn all_unconfirmed(&self, is_flushed: bool) -> BTreeMap<FlowId, u64> {
        let count = |(id, flow): (&FlowId, &Flow)| match is_flushed {
            true => (*id, self.unconfirmed(*id).min(flow.unflushed)),
            false => (*id, self.unconfirmed(*id)),
        };
        let counts = self.flows.iter().map(count);
        counts.filter(|(_, count)| *count > 0).collect()
    }

    /// Adds a message to the bundle that is written next.
    #[inline]
    pub(super) fn pack(&mut self, message: &[u8], is_addressed: bool) {
        if self.packer.messages() == 0 && self.written == self.queue.len() {
            self.wakeup.notify_one();
        }
        self.packed_addressed += u64::from(is_addressed);
        if self.packer.add(message) {
            self.close_bundle();
        }
    }

    #[inline]
    pub(super) fn close_bundle(&mut self) {
        if self.packer.messages() > 0 {
            let messages = Messages {
                all: self.packer.messages() as u64,
                addressed: std::mem::take(&mut self.packed_addressed),
            };
            let bundle = self.packer.take();
            self.push_counted(bundle, DIRECT_FLOW, messages, None);
        }
    }

    pub(crate) fn tell(&mut self, control: &Control) {
        self.close_bundle();
        self.controls += 1;
        self.enqueue(Queued {
            frame: Frame::new(Kind::Control, encode(control)),
            flow: DIRECT_FLOW,
            messages: Messages::default(),
        });
    }

    /// Adds a report to those that go with the next release.
    pub(super) fn report(&mut self, report: Report) {
        let count = report.count;
        let key = (
            report.flow,
            report.peer.clone(),
            discriminant(&report.outcome),
        );
        self.reports
            .entry(key)
            .and_modify(|earlier| earlier.count = earlier.count.saturating_add(count))
            .or_insert(report);
        if self.reports.len() >= REPORT_BATCH {
            self.send_reports();
        }
    }

    #[inline]
    pub(super) fn send_reports(&mut self) {
        if self.reports.is_empty() {
            return;
        }
        let mut reports: Vec<Report> = self.reports.drain().map(|(_, report)| report).collect();
        // A fixed order lets a simulation be repeated.
        reports.sort_by_cached_key(encode);
        let has_loss = reports.iter().any(|one| one.outcome.cause().is_some());
        for report in reports {
            if !self.is_legacy() {
                self.tell(&Control::Report(report));
            } else if let Some(cause) = report.outcome.cause() {
                self.tell(&Control::Undelivered(Loss {
                    flow: report.flow,
                    cause: cause.into(),
                    peer: report.peer,
                    count: report.count,
                    hops_left: report.hops_left,
                }));
            }
        }
        if has_loss {
            self.reports_end = self.acknowledged + self.queue.len() as u64;
        }
    }

    #[inline]
    fn enqueue(&mut self, queued: Queued) {
        if self.written == self.queue.len() {
            self.wakeup.notify_one();
        }
        self.queue.push_back(queued);
    }

    /// Copies the next frames to write into `batch`. An acknowledgement rides along with any.
    pub(crate) fn next_batch(&mut self, batch: &mut Vec<Frame>) {
        self.close_bundle();
        self.send_reports();
        let mut is_ack_due = std::mem::take(&mut self.ack_due) || self.written < self.queue.len();
        let mut bytes = 0;
        loop {
            // Ahead of a report, it could be the last word on a message that was refused.
            if is_ack_due && self.acknowledged + self.written as u64 >= self.reports_end {
                is_ack_due = false;
                let count = Bytes::copy_from_slice(&self.received.to_le_bytes());
                batch.push(Frame::new(Kind::Ack, count));
            }
            let has_room = batch.len() < BATCH_FRAMES && bytes < BATCH_BYTES;
            let Some(queued) = self.queue.get(self.written).filter(|_| has_room) else {
                return;
            };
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
        self.acknowledged = count;
        self.written = self.written.saturating_sub(new);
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
        self.wakeup.notify_one();
    }

    fn send_releases(&mut self) {
        self.send_reports();
        if !self.releases.is_empty() {
            let mut releases: Vec<_> = self.releases.drain().collect();
            releases.sort_unstable();
            self.released = 0;
            self.tell(&Control::Release(releases));
        }
    }

    /// The messages of each flow that the peer has not acknowledged. Close the bundle first.
    pub(super) fn unacknowledged(&self) -> BTreeMap<FlowId, Messages> {
        let mut counts = BTreeMap::<FlowId, Messages>::new();
        for queued in self.queue.iter().filter(|queued| queued.messages.all > 0) {
            let count = counts.entry(queued.flow).or_default();
            count.all += queued.messages.all;
            count.addressed += queued.messages.addressed;
        }
        counts
    }

    pub(super) fn into_holds(self) -> Vec<HoldId> {
        self.wakeup.notify_one();
        let holds = self.flows.into_values().flat_map(|flow| flow.holds);
        let mut holds: Vec<HoldId> = holds.map(|(_, hold)| hold).collect();
        // A fixed order lets a simulation be repeated.
        holds.sort_unstable();
        holds
    }
}
