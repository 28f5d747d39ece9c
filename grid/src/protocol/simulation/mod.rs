//! Checks the protocol against the delivery rule, in seeded runs with no I/O.
//!
//! A run has a faulty phase and then a quiet one, in which everything must settle. This file has
//! the [`World`] and the phases, and its children have the rest:
//!
//! - `actions`: participants join, stall, freeze, leave, are removed and crash.
//! - `calls`: applications send, flush, read and gather.
//! - `network`: packets are lost, doubled and reordered, and the directory answers late.
//! - `checks`: what the calls reported is compared with what the receivers read.
//!
//! To replay one run: `SSS_SEED=17 cargo test -p sss-grid --lib simulation`.

mod actions;
mod calls;
mod checks;
mod network;

use std::collections::BTreeMap;
use std::net::{SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::dispatch::Dispatch;
use super::limits::Limits;
use super::notice::Peer;
use super::state::State;
use crate::participant::Rank;
use crate::status::Status;

const SEEDS: u64 = 200;
const STEP: Duration = Duration::from_millis(20);
const FAULTY_STEPS: usize = 400;
/// Longer than a lease, a refresh and the longest backoff together.
const QUIET_STEPS: usize = 200;
const LEASE: Duration = Duration::from_secs(1);
const MAX_RANKS: usize = 7;
const MULTICAST: SocketAddrV4 = SocketAddrV4::new(std::net::Ipv4Addr::new(239, 0, 0, 1), 1);
const LIMITS: Limits = Limits {
    piece_bytes: 32,
    window_bytes: 3000,
    queue_bytes: 6000,
    inbox_bytes: 800,
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Entry {
    /// A message, by its serial number.
    Message(u64),
    Gap,
}

/// The record of the messages from one rank to another.
#[derive(Debug, Default, PartialEq)]
struct Stream {
    /// What the sender's calls reported as sent, with a gap for each run that timed out.
    sent: Vec<Entry>,
    read: Vec<Entry>,
    /// How many messages a flush has vouched for.
    promised: usize,
    /// The sender was told that this receiver missed messages, and will never hear from it again.
    is_written_off: bool,
}

/// One participant, with its application and its machine.
struct Node {
    peer: Peer,
    state: State,
    call: Option<Call>,
    crashed_at: Option<Instant>,
    /// The application reads nothing until this time.
    stalled_until: Instant,
    /// The whole participant, background work included, does nothing until this time.
    frozen_until: Instant,
    refreshed_at: Instant,
    refresh: Option<Refresh>,
}

impl Node {
    fn address(&self) -> SocketAddr {
        self.peer.participant.address
    }

    fn is_sending(&self) -> bool {
        let work = self.call.as_ref().map(|call| &call.work);
        matches!(work, Some(Work::Send(_)))
    }
}

/// An answer from the directory that is on its way.
struct Refresh {
    /// The ranks that the participant knew when it asked.
    known: Vec<Rank>,
    listed: Vec<Peer>,
}

/// A call of the application that has not yet returned.
struct Call {
    deadline: Option<Instant>,
    work: Work,
}

enum Work {
    Send(Box<Sending>),
    Flush,
    Leave,
}

struct Sending {
    dispatch: Dispatch,
    multicast: Option<SocketAddrV4>,
    /// The messages that have yet to go through memory.
    local: Vec<(Rank, Bytes)>,
    /// The outcome of the messages that have gone through memory.
    local_status: Status,
    /// The serial numbers of the call's messages to each rank.
    serials: BTreeMap<Rank, Vec<u64>>,
}

struct Datagram {
    sender: Rank,
    address: SocketAddr,
    content: Vec<u8>,
}

/// Whether the applications read their messages during a step.
#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Allowed,
    Paused,
}

struct World {
    rng: SmallRng,
    now: Instant,
    /// The index is the rank.
    nodes: Vec<Node>,
    directory: BTreeMap<Rank, Peer>,
    network: Vec<Datagram>,
    /// The chance that a datagram is lost. Nothing is late or doubled either while it is 0.
    loss: f64,
    last_serial: u64,
    /// The key is the sender and the receiver.
    streams: BTreeMap<(Rank, Rank), Stream>,
}

impl World {
    fn run(seed: u64) -> BTreeMap<(Rank, Rank), Stream> {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut world = Self {
            loss: rng.random_range(0.01..0.3),
            rng,
            now: Instant::now(),
            nodes: Vec::new(),
            directory: BTreeMap::new(),
            network: Vec::new(),
            last_serial: 0,
            streams: BTreeMap::new(),
        };
        for _ in 0..3 {
            world.join();
        }
        for _ in 0..FAULTY_STEPS {
            world.act();
            world.step(Reading::Allowed);
        }

        // With no faults and no reading, all that fits in the inboxes must get acknowledged.
        world.loss = 0.0;
        for _ in 0..QUIET_STEPS {
            world.step(Reading::Paused);
        }
        world.check_acknowledgements();

        // With reading, every call must return and every message must arrive.
        world.finish_calls();
        for rank in world.running() {
            world.begin(rank, Work::Flush, None);
        }
        world.finish_calls();
        for _ in 0..QUIET_STEPS {
            world.step(Reading::Allowed);
        }
        world.settle_streams();
        world.check_views();
        world.check_streams();
        world.streams
    }

    fn finish_calls(&mut self) {
        for _ in 0..10 * QUIET_STEPS {
            let has_no_call = |rank: &Rank| self.nodes[*rank as usize].call.is_none();
            if self.running().iter().all(has_no_call) {
                return;
            }
            self.step(Reading::Allowed);
        }
        panic!("a call hangs, though the network works and everyone reads");
    }

    fn node(&mut self, rank: Rank) -> &mut Node {
        &mut self.nodes[rank as usize]
    }

    fn stream(&mut self, sender: Rank, receiver: Rank) -> &mut Stream {
        self.streams.entry((sender, receiver)).or_default()
    }

    /// The ranks that are neither crashed nor frozen.
    fn running(&self) -> Vec<Rank> {
        let is_running = |node: &&Node| node.crashed_at.is_none() && node.frozen_until <= self.now;
        let running = self.nodes.iter().filter(is_running);
        running.map(|node| node.peer.participant.rank).collect()
    }

    /// The running ranks that are not out.
    fn members(&self) -> Vec<Rank> {
        let mut ranks = self.running();
        ranks.retain(|rank| !self.nodes[*rank as usize].state.is_out());
        ranks
    }

    /// A random time within the next two leases.
    fn random_time(&mut self) -> Instant {
        self.now + STEP * self.rng.random_range(0..100)
    }

    fn step(&mut self, reading: Reading) {
        self.now += STEP;
        self.expire_leases();
        self.deliver();
        for rank in self.running() {
            let now = self.now;
            if self.directory.contains_key(&rank) || !self.node(rank).state.is_out() {
                let packets = self.node(rank).state.tick(now);
                self.send_packets(rank, packets);
                self.refresh(rank);
            }
            if self.node(rank).state.is_out() {
                self.directory.remove(&rank);
            }
            self.poll_call(rank);
            if reading == Reading::Allowed && self.node(rank).stalled_until <= now {
                self.read(rank);
            }
        }
    }
}

fn count_messages(entries: &[Entry]) -> usize {
    entries.iter().filter(|entry| **entry != Entry::Gap).count()
}

fn goes_on_after_a_gap(stream: &Stream) -> bool {
    let mut before_last = stream.read.iter().rev().skip(1);
    before_last.any(|entry| *entry == Entry::Gap)
}

fn run_and_name_seed(seed: u64) -> Vec<Stream> {
    match std::panic::catch_unwind(|| World::run(seed)) {
        Ok(streams) => streams.into_values().collect(),
        Err(_) => panic!("replay this with SSS_SEED={seed}"),
    }
}

#[test]
fn every_message_arrives_or_its_sender_is_told_and_every_gap_has_an_error() {
    if let Ok(seed) = std::env::var("SSS_SEED") {
        run_and_name_seed(seed.parse().unwrap());
        return;
    }
    let streams: Vec<Stream> = (0..SEEDS).flat_map(run_and_name_seed).collect();
    // The runs must reach the cases that they are for.
    let count =
        |is_case: fn(&Stream) -> bool| streams.iter().filter(|stream| is_case(stream)).count();
    assert!(count(|stream| stream.promised > 0) > 100);
    assert!(count(|stream| stream.is_written_off && stream.read != stream.sent) > 100);
    assert!(count(goes_on_after_a_gap) > 100);
}

#[test]
fn a_run_replays_exactly_from_its_seed() {
    assert_eq!(World::run(1), World::run(1));
    assert_ne!(World::run(1), World::run(2));
}
