//! Messages that wait for the application.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;

use crate::{Message, Rank};

const MOST_BYTES: usize = 64 << 20;
const MESSAGE_OVERHEAD: usize = 128;

#[derive(Default)]
pub(crate) struct Inbox {
    messages: VecDeque<Message>,
    counts: HashMap<Rank, usize>,
    bytes: usize,
    /// The answers to each scatter or gather that is running. They are let in even past the limit, or it might never end.
    pub(crate) awaited: Vec<Arc<BTreeMap<Rank, usize>>>,
}

impl Inbox {
    pub(crate) fn has_room_for(&self, sender: Rank) -> bool {
        self.bytes < MOST_BYTES
            || self.count(sender)
                < self
                    .awaited
                    .iter()
                    .filter_map(|counts| counts.get(&sender))
                    .sum()
    }

    pub(crate) fn count(&self, sender: Rank) -> usize {
        self.counts.get(&sender).copied().unwrap_or(0)
    }

    pub(crate) fn push(&mut self, message: Message) {
        self.bytes += message.bytes.len() + MESSAGE_OVERHEAD;
        *self.counts.entry(message.sender).or_default() += 1;
        self.messages.push_back(message);
    }

    pub(crate) fn pop(&mut self) -> Option<Message> {
        self.messages
            .pop_front()
            .inspect(|message| self.forget(message))
    }

    /// Takes the messages that `expected` counts, in their order, and counts them off. The others stay.
    pub(crate) fn take(&mut self, expected: &mut BTreeMap<Rank, usize>) -> Vec<Message> {
        let mut taken = Vec::with_capacity(expected.len());
        for message in std::mem::take(&mut self.messages) {
            match expected
                .get_mut(&message.sender)
                .filter(|count| **count > 0)
            {
                Some(count) => {
                    *count -= 1;
                    self.forget(&message);
                    taken.push(message);
                }
                None => self.messages.push_back(message),
            }
        }
        expected.retain(|_, count| *count > 0);
        taken
    }

    fn forget(&mut self, message: &Message) {
        self.bytes -= message.bytes.len() + MESSAGE_OVERHEAD;
        match self.counts.get_mut(&message.sender) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.counts.remove(&message.sender)),
        }
    }
}
