//! One end of a link, which is the lasting connection between two endpoints.
//!
//! A link outlives the TCP connections under it. The node queues frames on it, and a transport
//! takes them with [`Link::next_batch`]. A frame that has been sent goes through two more stages:
//!
//! 1. It is *acknowledged* when the peer's endpoint has it. Until then the frame stays in the
//!    queue, so that a broken connection can be resumed without loss.
//! 2. It is *released* when the peer is done with it: the application has taken it, and the peers
//!    that it was relayed to have released it. Until then it counts against the window (`window`).
//!
//! Since the window bounds what a sender may have outstanding, the receiver can keep reading the
//! link, and acknowledgements never wait behind data that the application has not asked for.

mod window;

use std::collections::{BTreeMap, VecDeque};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use tokio::sync::Notify;

pub(crate) use window::WINDOW;
pub(super) use window::{HoldId, ReleaseTiming};

use self::window::Flow;
use crate::protocol::bundle::Packer;
use crate::protocol::flow::{DIRECT_FLOW, FlowId, message_flow_of};
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Control, Extension, Loss, Outcome, Purpose, Report, encode};

const MAX_BATCH_FRAMES: usize = 2048;
const MAX_BATCH_BYTES: u64 = 512 << 10;
/// A peer that leaves more control frames than this unacknowledged is considered broken.
const MAX_UNACKNOWLEDGED_CONTROLS: usize = 1 << 16;
/// Pending reports are sent as soon as there are this many.
const MAX_PENDING_REPORTS: usize = 1024;

pub(crate) struct Link {
    /// The peer's URL.
    pub(crate) peer: Arc<str>,
    /// The URL that the peer had before it began to serve.
    pub(super) former_url: Option<Arc<str>>,
    pub(crate) extension: Extension,
    /// Notified when there is something to write, or the link has ended.
    pub(crate) wakeup: Arc<Notify>,
    /// The named channels that the peer has joined.
    pub(super) channels: HashSet<Arc<str>>,
    /// Whether this endpoint has said goodbye on the link.
    pub(crate) is_leaving: bool,
    /// The endpoints that the peer has been relaying to. It lists them just before its goodbye.
    pub(super) left_behind: Vec<Arc<str>>,
    /// The sequence number of this endpoint's last message before the link was made.
    pub(super) made_after: u64,
    /// How long a call has been blocked by this link without the peer releasing anything.
    pub(super) stall_time: Duration,

    // Outgoing frames.
    /// The frames that the peer has not acknowledged, oldest first.
    queue: VecDeque<Queued>,
    /// The open bundle, whose messages come after everything in `queue`.
    packer: Packer,
    /// How many messages in the open bundle are addressed to the peer alone.
    packed_addressed: u64,
    /// How many frames have been acknowledged, and so have left `queue`.
    acknowledged: u64,
    /// How many frames at the front of `queue` have been written to the current connection.
    written: usize,
    queued_controls: usize,
    /// The flows that have unreleased frames.
    flows: HashMap<FlowId, Flow>,
    /// The unreleased cost of all flows together.
    total_unreleased: u64,

    // Incoming frames.
    /// How many frames have arrived. Acknowledgements carry this count.
    pub(crate) received: u64,
    is_ack_due: bool,
    /// The cost of the frames that have arrived and that this endpoint still holds.
    held: u64,
    /// The releases that have not been sent yet, and their sum.
    pending_releases: HashMap<FlowId, u64>,
    pending_release_total: u64,
    /// The reports that have not been sent yet, merged by flow, peer and kind of outcome. They go
    /// out before any release, so that a sender hears of a loss before its probe comes back.
    pending_reports: HashMap<(FlowId, Arc<str>, Discriminant<Outcome>), Report>,
    /// How many frames have ever been queued, up to and including the last report of a loss.
    loss_reports_end: u64,
}

