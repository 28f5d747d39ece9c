//! A participant in this process: its protocol state under a lock, with the means to send.
//!
//! The application's calls and the background thread meet here. These stay true:
//!
//! - Packets are sent under the lock, so that two threads cannot swap a link's pieces.
//! - Nobody holds the locks of two members, and no code of the application runs under one.
//! - While any link has something to repeat or acknowledge, the timer runs.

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

/// How long an acknowledgement waits for a piece to ride on.
const TICK: Duration = Duration::from_millis(10);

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

    /// For reading, and for changes that nobody waits for.
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Changes the state, and wakes whoever waits on it.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        self.state.update(|state| {
            let outcome = change(state);
            if state.take_refresh_sooner() {
                self.refresh_wakeup.notify_one();
            }
            if state.is_out() {
                self.out_wakeup.notify_one();
            }
            outcome
        })
    }

    /// Waits until `check` has a result. It is safe to cancel.
    pub(crate) async fn wait<T>(&self, check: impl FnMut(&mut State) -> Option<T>) -> T {
        self.state.wait(check).await
    }

    /// The same where `check`, as it succeeds, makes a change that others may wait for.
    pub(crate) async fn wait_and_update<T>(&self, check: impl FnMut(&mut State) -> Option<T>) -> T {
        let outcome = self.wait(check).await;
        self.update(|_| outcome)
    }

    /// Completes when the directory may have to be read sooner. Only one task may wait for this.
    pub(crate) async fn refresh_is_sooner(&self) {
        self.refresh_wakeup.notified().await;
    }

    /// Completes when it is out. Only one task may wait for this.
    pub(crate) async fn is_out(&self) {
        self.out_wakeup.notified().await;
    }

    /// Keeps the inbox open to this many messages from each rank, until the result is dropped.
    pub(crate) fn reserve_inbox(&self, counts: BTreeMap<Rank, usize>) -> InboxReservation<'_> {
        let counts = Arc::new(counts);
        self.update(|state| state.inbox.reserve(counts.clone()));
        InboxReservation {
            member: self,
            counts,
        }
    }

    /// Sends what the links to `ranks` have ready. Those in the group `multicast` share the datagrams.
    pub(crate) fn transmit(
        &self,
        state: &mut State,
        ranks: &[Rank],
        multicast: Option<SocketAddrV4>,
    ) {
        self.send_packets(state.transmit(ranks, multicast, Instant::now()));
        if ranks.iter().any(|rank| state.is_busy_with(*rank))
            && !self.is_timer_running.swap(true, SeqCst)
        {
            self.timer_wakeup.notify_one();
        }
    }

    /// Repeats and acknowledges whenever a link needs it. It never ends.
    pub(crate) async fn run_timer(&self) {
        loop {
            if !self.is_timer_running.load(SeqCst) {
                self.timer_wakeup.notified().await;
            }
            tokio::time::sleep(TICK).await;
            self.tick();
        }
    }

    pub(crate) fn tick(&self) {
        let mut state = self.lock();
        self.send_packets(state.tick(Instant::now()));
        self.is_timer_running.store(state.is_busy(), SeqCst);
    }

    pub(crate) fn seal(&self, content: &[u8]) -> Vec<u8> {
        self.keys.read().seal(self.own.rank, content)
    }

    fn send_packets(&self, packets: Vec<Transmit>) {
        for packet in packets {
            let content = packet::encode(&packet.parcels);
            let size = fragment_size(packet.address, SEAL_BYTES);
            for fragment in fragments(packet.number, &content, size) {
                self.listener.send(&self.seal(&fragment), packet.address);
            }
        }
    }
}

pub(crate) struct InboxReservation<'a> {
    member: &'a Member,
    counts: Arc<BTreeMap<Rank, usize>>,
}

impl Drop for InboxReservation<'_> {
    fn drop(&mut self) {
        self.member.lock().inbox.release(&self.counts);
    }
}
