//! The table of a server's open connections, and the eviction that keeps it within its limit.
//!
//! The accept loop adds each connection and gets a [`PeerGuard`], which the connection's task holds
//! until it ends. Nothing here closes a socket: eviction cancels the peer's `interrupt` token, and
//! that task then answers and closes.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use slab::Slab;
use sss_net::{Budget, warn_throttled};
use tokio::sync::Notify;
use tokio::time::{Duration, Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::listener::Service;
use super::user_shares::{UserShare, UserShares};
use crate::Refusal;
use crate::wire::{Evidence, Identity, Wire};

const MAX_CONNECTIONS: usize = 250_000;
/// A connection that has sent no request in this time is the first to be evicted.
const FIRST_REQUEST_GRACE_MS: u64 = 1000;

/// The open connections of one server.
pub(super) struct Peers {
    max_connections: usize,
    budget: Arc<Budget>,
    /// `None` on a server that enforces no quotas.
    user_shares: Option<UserShares>,
    started: Instant,
    connected: Mutex<Slab<Arc<Peer>>>,
    /// Notified when a connection ends.
    vacancy: Notify,
    failed_handshakes: AtomicU64,
}

/// The state of one connection that its task, its requests and the server share.
pub(super) struct Peer {
    pub(super) address: SocketAddr,
    pub(super) service: Arc<Service>,
    /// Who the client proved to be in its handshake, if the wire has names.
    pub(super) identity: OnceLock<Identity>,
    /// The client's credential, if the wire can check it again later.
    pub(super) admission: Mutex<Option<Admission>>,
    /// Whether the connection is closing because that credential is no longer accepted.
    pub(super) is_revoked: AtomicBool,
    /// Set if this peer is a server that forwards the requests of one of its own clients.
    pub(super) forwarded_client: Mutex<Option<Arc<ForwardedClient>>>,
    /// Whether the current request is a long poll, which should end if the client goes away.
    pub(super) is_long_polling: AtomicBool,
    /// Cancelled when the connection must close: on shutdown, eviction or revocation, or when the
    /// client has abandoned a long poll.
    pub(super) interrupt: CancellationToken,
    /// Set if the client is a user with a quota.
    share: OnceLock<Arc<UserShare>>,
    /// The server's budget.
    budget: Arc<Budget>,
    /// When the connection opened or last sent a request, by [`Peers::now_ms`].
    last_active_ms: AtomicU64,
    has_sent_request: AtomicBool,
}

/// The credential that a client showed in its handshake, and the wire that last accepted it.
pub(super) struct Admission {
    pub(super) evidence: Evidence,
    pub(super) wire: Weak<dyn Wire>,
}

/// The order in which connections are evicted. Within each class, the one that has been idle
/// longest goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum EvictionOrder {
    NeverSentRequest,
    /// A user with a quota, while such users have most of the connections. They must not push out
    /// system components.
    MajorityOfUsers,
    /// A long poll, while long polls are most of the connections. They must not push out
    /// publishers.
    MajorityOfLongPolls,
    Other,
}

/// A client of another replica, whose requests that replica forwards to this server.
pub(super) struct ForwardedClient {
    pub(super) wire: String,
    pub(super) identity: Option<Identity>,
}

/// Keeps a peer in the table until it is dropped.
pub(super) struct PeerGuard {
    pub(super) peer: Arc<Peer>,
    peers: Arc<Peers>,
    key: usize,
}

/// A limit that leaves a quarter of the process's descriptors for files and outgoing connections.
pub(super) fn default_max_connections() -> usize {
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from((descriptors / 4 * 3).saturating_sub(16)).unwrap_or(usize::MAX)
}

impl Peers {
    pub(super) fn new(max_connections: usize, user_shares: Option<UserShares>) -> Self {
        Self {
            max_connections: max_connections.clamp(4, MAX_CONNECTIONS),
            budget: Arc::default(),
            user_shares,
            started: Instant::now(),
            connected: Mutex::default(),
            vacancy: Notify::new(),
            failed_handshakes: 0.into(),
        }
    }

    /// Evicts until the server is within its limit.
    ///
    /// The newest connection may exceed the limit by one, so that nobody is evicted before a
    /// newcomer has really arrived.
    pub(super) async fn wait_for_room(&self) {
        loop {
            let vacancy = self.vacancy.notified();
            if self.connected.lock().len() <= self.max_connections {
                return;
            }
            self.evict_idlest();
            drop(timeout(Duration::from_millis(100), vacancy).await);
        }
    }

