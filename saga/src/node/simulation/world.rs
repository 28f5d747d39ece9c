//! Applications, links and mishaps, which take turns at random.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::StdRng;

use super::history::{History, Sent};
use crate::node::{Arrival, Edition, Ending, Node, Outgoing, Role, assigned_url};
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Extension, LinkId};
use crate::{Error, ErrorKind, Properties, Select, State, Topology};

const TICK: Duration = Duration::from_secs(1);
const LINK_TIMEOUT: Duration = Duration::from_secs(4);
/// Rounds of everything that can happen, within which all calls must return at the end.
const LAST_ROUNDS: usize = 400;
/// Three of these fill a window.
static LARGE: [u8; 6 << 20] = [0; 6 << 20];

pub(super) struct World {
    random: StdRng,
    members: Vec<Member>,
    urls: Vec<Arc<str>>,
    /// A link's two directions are next to each other, and its id is half of their index.
    wires: Vec<Wire>,
    departures_left: usize,
    history: History,
}

struct Member {
    node: Node,
    max_message_bytes: usize,
    is_idle: bool,
    is_dead: bool,
    call: Option<Call>,
    /// The relayed messages that have come to its node, for it or not.
    seen: BTreeSet<usize>,
}

enum Call {
    Send {
        receiver: Option<usize>,
        size: usize,
    },
    Flush {
        then_closes: bool,
    },
    Goodbye,
}

/// One direction of a link.
struct Wire {
    from: usize,
    to: usize,
    frames: VecDeque<Frame>,
    /// For how long `to` has found nobody at the other end.
    silence: Duration,
}

impl World {
    pub(super) fn new(properties: Properties, mut random: StdRng) -> Self {
        let count = match properties.topology {
            Topology::PointToPoint => 2,
            _ => random.random_range(2..7),
        };
        let member = |index| {
            let mut node = Node::new(properties, Edition::Rc5, LINK_TIMEOUT, Arc::default());
            node.id = random.random::<u64>() << 2 | 4;
            node.assigned_url = assigned_url(node.id);
            node.is_listening = index == 0;
            node.open(
                if index == 0 {
                    Role::Server
                } else {
                    Role::Client
                },
                None,
            );
            Member {
                node,
                max_message_bytes: if random.random_bool(0.15) {
                    1000
                } else {
                    usize::MAX
                },
                is_idle: random.random_bool(0.15),
                is_dead: false,
                call: None,
                seen: BTreeSet::new(),
            }
        };
        let members: Vec<Member> = (0..count).map(member).collect();
        let mut world = Self {
            urls: members
                .iter()
                .map(|member| member.node.identity.clone())
                .collect(),
            members,
            wires: Vec::new(),
            departures_left: random.random_range(0..3),
            random,
            history: History {
                properties,
                sent: Vec::new(),
                received: vec![Vec::new(); count],
                gone: BTreeSet::new(),
                hung: Vec::new(),
            },
        };
        let is_mesh = properties.topology == Topology::PeerToPeer;
        for client in 1..count {
            let server = if is_mesh {
                world.random.random_range(0..client)
            } else {
                0
            };
            world.connect(client, server);
            let other = world.random.random_range(0..client);
            if is_mesh && other != server && world.random.random() {
                world.connect(client, other);
            }
        }
        world
    }

    pub(super) fn step(&mut self) {
        let member = self.random.random_range(0..self.members.len());
        let wire = self.random.random_range(0..self.wires.len());
        match self.random.random_range(0..1000) {
            0..150 => self.begin_call(member),
            150..300 => self.continue_call(member),
            300..450 if !self.members[member].is_idle => _ = self.take_one(member),
            450..650 => self.write(wire),
            650..975 => {
                let count = self.random.random_range(1..8);
                self.read(wire, count);
            }
            975..990 => self.tick(),
            990..994 => self.cut_and_resume(wire),
            994..997 if self.departures_left > 0 => self.depart(member),
            997 => self.members[member].is_idle ^= true,
            _ => {}
        }
    }

    /// Has every member flush, and lets all run until nothing waits.
    pub(super) fn finish(mut self) -> History {
        let everyone = 0..self.members.len();
        // Where nobody else is held up, a sender rightly waits for an idle receiver.
        for member in &mut self.members {
            member.is_idle &= self.history.properties.is_relayed();
        }
        let mut unflushed: BTreeSet<usize> = everyone.clone().collect();
        for round in 0..LAST_ROUNDS {
            for member in everyone.clone() {
                if self.can_call(member) && unflushed.remove(&member) {
                    self.begin_flush(member, false);
                }
                self.continue_call(member);
                while !self.members[member].is_idle && self.take_one(member) {}
            }
            if round > 0
                && self.members.iter().all(|member| member.call.is_none())
                && !unflushed.iter().any(|member| self.can_call(*member))
            {
                break;
            }
            for wire in 0..self.wires.len() {
                self.write(wire);
                self.read(wire, usize::MAX);
            }
            if round % 4 == 3 {
                self.tick();
            }
        }
        for member in everyone {
            while self.take_one(member) {}
            if self.members[member].call.is_some() {
                self.history.hung.push(member);
            }
        }
        self.history
    }

