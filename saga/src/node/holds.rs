//! Holds, which make a sender wait for its slowest receiver.
//!
//! Each frame that arrives takes a *hold* on a part of its sender's window. The inbox and every
//! link that the frame is relayed on are *users* of the hold. When the last user is done, that part
//! of the window is released to the link that brought the frame. Back pressure therefore reaches
//! the original sender through any number of relays.
//!
//! A function that takes a `HoldId` by value takes over one use of the hold. It must release that
//! use, or pass it on.

use super::Node;
use super::link::{HoldId, ReleaseTiming, WINDOW};
use crate::protocol::LinkId;
use crate::protocol::flow::FlowId;

pub(super) struct Hold {
    /// The link that brought the frame, or `None` if the event manager did.
    pub(super) link: Option<LinkId>,
    pub(super) flow: FlowId,
    cost: u64,
    timing: ReleaseTiming,
    pub(super) users: usize,
}

impl Node {
    /// Creates a hold with one user, the caller.
    #[inline]
    pub(super) fn take_hold(
        &mut self,
        link: Option<LinkId>,
        flow: FlowId,
        cost: u64,
        timing: ReleaseTiming,
    ) -> HoldId {
        match link {
            Some(id) => {
                if let Some(link) = self.links.get_mut(&id) {
                    link.hold(cost);
                }
            }
            None => self.group.held_from_events += cost,
        }
        self.holds.insert(Hold {
            link,
            flow,
            cost,
            timing,
            users: 1,
        })
    }

    /// Ends one use of a hold. After the last use, its part of the window is released.
    #[inline]
    pub(super) fn release_hold(&mut self, id: HoldId) {
        let Some(hold) = self.holds.get_mut(id) else {
            return;
        };
        hold.users -= 1;
        if hold.users > 0 {
            return;
        }
        let hold = self.holds.remove(id);
        match hold.link {
            Some(link_id) => {
                if let Some(link) = self.links.get_mut(&link_id) {
                    self.has_drained |= link.is_flooded();
                    link.release(hold.flow, hold.cost, hold.timing);
                }
            }
            None => {
                let held = &mut self.group.held_from_events;
                self.has_drained |= *held >= WINDOW;
                *held = held.saturating_sub(hold.cost);
            }
        }
    }
}
