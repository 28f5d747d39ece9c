//! Looking names up, so that a slow name server delays only those who need its answer.
//!
//! The system's resolver does the work, since sites keep hosts in LDAP and NIS too. It blocks and
//! cannot be cancelled, so each look-up runs on a thread of its own and continues after its caller
//! has given up. The next caller waits for that look-up, or finds its answer in the cache. A name
//! never has two look-ups at once.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sss_schemas::Quoted;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::hosts_file;

/// How long an answer is used without asking again. The system's resolver does not report DNS TTLs.
const ANSWER_TTL: Duration = Duration::from_secs(5);
/// How long a failure is remembered without asking again.
const FAILURE_TTL: Duration = Duration::from_secs(1);
/// How long an old answer is used while the name server gives no new one.
const STALE_ANSWER_TTL: Duration = Duration::from_secs(3600);
/// How long a caller who has an old answer waits for a new one.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(200);
const MAX_LOOKUPS: usize = 512;
/// Names that failed last time have a separate limit, so they cannot starve the other look-ups.
const MAX_RETRY_LOOKUPS: usize = 64;
const MAX_NAMES: usize = 65_536;
const MAX_NAME_BYTES: usize = 254;

/// A cache of names, and the look-ups that are under way. Clones share both.
#[derive(Clone, Default)]
pub struct Resolver(Arc<Shared>);

struct Shared {
    names: Mutex<HashMap<Box<str>, Entry>>,
    lookup_permits: Arc<Semaphore>,
    retry_permits: Arc<Semaphore>,
    ask_system: fn(&str) -> io::Result<Vec<SocketAddr>>,
}

/// What is known of one name. Its addresses have port 0, and may have an IPv6 scope.
#[derive(Default)]
struct Entry {
    /// The addresses from the last look-up that succeeded, and when they arrived.
    answer: Option<(Vec<SocketAddr>, Instant)>,
    /// Why and when the last look-up failed, if it did.
    failure: Option<(String, Instant)>,
    lookup: Option<Lookup>,
}

#[derive(Clone)]
struct Lookup {
    started: Instant,
    /// Closes when the look-up ends. No value is ever sent.
    ended: watch::Receiver<()>,
}

impl Resolver {
    /// Returns the addresses of `host`, at least one, in the system's order of preference.
    ///
    /// It has no timeout of its own, and is safe to cancel.
    pub async fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = host.parse::<IpAddr>() {
            return Ok(vec![(address, port).into()]);
        }
        if host == "localhost" {
            let loopback: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            return Ok(loopback.map(|address| (address, port).into()).into());
        }
        let mut addresses = Box::pin(self.look_up(host)).await.map_err(|cause| {
            let message = format!("cannot resolve {}: {cause}", Quoted(host));
            io::Error::new(ErrorKind::NotFound, message)
        })?;
        for address in &mut addresses {
            address.set_port(port);
            address.set_ip(address.ip().to_canonical());
        }
        Ok(addresses)
    }

    async fn look_up(&self, host: &str) -> Result<Vec<SocketAddr>, String> {
        if host.len() > MAX_NAME_BYTES {
            return Err("the name is too long".into());
        }
        let mut permit = None;
        loop {
            let (stale, lookup, permits) = {
                let mut names = self.0.names.lock();
                let name = entry_for(&mut names, host);
                if let Some(outcome) = name.recent_outcome() {
                    return outcome;
                }
                let permits = match name.failure {
                    Some(_) => &self.0.retry_permits,
                    None => &self.0.lookup_permits,
                };
                if name.running_lookup().is_none() {
                    let free = permit.take();
                    let free = free.or_else(|| permits.clone().try_acquire_owned().ok());
                    name.lookup = free.map(|permit| self.start(host, permit));
                }
                (name.stale_answer(), name.lookup.clone(), permits.clone())
            };
            permit = None;
            match (stale, lookup) {
                (Some(stale), None) => return Ok(stale),
                (Some(stale), Some(mut lookup)) => {
                    let time = REFRESH_TIMEOUT.saturating_sub(lookup.started.elapsed());
                    if tokio::time::timeout(time, lookup.wait()).await.is_err() {
                        return Ok(stale);
                    }
                }
                (None, Some(mut lookup)) => lookup.wait().await,
                // All threads are waiting for name servers, but the hosts file may have the name.
                (None, None) => match hosts_file::addresses_of(host).await {
                    listed if listed.is_empty() => permit = permits.acquire_owned().await.ok(),
                    listed => return Ok(listed),
                },
            }
        }
    }

    /// Starts a look-up thread, which holds `permit` until it has recorded its outcome.
    fn start(&self, host: &str, permit: OwnedSemaphorePermit) -> Lookup {
        let (end, ended) = watch::channel(());
        let shared = self.0.clone();
        let host: Arc<str> = host.into();
        // The thread is spawned from a task because it inherits its parent's signal mask. The
        // runtime's threads have the right mask, while the caller's thread may belong to a program
        // that only links this library.
        tokio::spawn(async move {
            let end = Arc::new(end);
            let work = {
                let shared = shared.clone();
                let host = host.clone();
                let end = end.clone();
                move || {
                    shared.record(&host, (shared.ask_system)(&host));
                    drop((permit, end));
                }
            };
            let thread = std::thread::Builder::new().name("resolver".into());
            if let Err(error) = thread.spawn(work) {
                shared.record(&host, Err(error));
            }
        });
        Lookup {
            started: Instant::now(),
            ended,
        }
    }
}

