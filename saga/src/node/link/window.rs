//! Flow control on a link, in both directions.
//!
//! The sending end counts the cost of each flow's frames that the peer has not released, and the
//! node makes a sender wait while that reaches [`WINDOW`]. The receiving end counts what it holds,
//! and sends releases in batches. The same records tell which messages a relay may not have
//! forwarded when its link ends.

use std::collections::{BTreeMap, VecDeque};

use super::Link;
use crate::protocol::Control;
use crate::protocol::flow::{FlowId, is_probe_flow, message_flow_of, probe_flow_of};

/// A sender waits while a peer holds this many bytes of its messages.
pub(crate) const WINDOW: u64 = 16 << 20;
/// Pending releases are sent as soon as they add up to this many bytes.
const RELEASE_BATCH_BYTES: u64 = WINDOW / 16;
/// A link is not read while this endpoint holds this much from it. Only many senders behind a
/// relay, or a broken peer, can reach the limit.
const MAX_HELD_BYTES: u64 = 8 * WINDOW;

/// The index of a hold in its node. See [`crate::node::holds`].
pub(in crate::node) type HoldId = usize;

/// When the peer is told of a release.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::node) enum ReleaseTiming {
    /// With the next batch of releases, or the next heartbeat.
    Batched,
    /// At once, because the sender is waiting for this very frame.
    Immediate,
}

/// What has been sent of one flow. The record is dropped once everything in it is released.
#[derive(Default)]
pub(super) struct Flow {
    /// The total cost of the frames that were queued.
    sent: u64,
    /// The part of `sent` that the peer has released.
    released: u64,
    /// The holds of relayed frames. Each is kept until `released` reaches the number beside it.
    holds: VecDeque<(u64, HoldId)>,
    /// How many messages came after the sender's latest probe.
    unprobed: u64,
    /// How many unconfirmed messages came before the sender's latest probe.
    probed: u64,
    /// How many messages came after the latest probe of this endpoint, which may be a relay.
    after_own_probe: u64,
}

/// The sending end.
impl Link {
    /// The cost of the frames of `flow` that the peer has not released.
    #[inline]
    pub(in crate::node) fn unreleased(&self, flow: FlowId) -> u64 {
        self.flows
            .get(&flow)
            .map_or(0, |flow| flow.sent - flow.released)
    }

    /// Whether all flows together fill a window. A lossy sender then drops messages for this peer.
    pub(in crate::node) fn is_behind(&self) -> bool {
        self.total_unreleased >= WINDOW
    }

    /// Counts a frame with `messages` messages in it against the window of its flow.
    #[inline]
    pub(super) fn charge_window(
        &mut self,
        id: FlowId,
        cost: u64,
        messages: u64,
        hold: Option<HoldId>,
    ) {
        let flow = self.flows.entry(id).or_default();
        flow.sent += cost;
        if let Some(hold) = hold {
            flow.holds.push_back((flow.sent, hold));
        }
        flow.unprobed += messages;
        flow.after_own_probe += messages;
        self.total_unreleased += cost;
    }

    /// Applies a release from the peer, and appends the holds that it ends to `freed`.
    pub(in crate::node) fn apply_release(
        &mut self,
        id: FlowId,
        cost: u64,
        freed: &mut Vec<HoldId>,
    ) {
        let Some(flow) = self.flows.get_mut(&id) else {
            return;
        };
        let cost = cost.min(flow.sent - flow.released);
        flow.released += cost;
        self.total_unreleased -= cost;
        while let Some((_, hold)) = flow.holds.pop_front_if(|(end, _)| *end <= flow.released) {
            freed.push(hold);
        }
        if flow.released == flow.sent {
            self.flows.remove(&id);
        }
    }

    /// Ends the link: wakes its transport, and returns the holds for the caller to release.
    pub(in crate::node) fn into_holds(self) -> Vec<HoldId> {
        self.wakeup.notify_one();
        let holds = self.flows.into_values().flat_map(|flow| flow.holds);
        let mut holds: Vec<HoldId> = holds.map(|(_, hold)| hold).collect();
        // A fixed order keeps simulations repeatable.
        holds.sort_unstable();
        holds
    }

