//! What a participant's handles and its background tasks share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sss_messaging::datagram::{fragment_size, fragments};
use sss_wire::{Client, Location};
use tokio::sync::Notify;

use crate::handover::KeyServer;
use crate::link::PIECE_BYTES;
use crate::mail::PostOffice;
use crate::packet::{self, Piece, Target, pack};
use crate::state::State;
use crate::station::Group;
use crate::udp::Listener;
use crate::{Participant, Rank};

/// How long an acknowledgement waits for a piece to ride on.
const TICK: Duration = Duration::from_millis(10);

pub(crate) struct Core {
    pub(crate) own: Participant,
    pub(crate) component: String,
    pub(crate) client: Client,
    pub(crate) group: Arc<Group>,
    pub(crate) listener: Arc<Listener>,
    /// Held so that it goes on listening.
    pub(crate) _multicast: Option<Arc<Listener>>,
    /// On `munge`, the user whom the communicator belongs to.
    pub(crate) user: Option<u32>,
    pub(crate) _key_server: Option<Arc<KeyServer>>,
    pub(crate) post_office: Option<PostOffice>,
    pub(crate) state: Mutex<State>,
    pub(crate) bells: Bells,
}

#[derive(Default)]
pub(crate) struct Bells {
    changed: Notify,
    pub(crate) keeper: Notify,
    timer: Notify,
    is_ticking: AtomicBool,
    /// Numbers pieces and packets alike.
    last_number: AtomicU64,
}

/// Pieces that are ready to go, each with its address.
pub(crate) type Outgoing = Vec<(SocketAddr, Piece, Target)>;

impl Core {
    /// The participant that `location` stands for, if that is one of this communicator.
    pub(crate) fn participant_at(&self, location: &Location) -> Option<Participant> {
        let (group, participant) = Participant::from_location(location)?;
        let has_same_user = self.user.is_none_or(|uid| location.user() == Some(uid));
        (group == self.group.id && has_same_user).then_some(participant)
    }

    /// Changes the state, and wakes whoever waits on it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = change(&mut state);
        if std::mem::take(&mut state.needs_keeper) {
            self.bells.keeper.notify_one();
        }
        drop(state);
        self.bells.changed.notify_waiters();
        outcome
    }

    /// Waits until `check` has a result. It is safe to cancel.
    pub(crate) async fn wait<T>(&self, mut check: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.bells.changed.notified();
            if let Some(found) = check(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }

    pub(crate) fn next_number(&self) -> u64 {
        self.bells.last_number.fetch_add(1, SeqCst) + 1
    }

    /// Sends what the links to `ranks` have ready. With `to_group`, those in its multicast group share the datagrams.
    pub(crate) fn transmit(
        &self,
        state: &mut State,
        ranks: impl IntoIterator<Item = Rank>,
        to_group: bool,
        is_tick: bool,
    ) {
        let (now, mut outgoing, mut is_idle) = (Instant::now(), Outgoing::new(), true);
        let group = self.own.multicast.filter(|_| to_group);
        for rank in ranks {
            let Some(link) = state.links.get_mut(&rank) else {
                continue;
            };
            link.transmit(now, is_tick, &mut |peer, piece, target| {
                outgoing.push((
                    group
                        .filter(|_| peer.multicast == group)
                        .map_or(peer.address, Into::into),
                    piece,
                    target,
                ));
            });
            is_idle &= link.is_idle();
        }
        // This is still under the lock, so that two threads cannot swap a link's pieces.
        self.send_datagrams(outgoing);
        if !is_idle && !self.bells.is_ticking.swap(true, SeqCst) {
            self.bells.timer.notify_one();
        }
    }

    /// Repeats and acknowledges, for as long as any link needs it.
    pub(crate) async fn keep_time(&self) {
        loop {
            if !self.bells.is_ticking.load(SeqCst) {
                self.bells.timer.notified().await;
            }
            tokio::time::sleep(TICK).await;
            self.tick();
        }
    }

    pub(crate) fn tick(&self) {
        let state = &mut self.state.lock();
        let busy: Vec<Rank> = state
            .links
            .values()
            .filter(|link| !link.is_idle())
            .map(|link| link.peer.rank)
            .collect();
        self.bells.is_ticking.store(false, SeqCst);
        self.transmit(state, busy, false, true);
    }

    fn send_datagrams(&self, mut outgoing: Outgoing) {
        outgoing.sort_by_key(|(address, ..)| *address);
        let keys = self.group.keys.read();
        for run in outgoing.chunk_by(|one, next| one.0 == next.0) {
            let address = run[0].0;
            for parcels in pack(
                run.iter().map(|(_, piece, target)| (piece, *target)),
                PIECE_BYTES,
            ) {
                for fragment in fragments(
                    self.next_number(),
                    &packet::encode(&parcels),
                    fragment_size(address, packet::OVERHEAD),
                ) {
                    self.listener
                        .send(&keys.seal(self.own.rank, &fragment), address);
                }
            }
        }
    }
}
