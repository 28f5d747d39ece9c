//! PeerToPeer: every message floods the mesh, and its origin and sequence number tell a duplicate
//! from a new message.
//!
//! A new link is a short cut, on which later messages can overtake earlier ones. So a [`Sequence`]
//! for each origin restores the order, and gives up on a gap after a timeout.
//!
//! No peer knows the whole mesh, so none can tell that an addressed message has no receiver.
//! Instead the receiver sends a receipt. If the sender's next probe comes back without the receipt,
//! the message was lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::link::HoldId;
use super::{Arrival, Node};
use crate::protocol::flow::{FlowId, message_flow_of, probe_flow_of};
use crate::protocol::frame::Kind;
use crate::protocol::{LinkId, Origin, Outcome, Purpose, REPEATED_PROBE, Report};
use crate::url::parse_assigned_url;
use crate::{Error, Ordering, Topology};

/// Past this many origins, the one that has been quiet the longest is forgotten.
const MAX_ORIGINS: usize = 16_384;
/// In a lossy mesh, a missing message is given up once this many later ones have arrived.
const MAX_AHEAD: usize = 4096;
/// The limit on [`Sequence::overtaken`], which is as many messages as fit in a window.
const MAX_OVERTAKEN: usize = 1 << 16;
/// The limit on the peers whose losses are remembered for one origin.
const MAX_REMEMBERED: usize = 1024;
/// Once this many peers owe receipts, all of those receipts are reported as missing.
const MAX_AWAITED: usize = 65_536;

#[derive(Default)]
pub(super) struct Mesh {
    origins: HashMap<u64, Sequence>,
    /// Whether any origin may have a gap. It saves a search on each tick.
    has_gaps: bool,
    /// Set when a peer has disappeared while it held a probe of this endpoint.
    pub(super) must_probe_again: bool,
    /// This endpoint's addressed messages that have no receipt yet, by receiver.
    awaited: BTreeMap<Arc<str>, Awaited>,
}

/// What has arrived from one origin.
struct Sequence {
    url: Arc<str>,
    /// The link that brought the latest message.
    source: LinkId,
    /// The hold of the latest probe, which may have been released since.
    probe: Option<HoldId>,
    /// The first number that arrived.
    first: u64,
    /// The numbers below `first` that have arrived since.
    overtaken: BTreeSet<u64>,
    /// The next number in order.
    next: u64,
    /// The arrivals beyond a gap. `None` is a message that was delivered at once because order does
    /// not matter.
    ahead: BTreeMap<u64, Option<Waiting>>,
    /// When `next` last moved, or a gap opened.
    since: Duration,
    /// The losses reported to the origin since its last probe, by peer.
    recent_losses: BTreeMap<Arc<str>, Report>,
    /// The losses reported between its last two probes. A repeated probe gets both sets again.
    earlier_losses: BTreeMap<Arc<str>, Report>,
}

/// An arrival that waits for the messages before it.
struct Waiting {
    from: LinkId,
    arrival: Arrival,
    hold: HoldId,
}

/// The messages for one receiver that have no receipt yet.
#[derive(Default)]
struct Awaited {
    /// How many were sent before the last probe.
    probed: u64,
    /// How many were sent after it.
    unprobed: u64,
}

impl Mesh {
    /// Whether anything has arrived from the endpoint with this current or assigned URL.
    pub(super) fn has_heard_from(&self, url: &str) -> bool {
        parse_assigned_url(url).is_some_and(|id| self.origins.contains_key(&id))
            || self.origins.values().any(|sequence| *sequence.url == *url)
    }

    /// Keeps a report of a loss, in case its sender repeats a probe.
    pub(super) fn remember(&mut self, report: &Report) {
        if report.outcome.cause().is_some()
            && let Some(sequence) = self.origins.get_mut(&report.flow)
            && sequence.recent_losses.len() < MAX_REMEMBERED
        {
            sequence
                .recent_losses
                .insert(report.peer.clone(), report.clone());
        }
    }

    /// Handles a probe of `origin`, and returns the reports to send again if the probe is a repeat.
    fn losses_to_repeat(&mut self, origin: u64, is_repeat: bool) -> Vec<Report> {
        let Some(sequence) = self.origins.get_mut(&origin) else {
            return Vec::new();
        };
        if !is_repeat {
            sequence.earlier_losses = std::mem::take(&mut sequence.recent_losses);
            return Vec::new();
        }
        let losses = sequence
            .earlier_losses
            .values()
            .chain(sequence.recent_losses.values());
        losses.cloned().collect()
    }

    pub(super) fn note_probe(&mut self) {
        for awaited in self.awaited.values_mut() {
            awaited.probed += std::mem::take(&mut awaited.unprobed);
        }
    }

