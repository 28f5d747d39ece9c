//! The record of which mails have arrived, so that none is taken twice.

use std::collections::BTreeMap;

use sss_messaging::datagram::Seen;

use crate::participant::Rank;

/// What became of a mail.
///
/// The order matters. Of a mail for several members the greatest outcome counts, so the mail is
/// deleted only when all of them have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MailOutcome {
    /// The mail was queued before, and can be deleted.
    Repeat,
    /// The mail is now in the inbox, and can be deleted.
    Queued,
    /// The history no longer tells whether the mail is a repeat, so it is neither queued nor
    /// deleted.
    TooOld,
    /// The mail cannot be taken now, and waits for the next poll of the mailbox.
    Deferred,
}

#[derive(Default)]
pub(super) struct MailHistory {
    seen: BTreeMap<Rank, Seen>,
    /// Departed ranks below this may have been forgotten, so their mail cannot be told from a
    /// replay.
    forgotten_below: Rank,
}

impl MailHistory {
    /// Returns the outcome for a mail that must not be queued, or `None` if the mail is new.
    pub(super) fn check(
        &self,
        sender: Rank,
        has_departed: bool,
        number: u64,
    ) -> Option<MailOutcome> {
        match self.seen.get(&sender) {
            None if has_departed && sender < self.forgotten_below => Some(MailOutcome::TooOld),
            Some(seen) if seen.is_too_old(number) => Some(MailOutcome::TooOld),
            Some(seen) if seen.contains(number) => Some(MailOutcome::Repeat),
            _ => None,
        }
    }

    pub(super) fn insert(&mut self, sender: Rank, number: u64) {
        self.seen.entry(sender).or_default().insert(number);
    }

    pub(super) fn senders(&self) -> impl ExactSizeIterator<Item = Rank> {
        self.seen.keys().copied()
    }

    /// Forgets a sender that has departed.
    pub(super) fn forget(&mut self, sender: Rank) {
        self.seen.remove(&sender);
        self.forgotten_below = self.forgotten_below.max(sender.saturating_add(1));
    }
}
