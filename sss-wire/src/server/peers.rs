//! Keeps the number of connections under the limit, by closing the idlest when a new one needs room.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use slab::Slab;
use tokio::sync::Notify;
use tokio::time::{Duration, Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::credentials::Admission;
use super::listener::Service;
use super::shares::{Share, Shares};
use crate::Refusal;
use crate::identity::Identity;
use sss_net::Budget;
use sss_net::warn_throttled;

const MAX_CONNECTIONS: usize = 250_000;
/// A connection that has asked nothing after this many milliseconds is the first to go.
const FIRST_REQUEST_MILLIS: u64 = 1000;

pub(super) struct Peers {
    most: usize,
    budget: Arc<Budget>,
    /// `None` on a server that holds users to no quota.
    shares: Option<Shares>,
    started: Instant,
    seated: Mutex<Slab<Arc<Peer>>>,
    vacancy: Notify,
    failed_handshakes: AtomicU64,
}

/// The other end of one connection.
pub(super) struct Peer {
    pub(super) address: SocketAddr,
    /// Who it proved to be in its handshake, if its wire has names.
    pub(super) identity: OnceLock<Identity>,
    /// Only a user with a quota has one.
    share: OnceLock<Arc<Share>>,
    /// What it showed in its handshake, if its wire can check that again.
    pub(super) admission: Mutex<Option<Admission>>,
    /// Whether it has to leave because that is no longer accepted.
    pub(super) is_withdrawn: AtomicBool,
    /// The client whose requests it is passing on, if it does that.
    pub(super) principal: Mutex<Option<Arc<Principal>>>,
    /// Whether the request in hand is a long poll, which ends if the peer goes away.
    pub(super) is_waiting: AtomicBool,
    pub(super) service: Arc<Service>,
    budget: Arc<Budget>,
    /// Cancelled when the server stops, or needs this connection's place.
    pub(super) leave: CancellationToken,
    active_at: AtomicU64,
    has_asked: AtomicBool,
}

/// Which connections are closed first when there are too many. Among equals it is the idlest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum EvictionOrder {
    NeverAsked,
    /// Users with a quota hold more than half of the places, and must not push out the system.
    CrowdOfUsers,
    /// Long polls hold more than half of the places, and must not push out those who publish.
    CrowdOfLongPolls,
    Other,
}

/// A client of another server, which passes its requests on to this one.
pub(super) struct Principal {
    pub(super) wire: String,
    pub(super) identity: Option<Identity>,
}

/// A peer's place, which it holds until this is dropped.
pub(super) struct Seat {
    pub(super) peer: Arc<Peer>,
    peers: Arc<Peers>,
    key: usize,
}

/// Leaves a quarter of the process's descriptors for its files and outgoing connections.
pub(super) fn default_max_connections() -> usize {
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    usize::try_from((descriptors / 4 * 3).saturating_sub(16)).unwrap_or(usize::MAX)
}

impl Peers {
    pub(super) fn new(max_connections: usize, shares: Option<Shares>) -> Self {
        Self {
            most: max_connections.clamp(4, MAX_CONNECTIONS),
            budget: Arc::default(),
            shares,
            started: Instant::now(),
            seated: Mutex::default(),
            vacancy: Notify::new(),
            failed_handshakes: 0.into(),
        }
    }

    /// Waits until the limit is kept. One connection may be over it, since only a newcomer is reason to evict.
    pub(super) async fn room(&self) {
        loop {
            let vacancy = self.vacancy.notified();
            if self.seated.lock().len() <= self.most {
                return;
            }
            self.evict_idlest();
            drop(timeout(Duration::from_millis(100), vacancy).await);
        }
    }

