//! How much space the survivors of each kind take, which decides the next one to evict.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use sss_schemas::request::BatchedEvent;

use super::index::{Hasher, PairKey};
use super::kind::Kind;
use super::survivors::Survivor;
use crate::stored::record::Uid;
use crate::stored::segment::Seq;

/// The memory that a group takes on top of its names and its members.
const OVERHEAD_BYTES: usize = 320;
/// The system loses no survivor while all users together take more than the total divided by this.
const USER_SHARE_DIVISOR: usize = 8;

#[derive(Default)]
pub(super) struct Groups {
    of_system: OwnerGroups,
    of_users: HashMap<Uid, OwnerGroups>,
    users_by_size: BTreeSet<(usize, Uid)>,
    bytes_of_users: usize,
}

/// The groups of one user, or of the system.
#[derive(Default)]
struct OwnerGroups {
    by_kind: HashMap<PairKey, Group>,
    /// The size and the oldest member of each group. That member also breaks ties, so every replica
    /// evicts the same survivor.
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

    /// The kind of an event. If a group of that kind exists, its `Kind` is shared.
    pub(super) fn kind_of(
        &self,
        hasher: &Hasher,
        event: &BatchedEvent<'_>,
        user: Option<Uid>,
    ) -> Arc<Kind> {
        let key = hasher.key(event.component, event.msg);
        let groups = user.map_or(Some(&self.of_system), |user| self.of_users.get(&user));
        match groups.and_then(|groups| groups.by_kind.get(&key)) {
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

    /// The oldest survivor of the largest group. That group belongs to the user who takes the most
    /// space, or to the system if users are within their share.
    pub(super) fn next_to_evict(&self) -> Option<Seq> {
        let groups = match self.users_by_size.last() {
            Some((_, user)) if self.bytes_of_users > self.bytes() / USER_SHARE_DIVISOR => {
                self.of_users.get(user)?
            }
            _ => &self.of_system,
        };
        groups.by_size.last().map(|(_, oldest)| *oldest)
    }

    fn change(&mut self, kind: &Arc<Kind>, change: impl FnOnce(&mut Group)) {
        let Some(user) = kind.user else {
            self.of_system.change(kind, change);
            return;
        };
        let groups = self.of_users.entry(user).or_default();
        self.users_by_size.remove(&(groups.bytes, user));
        self.bytes_of_users -= groups.bytes;
        groups.change(kind, change);
        self.bytes_of_users += groups.bytes;
        if groups.bytes == 0 {
            self.of_users.remove(&user);
        } else {
            self.users_by_size.insert((groups.bytes, user));
        }
    }
}

impl OwnerGroups {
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
            None => {
                self.by_kind.remove(&kind.key);
            }
        }
    }
}
