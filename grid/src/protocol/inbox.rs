//! The messages that wait for the application, in their order of arrival.
//!
//! The inbox never drops a message. Its size is bounded because the state checks for room before it
//! accepts a message, and because consecutive gaps from one sender are merged.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;

use crate::error::Error;
use crate::message::{Message, Transport};
use crate::participant::Rank;
use crate::status::Status;

/// What each message counts for beyond its bytes, so that empty messages fill the inbox too.
const MESSAGE_OVERHEAD: usize = 128;

pub(crate) struct Inbox {
    messages: VecDeque<Message>,
    /// How many messages from each rank are here, not counting gaps. A rank with none has no entry.
    counts: HashMap<Rank, usize>,
    bytes: usize,
    max_bytes: usize,
    /// How many answers each running scatter or gather expects from each rank. These are let in
    /// even past `max_bytes`, or the call might never end.
    reservations: Vec<Arc<BTreeMap<Rank, usize>>>,
}

impl Inbox {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            messages: VecDeque::new(),
            counts: HashMap::default(),
            bytes: 0,
            max_bytes,
            reservations: Vec::new(),
        }
    }

    /// Lets in this many messages from each rank, even when the inbox is full.
    pub(crate) fn reserve(&mut self, counts: Arc<BTreeMap<Rank, usize>>) {
        self.reservations.push(counts);
    }

    pub(crate) fn release(&mut self, counts: &Arc<BTreeMap<Rank, usize>>) {
        self.reservations.retain(|held| !Arc::ptr_eq(held, counts));
    }

    pub(super) fn has_room_for(&self, sender: Rank) -> bool {
        let reserved = self
            .reservations
            .iter()
            .filter_map(|counts| counts.get(&sender));
        self.bytes < self.max_bytes || self.count(sender) < reserved.sum()
    }

    pub(super) fn count(&self, sender: Rank) -> usize {
        self.counts.get(&sender).copied().unwrap_or(0)
    }

    pub(super) fn push(&mut self, message: Message) {
        self.bytes += message.size() + MESSAGE_OVERHEAD;
        *self.counts.entry(message.sender()).or_default() += 1;
        self.messages.push_back(message);
    }

    /// Marks the position of messages that `sender` gave up on. One gap stands for a run of them.
    pub(crate) fn push_gap(&mut self, sender: Rank, transport: Transport) {
        let last = self.messages.iter().rfind(|held| held.sender() == sender);
        if !last.is_some_and(Message::is_gap) {
            self.messages.push_back(Message::gap(sender, transport));
        }
    }

    pub(super) fn pop(&mut self) -> Option<Message> {
        let message = self.messages.pop_front()?;
        if !message.is_gap() {
            self.account_removal(&message);
        }
        Some(message)
    }

    /// Takes the messages that `status` expects, and counts them off. The others stay.
    ///
    /// A gap among them becomes a failure of its sender.
    pub(super) fn take_expected(&mut self, status: &mut Status) -> Vec<Message> {
        let mut taken = Vec::with_capacity(status.expected.len());
        for message in std::mem::take(&mut self.messages) {
            let sender = message.sender();
            match status.expected.get_mut(&sender) {
                None | Some(0) => self.messages.push_back(message),
                Some(_) if message.is_gap() => {
                    status.record(sender, Err(Error::MissedMessages(sender)))
                }
                Some(count) => {
                    *count -= 1;
                    self.account_removal(&message);
                    taken.push(message);
                }
            }
        }
        status.expected.retain(|_, count| *count > 0);
        taken
    }

    fn account_removal(&mut self, message: &Message) {
        self.bytes -= message.size() + MESSAGE_OVERHEAD;
        match self.counts.get_mut(&message.sender()) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                self.counts.remove(&message.sender());
            }
        }
    }
}
