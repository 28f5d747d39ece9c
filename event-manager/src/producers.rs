//! Which batches each recent sender has had stored, so that a repeat is not stored again.

use std::collections::BTreeMap;

use foldhash::HashMap;
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use sss_schemas::{Refusal, limits};

/// A digest of the sender's id, so that every one costs the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ProducerId([u8; 16]);

/// The first and the last batch number that were stored.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Batches(u64, u64);

#[derive(Default)]
pub(crate) struct Producers {
    known: HashMap<ProducerId, (Batches, u64)>,
    by_last_use: BTreeMap<u64, ProducerId>,
}

impl ProducerId {
    pub(crate) fn of(id: &str) -> Self {
        Self(Md5::digest(id).into())
    }
}

impl Batches {
    /// What is stored once `batch` is, or `None` if it is a repeat. A new producer may start at any number.
    pub(crate) fn admit(stored: Option<Self>, batch: u64) -> Result<Option<Self>, Refusal> {
        let Some(Self(first, last)) = stored else {
            return Ok(Some(Self(batch, batch)));
        };
        if (first..=last).contains(&batch) {
            Ok(None)
        } else if last.checked_add(1) == Some(batch) {
            Ok(Some(Self(first, batch)))
        } else {
            let next = last.saturating_add(1);
            Err(Refusal::invalid(format!(
                "batch {batch} is out of order for this producer; the next one is {next}"
            )))
        }
    }
}

impl Producers {
    pub(crate) fn get(&self, id: ProducerId) -> Option<Batches> {
        self.known.get(&id).map(|(batches, _)| *batches)
    }

    pub(crate) fn set(&mut self, id: ProducerId, batches: Batches) {
        let used = self
            .by_last_use
            .last_key_value()
            .map_or(0, |(used, _)| used + 1);
        self.by_last_use.insert(used, id);
        if let Some((_, used_before)) = self.known.insert(id, (batches, used)) {
            self.by_last_use.remove(&used_before);
        } else if self.known.len() > limits::PRODUCERS
            && let Some((_, oldest)) = self.by_last_use.pop_first()
        {
            self.known.remove(&oldest);
        }
    }

    /// The least recently used first.
    pub(crate) fn to_vec(&self) -> Vec<(ProducerId, Batches)> {
        self.by_last_use
            .values()
            .filter_map(|id| Some((*id, self.get(*id)?)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_number_that_was_stored_counts_as_a_repeat() {
        let stored = Some(Batches(5, 6));
        assert_eq!(Batches::admit(stored, 5), Ok(None));
        assert_eq!(Batches::admit(stored, 7), Ok(Some(Batches(5, 7))));
        assert!(Batches::admit(stored, 4).is_err() && Batches::admit(stored, 8).is_err());
    }

    #[test]
    fn the_least_recently_used_id_is_forgotten() {
        let (mut producers, id) = (Producers::default(), |n: usize| {
            ProducerId::of(&n.to_string())
        });
        for n in (0..limits::PRODUCERS).chain([0, limits::PRODUCERS]) {
            producers.set(id(n), Batches(1, 1));
        }
        assert_eq!(
            [0, 1, 2].map(|n| producers.get(id(n)).is_some()),
            [true, false, true]
        );
        assert_eq!(producers.to_vec().len(), limits::PRODUCERS);
    }
}
