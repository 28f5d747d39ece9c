//! Which batches of each recent producer have been stored, so that a repeat is not stored again.
//!
//! A producer id belongs to the certificate that used it, which is its *owner*. Otherwise one node
//! could store a batch under another node's id, and the real batch would be discarded as a repeat.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use sss_schemas::{Refusal, limits};

/// How many bytes of a [`ProducerId`] are the same for every owner.
const SHARED_BYTES: usize = 12;
/// How many other owners of the same id are checked when a batch is out of order.
const MAX_OTHER_OWNERS: usize = 16;

/// A digest of a producer's id and its owner, so that every producer takes the same space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ProducerId([u8; 16]);

/// The range of batch numbers that have been stored for one producer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Batches {
    first: u64,
    last: u64,
}

/// The most recently used producers. The least recently used is forgotten when there are too many.
#[derive(Default)]
pub(super) struct Producers {
    last_use: BTreeMap<ProducerId, u64>,
    by_last_use: BTreeMap<u64, (ProducerId, Batches)>,
}

impl ProducerId {
    /// The id of a producer that has no certificate.
    pub(crate) fn of(id: &str) -> Self {
        Self(Md5::digest(id).into())
    }

    /// The same id, as used by `owner`.
    pub(crate) fn owned_by(mut self, owner: &str) -> Self {
        let digest = Md5::new()
            .chain_update(self.0)
            .chain_update(owner)
            .finalize();
        self.0[SHARED_BYTES..].copy_from_slice(&digest[SHARED_BYTES..]);
        self
    }

    fn of_any_owner(self) -> RangeInclusive<Self> {
        let ending_in = |byte| {
            let mut id = self;
            id.0[SHARED_BYTES..].fill(byte);
            id
        };
        ending_in(0)..=ending_in(u8::MAX)
    }
}

impl Batches {
    fn only(batch: u64) -> Self {
        Self {
            first: batch,
            last: batch,
        }
    }

    fn contains(self, batch: u64) -> bool {
        (self.first..=self.last).contains(&batch)
    }

    fn is_followed_by(self, batch: u64) -> bool {
        self.last.checked_add(1) == Some(batch)
    }
}

impl Producers {
    /// Checks the number of a batch from the producer `own`. Returns the producer's range including
    /// that batch, or `None` if the batch is a repeat. A batch that is out of order is refused.
    ///
    /// `unowned` is the same id without its owner. `planned` has the ranges that are about to be
    /// stored.
    pub(super) fn admit(
        &self,
        own: ProducerId,
        unowned: ProducerId,
        batch: u64,
        planned: &BTreeMap<ProducerId, Batches>,
    ) -> Result<Option<Batches>, Refusal> {
        let get = |id| planned.get(&id).copied().or_else(|| self.get(id));
        let stored = get(own);
        // Batches under the unowned id count as well. They were stored in format 1, which has no
        // owners, or by a sender that has every right.
        let mut trusted = stored.into_iter().chain(get(unowned));
        if trusted.any(|stored| stored.contains(batch)) {
            return Ok(None);
        }
        // A new producer may start at any number.
        let Some(stored) = stored else {
            return Ok(Some(Batches::only(batch)));
        };
        if stored.is_followed_by(batch) {
            return Ok(Some(Batches {
                last: batch,
                ..stored
            }));
        }
        // A client with several wires may have sent the missing batches on another wire, and so as
        // another owner.
        let mut owners = self
            .last_use
            .range(own.of_any_owner())
            .take(MAX_OTHER_OWNERS);
        if owners.any(|(id, _)| get(*id).is_some_and(|other| other.is_followed_by(batch))) {
            return Ok(Some(Batches::only(batch)));
        }
        let next = stored.last.saturating_add(1);
        Err(Refusal::invalid(format!(
            "batch {batch} is out of order for this producer; the next one is {next}"
        )))
    }

    pub(super) fn set(&mut self, id: ProducerId, batches: Batches) {
        let now = self
            .by_last_use
            .last_key_value()
            .map_or(0, |(used, _)| used + 1);
        self.by_last_use.insert(now, (id, batches));
        if let Some(before) = self.last_use.insert(id, now) {
            self.by_last_use.remove(&before);
        } else if self.last_use.len() > limits::PRODUCERS
            && let Some((_, (oldest, _))) = self.by_last_use.pop_first()
        {
            self.last_use.remove(&oldest);
        }
    }

    /// All producers, with the least recently used first.
    pub(super) fn to_vec(&self) -> Vec<(ProducerId, Batches)> {
        self.by_last_use.values().copied().collect()
    }

    fn get(&self, id: ProducerId) -> Option<Batches> {
        let (_, batches) = self.by_last_use.get(self.last_use.get(&id)?)?;
        Some(*batches)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns whether the batch was stored, or `None` if it was refused.
    fn send(producers: &mut Producers, owner: Option<&str>, batch: u64) -> Option<bool> {
        let unowned = ProducerId::of("run-1");
        let own = owner.map_or(unowned, |owner| unowned.owned_by(owner));
        let admitted = producers
            .admit(own, unowned, batch, &BTreeMap::new())
            .ok()?;
        if let Some(batches) = admitted {
            producers.set(own, batches);
        }
        Some(admitted.is_some())
    }

    #[test]
    fn only_a_number_that_was_stored_counts_as_a_repeat() {
        let mut producers = Producers::default();
        let outcomes = [5, 6, 5, 4, 8, 7].map(|batch| send(&mut producers, None, batch));
        assert_eq!(
            outcomes,
            [Some(true), Some(true), Some(false), None, None, Some(true)]
        );
    }

    #[test]
    fn one_certificate_cannot_make_the_batch_of_another_a_repeat() {
        let mut producers = Producers::default();
        for owner in [Some("node1"), Some("node2"), None] {
            assert_eq!(send(&mut producers, owner, 1), Some(true));
            assert_eq!(send(&mut producers, owner, 1), Some(false));
        }
    }

    #[test]
    fn a_producer_goes_on_across_wires_and_across_the_upgrade() {
        let mut producers = Producers::default();
        let node = Some("node1");
        let sent = [
            (None, 1),
            (node, 1),
            (node, 2),
            (node, 3),
            (None, 4),
            (node, 4),
            (node, 5),
        ];
        let stored = sent.map(|(owner, batch)| send(&mut producers, owner, batch).unwrap());
        assert_eq!(stored, [true, false, true, true, true, false, true]);
    }

    #[test]
    fn the_least_recently_used_id_is_forgotten() {
        let mut producers = Producers::default();
        let id = |n: usize| ProducerId::of(&n.to_string());
        for n in (0..limits::PRODUCERS).chain([0, limits::PRODUCERS]) {
            producers.set(id(n), Batches::only(1));
        }
        assert_eq!(
            [0, 1, 2].map(|n| producers.get(id(n)).is_some()),
            [true, false, true]
        );
        assert_eq!(producers.to_vec().len(), limits::PRODUCERS);
    }
}