    /// Records that a probe of the flow's sender is about to be queued.
    pub(super) fn note_probe(&mut self, message_flow: FlowId) {
        let unconfirmed = self.unconfirmed(message_flow);
        if let Some(flow) = self.flows.get_mut(&message_flow) {
            flow.probed = unconfirmed;
            flow.unprobed = 0;
        }
    }

    /// Records that a probe of this endpoint now follows everything that it has relayed.
    pub(in crate::node) fn note_own_probe(&mut self) {
        for flow in self.flows.values_mut() {
            flow.after_own_probe = 0;
        }
    }

    /// The message flows whose probes the peer has not released.
    pub(in crate::node) fn flows_being_probed(&self) -> Vec<FlowId> {
        let probe_flows = self.flows.keys().copied().filter(|id| is_probe_flow(*id));
        let mut flows: Vec<FlowId> = probe_flows.map(message_flow_of).collect();
        flows.sort_unstable();
        flows
    }

    /// Counts the messages of each flow that the peer may not have relayed yet.
    pub(in crate::node) fn all_unconfirmed(&self) -> BTreeMap<FlowId, u64> {
        let counts = self.flows.keys().map(|id| (*id, self.unconfirmed(*id)));
        counts.filter(|(_, count)| *count > 0).collect()
    }

    /// Like [`Link::all_unconfirmed`], but leaves out the messages before this endpoint's own last
    /// probe. Use it once that probe has come back.
    pub(in crate::node) fn unconfirmed_after_own_probe(&self) -> BTreeMap<FlowId, u64> {
        let counts = self
            .flows
            .iter()
            .map(|(id, flow)| (*id, self.unconfirmed(*id).min(flow.after_own_probe)));
        counts.filter(|(_, count)| *count > 0).collect()
    }

    /// How many messages of a flow are not known to have got past the peer. An acknowledgement does
    /// not show that, since a relay acknowledges before it forwards. Only the release of the
    /// message, or of a later probe, does.
    fn unconfirmed(&self, message_flow: FlowId) -> u64 {
        let Some(flow) = self.flows.get(&message_flow) else {
            return 0;
        };
        let is_probe_pending = self.unreleased(probe_flow_of(message_flow)) > 0;
        if is_probe_pending {
            flow.unprobed + flow.probed
        } else {
            flow.unprobed
        }
    }
}

/// The receiving end.
impl Link {
    /// Whether this endpoint holds so much from the link that the transport must stop reading it.
    pub(crate) fn is_flooded(&self) -> bool {
        self.held >= MAX_HELD_BYTES
    }

    pub(in crate::node) fn holds_a_window(&self) -> bool {
        self.held >= WINDOW
    }

    /// Counts a frame that has arrived. A huge message counts as only one window, or it would keep
    /// the frames behind it from being read.
    #[inline]
    pub(in crate::node) fn hold(&mut self, cost: u64) {
        self.held += cost.min(WINDOW);
    }

    /// Undoes [`Link::hold`], and returns that much window to the peer.
    #[inline]
    pub(in crate::node) fn release(&mut self, flow: FlowId, cost: u64, timing: ReleaseTiming) {
        self.held = self.held.saturating_sub(cost.min(WINDOW));
        self.pending_release_total = self.pending_release_total.saturating_add(cost);
        let pending = self.pending_releases.entry(flow).or_default();
        *pending = pending.saturating_add(cost);
        if timing == ReleaseTiming::Immediate || self.pending_release_total >= RELEASE_BATCH_BYTES {
            self.send_releases();
        }
    }

    pub(super) fn send_releases(&mut self) {
        self.send_reports();
        if !self.pending_releases.is_empty() {
            let mut releases: Vec<_> = self.pending_releases.drain().collect();
            releases.sort_unstable();
            self.pending_release_total = 0;
            self.send_control(&Control::Release(releases));
        }
    }
}
