//! Telling a sender which peers its messages missed.
//!
//! Whoever learns of a loss makes a [`Report`]: a receiver that cannot take a message, or the
//! endpoint at the near end of a link that ends. The report goes back to the sender ahead of the
//! release of the sender's next probe, so `flush` cannot miss it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Ending, Link, Node, Role, assigned_url};
use crate::protocol::{Control, FlowId, LinkId, Outcome, Report};
use crate::{Error, Reliability, Result, Topology};

/// The most peers that one error names.
const MAX_FAILED_PEERS: usize = 65_536;
/// The most that its text names.
const MAX_PEERS_IN_TEXT: usize = 8;
/// Keeps a list of peers within one frame.
pub(super) const MAX_PEERS_A_FRAME: usize = 1024;

/// The messages that did not reach one peer.
pub(super) struct Failure {
    count: u64,
    /// That of the first.
    cause: String,
}

pub(super) type Failures = BTreeMap<Arc<str>, Failure>;

impl Node {
    /// Notes that `count` of this endpoint's own messages did not reach `peer`.
    pub(crate) fn note_failure(&mut self, peer: &Arc<str>, count: u64, cause: &str) {
        let is_full = self.failures.len() >= MAX_FAILED_PEERS && !self.failures.contains_key(peer);
        if self.properties.is_lossy() || is_full {
            return;
        }
        let new = || Failure {
            count: 0,
            cause: format!("{cause:.200}").replace(char::is_control, " "),
        };
        let failure = self.failures.entry(peer.clone()).or_insert_with(new);
        failure.count = failure.count.saturating_add(count);
    }

    /// Reports, once, the peers that messages did not reach.
    #[inline]
    pub(crate) fn take_failures(&mut self) -> Result<()> {
        if self.failures.is_empty() {
            return Ok(());
        }
        let failures = std::mem::take(&mut self.failures);
        let is_reached = |peer: &String| !failures.contains_key(&**peer);
        if self.properties.reliability == Reliability::SemiReliable
            && self.receivers().iter().any(is_reached)
        {
            return Ok(());
        }
        let mut each: Vec<String> = failures
            .iter()
            .take(MAX_PEERS_IN_TEXT)
            .map(|(peer, Failure { count, cause })| format!("{count} for {peer} ({cause})"))
            .collect();
        if failures.len() > each.len() {
            each.push(format!("and {} more peers", failures.len() - each.len()));
        }
        let text = format!("messages were not acknowledged: {}", each.join(", "));
        let peers = failures.keys().map(ToString::to_string).collect();
        Err(Error::no_success(text).with_peers(peers))
    }

    /// Tells the sender of `flow`, who may be this endpoint, what became of messages at `peer`.
    pub(super) fn report(&mut self, flow: FlowId, peer: &Arc<str>, count: u64, outcome: Outcome) {
        let report = new_report(flow, peer, count, outcome);
        self.mesh.remember(&report);
        self.take_report(report);
    }

    /// Tells the sender what became of messages here. `came_on` is their link, if they had one.
    pub(super) fn report_own(
        &mut self,
        flow: FlowId,
        came_on: Option<LinkId>,
        count: u64,
        outcome: Outcome,
    ) {
        let report = new_report(flow, &self.identity, count, outcome);
        self.mesh.remember(&report);
        let link = self.link_to_sender(flow).or(came_on);
        self.pass_report_back(link, report);
    }

    /// Notes a report on this endpoint's own messages, and passes any other back.
    pub(super) fn take_report(&mut self, report: Report) {
        if report.flow != self.message_flow() {
            return self.pass_report_back(self.link_to_sender(report.flow), report);
        }
        match report.outcome.cause() {
            None if matches!(report.outcome, Outcome::ProbeLost) => {
                self.mesh.must_probe_again = true
            }
            None => self.mesh.note_receipt(&report.peer, report.count),
            Some(_) if self.is_called(&report.peer) => {}
            Some(_)
                if matches!(report.outcome, Outcome::Unrelayed)
                    && self.needs_no_relay(&report.peer) => {}
            Some(cause) => self.note_failure(&report.peer, report.count, cause),
        }
    }