    fn connect(&mut self, client: usize, server: usize) {
        let id = link_of(self.wires.len());
        for (from, to) in [(client, server), (server, client)] {
            let peer = self.urls[to].clone();
            self.members[from]
                .node
                .add_link(id, peer, Extension::current(""), from == server);
            self.wires.push(Wire {
                from,
                to,
                frames: VecDeque::new(),
                silence: Duration::ZERO,
            });
        }
    }

    fn can_call(&self, member: usize) -> bool {
        self.members[member].call.is_none() && !self.history.gone.contains(&member)
    }

    fn begin_call(&mut self, member: usize) {
        if !self.can_call(member) {
            return;
        }
        if self.random.random_bool(0.2) {
            return self.begin_flush(member, false);
        }
        let other = self.random.random_range(0..self.members.len());
        self.members[member].call = Some(Call::Send {
            receiver: Some(other).filter(|other| *other != member && self.random.random_bool(0.3)),
            size: [0, 0, 2000, LARGE.len()][self.random.random_range(0..4)],
        });
        self.continue_call(member);
    }

    fn begin_flush(&mut self, member: usize, then_closes: bool) {
        self.members[member].node.begin_probe().unwrap();
        self.members[member].call = Some(Call::Flush { then_closes });
    }

    fn continue_call(&mut self, member: usize) {
        let Member { node, call, .. } = &mut self.members[member];
        match *call {
            Some(Call::Send { receiver, size }) => self.try_sending(member, receiver, size),
            Some(Call::Flush { then_closes }) if node.finish_probe().unwrap() => {
                *call = then_closes.then_some(Call::Goodbye);
                self.note_errors(member);
                for message in self
                    .history
                    .sent
                    .iter_mut()
                    .filter(|sent| sent.sender == member)
                {
                    message.is_flushed = true;
                }
                if then_closes {
                    self.say_goodbye(member);
                }
            }
            Some(Call::Goodbye) if !node.has_leaving_links() => {
                node.shut();
                *call = None;
            }
            _ => {}
        }
    }

    fn try_sending(&mut self, sender: usize, receiver: Option<usize>, size: usize) {
        let number = self.history.sent.len().to_string();
        let mut outgoing = Outgoing {
            receiver: receiver.map(|receiver| self.urls[receiver].clone()),
            ..Outgoing::default()
        };
        // A short one with no attributes may go in a bundle.
        if size == 0 {
            outgoing.payload = number.into();
        } else {
            outgoing.payload = Bytes::from_static(&LARGE[..size]);
            outgoing.attributes.insert("ID".into(), number);
        }
        let receivers = receiver.map_or_else(|| self.reached_by(sender), |one| [one].into());
        let Member { node, call, .. } = &mut self.members[sender];
        let is_no_peer = |url: &Arc<str>| node.check_receiver(url).is_err();
        if node.state() == State::Closed || outgoing.receiver.as_ref().is_some_and(is_no_peer) {
            *call = None;
        } else if node.has_room_for(&outgoing) {
            node.send(&mut outgoing).unwrap();
            *call = None;
            self.history.sent.push(Sent {
                sender,
                receivers,
                is_addressed: receiver.is_some(),
                told: BTreeSet::new(),
                is_flushed: false,
            });
            self.note_errors(sender);
        }
    }

    /// Those whom the topology leads to. A member that is leaving is owed nothing.
    fn reached_by(&self, sender: usize) -> BTreeSet<usize> {
        let is_up = |index: usize| {
            let mut ends = [self.wires[index].from, self.wires[index].to].into_iter();
            ends.all(|end| {
                self.members[end]
                    .node
                    .links
                    .get(&link_of(index))
                    .is_some_and(|link| !link.is_leaving)
            })
        };
        let mut reached = BTreeSet::new();
        let mut relays = vec![sender];
        while let Some(relay) = relays.pop() {
            for (index, wire) in self.wires.iter().enumerate() {
                let is_new = wire.from == relay
                    && wire.to != sender
                    && is_up(index)
                    && reached.insert(wire.to);
                if is_new && self.history.properties.is_relayed() && !self.members[wire.to].is_dead
                {
                    relays.push(wire.to);
                }
            }
        }
        reached
    }

    fn note_errors(&mut self, member: usize) {
        let error = self.members[member].node.take_failures().err();
        let index_of = |peer: &String| self.urls.iter().position(|url| **url == **peer).unwrap();
        let named: Vec<usize> = error.iter().flat_map(Error::peers).map(index_of).collect();
        for message in &mut self.history.sent {
            if message.sender == member && !message.is_flushed {
                message.told.extend(&named);
            }
        }
    }

    /// Says whether there was anything.
    fn take_one(&mut self, member: usize) -> bool {
        let Member { node, is_dead, .. } = &mut self.members[member];
        let turn = node.begin_turn();
        let outcome = match node.recv(Select::ANY, turn).filter(|_| !*is_dead) {
            Some(Ok(message)) => {
                let id = message.attributes.get("ID").map(String::as_str);
                number_of(id, message.data())
            }
            Some(Err(error)) if error.kind() == ErrorKind::NoSuccess => None,
            _ => return false,
        };
        self.history.received[member].push(outcome);
        true
    }