impl std::fmt::Debug for Resolver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Resolver").finish_non_exhaustive()
    }
}

impl Default for Shared {
    fn default() -> Self {
        Self {
            names: Mutex::default(),
            lookup_permits: Semaphore::new(MAX_LOOKUPS).into(),
            retry_permits: Semaphore::new(MAX_RETRY_LOOKUPS).into(),
            ask_system: |host| Ok((host, 0).to_socket_addrs()?.collect()),
        }
    }
}

impl Shared {
    fn record(&self, host: &str, outcome: io::Result<Vec<SocketAddr>>) {
        let mut names = self.names.lock();
        let name = entry_for(&mut names, host);
        let cause = match outcome {
            Ok(addresses) if !addresses.is_empty() => {
                name.answer = Some((addresses, Instant::now()));
                name.failure = None;
                return;
            }
            Ok(_) => "it has no address".to_owned(),
            Err(error) => error.to_string(),
        };
        let cause = cause.trim_start_matches("failed to lookup address information: ");
        name.failure = Some((cause.to_owned(), Instant::now()));
    }
}

impl Entry {
    /// Returns the cached outcome, or `None` if it is time to ask again.
    fn recent_outcome(&self) -> Option<Result<Vec<SocketAddr>, String>> {
        match (&self.failure, &self.answer) {
            (Some((cause, at)), _) if at.elapsed() < FAILURE_TTL => {
                Some(self.stale_answer().ok_or_else(|| cause.clone()))
            }
            (None, Some((addresses, at))) if at.elapsed() < ANSWER_TTL => {
                Some(Ok(addresses.clone()))
            }
            _ => None,
        }
    }

    fn stale_answer(&self) -> Option<Vec<SocketAddr>> {
        let (addresses, at) = self.answer.as_ref()?;
        (at.elapsed() < STALE_ANSWER_TTL).then(|| addresses.clone())
    }

    fn running_lookup(&self) -> Option<&Lookup> {
        let lookup = self.lookup.as_ref()?;
        lookup.ended.has_changed().is_ok().then_some(lookup)
    }
}

impl Lookup {
    async fn wait(&mut self) {
        drop(self.ended.changed().await);
    }
}

/// Finds or creates the entry for `host`. A full cache is first emptied of all but the running
/// look-ups, which costs each name one more look-up.
fn entry_for<'a>(names: &'a mut HashMap<Box<str>, Entry>, host: &str) -> &'a mut Entry {
    if names.len() >= MAX_NAMES && !names.contains_key(host) {
        names.retain(|_, name| name.running_lookup().is_some());
    }
    names.entry(host.into()).or_default()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_util::future::join_all;

    use super::*;

    fn resolver(ask_system: fn(&str) -> io::Result<Vec<SocketAddr>>) -> Resolver {
        Resolver(Arc::new(Shared {
            ask_system,
            ..Shared::default()
        }))
    }

    fn address(port: u16) -> SocketAddr {
        ([192, 0, 2, 1], port).into()
    }

    #[tokio::test]
    async fn callers_share_one_lookup_and_its_answer() {
        static ASKED: AtomicUsize = AtomicUsize::new(0);
        let resolver = resolver(|_| {
            ASKED.fetch_add(1, SeqCst);
            Ok(vec![address(0)])
        });
        let answers = join_all((1..=100).map(|port| resolver.resolve("head1", port))).await;
        for (answer, port) in answers.into_iter().zip(1..) {
            assert_eq!(answer.unwrap(), [address(port)]);
        }
        assert_eq!(ASKED.load(SeqCst), 1);
    }

    #[tokio::test]
    async fn an_old_answer_stands_in_for_a_failure() {
        let resolver = resolver(|_| Err(io::Error::other("no answer")));
        let long_ago = Instant::now() - 2 * ANSWER_TTL;
        entry_for(&mut resolver.0.names.lock(), "known").answer =
            Some((vec![address(0)], long_ago));
        assert_eq!(resolver.resolve("known", 7).await.unwrap(), [address(7)]);
        let error = resolver.resolve("new", 7).await.unwrap_err();
        assert_eq!(error.to_string(), r#"cannot resolve "new": no answer"#);
    }

    #[test]
    fn the_cache_is_bounded() {
        let mut names = HashMap::new();
        for number in 0..MAX_NAMES + 10 {
            entry_for(&mut names, &number.to_string());
        }
        assert_eq!(names.len(), 10);
    }
}
