//! Holds the protocol to the delivery rule, in seeded runs with no I/O.
//!
//! Participants join, send, flush, read, gather, stall, freeze, leave, are removed and crash. The
//! network loses, doubles and reorders packets, and the directory's answers come late. A ledger
//! notes what each call reported and what each receiver read, and compares them in the end.
//!
//! To replay one run: `SSS_SEED=17 cargo test -p sss-grid --lib simulation`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::dispatch::{Dispatch, no_room};
use super::limits::Limits;
use super::notice::{Notice, Peer};
use super::packet::{self, Addressed, Kind, Parcel};
use super::state::{LEFT, Offer, State, Transmit};
use crate::encoding::encode;
use crate::error::{Error, Result};
use crate::message::{Message, Transport};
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
    Message(u64),
    Gap,
}

/// The messages from one rank to another.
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

struct Node {
    peer: Peer,
    state: State,
    call: Option<Call>,
    crashed_at: Option<Instant>,
    /// Its application reads nothing until then.
    stalled_until: Instant,
    /// Nothing of it runs until then.
    frozen_until: Instant,
    refreshed_at: Instant,
    /// The ranks that it knew when it asked the directory, and the answer that is on its way.
    refresh: Option<(Vec<Rank>, Vec<Peer>)>,
}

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
    /// What has yet to go through memory, and the outcome of what has gone.
    local: Vec<(Rank, Bytes)>,
    local_status: Status,
    serials: BTreeMap<Rank, Vec<u64>>,
}

struct Datagram {
    sender: Rank,
    address: SocketAddr,
    content: Vec<u8>,
}

struct World {
    rng: SmallRng,
    now: Instant,
    /// By rank.
    nodes: Vec<Node>,
    directory: BTreeMap<Rank, Peer>,
    network: Vec<Datagram>,
    /// The chance that a datagram is lost. Nothing is late or doubled either while it is 0.
    loss: f64,
    last_serial: u64,
    streams: BTreeMap<(Rank, Rank), Stream>,
}

/// The run as a whole.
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
            world.step(true);
        }

        world.loss = 0.0;
        for _ in 0..QUIET_STEPS {
            world.step(false);
        }
        world.check_acknowledgements();
        world.finish_calls();
        for rank in world.running() {
            world.begin(rank, Work::Flush, None);
        }
        world.finish_calls();
        for _ in 0..QUIET_STEPS {
            world.step(true);
        }
        world.check_streams();
        world.streams
    }

    fn finish_calls(&mut self) {
        for _ in 0..10 * QUIET_STEPS {
            if self
                .running()
                .iter()
                .all(|rank| self.nodes[*rank as usize].call.is_none())
            {
                return;
            }
            self.step(true);
        }
        panic!("a call hangs, though the network works and everyone reads");
    }

    fn node(&mut self, rank: Rank) -> &mut Node {
        &mut self.nodes[rank as usize]
    }

    fn stream(&mut self, sender: Rank, receiver: Rank) -> &mut Stream {
        self.streams.entry((sender, receiver)).or_default()
    }

    fn running(&self) -> Vec<Rank> {
        let is_running = |node: &&Node| node.crashed_at.is_none() && node.frozen_until <= self.now;
        let running = self.nodes.iter().filter(is_running);
        running.map(|node| node.peer.participant.rank).collect()
    }

    fn members(&self) -> Vec<Rank> {
        let mut ranks = self.running();
        ranks.retain(|rank| !self.nodes[*rank as usize].state.is_out());
        ranks
    }

    fn some_time(&mut self) -> Instant {
        self.now + STEP * self.rng.random_range(0..100)
    }

    fn step(&mut self, may_read: bool) {
        self.now += STEP;
        self.expire_leases();
        self.deliver();
        for rank in self.running() {
            let now = self.now;
            if self.directory.contains_key(&rank) || !self.node(rank).state.is_out() {
                let packets = self.node(rank).state.tick(now);
                self.post(rank, packets);
                self.refresh(rank);
            }
            if self.node(rank).state.is_out() {
                self.directory.remove(&rank);
            }
            self.poll_call(rank);
            if may_read && self.node(rank).stalled_until <= now {
                self.read(rank);
            }
        }
    }
}