    /// Reports what the end of a link keeps from its peer, and from those behind it.
    pub(super) fn report_ended_link(&mut self, link: &Link, ending: &Ending) {
        if self.properties.topology == Topology::PeerToPeer && !self.properties.is_lossy() {
            for flow in link.flows_being_probed() {
                self.report(flow, &link.peer, 1, Outcome::ProbeLost);
            }
        }
        let is_only_peer = self.properties.topology == Topology::PointToPoint
            || self.role == Some(Role::Client) && self.properties.has_one_server();
        let cause = match ending {
            Ending::Dropped(cause) => cause,
            Ending::Goodbye if is_only_peer => "it closed first",
            Ending::Goodbye => return self.report_departure(link),
        };
        self.report_unconfirmed_events(&link.peer, link.owed_of(self.marker_flow()) > 0, cause);
        let unacknowledged = link.unacknowledged().into_iter();
        let mut lost: BTreeMap<_, _> = unacknowledged.map(|(flow, n)| (flow, n.all)).collect();
        if matches!(ending, Ending::Dropped(_)) && !link.is_leaving && self.peers_relay() {
            for (flow, unconfirmed) in link.all_unconfirmed(false) {
                let count = lost.entry(flow).or_default();
                *count = unconfirmed.max(*count);
            }
        }
        for (flow, count) in lost {
            self.report(flow, &link.peer, count, Outcome::Lost(cause.into()));
        }
    }

    /// A peer that leaves a group is owed only what was addressed to it. Those behind it are owed all.
    fn report_departure(&mut self, link: &Link) {
        let mut cut_off = link.left_behind.clone();
        cut_off.retain(|peer| self.link_to(peer).is_none());
        for (flow, messages) in link.unacknowledged() {
            if messages.addressed > 0 {
                let outcome = Outcome::Lost("it has left".into());
                self.report(flow, &link.peer, messages.addressed, outcome);
            }
            for peer in cut_off.iter().filter(|_| messages.all > messages.addressed) {
                self.report(
                    flow,
                    peer,
                    messages.all - messages.addressed,
                    Outcome::Unrelayed,
                );
            }
        }
    }

    /// Tells senders, before a relay says goodbye on the `leaving` links, what it cannot vouch for.
    pub(super) fn report_end_of_relaying(&mut self, leaving: &[LinkId]) {
        let mut unrelayed = Vec::new();
        for link in leaving.iter().filter_map(|id| self.links.get(id)) {
            let is_flushed = link.owed_of(self.probe_flow()) == 0;
            for (flow, count) in link.all_unconfirmed(is_flushed) {
                unrelayed.push((flow, link.peer.clone(), count));
            }
        }
        for (flow, peer, count) in unrelayed {
            if flow != self.message_flow() {
                self.report(flow, &peer, count, Outcome::Unrelayed);
            }
        }
        if self.properties.topology != Topology::PeerToPeer {
            return;
        }
        let peers = self.links.values().map(|link| link.peer.clone());
        let peers: Vec<Arc<str>> = peers.take(MAX_PEERS_A_FRAME).collect();
        for id in leaving {
            if let Some(link) = self.links.get_mut(id).filter(|link| !link.is_legacy()) {
                let others = peers.iter().filter(|peer| **peer != link.peer).cloned();
                link.tell(&Control::LeavesBehind(others.collect()));
            }
        }
    }

    /// Whether all of this endpoint's unconfirmed messages went to `peer` on a link of their own.
    fn needs_no_relay(&self, peer: &str) -> bool {
        self.link_to(peer)
            .is_some_and(|link| link.made_after <= self.confirmed_number)
    }

    /// The link that leads back to the sender of a relayed flow.
    fn link_to_sender(&self, flow: FlowId) -> Option<LinkId> {
        match (self.properties.topology, self.role?) {
            (Topology::PeerToPeer, _) => self.way_back_in_mesh(flow),
            (Topology::PublishSubscriber, Role::Client) => self.links.keys().next().copied(),
            (Topology::PublishSubscriber, Role::Server) => {
                let member = assigned_url(flow);
                let mut links = self.links.iter();
                links
                    .find(|(_, link)| link.peer == member)
                    .map(|(id, _)| *id)
            }
            _ => None,
        }
    }

    fn pass_report_back(&mut self, link: Option<LinkId>, report: Report) {
        // In revision 0, only a relay reports.
        let is_relay = self.properties.topology == Topology::PeerToPeer || self.is_hub();
        if !self.properties.is_lossy()
            && let Some(link) = link.and_then(|id| self.links.get_mut(&id))
            && (is_relay || !link.is_legacy())
            && let Some(hops_left) = report.hops_left.checked_sub(1)
        {
            link.report(Report {
                hops_left,
                ..report
            });
        }
    }
}

fn new_report(flow: FlowId, peer: &Arc<str>, count: u64, outcome: Outcome) -> Report {
    Report {
        flow,
        peer: peer.clone(),
        count,
        outcome,
        hops_left: u8::MAX,
    }
}