    pub(super) fn note_receipt(&mut self, receiver: &str, count: u64) {
        let Some(awaited) = self.awaited.get_mut(receiver) else {
            return;
        };
        let earlier = count.min(awaited.probed);
        awaited.probed -= earlier;
        awaited.unprobed = awaited.unprobed.saturating_sub(count - earlier);
        if awaited.probed + awaited.unprobed == 0 {
            self.awaited.remove(receiver);
        }
    }

    /// The state of `origin`, which is created if this is its first message.
    fn sequence(&mut self, origin: &Origin, from: LinkId, now: Duration) -> &mut Sequence {
        if self.origins.len() >= MAX_ORIGINS && !self.origins.contains_key(&origin.id) {
            let settled = self
                .origins
                .iter()
                .filter(|(_, other)| other.ahead.is_empty());
            if let Some((&quietest, _)) = settled.min_by_key(|(_, other)| other.since) {
                self.origins.remove(&quietest);
            }
        }
        // A peer that joins late follows each origin from the first message that it hears.
        self.origins.entry(origin.id).or_insert_with(|| Sequence {
            url: origin.url.clone(),
            source: from,
            probe: None,
            first: origin.number,
            overtaken: BTreeSet::new(),
            next: origin.number,
            ahead: BTreeMap::new(),
            since: now,
            recent_losses: BTreeMap::new(),
            earlier_losses: BTreeMap::new(),
        })
    }
}

impl Node {
    pub(super) fn receive_in_mesh(&mut self, from: LinkId, arrival: Arrival, hold: HoldId) {
        let origin = arrival.envelope.origin.clone();
        let Some(origin) = origin.filter(|origin| origin.id != self.id) else {
            return self.release_hold(hold);
        };
        if origin.number == 0 {
            self.deliver(origin.url, arrival, hold);
            return;
        }
        // A message that a relay could not forward will still arrive whole on the direct link to
        // its origin.
        let is_redundant = arrival.frame.kind == Kind::Lost && self.link_to(&origin.url).is_some();
        let is_lossy = self.properties.is_lossy();
        let is_ordered = self.properties.ordering != Ordering::Unordered;
        let sequence = self.mesh.sequence(&origin, from, self.now);
        if is_redundant {
            return self.release_hold(hold);
        }
        if origin.number < sequence.first
            && !is_lossy
            && !sequence.overtaken.contains(&origin.number)
        {
            // The message is relayed only if it can be recorded, or it could circle forever.
            let can_record = sequence.overtaken.len() < MAX_OVERTAKEN;
            if can_record {
                sequence.overtaken.insert(origin.number);
                if !is_ordered {
                    self.relay_and_deliver(from, arrival, hold);
                    return;
                }
                self.relay(from, &arrival, hold, |link| !link.leads_to(&origin.url));
            }
            self.refuse_overtaken(origin.url, arrival, hold);
            return;
        }
        let is_duplicate =
            origin.number < sequence.next || sequence.ahead.contains_key(&origin.number);
        if is_duplicate {
            return self.release_hold(hold);
        }
        sequence.source = from;
        if sequence.ahead.is_empty() {
            sequence.since = self.now;
            sequence.url = origin.url;
        }
        if is_lossy && is_ordered {
            sequence.next = origin.number;
        }
        // A probe confirms everything before it, so it waits at a gap even where order does not
        // matter.
        let is_probe = arrival.envelope.purpose == Purpose::Probe && !is_lossy;
        if is_probe {
            sequence.probe = Some(hold);
        }
        if is_ordered || is_probe {
            sequence.ahead.insert(
                origin.number,
                Some(Waiting {
                    from,
                    arrival,
                    hold,
                }),
            );
        } else {
            sequence.ahead.insert(origin.number, None);
            if is_lossy
                && sequence.ahead.len() > MAX_AHEAD
                && let Some((first, _)) = sequence.ahead.first_key_value()
            {
                sequence.next = *first;
            }
            self.relay_and_deliver(from, arrival, hold);
        }
        self.advance(origin.id);
        // With a single link, a message that has not arrived ahead of the probe never will.
        if is_probe && self.links.len() == 1 {
            while self.close_gap(origin.id) {}
        }
    }

    /// The link on which reports for the origin of `flow` are sent. While a probe of that origin is
    /// held here, reports must take the same link as its release, or the release could overtake
    /// them.
    pub(super) fn link_to_origin(&self, flow: FlowId) -> Option<LinkId> {
        let sequence = self.mesh.origins.get(&flow)?;
        let probe = sequence.probe.and_then(|hold| self.holds.get(hold));
        let probe = probe.filter(|hold| hold.flow == probe_flow_of(flow));
        probe.and_then(|hold| hold.link).or(Some(sequence.source))
    }

