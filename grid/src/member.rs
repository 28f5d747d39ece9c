//! A participant in this process: its protocol state under a lock, and a socket to send from.
//!
//! The application's calls (`grid/`, `sender`) and the background thread (`router`, `membership`)
//! meet here. These stay true:
//!
//! - Packets are sent under the lock, so that two threads cannot reorder a link's pieces.
//! - Nobody holds the locks of two members, and no code of the application runs under a lock.
//! - The timer runs while any link has something to retransmit or acknowledge.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{MutexGuard, RwLock};
use sss_messaging::Monitor;
use sss_messaging::datagram::{fragment_size, fragments};
use tokio::sync::Notify;

use crate::participant::{Participant, Rank};
use crate::protocol::keys::{Keys, SEAL_BYTES};
use crate::protocol::packet;
use crate::protocol::state::{State, Transmit};
use crate::udp::Listener;

/// The period of the links' timer, and so the longest that an acknowledgement waits for an outgoing
/// piece to carry it.
const TICK_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) struct Member {
    pub(crate) own: Participant,
    state: Monitor<State>,
    keys: Arc<RwLock<Keys>>,
    listener: Arc<Listener>,
    is_timer_running: AtomicBool,
    // The background tasks have wakeups of their own, so that not every message wakes them.
    timer_wakeup: Notify,
    refresh_wakeup: Notify,
    out_wakeup: Notify,
}

impl Member {
    pub(crate) fn new(
        own: Participant,
        state: State,
        keys: Arc<RwLock<Keys>>,
        listener: Arc<Listener>,
    ) -> Self {
        Self {
            own,
            state: Monitor::new(state),
            keys,
            listener,
            is_timer_running: AtomicBool::new(false),
            timer_wakeup: Notify::new(),
            refresh_wakeup: Notify::new(),
            out_wakeup: Notify::new(),
        }
    }

    /// Locks the state for reading, or for a change that nobody waits for.
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Changes the state, and wakes whoever waits on it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        self.state.update(|state| {
            let outcome = change(state);
            if state.take_refresh_reschedule() {
                self.refresh_wakeup.notify_one();
            }
            if state.is_out() {
                self.out_wakeup.notify_one();
            }
            outcome
        })
    }

    /// Waits until `check` returns a result. This is safe to cancel.
    pub(crate) async fn wait<T>(&self, check: impl FnMut(&mut State) -> Option<T>) -> T {
        self.state.wait(check).await
    }

    /// Like [`Member::wait`], for a `check` that changes the state when it succeeds. Other waiters
    /// are then woken.
    pub(crate) async fn wait_and_update<T>(&self, check: impl FnMut(&mut State) -> Option<T>) -> T {
        let outcome = self.wait(check).await;
        self.update(|_| outcome)
    }

    /// Completes when [`State::refresh_interval`] may have become shorter. Only one task may wait
    /// for this.
    pub(crate) async fn refresh_rescheduled(&self) {
        self.refresh_wakeup.notified().await;
    }

    /// Completes when the participant is out. Only one task may wait for this.
    pub(crate) async fn wait_until_out(&self) {
        self.out_wakeup.notified().await;
    }

    /// Lets this many messages from each rank into the inbox, even when it is full, until the
    /// result is dropped.
    pub(crate) fn reserve_inbox(&self, counts: BTreeMap<Rank, usize>) -> InboxReservation<'_> {
        let counts = Arc::new(counts);
        self.update(|state| state.inbox.reserve(counts.clone()));
        InboxReservation {
            member: self,
            counts,
        }
    }

    /// Sends what the links to `ranks` have ready. The ranks that are in the group `multicast`
    /// share their datagrams.
    pub(crate) fn transmit(
        &self,
        state: &mut State,
        ranks: &[Rank],
        multicast: Option<SocketAddrV4>,
    ) {
        self.send_packets(state.transmit(ranks, multicast, Instant::now()));
        if ranks.iter().any(|rank| state.is_busy_with(*rank)) {
            self.start_timer();
        }
    }

    /// Calls [`Member::tick`] whenever a link needs it. This never returns.
    pub(crate) async fn run_timer(&self) {
        loop {
            if !self.is_timer_running.load(SeqCst) {
                self.timer_wakeup.notified().await;
            }
            tokio::time::sleep(TICK_INTERVAL).await;
            self.tick();
        }
    }

    /// Sends the retransmissions and acknowledgements that are due.
    pub(crate) fn tick(&self) {
        let mut state = self.lock();
        self.send_packets(state.tick(Instant::now()));
        self.is_timer_running.store(state.is_busy(), SeqCst);
    }

    pub(crate) fn seal(&self, content: &[u8]) -> Vec<u8> {
        self.keys.read().seal(self.own.rank, content)
    }

    fn start_timer(&self) {
        let was_running = self.is_timer_running.swap(true, SeqCst);
        if !was_running {
            self.timer_wakeup.notify_one();
        }
    }

    fn send_packets(&self, packets: Vec<Transmit>) {
        for packet in packets {
            let content = packet::encode(&packet.frames);
            let size = fragment_size(packet.address, SEAL_BYTES);
            for fragment in fragments(packet.number, &content, size) {
                self.listener.send(&self.seal(&fragment), packet.address);
            }
        }
    }
}

/// Ends a reservation from [`Member::reserve_inbox`] when it is dropped.
pub(crate) struct InboxReservation<'a> {
    member: &'a Member,
    counts: Arc<BTreeMap<Rank, usize>>,
}

impl Drop for InboxReservation<'_> {
    fn drop(&mut self) {
        self.member.lock().inbox.release(&self.counts);
    }
}
