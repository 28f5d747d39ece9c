//! Getting past a receiver that reads nothing, so that it does not block the other receivers.
//!
//! A sender that has been blocked for its whole link timeout sends a [`Stall`] on the links that
//! block it, and relays forward the stall. An endpoint whose application has taken nothing for that
//! long then lets its inbox overflow: it frees the sender's window, and reports the messages that
//! it has no room for as lost. A receiver that is merely slow keeps setting the pace.

use std::time::Duration;

use super::{Ending, Link, Node, Role, WINDOW};
use crate::Topology;
use crate::protocol::flow::{FlowId, marker_flow_of};
use crate::protocol::{Control, LinkId, Stall};

impl Node {
    /// Advances the stall timers by one tick, and sends a stall on each link whose timer has run
    /// out.
    pub(super) fn watch_for_stalls(&mut self, elapsed: Duration) {
        self.inbox.tick(elapsed);
        self.relayed_stalls.clear();
        // A stall cannot arrive on a link that is not being read, so act without one.
        if self.properties.is_relayed() && self.links.values().any(Link::is_flooded) {
            self.overflow_if_idle(self.link_timeout);
        }

        let flow = self.message_flow();
        let is_waiting = self.is_waiting && self.wait_holds_up_others();
        self.is_waiting = false;
        let mut stalled = Vec::new();
        for (id, link) in &mut self.links {
            if is_waiting && blocks(link, flow) {
                link.stall_time += elapsed;
            } else {
                link.stall_time = Duration::ZERO;
            }
            if link.stall_time >= self.link_timeout {
                stalled.push(*id);
            }
        }
        let stall = Stall {
            flow,
            timeout: self.link_timeout,
            hops_left: u8::MAX,
        };
        self.send_stall(&stalled, stall);
    }

    pub(super) fn receive_stall(&mut self, from: LinkId, stall: Stall) {
        self.overflow_if_idle(stall.timeout);
        let holds_some = |link: &Link| link.unreleased(stall.flow) > 0 || blocks(link, stall.flow);
        let links = self.links.iter();
        let holders = links.filter(|(id, link)| **id != from && holds_some(link));
        let holders: Vec<LinkId> = holders.map(|(id, _)| *id).collect();
        if !self.properties.is_relayed() || holders.is_empty() {
            return;
        }
        let Some(hops_left) = stall.hops_left.checked_sub(1) else {
            return;
        };
        let is_first_this_tick = self.relayed_stalls.insert(stall.flow);
        if is_first_this_tick {
            self.send_stall(&holders, Stall { hops_left, ..stall });
        }
    }

    /// Whether waiting delays a receiver that could take more. If there is just one receiver, or
    /// all are behind, waiting harms nobody and loses nothing.
    fn wait_holds_up_others(&self) -> bool {
        let has_room = |link: &Link| !blocks(link, self.message_flow());
        self.properties.is_relayed()
            || self.properties.topology == Topology::Multicast && self.links.values().any(has_room)
    }

    fn send_stall(&mut self, links: &[LinkId], stall: Stall) {
        let is_only_server = self.role == Some(Role::Server) && self.properties.has_one_server();
        for id in links {
            match self.links.get_mut(id) {
                Some(link) if !link.is_legacy() => link.send_control(&Control::Stall(stall)),
                // A revision 0 peer cannot overflow its inbox, so the only remedy is to drop it.
                Some(link) if is_only_server && blocks(link, stall.flow) => {
                    let cause = format!("it took nothing for {:?}", stall.timeout);
                    self.end_link(*id, &Ending::Dropped(cause));
                }
                _ => {}
            }
        }
    }

    fn overflow_if_idle(&mut self, timeout: Duration) {
        for hold in self.inbox.overflow_if_idle(timeout) {
            self.release_hold(hold);
        }
    }
}

/// Whether the sender of `message_flow` must wait for this link, because the window is full or a
/// marker has not come back.
fn blocks(link: &Link, message_flow: FlowId) -> bool {
    link.unreleased(message_flow) >= WINDOW || link.unreleased(marker_flow_of(message_flow)) > 0
}