/// What applications and machines do.
impl World {
    fn act(&mut self) {
        let Some(&rank) = self.running().choose(&mut self.rng) else {
            return;
        };
        let time = self.some_time();
        let deadline = self.rng.random_bool(0.7).then_some(time);
        let is_free = self.node(rank).call.is_none();
        match self.rng.random_range(0..400) {
            0..4 if self.nodes.len() < MAX_RANKS => self.join(),
            4 => self.crash(rank),
            5 => self.remove_another(rank),
            6 => self.node(rank).frozen_until = time,
            // Its last handle is dropped.
            7 if is_free => self.node(rank).state.go_out(LEFT),
            8 if is_free => self.begin(rank, Work::Leave, Some(time)),
            10..25 => self.node(rank).stalled_until = time + LEASE,
            25..55 if is_free => self.begin(rank, Work::Flush, deadline),
            55.. if is_free => self.begin_send(rank, deadline),
            _ => {}
        }
    }

    fn join(&mut self) {
        let rank = self.nodes.len() as Rank;
        let mut peer = Peer::sample(rank);
        peer.lease = Some(LEASE);
        // Ranks 1 and 2 share a process.
        peer.participant
            .address
            .set_port(if rank == 2 { 1 } else { rank as u16 });
        peer.participant.multicast = self.rng.random_bool(0.6).then_some(MULTICAST);
        let others = self.directory.values().cloned().collect();
        self.directory.insert(rank, peer.clone());
        self.nodes.push(Node {
            state: State::new(&peer, others, LIMITS, self.rng.random()),
            peer: peer.clone(),
            call: None,
            crashed_at: None,
            stalled_until: self.now,
            frozen_until: self.now,
            refreshed_at: self.now,
            refresh: None,
        });
        // Otherwise its notice goes by a mail that never arrives.
        if self.rng.random_bool(0.8) {
            self.announce(rank, &Notice::Joined(peer));
        }
    }

    fn crash(&mut self, rank: Rank) {
        let address = self.node(rank).peer.participant.address;
        for node in &mut self.nodes {
            if node.peer.participant.address == address {
                node.crashed_at = Some(self.now);
            }
        }
    }

    fn remove_another(&mut self, rank: Rank) {
        let others = self.node(rank).state.ranks();
        if let Some(&other) = others.choose(&mut self.rng)
            && !self.node(rank).state.is_out()
        {
            self.directory.remove(&other);
            self.announce(rank, &Notice::Left(other));
            self.node(rank).state.remove_rank(other);
        }
    }

    fn announce(&mut self, rank: Rank, notice: &Notice) {
        let now = self.now;
        let state = &mut self.node(rank).state;
        let everyone = Addressed {
            bytes: notice.encode(),
            ranks: state.ranks(),
        };
        let mut dispatch = Dispatch::new(state, Kind::Notice, vec![everyone]);
        let ranks = dispatch.advance(state);
        assert!(dispatch.is_done(), "a notice waits");
        let packets = state.transmit(&ranks, None, now);
        self.post(rank, packets);
    }

    fn begin(&mut self, rank: Rank, work: Work, deadline: Option<Instant>) {
        self.node(rank).call = Some(Call { deadline, work });
    }