struct Queued {
    frame: Frame,
    flow: FlowId,
    messages: Messages,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Messages {
    pub(super) all: u64,
    /// How many of them are addressed to this link's peer alone.
    pub(super) addressed: u64,
}

impl Link {
    pub(super) fn new(peer: Arc<str>, extension: Extension, made_after: u64) -> Self {
        Self {
            peer,
            former_url: None,
            extension,
            wakeup: Arc::default(),
            channels: HashSet::default(),
            is_leaving: false,
            left_behind: Vec::new(),
            made_after,
            stall_time: Duration::ZERO,
            queue: VecDeque::new(),
            packer: Packer::default(),
            packed_addressed: 0,
            acknowledged: 0,
            written: 0,
            queued_controls: 0,
            flows: HashMap::default(),
            total_unreleased: 0,
            received: 0,
            is_ack_due: false,
            held: 0,
            pending_releases: HashMap::default(),
            pending_release_total: 0,
            pending_reports: HashMap::default(),
            loss_reports_end: 0,
        }
    }

    /// Whether the peer is from the first release, and so speaks only revision 0 of the protocol.
    pub(crate) fn is_legacy(&self) -> bool {
        self.extension.revision == 0
    }

    #[inline]
    pub(crate) fn leads_to(&self, url: &str) -> bool {
        *self.peer == *url || self.former_url.as_deref() == Some(url)
    }

    /// Whether a message for `receiver` on `channel` is meant for this link's peer.
    #[inline]
    pub(super) fn is_for(&self, receiver: Option<&Arc<str>>, channel: Option<&Arc<str>>) -> bool {
        receiver.is_none_or(|receiver| self.leads_to(receiver))
            && channel.is_none_or(|channel| self.channels.contains(channel))
    }

    pub(super) fn is_broken(&self) -> bool {
        self.queued_controls > MAX_UNACKNOWLEDGED_CONTROLS
    }