    /// Records that this endpoint is about to flood a message that is addressed to `receiver`.
    pub(super) fn await_receipt(&mut self, receiver: &Arc<str>) {
        if self.properties.topology != Topology::PeerToPeer
            || self.properties.is_lossy()
            || self.has_legacy_peer()
        {
            return;
        }
        if self.mesh.awaited.len() >= MAX_AWAITED {
            self.mesh.note_probe();
            self.report_missing_receipts();
        }
        let awaited = self.mesh.awaited.entry(receiver.clone()).or_default();
        awaited.unprobed += 1;
    }

    /// Reports the probed messages that have no receipt. Call it once the probes have come back,
    /// since receipts travel ahead of them.
    pub(super) fn report_missing_receipts(&mut self) {
        for (receiver, Awaited { probed, unprobed }) in std::mem::take(&mut self.mesh.awaited) {
            if probed > 0 && !self.failures.contains_key(&receiver) {
                self.note_failure(&receiver, probed, "it has left, or no way leads there");
            }
            if unprobed > 0 {
                let awaited = Awaited {
                    probed: 0,
                    unprobed,
                };
                self.mesh.awaited.insert(receiver, awaited);
            }
        }
    }

    /// Gives up on the messages that have been missing for `timeout`, since their path must be
    /// broken.
    pub(super) fn close_gaps(&mut self, timeout: Duration) {
        if !self.mesh.has_gaps {
            return;
        }
        self.mesh.has_gaps = false;
        let open = self
            .mesh
            .origins
            .iter()
            .filter(|(_, sequence)| !sequence.ahead.is_empty());
        let open: BTreeMap<u64, Duration> =
            open.map(|(id, sequence)| (*id, sequence.since)).collect();
        for (id, since) in open {
            if self.now - since >= timeout {
                self.close_gap(id);
            } else {
                self.mesh.has_gaps = true;
            }
        }
    }

    /// Delivers every waiting message and reports every missing receipt, since nothing more will
    /// arrive.
    pub(super) fn close_mesh(&mut self) {
        while self.mesh.has_gaps {
            self.close_gaps(Duration::ZERO);
        }
        self.mesh.note_probe();
        self.report_missing_receipts();
        self.mesh = Mesh::default();
    }

    /// Gives up on the first gap in an origin's messages. Returns whether there was a gap.
    fn close_gap(&mut self, origin: u64) -> bool {
        let Some(sequence) = self.mesh.origins.get_mut(&origin) else {
            return false;
        };
        let Some((&after_gap, _)) = sequence.ahead.first_key_value() else {
            return false;
        };
        let missing = after_gap - sequence.next;
        let sender = sequence.url.clone();
        sequence.next = after_gap;
        let text = format!("up to {missing} messages from {sender} were lost with a peer between");
        self.report_gap(Some(sender), None, text);
        self.advance(origin);
        true
    }

    /// Relays and delivers the waiting messages of `origin`, up to the next gap.
    fn advance(&mut self, origin: u64) {
        while let Some(sequence) = self.mesh.origins.get_mut(&origin) {
            let Some(waiting) = sequence.ahead.remove(&sequence.next) else {
                self.mesh.has_gaps |= !sequence.ahead.is_empty();
                return;
            };
            sequence.next = sequence.next.saturating_add(1);
            sequence.since = self.now;
            if let Some(Waiting {
                from,
                arrival,
                hold,
            }) = waiting
            {
                self.relay_and_deliver(from, arrival, hold);
            }
        }
    }

    /// Refuses a message that arrived after later ones from the same origin.
    fn refuse_overtaken(&mut self, sender: Arc<str>, arrival: Arrival, hold: HoldId) {
        let text = format!("a message from {sender} was overtaken by later ones on a new link");
        let fault = Some(Error::no_success(text));
        self.deliver(sender, Arrival { fault, ..arrival }, hold);
    }

    /// Floods the arrival to the other links, and delivers it here.
    fn relay_and_deliver(&mut self, from: LinkId, arrival: Arrival, hold: HoldId) {
        let envelope = &arrival.envelope;
        let Some(sender) = envelope.origin.as_ref().map(|origin| origin.url.clone()) else {
            return self.release_hold(hold);
        };
        if envelope.purpose == Purpose::Probe {
            let is_repeat = envelope.attributes.contains_key(REPEATED_PROBE);
            let origin = message_flow_of(envelope.flow);
            for report in self.mesh.losses_to_repeat(origin, is_repeat) {
                self.handle_report(report);
            }
            for link in self.links.values_mut() {
                link.send_reports();
            }
        }
        // No receipt can come from or through a revision 0 peer, so assume that the message
        // arrives.
        if let Some(receiver) = envelope
            .receiver
            .as_ref()
            .filter(|url| !self.is_own_url(url))
            && self.has_legacy_peer()
        {
            self.report(envelope.flow, receiver, 1, Outcome::Received);
        }
        self.relay(from, &arrival, hold, |link| !link.leads_to(&sender));
        self.deliver(sender, arrival, hold);
    }
}
