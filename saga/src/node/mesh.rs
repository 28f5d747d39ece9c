//! PeerToPeer: every message floods the mesh, and its origin and number tell a repeat from a new one.
//!
//! No peer knows the whole mesh, so none can say that an addressed message has no receiver. The
//! receiver sends a receipt instead, and its absence when a probe comes back shows the loss.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::{Arrival, HoldId, Link, Node, assigned_url};
use crate::protocol::frame::Kind;
use crate::protocol::{FlowId, LinkId, Origin, Outcome, Purpose, REPEAT, Report};
use crate::{Error, Ordering, Topology};

/// Past this many origins, the one that has been quiet the longest is forgotten.
const MAX_ORIGINS: usize = 16_384;
/// How far ahead of a missing message an unreliable origin may get before that is given up.
const MAX_AHEAD: usize = 4096;
/// As many as a window holds.
const MAX_OVERTAKEN: usize = 1 << 16;
/// The most peers whose losses are remembered for one origin.
const MAX_REMEMBERED: usize = 1024;
/// Past this many peers that owe receipts, they are all reported.
const MAX_AWAITED: usize = 65_536;

#[derive(Default)]
pub(super) struct Mesh {
    origins: HashMap<u64, Sequence>,
    has_gaps: bool,
    /// A peer has gone with a probe of this endpoint.
    pub(super) must_probe_again: bool,
    /// This endpoint's addressed messages that have no receipt yet, by receiver.
    awaited: BTreeMap<Arc<str>, Awaited>,
}

/// What has come from one origin. A new link is a short cut, on which later messages overtake earlier ones.
struct Sequence {
    url: Arc<str>,
    /// The link that brought its latest message.
    source: LinkId,
    /// The hold of its latest probe, which may have been released since.
    probe: Option<HoldId>,
    /// The first number that was heard, and the lower ones that have come since.
    first: u64,
    overtaken: BTreeSet<u64>,
    next: u64,
    /// Those past a gap. Where the order matters they wait here, and otherwise only their numbers do.
    ahead: BTreeMap<u64, Option<(LinkId, Arrival, HoldId)>>,
    /// When `next` last moved, or a gap opened.
    since: Duration,
    /// The losses that this endpoint has reported to it since its last probe, and before that
    /// since the one before, by peer. A repeated probe asks for them again.
    recent_losses: BTreeMap<Arc<str>, Report>,
    earlier_losses: BTreeMap<Arc<str>, Report>,
}

/// How many messages come before the last probe, and how many after it.
#[derive(Default)]
struct Awaited {
    probed: u64,
    unprobed: u64,
}

impl Mesh {
    pub(super) fn knows(&self, url: &str) -> bool {
        let mut origins = self.origins.iter();
        origins.any(|(id, sequence)| *sequence.url == *url || *assigned_url(*id) == *url)
    }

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

