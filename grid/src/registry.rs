//! A map of shared resources, each of which lives for as long as any participant holds it.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::error::Result;

pub(crate) struct Registry<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K: Eq + Hash, V> Registry<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.lock().get(key)?.upgrade()
    }

    pub(crate) fn get_or_create(&self, key: K, make: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let mut entries = self.0.lock();
        if let Some(found) = entries.get(&key).and_then(Weak::upgrade) {
            return Ok(found);
        }
        entries.retain(|_, entry| entry.strong_count() > 0);
        let made = Arc::new(make()?);
        entries.insert(key, Arc::downgrade(&made));
        Ok(made)
    }

    /// Makes the next request for `key` create a new value. Holders of the old value keep it.
    pub(crate) fn remove(&self, key: &K) {
        self.0.lock().remove(key);
    }
}

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}