    /// One value for everyone, or several for one rank each, which need not be there.
    fn begin_send(&mut self, rank: Rank, deadline: Option<Instant>) {
        let is_scatter = self.rng.random_bool(0.3);
        let own = self.node(rank).peer.participant.clone();
        let mut remote = Vec::new();
        let mut local = Vec::new();
        let mut serials = BTreeMap::<_, Vec<_>>::new();
        for _ in 0..if is_scatter {
            1
        } else {
            self.rng.random_range(1..6)
        } {
            let mut ranks = match is_scatter {
                true => self.node(rank).state.ranks(),
                false => vec![self.rng.random_range(0..self.nodes.len() as Rank)],
            };
            self.last_serial += 1;
            let length = self.rng.random_range(0..100);
            let bytes = encode(&(self.last_serial, filling(self.last_serial, length))).unwrap();
            for other in &ranks {
                serials.entry(*other).or_default().push(self.last_serial);
            }
            let is_local =
                |other: &mut Rank| self.node(*other).peer.participant.address == own.address;
            local.extend(
                ranks
                    .extract_if(.., is_local)
                    .map(|other| (other, bytes.clone())),
            );
            remote.push(Addressed { bytes, ranks });
        }
        let sending = Sending {
            dispatch: Dispatch::new(&mut self.node(rank).state, Kind::Message, remote),
            multicast: own.multicast.filter(|_| is_scatter),
            local,
            local_status: Status::default(),
            serials,
        };
        self.begin(rank, Work::Send(sending.into()), deadline);
    }

    fn poll_call(&mut self, rank: Rank) {
        let Some(Call { deadline, work }) = self.node(rank).call.take() else {
            return;
        };
        let is_late = deadline.is_some_and(|deadline| deadline <= self.now);
        let unfinished = match work {
            Work::Send(sending) => self.poll_send(rank, sending, is_late).map(Work::Send),
            Work::Flush | Work::Leave if !self.poll_flush(rank, is_late) => Some(work),
            Work::Flush => None,
            Work::Leave => {
                self.announce(rank, &Notice::Left(rank));
                self.node(rank).state.go_out(LEFT);
                None
            }
        };
        if let Some(work) = unfinished {
            assert!(!is_late, "a call outlasts its timeout");
            self.begin(rank, work, deadline);
        }
    }

    fn poll_send(
        &mut self,
        rank: Rank,
        mut sending: Box<Sending>,
        is_late: bool,
    ) -> Option<Box<Sending>> {
        let now = self.now;
        self.hand_over(rank, &mut sending, is_late);
        let state = &mut self.node(rank).state;
        let mut ranks = sending.dispatch.advance(state);
        if is_late {
            ranks.extend(sending.dispatch.time_out(state));
        }
        let packets = state.transmit(&ranks, sending.multicast, now);
        self.post(rank, packets);
        if !sending.dispatch.is_done() || !sending.local.is_empty() {
            return Some(sending);
        }

        let mut status = sending.dispatch.into_status();
        status.merge(sending.local_status);
        for (other, serials) in sending.serials {
            let count = status.expected.get(&other).copied().unwrap_or(0);
            let failure = status.failures.get(&other);
            assert_eq!(
                failure.is_some(),
                count < serials.len(),
                "the status is wrong about rank {other}"
            );
            let sent = &mut self.stream(rank, other).sent;
            sent.extend(serials[..count].iter().copied().map(Entry::Message));
            if matches!(failure, Some(Error::TimedOut(_))) {
                push_gap(sent);
            }
        }
        None
    }

    fn hand_over(&mut self, rank: Rank, sending: &mut Sending, is_late: bool) {
        while let Some((other, bytes)) = sending.local.first().cloned() {
            let outcome = self.node(rank).state.check_destination(other);
            let receiver = &mut self.node(other).state;
            let outcome = match outcome.map(|()| receiver.offer(rank, Kind::Message, &bytes)) {
                Ok(Offer::Taken) => Ok(()),
                Ok(Offer::NoRoom) if !is_late => return,
                Ok(Offer::NoRoom) => {
                    receiver.inbox.push_gap(rank, Transport::Memory);
                    Err(no_room(other))
                }
                Ok(Offer::ReceiverIsOut) => Err(Error::NoDestination(other)),
                Err(error) => Err(error),
            };
            sending.local.remove(0);
            if outcome.is_err() {
                sending.local.retain(|(later, _)| *later != other);
            }
            sending.local_status.record(other, outcome);
        }
    }