    pub(super) fn seat(
        self: &Arc<Self>,
        address: SocketAddr,
        service: Arc<Service>,
        leave: CancellationToken,
    ) -> Seat {
        let peer = Arc::new(Peer {
            address,
            identity: OnceLock::new(),
            share: OnceLock::new(),
            admission: Mutex::default(),
            is_withdrawn: false.into(),
            principal: Mutex::default(),
            is_waiting: false.into(),
            service,
            budget: self.budget.clone(),
            leave,
            active_at: self.now().into(),
            has_asked: false.into(),
        });
        let key = self.seated.lock().insert(peer.clone());
        Seat {
            peer,
            peers: self.clone(),
            key,
        }
    }

    /// Asks a sixteenth of the peers to leave, so that the search is not repeated for each newcomer.
    pub(super) fn evict_idlest(&self) {
        let now = self.now();
        let seated = self.seated.lock();
        let is_waiting = |peer: &Peer| peer.is_waiting.load(Relaxed);
        let waiting = seated.iter().filter(|(_, peer)| is_waiting(peer)).count();
        let has_quota = |peer: &Peer| peer.share.get().is_some();
        let of_users = seated.iter().filter(|(_, peer)| has_quota(peer)).count();
        let rank = |peer: &Peer| {
            let active_at = peer.active_at.load(Relaxed);
            let order = if !peer.has_asked.load(Relaxed) && now >= active_at + FIRST_REQUEST_MILLIS
            {
                EvictionOrder::NeverAsked
            } else if has_quota(peer) && of_users > seated.len() / 2 {
                EvictionOrder::CrowdOfUsers
            } else if is_waiting(peer) && waiting > seated.len() / 2 {
                EvictionOrder::CrowdOfLongPolls
            } else {
                EvictionOrder::Other
            };
            (order, active_at)
        };
        let staying = seated.iter().filter(|(_, peer)| !peer.leave.is_cancelled());
        let mut ranked: Vec<_> = staying.map(|(key, peer)| (rank(peer), key)).collect();
        let count = ranked.len() / 16;
        if count < ranked.len() {
            ranked.select_nth_unstable(count);
            for (_, key) in &ranked[..=count] {
                seated[*key].leave.cancel();
            }
            warn_throttled!(
                open = seated.len(),
                "closing the idlest connections to make room; raise the limit on open files"
            );
        }
    }

    pub(super) fn all(&self) -> Vec<Arc<Peer>> {
        self.seated
            .lock()
            .iter()
            .map(|(_, peer)| peer.clone())
            .collect()
    }

    pub(super) fn note_failed_handshake(&self) {
        self.failed_handshakes.fetch_add(1, Relaxed);
    }

    fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

impl Peer {
    /// What its messages are charged to.
    pub(super) fn budget(&self) -> &Arc<Budget> {
        self.share.get().map_or(&self.budget, |share| &share.budget)
    }

    pub(super) fn withdraw(&self) {
        self.is_withdrawn.store(true, Relaxed);
        self.leave.cancel();
        warn_throttled!(peer = %self.address, "closing a connection whose credentials are no longer accepted");
    }
}

/// A view of a server's connections, for monitoring.
#[derive(Clone)]
pub struct Traffic(pub(super) Arc<Peers>);

impl Traffic {
    /// How many are open.
    pub fn connections(&self) -> usize {
        self.0.seated.lock().len()
    }

    /// How many have failed their handshake.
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

impl Seat {
    /// Notes who the peer is, and refuses a user who has too many connections.
    pub(super) fn identify(&self, identity: Identity) -> Result<(), Refusal> {
        let Self { peer, peers, .. } = self;
        let identity = peer.identity.get_or_init(|| identity);
        if let Some(shares) = &peers.shares
            && let Some((user, quota)) = identity.quota(&peer.service.wires)
        {
            let share = shares.admit(user, quota, peers.most, &peers.budget)?;
            peer.share.get_or_init(|| share);
        }
        Ok(())
    }

    pub(super) fn note_request(&self) {
        self.peer.active_at.store(self.peers.now(), Relaxed);
        self.peer.has_asked.store(true, Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.peers.seated.lock().remove(self.key);
        self.peers.vacancy.notify_waiters();
    }
}
