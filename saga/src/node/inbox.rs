//! The queue that the application reads: messages, errors in place of missing messages, and the
//! reservations that `test` makes.
//!
//! Normally a message keeps a hold on its sender's window until the application takes it, which is
//! what makes the sender wait. After a stall (see `stalls`) the inbox *overflows*: it gives up all
//! holds, keeps a window's worth of messages without them, and has no room for more until the
//! application takes some.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::link::{HoldId, WINDOW};
use crate::protocol::bundle::Bundle;
use crate::{Error, Message, Result, Select};

/// Up to this many queued errors, each loss gets its own. Beyond that, consecutive losses from one
/// sender on one channel share an error.
const MAX_SINGLE_ERRORS: usize = 1024;
/// Beyond this many queued errors, all consecutive losses share an error. The number of further
/// errors is then bounded by the number of messages.
const MAX_ERRORS: usize = 65_536;
/// Roughly the memory that a queued message takes, beside its data and attributes.
const MESSAGE_OVERHEAD: usize = 256;

/// Numbers the calls to `test` and `recv` in the order in which they began, from 1.
pub(crate) type CallId = u64;

#[derive(Default)]
pub(super) struct Inbox {
    items: VecDeque<Item>,
    /// How many items are errors.
    errors: usize,
    /// How many items are reserved.
    reserved: usize,
    last_call: CallId,
    /// How long the application has left a non-empty inbox unread.
    idle_time: Duration,
    has_overflowed: bool,
    /// The memory taken by the messages that have no hold.
    kept_bytes: u64,
}

struct Item {
    content: Result<Message, Box<Gap>>,
    /// The later messages of the same bundle, which stay packed until they are asked for.
    followers: Option<Box<Bundle>>,
    /// The message and each of its followers count as one user of this hold.
    hold: Option<HoldId>,
    /// If `test` has reserved the item, only calls with a higher id than this may take it.
    /// Otherwise 0.
    reserved_after: CallId,
}

/// Stands in for missing messages. A call that would have selected them gets the error instead.
pub(super) struct Gap {
    pub(super) error: Error,
    /// `None` if the messages may be from any sender.
    pub(super) sender: Option<Arc<str>>,
    /// `None` if the messages may be on any channel.
    pub(super) channel: Option<Arc<str>>,
}

impl Inbox {
    #[inline]
    pub(super) fn begin_call(&mut self) -> CallId {
        self.last_call += 1;
        self.last_call
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        !self.has_overflowed || self.kept_bytes < WINDOW
    }

    /// Queues a message, and returns whether the inbox keeps `hold`. If not, the caller must
    /// release it.
    #[inline]
    pub(super) fn push(&mut self, message: Message, hold: HoldId) -> bool {
        self.push_item(Item::new(Ok(message), Some(hold)))
    }

    /// Like [`Inbox::push`], for all the messages of a bundle.
    pub(super) fn push_bundle(&mut self, sender: Arc<str>, bundle: Bundle, hold: HoldId) -> bool {
        match Item::unpack(Some(sender), Box::new(bundle), Some(hold)) {
            Some(item) => self.push_item(item),
            None => false,
        }
    }

    /// Queues an error. Returns `false` if it was merged into the error before it.
    pub(super) fn push_gap(&mut self, gap: Gap) -> bool {
        if self.errors >= MAX_SINGLE_ERRORS
            && let Some(Err(last)) = self.items.back_mut().map(|item| &mut item.content)
        {
            if last.sender == gap.sender && last.channel == gap.channel {
                return false;
            }
            if self.errors >= MAX_ERRORS {
                last.sender = None;
                last.channel = None;
                return false;
            }
        }
        self.errors += 1;
        self.items.push_back(Item::new(Err(Box::new(gap)), None));
        true
    }

    /// Reserves the next message for a call that begins later, and returns its size. If an error
    /// comes next, it is removed and returned.
    pub(super) fn reserve(&mut self, select: Select<'_>, call: CallId) -> Option<Result<usize>> {
        let index = self.find(select, call)?;
        // Only the first message of a bundle is reserved. Another call may take the rest.
        if let Some(next) = self.items[index].split_off() {
            self.items.insert(index + 1, next);
        }
        let item = &mut self.items[index];
        self.reserved += usize::from(item.reserved_after == 0);
        item.reserved_after = self.last_call;
        match &item.content {
            Ok(message) => Some(Ok(message.size())),
            Err(_) => self.remove(index)?.content.err().map(|gap| Err(gap.error)),
        }
    }

