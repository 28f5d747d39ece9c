//! Which kinds of survivor have been evicted, so that only a search which might have matched one is
//! told of a loss.

use std::collections::BTreeMap;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use sss_schemas::EventField;
use sss_schemas::pattern::{Meter, PatternSet};

use super::kind::Kind;
use crate::stored::segment::Seq;

/// Further kinds, and those with longer names, are counted together.
const MAX_KINDS: usize = 256;
const MAX_NAME_BYTES: usize = 256;
/// The worst-case cost of trying a pattern on the names of one kind.
const PATTERN_STEPS: usize = 2000;

/// This type is part of the format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Losses {
    /// By `component` and `msg`.
    by_kind: BTreeMap<(CompactString, CompactString), Loss>,
    of_any_kind: Loss,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Loss {
    count: u64,
    /// The number of the newest event among them.
    newest: Seq,
}

impl Losses {
    /// The losses of a table that was started when the events before `first` were already gone.
    pub(super) fn before(first: Seq) -> Self {
        Self {
            by_kind: BTreeMap::new(),
            of_any_kind: Loss {
                count: first - 1,
                newest: first - 1,
            },
        }
    }

    pub(super) fn add(&mut self, kind: &Kind, count: u64, newest: Seq) {
        let has_room = self.by_kind.len() < MAX_KINDS;
        let key = (kind.component.len() + kind.msg.len() <= MAX_NAME_BYTES)
            .then(|| ((*kind.component).into(), (*kind.msg).into()))
            .filter(|key| has_room || self.by_kind.contains_key(key));
        let loss = match key {
            Some(key) => self.by_kind.entry(key).or_default(),
            None => &mut self.of_any_kind,
        };
        loss.count += count;
        loss.newest = loss.newest.max(newest);
    }

    /// An upper bound on the evicted survivors from the event `from` on that `patterns` might have
    /// matched.
    pub(crate) fn count<M: Meter>(
        &self,
        patterns: &PatternSet<EventField>,
        from: Seq,
        meter: &mut M,
    ) -> Result<u64, M::Stop> {
        let count_of = |loss: &Loss| if loss.newest >= from { loss.count } else { 0 };
        let mut count = count_of(&self.of_any_kind);
        for ((component, msg), loss) in &self.by_kind {
            let known = [
                (EventField::Component, component.as_str()),
                (EventField::Msg, msg.as_str()),
            ];
            for pattern in patterns.patterns() {
                meter.spend(PATTERN_STEPS)?;
                if pattern.may_match(&known) {
                    count += count_of(loss);
                    break;
                }
            }
        }
        Ok(count)
    }
}