    pub(super) fn add(
        self: &Arc<Self>,
        address: SocketAddr,
        service: Arc<Service>,
        interrupt: CancellationToken,
    ) -> PeerGuard {
        let peer = Arc::new(Peer {
            address,
            identity: OnceLock::new(),
            share: OnceLock::new(),
            admission: Mutex::default(),
            is_revoked: false.into(),
            forwarded_client: Mutex::default(),
            is_long_polling: false.into(),
            service,
            budget: self.budget.clone(),
            interrupt,
            last_active_ms: self.now_ms().into(),
            has_sent_request: false.into(),
        });
        let key = self.connected.lock().insert(peer.clone());
        PeerGuard {
            peer,
            peers: self.clone(),
            key,
        }
    }

    /// Interrupts the idlest sixteenth of the peers, so that the ranking is not repeated for each
    /// newcomer.
    pub(super) fn evict_idlest(&self) {
        let now_ms = self.now_ms();
        let connected = self.connected.lock();
        let is_long_polling = |peer: &Peer| peer.is_long_polling.load(Relaxed);
        let long_polls = connected
            .iter()
            .filter(|(_, peer)| is_long_polling(peer))
            .count();
        let has_quota = |peer: &Peer| peer.share.get().is_some();
        let with_quota = connected.iter().filter(|(_, peer)| has_quota(peer)).count();
        let rank = |peer: &Peer| {
            let last_active_ms = peer.last_active_ms.load(Relaxed);
            let order = if !peer.has_sent_request.load(Relaxed)
                && now_ms >= last_active_ms + FIRST_REQUEST_GRACE_MS
            {
                EvictionOrder::NeverSentRequest
            } else if has_quota(peer) && with_quota > connected.len() / 2 {
                EvictionOrder::MajorityOfUsers
            } else if is_long_polling(peer) && long_polls > connected.len() / 2 {
                EvictionOrder::MajorityOfLongPolls
            } else {
                EvictionOrder::Other
            };
            (order, last_active_ms)
        };
        let staying = connected
            .iter()
            .filter(|(_, peer)| !peer.interrupt.is_cancelled());
        let mut ranked: Vec<_> = staying.map(|(key, peer)| (rank(peer), key)).collect();
        let count = ranked.len() / 16;
        if count < ranked.len() {
            ranked.select_nth_unstable(count);
            for (_, key) in &ranked[..=count] {
                connected[*key].interrupt.cancel();
            }
            warn_throttled!(
                open = connected.len(),
                "closing the idlest connections to make room; raise the limit on open files"
            );
        }
    }

    pub(super) fn all(&self) -> Vec<Arc<Peer>> {
        self.connected
            .lock()
            .iter()
            .map(|(_, peer)| peer.clone())
            .collect()
    }

    pub(super) fn record_failed_handshake(&self) {
        self.failed_handshakes.fetch_add(1, Relaxed);
    }

    /// The milliseconds since the server started.
    fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

impl Peer {
    /// The budget that this peer's messages are charged to.
    pub(super) fn budget(&self) -> &Arc<Budget> {
        self.share.get().map_or(&self.budget, |share| &share.budget)
    }

    pub(super) fn revoke(&self) {
        self.is_revoked.store(true, Relaxed);
        self.interrupt.cancel();
        warn_throttled!(
            peer = %self.address,
            "closing a connection whose credentials are no longer accepted"
        );
    }
}

/// Live counts of a server's connections, for monitoring.
/// [`Server::traffic`](super::Server::traffic) returns one.
#[derive(Clone)]
pub struct Traffic(pub(super) Arc<Peers>);

impl Traffic {
    /// How many connections are open now.
    pub fn connections(&self) -> usize {
        self.0.connected.lock().len()
    }

    /// How many handshakes have failed since the server started.
    pub fn failed_handshakes(&self) -> u64 {
        self.0.failed_handshakes.load(Relaxed)
    }
}

impl std::fmt::Debug for Traffic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Traffic")
            .field("connections", &self.connections())
            .finish_non_exhaustive()
    }
}

impl PeerGuard {
    /// Records who the client is. It refuses a user who already has too many connections.
    pub(super) fn identify(&self, identity: Identity) -> Result<(), Refusal> {
        let Self { peer, peers, .. } = self;
        let identity = peer.identity.get_or_init(|| identity);
        if let Some(user_shares) = &peers.user_shares
            && let Some((user, quota)) = identity.quota(&peer.service.wires)
        {
            let share = user_shares.admit(user, quota, peers.max_connections, &peers.budget)?;
            peer.share.get_or_init(|| share);
        }
        Ok(())
    }

    pub(super) fn record_request(&self) {
        self.peer.last_active_ms.store(self.peers.now_ms(), Relaxed);
        self.peer.has_sent_request.store(true, Relaxed);
    }
}

impl Drop for PeerGuard {
    fn drop(&mut self) {
        self.peers.connected.lock().remove(self.key);
        self.peers.vacancy.notify_waiters();
    }
}
