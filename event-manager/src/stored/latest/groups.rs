//! How much each kind of survivor takes, and so which has to go next.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use sss_schemas::request::BatchedEvent;

use super::index::{Hasher, PairKey};
use super::survivors::Survivor;
use crate::stored::segment::Seq;

/// What a group takes beside its names and its members.
const OVERHEAD_BYTES: usize = 320;

/// A `component` and a `msg`.
pub(super) struct Kind {
    key: PairKey,
    pub(super) component: Box<str>,
    pub(super) msg: Box<str>,
}

#[derive(Default)]
pub(super) struct Groups {
    by_kind: HashMap<PairKey, Group>,
    /// The bytes and the oldest member of each group. Among equals the newest comes last, and every
    /// replica agrees on that.
    by_size: BTreeSet<(usize, Seq)>,
    bytes: usize,
}

struct Group {
    kind: Arc<Kind>,
    members: BTreeSet<Seq>,
    bytes: usize,
}

impl Groups {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The kind of an event, which it shares with its group if there is one.
    pub(super) fn kind_of(&self, hasher: &Hasher, event: &BatchedEvent<'_>) -> Arc<Kind> {
        let key = hasher.key(event.component, event.msg);
        match self.by_kind.get(&key) {
            Some(group) => group.kind.clone(),
            None => Arc::new(Kind {
                key,
                component: event.component.into(),
                msg: event.msg.into(),
            }),
        }
    }

    pub(super) fn add(&mut self, survivor: &Survivor) {
        self.change(&survivor.kind, |group| {
            group.members.insert(survivor.seq);
            group.bytes += survivor.bytes();
        });
    }

    pub(super) fn remove(&mut self, survivor: &Survivor) {
        self.change(&survivor.kind, |group| {
            group.members.remove(&survivor.seq);
            group.bytes -= survivor.bytes();
        });
    }

    pub(super) fn oldest_of_largest(&self) -> Option<Seq> {
        self.by_size.last().map(|(_, oldest)| *oldest)
    }

    fn change(&mut self, kind: &Arc<Kind>, change: impl FnOnce(&mut Group)) {
        let group = self.by_kind.entry(kind.key).or_insert_with(|| Group {
            kind: kind.clone(),
            members: BTreeSet::new(),
            bytes: OVERHEAD_BYTES + kind.component.len() + kind.msg.len(),
        });
        if let Some(oldest) = group.members.first() {
            self.by_size.remove(&(group.bytes, *oldest));
            self.bytes -= group.bytes;
        }
        change(group);
        match group.members.first() {
            Some(oldest) => {
                self.by_size.insert((group.bytes, *oldest));
                self.bytes += group.bytes;
            }
            None => drop(self.by_kind.remove(&kind.key)),
        }
    }
}