    /// The reports to send again for a probe of `origin`.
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
        // A newcomer starts with whatever it hears first.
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
            return self.deliver(origin.url, arrival, hold);
        }
        // What a relay could not pass on still comes whole on a link to its origin.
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
            let has_room = sequence.overtaken.len() < MAX_OVERTAKEN;
            sequence.overtaken.extend(has_room.then_some(origin.number));
            return match has_room && !is_ordered {
                true => self.spread(from, arrival, hold),
                false => self.refuse_overtaken(from, origin.url, arrival, hold, has_room),
            };
        }
        if origin.number < sequence.next || sequence.ahead.contains_key(&origin.number) {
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
        // A probe vouches for all before it, so it never overtakes.
        let is_probe = arrival.envelope.purpose == Purpose::Probe && !is_lossy;
        if is_probe {
            sequence.probe = Some(hold);
        }
        if is_ordered || is_probe {
            sequence
                .ahead
                .insert(origin.number, Some((from, arrival, hold)));
        } else {
            sequence.ahead.insert(origin.number, None);
            if is_lossy
                && sequence.ahead.len() > MAX_AHEAD
                && let Some((first, _)) = sequence.ahead.first_key_value()
            {
                sequence.next = *first;
            }
            self.spread(from, arrival, hold);
        }
        self.advance(origin.id);
        // So what its only link has not brought by now will not come.
        while is_probe && self.links.len() == 1 && self.close_gap(origin.id) {}
    }

    /// Where reports for the origin of `flow` go. While its probe is held here, they must go the
    /// same way as its release, or that could overtake them.
    pub(super) fn way_back_in_mesh(&self, flow: FlowId) -> Option<LinkId> {
        let sequence = self.mesh.origins.get(&flow)?;
        let probe = sequence.probe.and_then(|hold| self.holds.get(hold));
        let probe = probe.filter(|hold| hold.flow == flow.wrapping_add(1));
        probe.and_then(|hold| hold.link).or(Some(sequence.source))
    }

    /// This endpoint is about to flood a message for `receiver` alone.
    pub(super) fn await_receipt(&mut self, receiver: &Arc<str>) {
        if self.properties.topology != Topology::PeerToPeer
            || self.properties.is_lossy()
            || self.links.values().any(Link::is_legacy)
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

    /// Its probes have come back, behind every receipt for the messages before them.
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

    /// Gives up on messages that have been missing for `timeout`: the way that they took is broken.
    pub(super) fn close_gaps(&mut self, timeout: Duration) {
        if !std::mem::take(&mut self.mesh.has_gaps) {
            return;
        }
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

    /// Nothing more will come, so whatever waits is delivered, and no receipt is awaited.
    pub(super) fn shut_mesh(&mut self) {
        while self.mesh.has_gaps {
            self.close_gaps(Duration::ZERO);
        }
        self.mesh.note_probe();
        self.report_missing_receipts();
        self.mesh = Mesh::default();
    }

    /// Gives up the first gap in an origin's messages, and says whether there was one.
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

    fn advance(&mut self, origin: u64) {
        while let Some(sequence) = self.mesh.origins.get_mut(&origin) {
            let Some(waiting) = sequence.ahead.remove(&sequence.next) else {
                self.mesh.has_gaps |= !sequence.ahead.is_empty();
                return;
            };
            sequence.next = sequence.next.saturating_add(1);
            sequence.since = self.now;
            if let Some((from, arrival, hold)) = waiting {
                self.spread(from, arrival, hold);
            }
        }
    }

    /// Refuses a message that came after later ones. It is passed on only if a repeat of it would be noticed.
    fn refuse_overtaken(
        &mut self,
        from: LinkId,
        sender: Arc<str>,
        arrival: Arrival,
        hold: HoldId,
        passes_on: bool,
    ) {
        if passes_on {
            self.pass_on(from, &arrival, hold, |link| !link.leads_to(&sender));
        }
        let text = format!("a message from {sender} was overtaken by later ones on a new link");
        let fault = Some(Error::no_success(text));
        self.deliver(sender, Arrival { fault, ..arrival }, hold);
    }

    fn spread(&mut self, from: LinkId, arrival: Arrival, hold: HoldId) {
        let envelope = &arrival.envelope;
        let Some(sender) = envelope.origin.as_ref().map(|origin| origin.url.clone()) else {
            return self.release_hold(hold);
        };
        if envelope.purpose == Purpose::Probe {
            let is_repeat = envelope.attributes.contains_key(REPEAT);
            for report in self
                .mesh
                .losses_to_repeat(envelope.flow.wrapping_sub(1), is_repeat)
            {
                self.take_report(report);
            }
            for link in self.links.values_mut() {
                link.send_reports();
            }
        }
        // No receipt can come from or through a peer of revision 0, so it is taken on trust.
        if let Some(receiver) = envelope
            .receiver
            .as_ref()
            .filter(|url| !self.is_called(url))
            && self.links.values().any(Link::is_legacy)
        {
            self.report(envelope.flow, receiver, 1, Outcome::Received);
        }
        self.pass_on(from, &arrival, hold, |link| !link.leads_to(&sender));
        self.deliver(sender, arrival, hold);
    }
}
