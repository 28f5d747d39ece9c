//! The part of one communicator that is in this process: its keys, and its local members.
//!
//! The router finds a group by the id at the start of each packet. A group lives for as long as any
//! of its members does.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use sss_messaging::datagram::Reassembly;
use sss_wire::Config;

use crate::error::Result;
use crate::key_exchange::Key;
use crate::member::Member;
use crate::participant::Rank;
use crate::protocol::keys::Keys;

pub(crate) struct Group {
    pub(crate) id: u64,
    pub(crate) keys: Arc<RwLock<Keys>>,
    /// The key that `keys` are derived from on `munge`. It is `None` if they are derived from the
    /// cluster's secret.
    pub(crate) exchanged_key: Option<Key>,
    /// Each sender's incomplete packets.
    pub(crate) reassemblies: Mutex<BTreeMap<Rank, Reassembly>>,
    members: RwLock<BTreeMap<Rank, Weak<Member>>>,
}

impl Group {
    pub(crate) fn from_secret(id: u64, config: &Config) -> Result<Self> {
        Ok(Self::new(id, keys_from_secret(id, config)?, None))
    }

    pub(crate) fn from_key(id: u64, key: Key) -> Self {
        Self::new(id, Keys::new([&key[..]], id), Some(key))
    }

    fn new(id: u64, keys: Keys, exchanged_key: Option<Key>) -> Self {
        Self {
            id,
            keys: Arc::new(keys.into()),
            exchanged_key,
            reassemblies: Mutex::default(),
            members: RwLock::default(),
        }
    }

    pub(crate) fn reload_secret(&self, config: &Config) -> Result<()> {
        *self.keys.write() = keys_from_secret(self.id, config)?;
        Ok(())
    }

    pub(crate) fn member(&self, rank: Rank) -> Option<Arc<Member>> {
        self.members.read().get(&rank)?.upgrade()
    }

    pub(crate) fn add_member(&self, member: &Arc<Member>) {
        self.members
            .write()
            .insert(member.own.rank, Arc::downgrade(member));
    }

    pub(crate) fn remove_member(&self, rank: Rank) {
        self.members.write().remove(&rank);
    }
}

fn keys_from_secret(id: u64, config: &Config) -> Result<Keys> {
    let secrets = [Some(config.secret()?), config.second_secret()?];
    let secrets = secrets.iter().flatten().map(|secret| secret.expose());
    Ok(Keys::new(secrets, id))
}