    /// Whether the flush is over. It vouches for every rank that it does not name.
    fn poll_flush(&mut self, rank: Rank, is_late: bool) -> bool {
        let state = &mut self.nodes[rank as usize].state;
        let outcome = state
            .poll_flush()
            .or_else(|| is_late.then(|| state.time_out_flush()));
        let named = match outcome {
            None => return false,
            Some(Err(Error::Undelivered { ranks })) => ranks,
            Some(_) => Vec::new(),
        };
        for (&(_, other), stream) in self.streams.range_mut((rank, 0)..(rank + 1, 0)) {
            if named.contains(&other) {
                stream.is_written_off |= state.check_destination(other).is_err();
            } else if !stream.is_written_off {
                stream.promised = count_messages(&stream.sent);
            }
        }
        true
    }

    fn read(&mut self, rank: Rank) {
        if self.rng.random_bool(0.1) {
            let sender = self.rng.random_range(0..self.nodes.len() as Rank);
            self.gather_one(rank, sender);
        }
        for _ in 0..self.rng.random_range(0..3) {
            let next = self.node(rank).state.poll_receive();
            self.note_received(rank, next);
        }
    }

    fn gather_one(&mut self, rank: Rank, sender: Rank) {
        let mut status = Status::default();
        status.expect(sender, 1);
        let answers = self.node(rank).state.finish_gather(&mut status);
        for error in status.failures.into_values() {
            self.note_received(rank, Some(Err(error)));
        }
        for answer in answers.unwrap_or_default() {
            self.note_received(rank, Some(Ok(answer)));
        }
    }

    /// Whether there was anything to read.
    fn note_received(&mut self, rank: Rank, received: Option<Result<Message>>) -> bool {
        match received {
            Some(Ok(message)) => {
                let (serial, bytes): (u64, Vec<u8>) = message.decode().unwrap();
                assert_eq!(bytes, filling(serial, bytes.len()), "a message is damaged");
                self.stream(message.sender(), rank)
                    .read
                    .push(Entry::Message(serial));
            }
            Some(Err(Error::MissedMessages(sender))) => {
                push_gap(&mut self.stream(sender, rank).read)
            }
            Some(Err(_)) | None => return false,
        }
        true
    }
}

/// The network and the directory.
impl World {
    fn post(&mut self, sender: Rank, packets: Vec<Transmit>) {
        for packet in packets {
            let mut addresses = BTreeSet::from([packet.address]);
            if packet.address == MULTICAST.into() {
                addresses = self
                    .nodes
                    .iter()
                    .map(|node| node.peer.participant.address)
                    .collect();
            }
            for address in addresses {
                let content = packet::encode(&packet.parcels);
                self.network.push(Datagram {
                    sender,
                    address,
                    content,
                });
            }
        }
    }

    fn deliver(&mut self) {
        for datagram in std::mem::take(&mut self.network) {
            if self.rng.random_bool(self.loss) {
                continue;
            }
            let is_late = self.rng.random_bool(self.loss);
            if !is_late {
                self.arrive(&datagram);
            }
            if is_late || self.rng.random_bool(self.loss) {
                self.network.push(datagram);
            }
        }
    }

    fn arrive(&mut self, datagram: &Datagram) {
        let now = self.now;
        let members = self.members();
        for parcel in packet::decode::<Vec<Parcel>>(&datagram.content).unwrap() {
            for target in &parcel.targets {
                let node = self.node(target.rank);
                if members.contains(&target.rank)
                    && node.peer.participant.address == datagram.address
                {
                    node.state
                        .take_parcel(datagram.sender, &parcel, *target, Transport::Udp, now);
                    let packets = node.state.transmit(&[datagram.sender], None, now);
                    self.post(target.rank, packets);
                }
            }
        }
    }