    fn write(&mut self, index: usize) {
        let wire = &mut self.wires[index];
        let member = &mut self.members[wire.from];
        if let Some(link) = member
            .node
            .links
            .get_mut(&link_of(index))
            .filter(|_| !member.is_dead)
        {
            let mut batch = Vec::new();
            link.next_batch(&mut batch);
            wire.frames.extend(batch);
        }
    }

    fn read(&mut self, index: usize, count: usize) {
        let id = link_of(index);
        let wire = &mut self.wires[index];
        let member = &mut self.members[wire.to];
        for _ in 0..count {
            let is_read = member
                .node
                .links
                .get(&id)
                .is_some_and(|link| !link.is_flooded());
            let Some(mut frame) = wire.frames.pop_front_if(|_| is_read && !member.is_dead) else {
                return;
            };
            if frame.payload.len() > member.max_message_bytes && frame.kind != Kind::Bundle {
                frame.skipped = std::mem::take(&mut frame.payload).len() as u64;
            }
            let (arrival, _) = Arrival::read(frame).unwrap();
            let own_id = arrival.envelope.attributes.get("ID").map(String::as_str);
            member
                .seen
                .extend(number_of(own_id, &arrival.frame.payload));
            member.node.receive(id, arrival).unwrap();
            if !member.node.links.contains_key(&id) {
                let member = wire.to;
                return self.note_ended_link(member);
            }
        }
    }

    fn tick(&mut self) {
        let mut with_ended_link = Vec::new();
        for (index, wire) in self.wires.iter_mut().enumerate() {
            let id = link_of(index);
            let peer = &self.members[wire.from];
            if peer.is_dead || !peer.node.links.contains_key(&id) && wire.frames.is_empty() {
                wire.silence += TICK;
            }
            let member = &mut self.members[wire.to];
            match member.node.links.get_mut(&id).filter(|_| !member.is_dead) {
                Some(_) if wire.silence >= LINK_TIMEOUT => {
                    member
                        .node
                        .end_link(id, &Ending::Dropped("it fell silent".into()));
                    with_ended_link.push(wire.to);
                }
                Some(link) => link.beat(),
                None => {}
            }
        }
        for member in self.members.iter_mut().filter(|member| !member.is_dead) {
            member.node.tick(TICK);
        }
        for member in with_ended_link {
            self.note_ended_link(member);
        }
    }

    fn cut_and_resume(&mut self, index: usize) {
        let id = link_of(index);
        let received = |member: usize| {
            let link = self.members[member].node.links.get(&id)?;
            (!self.history.gone.contains(&member)).then_some(link.received)
        };
        let Wire { from, to, .. } = self.wires[index];
        let (Some(by_from), Some(by_to)) = (received(from), received(to)) else {
            return;
        };
        for (wire, member, count) in [(index, from, by_to), (index ^ 1, to, by_from)] {
            self.wires[wire].frames.clear();
            let link = self.members[member].node.links.get_mut(&id).unwrap();
            link.rewind(count).unwrap();
        }
    }

    /// Has a member close, or crash.
    fn depart(&mut self, member: usize) {
        if !self.can_call(member) {
            return;
        }
        self.departures_left -= 1;
        self.history.gone.insert(member);
        if self.random.random() {
            return self.begin_flush(member, true);
        }
        // What had come to its endpoint counts as arrived.
        while self.take_one(member) {}
        self.members[member].is_dead = true;
        for wire in self.wires.iter_mut().filter(|wire| wire.from == member) {
            wire.frames
                .truncate(self.random.random_range(0..=wire.frames.len()));
        }
    }

    /// A member that leaves a group is owed only what is for it alone.
    fn say_goodbye(&mut self, member: usize) {
        self.members[member].node.say_goodbye(None);
        let properties = self.history.properties;
        if properties.topology == Topology::PointToPoint
            || properties.has_one_server() && member == 0
        {
            return;
        }
        for message in self
            .history
            .sent
            .iter_mut()
            .filter(|message| !message.is_addressed)
        {
            message.receivers.remove(&member);
        }
    }

    /// A message that has not come to a relay yet is not owed to those whom the relay has lost.
    fn note_ended_link(&mut self, member: usize) {
        for number in 0..self.history.sent.len() {
            let message = &self.history.sent[number];
            if self.history.properties.is_relayed()
                && !message.is_addressed
                && message.sender != member
                && !self.members[member].seen.contains(&number)
            {
                let reached = self.reached_by(message.sender);
                self.history.sent[number]
                    .receivers
                    .retain(|other| reached.contains(other));
            }
        }
    }
}

fn number_of(id: Option<&str>, data: &[u8]) -> Option<usize> {
    id.or(str::from_utf8(data).ok())?.parse().ok()
}

fn link_of(wire: usize) -> LinkId {
    (wire / 2) as LinkId
}
