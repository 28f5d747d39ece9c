//! Messages that wait for the application, and the reservations that `test` makes on them.

use std::collections::VecDeque;
use std::sync::Arc;

use super::HoldId;
use crate::transport::bundle::Bundle;
use crate::{Error, Message, Result, Select};

/// Orders the calls to `test` and `recv` by when they began.
pub(crate) type Turn = u64;

#[derive(Default)]
pub(super) struct Inbox {
    items: VecDeque<Item>,
    /// Errors hold no window, so they have a bound of their own.
    errors: usize,
    reserved: usize,
    last_turn: Turn,
}

struct Item {
    content: Result<Message>,
    /// The rest of its bundle, which stays packed until it is asked for.
    followers: Option<Box<Bundle>>,
    hold: Option<HoldId>,
    /// Only calls that began after this turn may have it.
    reserved_after: Turn,
}

const MOST_ERRORS: usize = 1024;

impl Inbox {
    #[inline]
    pub(super) fn begin(&mut self) -> Turn {
        self.last_turn += 1;
        self.last_turn
    }

    #[inline]
    pub(super) fn push(&mut self, message: Message, hold: HoldId) {
        self.items.push_back(Item {
            content: Ok(message),
            followers: None,
            hold: Some(hold),
            reserved_after: 0,
        });
    }

    pub(super) fn push_bundle(&mut self, sender: Arc<str>, bundle: Bundle, hold: HoldId) {
        self.items
            .extend(Item::unpack(Some(sender), Box::new(bundle), Some(hold)));
    }

    /// Puts an error in the place of what went missing. Any call that reaches it fails with it.
    pub(super) fn push_error(&mut self, error: Error) {
        if self.errors < MOST_ERRORS {
            self.errors += 1;
            self.items.push_back(Item {
                content: Err(error),
                followers: None,
                hold: None,
                reserved_after: 0,
            });
        }
    }

    /// The size of the next message, which is reserved for a call that begins later.
    pub(super) fn reserve(&mut self, select: Select<'_>, turn: Turn) -> Option<Result<usize>> {
        let place = self.find(select, turn)?;
        // Only the first of a bundle is reserved, and another call may have the next.
        if let Some(next) = self.items[place].split_off() {
            self.items.insert(place + 1, next);
        }
        let item = &mut self.items[place];
        self.reserved += usize::from(item.reserved_after == 0);
        item.reserved_after = self.last_turn;
        match &item.content {
            Ok(message) => Some(Ok(message.size())),
            Err(_) => self.remove(place)?.content.err().map(Err),
        }
    }

    #[inline]
    pub(super) fn take(
        &mut self,
        select: Select<'_>,
        turn: Turn,
    ) -> Option<(Result<Message>, Option<HoldId>)> {
        let place = self.find(select, turn)?;
        let item = match self.items[place].split_off() {
            Some(next) => std::mem::replace(&mut self.items[place], next),
            None => self.remove(place)?,
        };
        Some((item.content, item.hold))
    }

    pub(super) fn clear(&mut self) {
        (self.items, self.errors, self.reserved) = (VecDeque::new(), 0, 0);
    }

    #[inline]
    fn find(&self, select: Select<'_>, turn: Turn) -> Option<usize> {
        let is_wanted = |message: &Message| {
            select
                .sender
                .is_none_or(|sender| message.sender.as_deref() == Some(sender))
                && select
                    .channel
                    .is_none_or(|channel| message.channel() == channel)
        };
        let fits = |item: &Item| {
            item.reserved_after < turn && item.content.as_ref().map_or(true, is_wanted)
        };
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
            .map(|(place, _)| place)
            .or_else(|| self.items.iter().position(fits))
    }

    #[inline]
    fn remove(&mut self, place: usize) -> Option<Item> {
        let item = if place == 0 {
            self.items.pop_front()
        } else {
            self.items.remove(place)
        }?;
        self.errors -= usize::from(item.content.is_err());
        self.reserved -= usize::from(item.reserved_after > 0);
        Some(item)
    }
}

impl Item {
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
        Self::unpack(
            self.content.as_ref().ok()?.sender.clone(),
            followers,
            self.hold,
        )
    }
}