    fn expire_leases(&mut self) {
        self.directory.retain(|rank, _| {
            let node = &self.nodes[*rank as usize];
            let has_died = node.crashed_at.is_some_and(|at| at + LEASE < self.now);
            !has_died && node.frozen_until < self.now + LEASE
        });
    }

    fn refresh(&mut self, rank: Rank) {
        let node = &mut self.nodes[rank as usize];
        if node.refresh.is_none() && node.refreshed_at + node.state.refresh_interval() <= self.now {
            let listed = self.directory.values().cloned().collect();
            node.refresh = Some((node.state.begin_refresh(), listed));
        }
        let is_late = self.loss > 0.0 && self.rng.random_bool(0.9);
        if let Some((known, listed)) = node.refresh.take_if(|_| !is_late) {
            node.state.reconcile(known, listed);
            node.refreshed_at = self.now;
        }
    }
}

/// The checks.
impl World {
    /// A sender does not wait for what has arrived, even if nobody reads it.
    fn check_acknowledgements(&self) {
        let members = self.members();
        for (&(sender, receiver), stream) in &self.streams {
            let node = &self.nodes[sender as usize];
            let unread = self.nodes[receiver as usize].state.inbox.count(sender);
            if members.contains(&sender)
                && !matches!(
                    node.call,
                    Some(Call {
                        work: Work::Send(_),
                        ..
                    })
                )
                && count_messages(&stream.read) + unread == count_messages(&stream.sent)
            {
                let is_waiting = node
                    .state
                    .unacknowledged()
                    .any(|(rank, _)| rank == receiver);
                assert!(
                    !is_waiting,
                    "{sender} waits for {receiver}, which has everything"
                );
            }
        }
    }

    fn check_streams(&mut self) {
        // What had reached a participant before it crashed counts as delivered.
        for rank in 0..self.nodes.len() as Rank {
            while {
                let next = self.node(rank).state.poll_receive();
                self.note_received(rank, next)
            } {}
            // A call that died with its process reported nothing, and may have sent anything.
            if let Some(Call {
                work: Work::Send(sending),
                ..
            }) = self.node(rank).call.take()
            {
                for (other, serials) in sending.serials {
                    self.stream(rank, other)
                        .sent
                        .extend(serials.into_iter().map(Entry::Message));
                }
            }
        }
        let members = self.members();
        assert!(self.directory.keys().eq(&members));
        for &rank in &members {
            let others: Vec<Rank> = members
                .iter()
                .copied()
                .filter(|other| *other != rank)
                .collect();
            assert_eq!(
                self.node(rank).state.ranks(),
                others,
                "rank {rank} has a wrong view"
            );
        }
        for ((sender, receiver), stream) in &self.streams {
            let about = format!("from {sender} to {receiver}: {stream:?}");
            assert!(
                stream.sent.starts_with(&stream.read),
                "a gap has no error, or the order is wrong, {about}"
            );
            assert!(
                count_messages(&stream.read) >= stream.promised,
                "a flush vouched for a lost message {about}"
            );
            if members.contains(sender) && members.contains(receiver) {
                assert_eq!(
                    stream.read.len(),
                    stream.sent.len(),
                    "lost between two members {about}"
                );
            }
        }
    }
}

fn filling(serial: u64, length: usize) -> Vec<u8> {
    (0..length)
        .map(|index| (serial as usize * 31 + index * 7 + length) as u8)
        .collect()
}

fn push_gap(entries: &mut Vec<Entry>) {
    if entries.last() != Some(&Entry::Gap) {
        entries.push(Entry::Gap);
    }
}

fn count_messages(entries: &[Entry]) -> usize {
    entries.iter().filter(|entry| **entry != Entry::Gap).count()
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
    assert!(
        count(|stream| stream
            .read
            .iter()
            .rev()
            .skip(1)
            .any(|entry| *entry == Entry::Gap))
            > 100
    );
}

#[test]
fn a_run_replays_exactly_from_its_seed() {
    assert_eq!(World::run(1), World::run(1));
    assert_ne!(World::run(1), World::run(2));
}
