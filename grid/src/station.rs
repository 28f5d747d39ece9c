//! What the participants of one process share.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::{Mutex, RwLock};
use sss_messaging::datagram::Reassembly;
use tokio::runtime::{Handle, Id};

use crate::core::Core;
use crate::handover::{Key, KeyServer};
use crate::mail::Mailbox;
use crate::packet::{Keys, group_of};
use crate::udp::{Binding, Listener};
use crate::{Rank, Result};

static OF_PROCESS: LazyLock<Station> = LazyLock::new(Station::separate);

/// Listeners, and the memory through which participants reach each other. The default is the process's own.
#[derive(Clone)]
pub struct Station(pub(crate) Arc<Shared>);

#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) groups: Registry<u64, Group>,
    /// A listener's task ends with its runtime, so each runtime has its own.
    pub(crate) listeners: Registry<(Id, Binding), Listener>,
    pub(crate) mailboxes: Registry<(Id, String), Mailbox>,
    pub(crate) key_servers: Registry<(Id, u64, IpAddr), KeyServer>,
    pub(crate) dropped: Mutex<Dropped>,
}

/// How many datagrams and mails a station's listeners have dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped {
    /// Those that were damaged, or not made with the communicator's key.
    pub forged: u64,
    /// Those that had come before.
    pub replayed: u64,
    /// Those for no communicator or participant here.
    pub foreign: u64,
}

impl Station {
    /// One that shares nothing with the rest of the process, as if it were another.
    pub fn separate() -> Self {
        Self(Arc::default())
    }

    /// What its listeners have dropped.
    pub fn dropped(&self) -> Dropped {
        *self.0.dropped.lock()
    }

    pub(crate) fn runtime() -> Id {
        Handle::current().id()
    }
}

impl Default for Station {
    fn default() -> Self {
        OF_PROCESS.clone()
    }
}

impl std::fmt::Debug for Station {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Station")
            .field("dropped", &self.dropped())
            .finish_non_exhaustive()
    }
}

impl Shared {
    /// The group, the sender and the content of what is authentic. Anything else is counted.
    pub(crate) fn open<'a>(&self, sealed: &'a [u8]) -> Option<(Arc<Group>, Rank, &'a [u8])> {
        let Some(group) = group_of(sealed).and_then(|id| self.groups.get(&id)) else {
            self.dropped.lock().foreign += 1;
            return None;
        };
        let opened = group.keys.read().open(sealed);
        if opened.is_none() {
            self.dropped.lock().forged += 1;
            sss_wire::warn_throttled!(
                "dropped a grid message that was not made with the communicator's key"
            );
        }
        opened.map(|(sender, content)| (group, sender, content))
    }
}

/// Things that last while any participant holds them.
pub(crate) struct Registry<K, V>(Mutex<HashMap<K, Weak<V>, foldhash::fast::RandomState>>);

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Registry<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.lock().get(key)?.upgrade()
    }

    pub(crate) fn share(&self, key: K, make: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let mut entries = self.0.lock();
        if let Some(found) = entries.get(&key).and_then(Weak::upgrade) {
            return Ok(found);
        }
        entries.retain(|_, entry| entry.strong_count() > 0);
        make()
            .map(Arc::new)
            .inspect(|made| drop(entries.insert(key, Arc::downgrade(made))))
    }
}

/// The part of one communicator that is at a station.
pub(crate) struct Group {
    pub(crate) id: u64,
    pub(crate) keys: RwLock<Keys>,
    /// What `keys` are made from, if that is not the cluster's secret.
    pub(crate) own_key: Option<Key>,
    pub(crate) members: RwLock<BTreeMap<Rank, Weak<Core>>>,
    pub(crate) reassemblies: Mutex<BTreeMap<Rank, Reassembly>>,
}

impl Group {
    pub(crate) fn new(id: u64, keys: Keys, own_key: Option<Key>) -> Self {
        Self {
            id,
            keys: keys.into(),
            own_key,
            members: RwLock::default(),
            reassemblies: Mutex::default(),
        }
    }

    pub(crate) fn member(&self, rank: Rank) -> Option<Arc<Core>> {
        self.members.read().get(&rank)?.upgrade()
    }
}
