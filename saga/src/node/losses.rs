//! Telling a sender which peers its messages missed.
//!
//! Whoever learns of a loss makes a [`Report`]: either a receiver that cannot take a message, or
//! the surviving end of a link that ends. The report travels back to the sender ahead of the
//! release of the sender's next probe, so `flush` cannot miss it. The sender records the report as
//! a [`Failure`], which the next `send`, `flush` or `close` returns as an error.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Ending, Link, Node, Role};
use crate::protocol::flow::FlowId;
use crate::protocol::{Control, LinkId, Outcome, Report};
use crate::url::assigned_url;
use crate::{Error, Reliability, Result, Topology};

/// The limit on [`Error::peers`].
const MAX_FAILED_PEERS: usize = 65_536;
/// The limit on the peers that the text of an error names.
pub(crate) const MAX_PEERS_IN_TEXT: usize = 8;
/// Keeps a list of peers within one frame.
pub(super) const MAX_PEERS_PER_FRAME: usize = 1024;

/// The messages that did not reach one peer.
pub(super) struct Failure {
    count: u64,
    /// Why the first of the messages was lost.
    cause: String,
}

pub(super) type Failures = BTreeMap<Arc<str>, Failure>;

impl Node {
    /// Records that `count` of this endpoint's own messages did not reach `peer`.
    pub(crate) fn note_failure(&mut self, peer: &Arc<str>, count: u64, cause: &str) {
        let is_full = self.failures.len() >= MAX_FAILED_PEERS && !self.failures.contains_key(peer);
        if self.properties.is_lossy() || is_full {
            return;
        }
        let new_failure = || Failure {
            count: 0,
            cause: format!("{cause:.200}").replace(char::is_control, " "),
        };
        let failure = self
            .failures
            .entry(peer.clone())
            .or_insert_with(new_failure);
        failure.count = failure.count.saturating_add(count);
    }

    /// Returns the recorded failures as one error, and forgets them.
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
        let mut descriptions: Vec<String> = failures
            .iter()
            .take(MAX_PEERS_IN_TEXT)
            .map(|(peer, Failure { count, cause })| format!("{count} for {peer} ({cause})"))
            .collect();
        if failures.len() > descriptions.len() {
            descriptions.push(format!(
                "and {} more peers",
                failures.len() - descriptions.len()
            ));
        }
        let text = format!(
            "messages were not acknowledged: {}",
            descriptions.join(", ")
        );
        let peers = failures.keys().map(ToString::to_string).collect();
        Err(Error::no_success(text).with_peers(peers))
    }

    /// Tells the sender of `flow`, who may be this endpoint, what became of messages at `peer`.
    pub(super) fn report(&mut self, flow: FlowId, peer: &Arc<str>, count: u64, outcome: Outcome) {
        let report = new_report(flow, peer, count, outcome);
        self.mesh.remember(&report);
        self.handle_report(report);
    }

    /// Tells the sender of `flow` what became of its messages at this endpoint. `came_on` is the
    /// link that brought them, if any.
    pub(super) fn report_own(
        &mut self,
        flow: FlowId,
        came_on: Option<LinkId>,
        count: u64,
        outcome: Outcome,
    ) {
        let report = new_report(flow, &self.url, count, outcome);
        self.mesh.remember(&report);
        let link = self.link_to_sender(flow).or(came_on);
        self.pass_report_back(link, report);
    }

    /// Records a report about this endpoint's own messages, or forwards a report about another's.
    pub(super) fn handle_report(&mut self, report: Report) {
        if report.flow != self.message_flow() {
            self.pass_report_back(self.link_to_sender(report.flow), report);
            return;
        }
        match &report.outcome {
            Outcome::Received => self.mesh.note_receipt(&report.peer, report.count),
            Outcome::ProbeLost => self.mesh.must_probe_again = true,
            // An endpoint is never a receiver of its own messages.
            _ if self.is_own_url(&report.peer) => {}
            Outcome::Unrelayed if self.needs_no_relay(&report.peer) => {}
            loss => {
                if let Some(cause) = loss.cause() {
                    self.note_failure(&report.peer, report.count, cause);
                }
            }
        }
    }

    /// Reports the messages that will not reach the peer of an ended link, or the endpoints behind
    /// that peer.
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
            Ending::Goodbye => {
                self.report_departure(link);
                return;
            }
        };
        let is_marker_pending = link.unreleased(self.marker_flow()) > 0;
        self.report_unconfirmed_events(&link.peer, is_marker_pending, cause);
        let unacknowledged = link.unacknowledged().into_iter();
        let mut lost: BTreeMap<_, _> = unacknowledged
            .map(|(flow, messages)| (flow, messages.all))
            .collect();
        if matches!(ending, Ending::Dropped(_)) && !link.is_leaving && self.peers_relay() {
            for (flow, unconfirmed) in link.all_unconfirmed() {
                let count = lost.entry(flow).or_default();
                *count = unconfirmed.max(*count);
            }
        }
        for (flow, count) in lost {
            self.report(flow, &link.peer, count, Outcome::Lost(cause.into()));
        }
    }

    /// Handles a peer that left with a goodbye. That peer was owed only the messages addressed to
    /// it, but the endpoints that it relayed to are still owed the rest.
    fn report_departure(&mut self, link: &Link) {
        let mut cut_off = link.left_behind.clone();
        cut_off.retain(|peer| self.link_to(peer).is_none());
        for (flow, messages) in link.unacknowledged() {
            if messages.addressed > 0 {
                let outcome = Outcome::Lost("it has left".into());
                self.report(flow, &link.peer, messages.addressed, outcome);
            }
            let unaddressed = messages.all.saturating_sub(messages.addressed);
            if unaddressed > 0 {
                for peer in &cut_off {
                    self.report(flow, peer, unaddressed, Outcome::Unrelayed);
                }
            }
        }
    }

    /// Before this relay says goodbye on the `leaving` links, tells senders which of their messages
    /// it cannot confirm.
    pub(super) fn report_end_of_relaying(&mut self, leaving: &[LinkId]) {
        let mut unrelayed = Vec::new();
        for link in leaving.iter().filter_map(|id| self.links.get(id)) {
            let is_own_probe_back = link.unreleased(self.probe_flow()) == 0;
            let unconfirmed = if is_own_probe_back {
                link.unconfirmed_after_own_probe()
            } else {
                link.all_unconfirmed()
            };
            for (flow, count) in unconfirmed {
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
        let peers: Vec<Arc<str>> = peers.take(MAX_PEERS_PER_FRAME).collect();
        for id in leaving {
            if let Some(link) = self.links.get_mut(id).filter(|link| !link.is_legacy()) {
                let others = peers.iter().filter(|peer| **peer != link.peer).cloned();
                link.send_control(&Control::LeavesBehind(others.collect()));
            }
        }
    }

    /// Whether a direct link to `peer` has carried all of this endpoint's unconfirmed messages.
    fn needs_no_relay(&self, peer: &str) -> bool {
        self.link_to(peer)
            .is_some_and(|link| link.made_after <= self.confirmed_number)
    }

    /// The link that leads back to the sender of a relayed flow.
    fn link_to_sender(&self, flow: FlowId) -> Option<LinkId> {
        match (self.properties.topology, self.role?) {
            (Topology::PeerToPeer, _) => self.link_to_origin(flow),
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
        // A revision 0 peer accepts reports only from a relay.
        let is_relay = self.properties.topology == Topology::PeerToPeer || self.is_group_server();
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
