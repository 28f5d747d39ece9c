//! What must hold once the faults have stopped.

use super::{Call, Entry, Work, World, count_messages};
use crate::participant::Rank;

impl World {
    /// A sender does not wait for what has arrived, even if nobody reads it.
    pub(super) fn check_acknowledgements(&self) {
        let members = self.members();
        for (&(sender, receiver), stream) in &self.streams {
            let node = &self.nodes[sender as usize];
            let unread = self.nodes[receiver as usize].state.inbox.count(sender);
            let has_all_arrived =
                count_messages(&stream.read) + unread == count_messages(&stream.sent);
            if members.contains(&sender) && !node.is_sending() && has_all_arrived {
                let is_waiting = node
                    .state
                    .unacknowledged()
                    .any(|(rank, _)| rank == receiver);
                assert!(
                    !is_waiting,
                    "{sender} waits for {receiver}, which has everything"
                );
            }
        }
    }

    /// Completes the record with what the crashed participants left behind.
    pub(super) fn settle_streams(&mut self) {
        for rank in 0..self.nodes.len() as Rank {
            // What had reached a participant before it crashed counts as delivered.
            self.read_all(rank);
            // A call that died with its process reported nothing, and may have sent anything.
            if let Some(Call {
                work: Work::Send(sending),
                ..
            }) = self.node(rank).call.take()
            {
                for (other, serials) in sending.serials {
                    self.stream(rank, other)
                        .sent
                        .extend(serials.into_iter().map(Entry::Message));
                }
            }
        }
    }

    /// The directory and every member agree on who is in.
    pub(super) fn check_views(&mut self) {
        let members = self.members();
        assert!(self.directory.keys().eq(&members));
        for &rank in &members {
            let others: Vec<Rank> = members
                .iter()
                .copied()
                .filter(|other| *other != rank)
                .collect();
            assert_eq!(
                self.node(rank).state.ranks(),
                others,
                "rank {rank} has a wrong view"
            );
        }
    }

    /// Every stream keeps the delivery rule.
    pub(super) fn check_streams(&self) {
        let members = self.members();
        for ((sender, receiver), stream) in &self.streams {
            let about = format!("from {sender} to {receiver}: {stream:?}");
            assert!(
                stream.sent.starts_with(&stream.read),
                "a gap has no error, or the order is wrong, {about}"
            );
            assert!(
                count_messages(&stream.read) >= stream.promised,
                "a flush vouched for a lost message {about}"
            );
            if members.contains(sender) && members.contains(receiver) {
                assert_eq!(
                    stream.read.len(),
                    stream.sent.len(),
                    "lost between two members {about}"
                );
            }
        }
    }
}
