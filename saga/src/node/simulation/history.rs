//! What the applications saw in one run, and the rules that this must obey.

use std::collections::BTreeSet;

use crate::{Ordering, Properties, Reliability, Topology};

/// Members and messages are identified by their index. Member 0 is the server.
#[derive(Debug, PartialEq)]
pub(super) struct History {
    pub(super) properties: Properties,
    pub(super) sent: Vec<Sent>,
    /// What each member's `recv` gave: a message, or `None` for an error.
    pub(super) received: Vec<Vec<Option<usize>>>,
    /// The members that have crashed or left.
    pub(super) gone: BTreeSet<usize>,
    /// The members with a call that never returned.
    pub(super) hung: Vec<usize>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Sent {
    pub(super) sender: usize,
    /// The members that must receive the message, or else be named in an error.
    pub(super) receivers: BTreeSet<usize>,
    pub(super) is_addressed: bool,
    /// The members that the sender's errors named, up to the first flush after the message.
    pub(super) told: BTreeSet<usize>,
    pub(super) is_flushed: bool,
}

impl History {
    pub(super) fn check(&self) -> Result<(), String> {
        if !self.hung.is_empty() {
            return Err(format!("calls hang at {:?}", self.hung));
        }
        for member in 0..self.received.len() {
            self.check_receiver(member)?;
        }
        if self.properties.is_lossy() || self.properties.reliability == Reliability::SemiReliable {
            return Ok(());
        }
        for (number, message) in self.sent.iter().enumerate() {
            if message.is_flushed {
                self.check_sender(number, message)?;
            }
        }
        Ok(())
    }

    fn has(&self, member: usize, number: usize) -> bool {
        self.received[member].contains(&Some(number))
    }

    /// Checks that no message arrives twice or out of order, and that each gap has an error.
    fn check_receiver(&self, member: usize) -> Result<(), String> {
        let mut seen = BTreeSet::new();
        let mut last_of = vec![None; self.received.len()];
        let mut has_error_since = vec![false; self.received.len()];
        for outcome in &self.received[member] {
            let Some(number) = *outcome else {
                has_error_since.fill(true);
                continue;
            };
            let sender = self.sent[number].sender;
            if !seen.insert(number) || sender == member {
                return Err(format!("{member} got message {number} again"));
            }
            let last = last_of[sender].replace(number);
            let has_error = std::mem::take(&mut has_error_since[sender]);
            if self.properties.ordering == Ordering::Unordered {
                continue;
            }
            if last > Some(number) {
                return Err(format!("{member} got message {number} after {last:?}"));
            }
            let is_owed =
                |other: &Sent| other.sender == sender && other.receivers.contains(&member);
            let between = &self.sent[last.map_or(0, |last| last + 1)..number];
            if between.iter().any(is_owed) && !has_error && !self.properties.is_lossy() {
                return Err(format!(
                    "{member} got no error at the gap before message {number}"
                ));
            }
        }
        Ok(())
    }

    /// Checks that each receiver has the message or was named in an error. While no member has
    /// gone, no other member may be named.
    fn check_sender(&self, number: usize, message: &Sent) -> Result<(), String> {
        let Sent { sender, told, .. } = message;
        // The name of a relay that is gone, or of its neighbour, stands for those behind it.
        let is_relay_named = match self.properties.topology {
            Topology::PeerToPeer => !self.gone.is_empty() && !told.is_empty(),
            Topology::PublishSubscriber => self.gone.contains(&0) && told.contains(&0),
            _ => false,
        };
        for receiver in &message.receivers {
            if !self.has(*receiver, number) && !told.contains(receiver) && !is_relay_named {
                return Err(format!(
                    "{receiver} missed message {number}, and {sender} was told only of {told:?}"
                ));
            }
        }
        if !self.gone.is_empty() {
            return Ok(());
        }
        for named in told {
            let is_missed = |(number, other): (usize, &Sent)| {
                other.sender == *sender
                    && other.receivers.contains(named)
                    && !self.has(*named, number)
            };
            if !self.sent.iter().enumerate().any(is_missed) {
                return Err(format!("{sender} was told of {named}, who missed nothing"));
            }
        }
        Ok(())
    }
}
