//! Going on without a receiver that takes nothing, so that it does not hold up the others.
//!
//! A sender that has waited for its whole link timeout sends a [`Stall`] after the messages that
//! are still held. An endpoint whose application has taken nothing for that long then lets its
//! inbox overflow: it frees the sender's window, and reports what it has no room for as lost.
//! A receiver that is only slow goes on setting the pace.

use std::time::Duration;

use super::{Ending, Link, Node, Role, WINDOW};
use crate::Topology;
use crate::protocol::{Control, FlowId, LinkId, Stall};

impl Node {
    /// Counts the time for which calls have waited, and the inbox has been left alone.
    pub(super) fn watch_for_stalls(&mut self, elapsed: Duration) {
        self.inbox.tick(elapsed);
        self.stalls_passed_on.clear();
        // No word of a stall can come on a link that is not read.
        if self.properties.is_relayed() && self.links.values().any(Link::is_flooded) {
            self.overflow_if_idle(self.link_timeout);
        }

        let flow = self.message_flow();
        let is_waiting = std::mem::take(&mut self.is_waiting) && self.wait_holds_up_others();
        let mut stalled = Vec::new();
        for (id, link) in &mut self.links {
            match is_waiting && blocks(link, flow) {
                true => link.stall_time += elapsed,
                false => link.stall_time = Duration::ZERO,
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
        let holds_some = |link: &Link| link.owed_of(stall.flow) > 0 || blocks(link, stall.flow);
        let links = self.links.iter();
        let holders = links.filter(|(id, link)| **id != from && holds_some(link));
        let holders: Vec<LinkId> = holders.map(|(id, _)| *id).collect();
        if self.properties.is_relayed()
            && !holders.is_empty()
            && let Some(hops_left) = stall.hops_left.checked_sub(1)
            && self.stalls_passed_on.insert(stall.flow)
        {
            self.send_stall(&holders, Stall { hops_left, ..stall });
        }
    }

    /// Where all receivers are behind, or there is just one, waiting harms nobody and loses nothing.
    fn wait_holds_up_others(&self) -> bool {
        let has_room = |link: &Link| !blocks(link, self.message_flow());
        self.properties.is_relayed()
            || self.properties.topology == Topology::Multicast && self.links.values().any(has_room)
    }

    fn send_stall(&mut self, links: &[LinkId], stall: Stall) {
        let serves_leaves = self.role == Some(Role::Server) && self.properties.has_one_server();
        for id in links {
            match self.links.get_mut(id) {
                Some(link) if !link.is_legacy() => link.tell(&Control::Stall(stall)),
                // The inbox of revision 0 cannot overflow, so its link has to go.
                Some(link) if serves_leaves && blocks(link, stall.flow) => {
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

/// Whether the sender of a flow of messages must wait for this link: for its window, or for a marker.
fn blocks(link: &Link, flow: FlowId) -> bool {
    link.owed_of(flow) >= WINDOW || link.owed_of(flow.wrapping_add(2)) > 0
}