    /// Removes the next message or error. The caller must release the hold that comes with it.
    #[inline]
    pub(super) fn take(
        &mut self,
        select: Select<'_>,
        call: CallId,
    ) -> Option<(Result<Message>, Option<HoldId>)> {
        let index = self.find(select, call)?;
        let item = match self.items[index].split_off() {
            Some(next) => std::mem::replace(&mut self.items[index], next),
            None => self.remove(index)?,
        };
        self.idle_time = Duration::ZERO;
        if item.hold.is_none() {
            self.kept_bytes -= item.memory_bytes();
        }
        self.has_overflowed &= self.kept_bytes >= WINDOW;
        Some((item.content.map_err(|gap| gap.error), item.hold))
    }

    pub(super) fn clear(&mut self) {
        *self = Self {
            last_call: self.last_call,
            ..Self::default()
        };
    }

    pub(super) fn tick(&mut self, elapsed: Duration) {
        if self.items.is_empty() {
            self.idle_time = Duration::ZERO;
        } else {
            self.idle_time += elapsed;
        }
    }

    /// Overflows if the application has taken nothing for `timeout`. Returns the holds to release,
    /// each repeated once for every use that ends.
    pub(super) fn overflow_if_idle(&mut self, timeout: Duration) -> Vec<HoldId> {
        let mut freed = Vec::new();
        if self.has_overflowed || self.idle_time < timeout {
            return freed;
        }
        self.has_overflowed = true;
        for item in &mut self.items {
            if let Some(hold) = item.hold.take() {
                let followers = item.followers.as_ref().map_or(0, |bundle| bundle.len());
                freed.extend(std::iter::repeat_n(hold, 1 + followers));
                self.kept_bytes += item.memory_bytes();
            }
        }
        freed
    }

    #[inline]
    fn push_item(&mut self, mut item: Item) -> bool {
        if self.has_overflowed {
            item.hold = None;
            self.kept_bytes += item.memory_bytes();
        }
        self.items.push_back(item);
        !self.has_overflowed
    }

    #[inline]
    fn find(&self, select: Select<'_>, call: CallId) -> Option<usize> {
        let fits = |item: &Item| item.reserved_after < call && item.is_selected(select);
        // A reserved message comes first, even if a filter made `test` skip earlier messages.
        let reserved = self
            .items
            .iter()
            .enumerate()
            .filter(|(_, item)| item.reserved_after > 0)
            .take(self.reserved);
        let latest_reserved = reserved
            .filter(|(_, item)| fits(item))
            .max_by_key(|(_, item)| item.reserved_after);
        latest_reserved
            .map(|(index, _)| index)
            .or_else(|| self.items.iter().position(fits))
    }

    #[inline]
    fn remove(&mut self, index: usize) -> Option<Item> {
        let item = match index {
            0 => self.items.pop_front()?,
            _ => self.items.remove(index)?,
        };
        self.errors -= usize::from(item.content.is_err());
        self.reserved -= usize::from(item.reserved_after > 0);
        Some(item)
    }
}

impl Item {
    #[inline]
    fn new(content: Result<Message, Box<Gap>>, hold: Option<HoldId>) -> Self {
        Self {
            content,
            followers: None,
            hold,
            reserved_after: 0,
        }
    }

    /// Makes an item from the first message of `bundle`, with the rest as its followers.
    #[inline]
    fn unpack(
        sender: Option<Arc<str>>,
        mut bundle: Box<Bundle>,
        hold: Option<HoldId>,
    ) -> Option<Self> {
        let mut message = Message::new(bundle.next()?);
        message.sender = sender;
        Some(Self {
            content: Ok(message),
            followers: Some(bundle),
            hold,
            reserved_after: 0,
        })
    }

    /// Detaches the followers, and returns them as an item of their own.
    #[inline]
    fn split_off(&mut self) -> Option<Self> {
        let followers = self.followers.take()?;
        let sender = self.content.as_ref().ok()?.sender.clone();
        Self::unpack(sender, followers, self.hold)
    }

    #[inline]
    fn is_selected(&self, select: Select<'_>) -> bool {
        let (sender, channel) = match &self.content {
            Ok(message) => (message.sender.as_deref(), Some(message.channel())),
            Err(gap) => (gap.sender.as_deref(), gap.channel.as_deref()),
        };
        let matches = |wanted: Option<&str>, own: Option<&str>| {
            wanted.is_none() || own.is_none() || wanted == own
        };
        matches(select.sender, sender) && matches(select.channel, channel)
    }

    /// The memory that the message and its followers take.
    fn memory_bytes(&self) -> u64 {
        let Ok(message) = &self.content else {
            return 0;
        };
        let attributes = message.attributes.iter();
        let attributes: usize = attributes.map(|(name, text)| name.len() + text.len()).sum();
        let followers = self.followers.as_ref();
        let followers = followers.map_or(0, |rest| rest.bytes() + rest.len() * MESSAGE_OVERHEAD);
        (MESSAGE_OVERHEAD + message.size() + attributes + followers) as u64
    }
}
