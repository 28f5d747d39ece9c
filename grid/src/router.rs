//! Routing each incoming datagram or mail to the members that it is for.
//!
//! Listeners and mailboxes call the router, on the background thread. Only authentic packets reach
//! a member, and whatever is dropped on the way is counted in [`Dropped`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use smallvec::SmallVec;
use sss_messaging::datagram::Reassembly;

use crate::group::Group;
use crate::member::Member;
use crate::message::Transport;
use crate::participant::Rank;
use crate::protocol::keys::group_of;
use crate::protocol::mail_history::MailOutcome;
use crate::protocol::packet::{Frame, decode};
use crate::registry::Registry;

/// The memory that each sender's incomplete packets may take.
const MAX_REASSEMBLY_BYTES: usize = 1 << 20;

/// How many datagrams and mails a station's listeners have dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped {
    /// How many were damaged, or not made with the communicator's key.
    pub forged: u64,
    /// How many had arrived before.
    pub replayed: u64,
    /// How many were for no communicator or participant of this station.
    pub foreign: u64,
}

#[derive(Default)]
pub(crate) struct Router {
    pub(crate) groups: Registry<u64, Group>,
    pub(crate) dropped: Mutex<Dropped>,
}

/// What an authentic datagram or mail holds.
struct Opened<'a> {
    group: Arc<Group>,
    sender: Rank,
    content: &'a [u8],
}

impl Router {
    /// Handles one fragment. If it completes a packet, each frame goes to its members.
    pub(crate) fn route_datagram(&self, datagram: &[u8], transport: Transport) {
        let Some(opened) = self.open(datagram) else {
            return;
        };
        let Some(frames) = self.reassemble(&opened) else {
            return;
        };
        let Opened { group, sender, .. } = opened;
        let now = Instant::now();
        let mut reached = SmallVec::<[Arc<Member>; 1]>::new();
        for frame in &frames {
            for target in &frame.targets {
                if let Some(member) = group.member(target.rank) {
                    member.update(|state| {
                        state.receive_frame(sender, frame, *target, transport, now)
                    });
                    reached.push(member);
                }
            }
        }
        // A multicast goes to every process, its sender's too.
        if reached.is_empty() && transport == Transport::Udp {
            self.dropped.lock().foreign += 1;
        }
        // Acknowledgements may have opened a window, and pieces may need acknowledging.
        for member in reached {
            member.transmit(&mut member.lock(), &[sender], None);
        }
    }

    /// Handles the sealed packet of one mail. Returns `None` if it is for no member here.
    pub(crate) fn route_mail(&self, sealed: &[u8]) -> Option<MailOutcome> {
        let Opened {
            group,
            sender,
            content,
        } = self.open(sealed)?;
        let frames: Vec<Frame> = decode(content)?;
        let mut by_target = BTreeMap::<_, Vec<&Frame>>::new();
        for frame in &frames {
            for target in &frame.targets {
                by_target
                    .entry((target.rank, target.number))
                    .or_default()
                    .push(frame);
            }
        }
        let mut outcome = None;
        for ((rank, number), frames) in by_target {
            if let Some(member) = group.member(rank) {
                let taken = member.update(|state| state.receive_mail(sender, &frames, number));
                outcome = outcome.max(Some(taken));
            }
        }
        match outcome {
            None => self.dropped.lock().foreign += 1,
            Some(MailOutcome::Repeat | MailOutcome::TooOld) => self.dropped.lock().replayed += 1,
            Some(MailOutcome::Queued | MailOutcome::Deferred) => {}
        }
        outcome
    }

    /// Authenticates a datagram or mail with the keys of the group that it names.
    fn open<'a>(&self, sealed: &'a [u8]) -> Option<Opened<'a>> {
        let Some(group) = group_of(sealed).and_then(|id| self.groups.get(&id)) else {
            self.dropped.lock().foreign += 1;
            return None;
        };
        let Some((sender, content)) = group.keys.read().open(sealed) else {
            self.dropped.lock().forged += 1;
            sss_net::warn_throttled!(
                "dropped a grid message that was not made with the communicator's key"
            );
            return None;
        };
        Some(Opened {
            group,
            sender,
            content,
        })
    }

    /// Returns the frames of the packet that this fragment completes, if it completes one.
    fn reassemble(&self, fragment: &Opened) -> Option<Vec<Frame>> {
        let mut reassemblies = fragment.group.reassemblies.lock();
        let reassembly = reassemblies
            .entry(fragment.sender)
            .or_insert_with(|| Reassembly::new(MAX_REASSEMBLY_BYTES));
        if reassembly.is_repeat(fragment.content) {
            self.dropped.lock().replayed += 1;
        }
        decode(&reassembly.add(fragment.content)?)
    }
}
