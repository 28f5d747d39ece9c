//! Looking up users' names and numbers, so that a slow LDAP server delays only those who need it.
//!
//! The system's look-up blocks and cannot be cancelled, so each runs on a thread of its own and
//! continues after its caller has given up. The next caller waits for that look-up, or finds its
//! answer in the cache.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::unistd::{Uid, User};
use parking_lot::Mutex;
use sss_net::{uid_of, uid_without_lookup};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

/// How long an answer is used without asking again.
const ANSWER_TTL: Duration = Duration::from_secs(60);
/// How long a failure, or the answer that a user does not exist, is used without asking again.
const FAILURE_TTL: Duration = Duration::from_secs(1);
/// How long an old answer overrides a newer failure. It also overrides "no such user", which the
/// system may report while its LDAP server is down.
const STALE_ANSWER_TTL: Duration = Duration::from_secs(3600);
/// How long a caller who has an old answer waits for a new one.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(200);
/// This is well within the handshake's timeout, so that the peer can be told the cause.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_LOOKUPS: usize = 32;
const MAX_ENTRIES: usize = 65_536;

/// The result of a look-up: `Ok(None)` if the user does not exist, and `Err` if the look-up failed.
type Answer<V> = Result<Option<V>, String>;

pub(super) struct Accounts {
    names: Cache<u32, String>,
    uids: Cache<String, u32>,
}

impl Accounts {
    pub(super) fn new() -> Self {
        Self {
            names: Cache::new(|uid| {
                let user = User::from_uid(Uid::from_raw(*uid)).map_err(|error| error.desc())?;
                Ok(user.map(|user| user.name))
            }),
            uids: Cache::new(|name| uid_of(name)),
        }
    }

    /// Returns the name of `uid`. root needs no look-up, so it can still get in while look-ups are
    /// broken.
    pub(super) async fn name_of(&self, uid: u32) -> Answer<String> {
        match uid {
            0 => Ok(Some("root".into())),
            _ => self.names.get(uid).await,
        }
    }

    /// Returns the uid of `user`, which is a name or a number.
    pub(super) async fn uid_of(&self, user: &str) -> Answer<u32> {
        match uid_without_lookup(user) {
            Some(uid) => Ok(Some(uid)),
            None => self.uids.get(user.into()).await,
        }
    }
}

struct Cache<K, V> {
    entries: Arc<Mutex<HashMap<K, Entry<V>>>>,
    permits: Arc<Semaphore>,
    ask_system: fn(&K) -> Answer<V>,
}

struct Entry<V> {
    /// The last answer that found the user.
    found: Option<(V, Instant)>,
    /// The result of the last look-up, whatever it was.
    last: Option<(Answer<V>, Instant)>,
    /// Closes when the running look-up ends. No value is ever sent.
    lookup: Option<watch::Receiver<()>>,
}

impl<K: Clone + Eq + Hash + Send + 'static, V: Clone + Send + 'static> Cache<K, V> {
    fn new(ask_system: fn(&K) -> Answer<V>) -> Self {
        Self {
            entries: Arc::default(),
            permits: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            ask_system,
        }
    }

    async fn get(&self, key: K) -> Answer<V> {
        let answer = async {
            let mut permit = self.permits.clone().try_acquire_owned().ok();
            loop {
                let lookup = {
                    let mut entries = self.entries.lock();
                    if entries.len() >= MAX_ENTRIES {
                        entries.retain(|_, entry| entry.lookup.is_some());
                    }
                    let entry = entries.entry(key.clone()).or_insert_with(Entry::new);
                    if let Some(permit) = permit.take().filter(|_| entry.needs_lookup()) {
                        entry.lookup = Some(self.start(key.clone(), permit)?);
                    }
                    if let Some(answer) = entry.answer() {
                        return answer;
                    }
                    entry.lookup.clone()
                };
                match lookup {
                    Some(mut ended) => drop(ended.changed().await),
                    None => permit = self.permits.clone().acquire_owned().await.ok(),
                }
            }
        };
        let known = self.entries.lock().get(&key).and_then(Entry::known);
        match known {
            Some(known) => timeout(REFRESH_TIMEOUT, answer)
                .await
                .unwrap_or(Ok(Some(known))),
            None => timeout(LOOKUP_TIMEOUT, answer)
                .await
                .unwrap_or_else(|_| Err("the user database does not answer".into())),
        }
    }

    fn start(&self, key: K, permit: impl Send + 'static) -> Result<watch::Receiver<()>, String> {
        let (under_way, ended) = watch::channel(());
        let entries = self.entries.clone();
        let ask_system = self.ask_system;
        let look_up = move || {
            let answer = ask_system(&key);
            if let Some(entry) = entries.lock().get_mut(&key) {
                entry.record(answer);
            }
            drop((under_way, permit));
        };
        let thread = std::thread::Builder::new().name("user-lookup".into());
        thread.spawn(look_up).map_err(|error| error.to_string())?;
        Ok(ended)
    }
}

impl<V: Clone> Entry<V> {
    fn new() -> Self {
        Self {
            found: None,
            last: None,
            lookup: None,
        }
    }

    fn needs_lookup(&self) -> bool {
        self.lookup.is_none() && self.fresh().is_none()
    }

    /// The result of the last look-up, unless it has expired.
    fn fresh(&self) -> Option<&Answer<V>> {
        let (answer, at) = self.last.as_ref()?;
        let lifetime = match answer {
            Ok(Some(_)) => ANSWER_TTL,
            _ => FAILURE_TTL,
        };
        (at.elapsed() < lifetime).then_some(answer)
    }

    /// The last answer that found the user, unless it is too old even as a fallback.
    fn known(&self) -> Option<V> {
        let (value, at) = self.found.as_ref()?;
        (at.elapsed() < STALE_ANSWER_TTL).then(|| value.clone())
    }

    /// The answer for a caller, or `None` if a new look-up is needed.
    fn answer(&self) -> Option<Answer<V>> {
        let fresh = self.fresh()?;
        Some(
            self.known()
                .map_or_else(|| fresh.clone(), |known| Ok(Some(known))),
        )
    }

    fn record(&mut self, answer: Answer<V>) {
        if let Ok(Some(value)) = &answer {
            self.found = Some((value.clone(), Instant::now()));
        }
        self.last = Some((answer, Instant::now()));
        self.lookup = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_was_known_outlasts_a_failure_and_a_denial() {
        let mut entry = Entry::new();
        entry.record(Err("down".into()));
        assert_eq!(entry.answer(), Some(Err("down".into())));
        entry.record(Ok(Some("ada")));
        for later in [Err("down".into()), Ok(None)] {
            entry.record(later);
            assert_eq!(entry.answer(), Some(Ok(Some("ada"))));
        }
    }

    #[tokio::test]
    async fn an_old_name_gives_way_to_the_new_one() {
        let cache = Cache::new(|_: &u32| Ok(Some("renamed")));
        let entry = Entry {
            found: Some(("ada", Instant::now())),
            ..Entry::new()
        };
        assert_eq!(entry.answer(), None);
        cache.entries.lock().insert(7, entry);
        while cache.get(7).await == Ok(Some("ada")) {}
        assert_eq!(cache.get(7).await, Ok(Some("renamed")));
    }

    #[tokio::test]
    async fn more_users_than_threads_all_get_their_own_answer() {
        let cache = Cache::new(|uid: &u32| Ok(Some(uid + 1)));
        let answers = futures_util::future::join_all((0..500).map(|uid| cache.get(uid))).await;
        assert!(answers.into_iter().eq((1..=500).map(|uid| Ok(Some(uid)))));
    }
}
