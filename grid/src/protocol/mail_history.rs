//! Which mails have come, so that none is taken twice.

use std::collections::BTreeMap;

use sss_messaging::datagram::Seen;

use crate::participant::Rank;

/// What became of a mail. Of one for several participants, the greatest outcome counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MailOutcome {
    Repeat,
    Queued,
    /// It may be a repeat or not, so it is neither queued nor deleted.
    TooOld,
    /// It waits for the next look at the mailbox.
    Deferred,
}

#[derive(Default)]
pub(super) struct MailHistory {
    seen: BTreeMap<Rank, Seen>,
    /// The mail of departed ranks below this is no longer told from a replay.
    forgotten_below: Rank,
}

impl MailHistory {
    /// Why this mail is not new. `None` if it is.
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
