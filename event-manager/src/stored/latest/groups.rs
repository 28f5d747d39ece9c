//! How much each kind of survivor takes, and so which has to go next.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use sss_schemas::request::BatchedEvent;

use super::index::{Hasher, PairKey};
use super::survivors::Survivor;
use crate::stored::record::Uid;
use crate::stored::segment::Seq;

/// What a group takes beside its names and its members.
const OVERHEAD_BYTES: usize = 320;
/// The system gives up nothing while users together have more than one part in this many.
const USERS_FRACTION: usize = 8;

/// A `component` and a `msg`, of one user or of the system.
pub(super) struct Kind {
    key: PairKey,
    pub(super) user: Option<Uid>,
    pub(super) component: Box<str>,
    pub(super) msg: Box<str>,
}

#[derive(Default)]
pub(super) struct Groups {
    of_system: Holding,
    of_users: HashMap<Uid, Holding>,
    users_by_size: BTreeSet<(usize, Uid)>,
    bytes_of_users: usize,
}

/// The groups of one user, or of the system.
#[derive(Default)]
struct Holding {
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
        self.of_system.bytes + self.bytes_of_users
    }

    /// The kind of an event, which it shares with its group if there is one.
    pub(super) fn kind_of(
        &self,
        hasher: &Hasher,
        event: &BatchedEvent<'_>,
        user: Option<Uid>,
    ) -> Arc<Kind> {
        let key = hasher.key(event.component, event.msg);
        let holding = user.map_or(Some(&self.of_system), |user| self.of_users.get(&user));
        match holding.and_then(|holding| holding.by_kind.get(&key)) {
            Some(group) => group.kind.clone(),
            None => Arc::new(Kind {
                key,
                user,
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

    /// The oldest of the largest group: of the user who takes the most, or else of the system.
    pub(super) fn next_to_go(&self) -> Option<Seq> {
        let holding = match self.users_by_size.last() {
            Some((_, user)) if self.bytes_of_users > self.bytes() / USERS_FRACTION => {
                self.of_users.get(user)?
            }
            _ => &self.of_system,
        };
        holding.by_size.last().map(|(_, oldest)| *oldest)
    }

    fn change(&mut self, kind: &Arc<Kind>, change: impl FnOnce(&mut Group)) {
        let Some(user) = kind.user else {
            return self.of_system.change(kind, change);
        };
        let holding = self.of_users.entry(user).or_default();
        self.users_by_size.remove(&(holding.bytes, user));
        self.bytes_of_users -= holding.bytes;
        holding.change(kind, change);
        self.bytes_of_users += holding.bytes;
        match holding.bytes {
            0 => drop(self.of_users.remove(&user)),
            bytes => drop(self.users_by_size.insert((bytes, user))),
        }
    }
}

impl Holding {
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
