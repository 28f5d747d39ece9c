//! Messages that wait for the application, the errors that stand for those that are missing, and the
//! reservations that `test` makes.
//!
//! A message holds a part of its sender's window until it is taken, which is what makes a sender
//! wait. An inbox that has *overflowed* holds no window. It keeps a window's worth on its own
//! account, and has no room for more until the application takes some.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::link::{HoldId, WINDOW};
use crate::protocol::bundle::Bundle;
use crate::{Error, Message, Result, Select};

/// Up to this many errors, each loss has its own. Past it, one stands for a run from one sender.
const MAX_SINGLE_ERRORS: usize = 1024;
/// Past this many, one stands for a run from any senders. So there is one a message at most.
const MAX_ERRORS: usize = 65_536;
/// About what it takes to keep a message, beside its bytes.
const MESSAGE_OVERHEAD: usize = 256;

/// Orders the calls to `test` and `recv` by when they began.
pub(crate) type Turn = u64;

#[derive(Default)]
pub(super) struct Inbox {
    items: VecDeque<Item>,
    errors: usize,
    reserved: usize,
    last_turn: Turn,
    /// For how long there has been something to take, and nothing was taken.
    idle_time: Duration,
    has_overflowed: bool,
    /// The weight of the messages that hold no window.
    kept_bytes: u64,
}

struct Item {
    content: Result<Message, Box<Gap>>,
    /// The rest of its bundle, which stays packed until it is asked for.
    followers: Option<Box<Bundle>>,
    /// It and each follower are users of this hold.
    hold: Option<HoldId>,
    /// Only calls that began after this turn may have it.
    reserved_after: Turn,
}

/// What stands in the place of missing messages. A call that would have selected them gets its error.
pub(super) struct Gap {
    pub(super) error: Error,
    /// `None` if they may be anyone's.
    pub(super) sender: Option<Arc<str>>,
    /// `None` if they may be on any channel.
    pub(super) channel: Option<Arc<str>>,
}

impl Inbox {
    #[inline]
    pub(super) fn begin(&mut self) -> Turn {
        self.last_turn += 1;
        self.last_turn
    }

    #[inline]
    pub(super) fn has_room(&self) -> bool {
        !self.has_overflowed || self.kept_bytes < WINDOW
    }

    /// Says whether it uses `hold`, which the caller must release otherwise.
    #[inline]
    pub(super) fn push(&mut self, message: Message, hold: HoldId) -> bool {
        self.push_item(Item::new(Ok(message), Some(hold)))
    }

    /// As [`Inbox::push`].
    pub(super) fn push_bundle(&mut self, sender: Arc<str>, bundle: Bundle, hold: HoldId) -> bool {
        Item::unpack(Some(sender), Box::new(bundle), Some(hold))
            .is_some_and(|item| self.push_item(item))
    }

    /// Says whether it is an item of its own. If not, the error before it stands for both.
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

    /// The size of the next message, which is reserved for a call that begins later.
    pub(super) fn reserve(&mut self, select: Select<'_>, turn: Turn) -> Option<Result<usize>> {
        let index = self.find(select, turn)?;
        // Only the first of a bundle is reserved, and another call may have the next.
        if let Some(next) = self.items[index].split_off() {
            self.items.insert(index + 1, next);
        }
        let item = &mut self.items[index];
        self.reserved += usize::from(item.reserved_after == 0);
        item.reserved_after = self.last_turn;
        match &item.content {
            Ok(message) => Some(Ok(message.size())),
            Err(_) => self.remove(index)?.content.err().map(|gap| Err(gap.error)),
        }
    }

    #[inline]
    pub(super) fn take(
        &mut self,
        select: Select<'_>,
        turn: Turn,
    ) -> Option<(Result<Message>, Option<HoldId>)> {
        let index = self.find(select, turn)?;
        let item = match self.items[index].split_off() {
            Some(next) => std::mem::replace(&mut self.items[index], next),
            None => self.remove(index)?,
        };
        self.idle_time = Duration::ZERO;
        if item.hold.is_none() {
            self.kept_bytes -= item.weight();
        }
        self.has_overflowed &= self.kept_bytes >= WINDOW;
        Some((item.content.map_err(|gap| gap.error), item.hold))
    }

    pub(super) fn clear(&mut self) {
        *self = Self {
            last_turn: self.last_turn,
            ..Self::default()
        };
    }

    pub(super) fn tick(&mut self, elapsed: Duration) {
        match self.items.is_empty() {
            true => self.idle_time = Duration::ZERO,
            false => self.idle_time += elapsed,
        }
    }

    /// Overflows if nothing has been taken for `timeout`. It returns each use of a hold that ends.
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
                self.kept_bytes += item.weight();
            }
        }
        freed
    }

    #[inline]
    fn push_item(&mut self, mut item: Item) -> bool {
        if self.has_overflowed {
            item.hold = None;
            self.kept_bytes += item.weight();
        }
        self.items.push_back(item);
        !self.has_overflowed
    }

    #[inline]
    fn find(&self, select: Select<'_>, turn: Turn) -> Option<usize> {
        let fits = |item: &Item| item.reserved_after < turn && item.is_selected(select);
        // A reserved message is the next one, even if a filter made `test` pass over earlier ones.
        let reserved = self
            .items
            .iter()
            .enumerate()
            .filter(|(_, item)| item.reserved_after > 0)
            .take(self.reserved);
        let promised = reserved
            .filter(|(_, item)| fits(item))
            .max_by_key(|(_, item)| item.reserved_after);
        promised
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

    /// Takes its followers away, as an item of their own.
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
        let agree = |wanted: Option<&str>, own: Option<&str>| {
            wanted.is_none() || own.is_none() || wanted == own
        };
        agree(select.sender, sender) && agree(select.channel, channel)
    }

    /// The memory that it and its followers take.
    fn weight(&self) -> u64 {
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