    /// Queues a data frame. `hold` is kept until the peer has released the frame.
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
            self.note_probe(message_flow_of(flow));
        }
        let all = u64::from(purpose.is_message());
        let is_addressed = receiver.is_some_and(|receiver| self.leads_to(receiver));
        let addressed = u64::from(is_addressed);
        self.push_counted(frame, flow, Messages { all, addressed }, hold);
    }

    #[inline]
    fn push_counted(
        &mut self,
        frame: Frame,
        flow: FlowId,
        messages: Messages,
        hold: Option<HoldId>,
    ) {
        self.charge_window(flow, frame.cost(), messages.all, hold);
        self.enqueue(Queued {
            frame,
            flow,
            messages,
        });
    }

    /// Adds a message to the open bundle.
    #[inline]
    pub(super) fn pack(&mut self, message: &[u8], is_addressed: bool) {
        if self.packer.message_count() == 0 && self.written == self.queue.len() {
            self.wakeup.notify_one();
        }
        self.packed_addressed += u64::from(is_addressed);
        self.packer.add(message);
        if self.packer.is_full() {
            self.close_bundle();
        }
    }

    /// Queues the open bundle, if it has any messages. This must come before anything else is
    /// queued, to keep the order.
    #[inline]
    pub(super) fn close_bundle(&mut self) {
        if self.packer.message_count() > 0 {
            let messages = Messages {
                all: self.packer.message_count() as u64,
                addressed: std::mem::take(&mut self.packed_addressed),
            };
            let bundle = self.packer.take();
            self.push_counted(bundle, DIRECT_FLOW, messages, None);
        }
    }

    /// Queues a control message.
    pub(crate) fn send_control(&mut self, control: &Control) {
        self.close_bundle();
        self.queued_controls += 1;
        self.enqueue(Queued {
            frame: Frame::new(Kind::Control, encode(control)),
            flow: DIRECT_FLOW,
            messages: Messages::default(),
        });
    }

    /// Adds a report to the pending ones, which are sent with the next batch or release.
    pub(super) fn report(&mut self, report: Report) {
        let count = report.count;
        let key = (
            report.flow,
            report.peer.clone(),
            discriminant(&report.outcome),
        );
        self.pending_reports
            .entry(key)
            .and_modify(|earlier| earlier.count = earlier.count.saturating_add(count))
            .or_insert(report);
        if self.pending_reports.len() >= MAX_PENDING_REPORTS {
            self.send_reports();
        }
    }

    #[inline]
    pub(super) fn send_reports(&mut self) {
        if self.pending_reports.is_empty() {
            return;
        }
        let mut reports: Vec<Report> = self
            .pending_reports
            .drain()
            .map(|(_, report)| report)
            .collect();
        // A fixed order keeps simulations repeatable.
        reports.sort_by_cached_key(encode);
        let has_loss = reports
            .iter()
            .any(|report| report.outcome.cause().is_some());
        for report in reports {
            if !self.is_legacy() {
                self.send_control(&Control::Report(report));
            } else if let Some(cause) = report.outcome.cause() {
                self.send_control(&Control::Undelivered(Loss {
                    flow: report.flow,
                    cause: cause.into(),
                    peer: report.peer,
                    count: report.count,
                    hops_left: report.hops_left,
                }));
            }
        }
        if has_loss {
            self.loss_reports_end = self.acknowledged + self.queue.len() as u64;
        }
    }

    #[inline]
    fn enqueue(&mut self, queued: Queued) {
        if self.written == self.queue.len() {
            self.wakeup.notify_one();
        }
        self.queue.push_back(queued);
    }

    /// Copies the next frames to write into `batch`. An acknowledgement goes along with any frames.
    pub(crate) fn next_batch(&mut self, batch: &mut Vec<Frame>) {
        self.close_bundle();
        self.send_reports();
        let mut needs_ack = self.is_ack_due || self.written < self.queue.len();
        self.is_ack_due = false;
        let mut bytes = 0;
        loop {
            // An acknowledgement must not overtake a report of a loss. If the link ended between
            // the two, the sender would take a refused message for delivered.
            let are_losses_written =
                self.acknowledged + self.written as u64 >= self.loss_reports_end;
            if needs_ack && are_losses_written {
                needs_ack = false;
                let count = Bytes::copy_from_slice(&self.received.to_le_bytes());
                batch.push(Frame::new(Kind::Ack, count));
            }
            if batch.len() >= MAX_BATCH_FRAMES || bytes >= MAX_BATCH_BYTES {
                return;
            }
            let Some(queued) = self.queue.get(self.written) else {
                return;
            };
            bytes += queued.frame.cost();
            batch.push(queued.frame.clone());
            self.written += 1;
        }
    }

    /// Removes the oldest frame, for a transport that has no acknowledgements.
    pub(super) fn pop(&mut self) -> Option<Frame> {
        let Queued { frame, .. } = self.queue.pop_front()?;
        self.queued_controls -= usize::from(frame.kind == Kind::Control);
        Some(frame)
    }

    /// Drops the frames up to the `count` that the peer has received. Fails if fewer were sent.
    pub(crate) fn acknowledge(&mut self, count: u64) -> Result<(), &'static str> {
        let newly_acknowledged = count
            .checked_sub(self.acknowledged)
            .filter(|new| *new <= self.queue.len() as u64)
            .ok_or("the peer acknowledges frames that were never sent")?
            as usize;
        for queued in self.queue.drain(..newly_acknowledged) {
            self.queued_controls -= usize::from(queued.frame.kind == Kind::Control);
        }
        self.acknowledged = count;
        self.written = self.written.saturating_sub(newly_acknowledged);
        Ok(())
    }

    /// Restarts writing on a new connection, after the `count` frames that the peer has received.
    pub(crate) fn rewind(&mut self, count: u64) -> Result<(), &'static str> {
        self.written = 0;
        self.acknowledge(count)
    }

    /// Makes the transport write at least an acknowledgement, so that the peer knows that this end
    /// is alive.
    pub(crate) fn send_heartbeat(&mut self) {
        self.send_releases();
        self.is_ack_due = true;
        self.wakeup.notify_one();
    }

    /// Counts the messages of each flow that the peer has not acknowledged. Call
    /// [`Link::close_bundle`] first.
    pub(super) fn unacknowledged(&self) -> BTreeMap<FlowId, Messages> {
        let mut counts = BTreeMap::<FlowId, Messages>::new();
        for queued in self.queue.iter().filter(|queued| queued.messages.all > 0) {
            let count = counts.entry(queued.flow).or_default();
            count.all += queued.messages.all;
            count.addressed += queued.messages.addressed;
        }
        counts
    }
}
