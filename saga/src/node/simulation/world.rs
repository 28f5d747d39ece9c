//! The simulated applications, links and faults, which take steps in a random order.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::StdRng;

use super::history::{History, Sent};
use crate::node::{Arrival, Edition, Ending, Node, Outgoing, Role};
use crate::protocol::flow::endpoint_id;
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Extension, LinkId};
use crate::url::assigned_url;
use crate::{Error, ErrorKind, Properties, Select, State, Topology};

const TICK_INTERVAL: Duration = Duration::from_secs(1);
const LINK_TIMEOUT: Duration = Duration::from_secs(4);
/// At the end of a run, every call must return within this many rounds.
const MAX_FINAL_ROUNDS: usize = 400;
/// Three of these fill a window.
static LARGE: [u8; 6 << 20] = [0; 6 << 20];

pub(super) struct World {
    random: StdRng,
    members: Vec<Member>,
    urls: Vec<Arc<str>>,
    /// A link's two directions are next to each other, and its id is half of their index.
    directions: Vec<Direction>,
    departures_left: usize,
    history: History,
}

struct Member {
    node: Node,
    max_message_bytes: usize,
    /// Whether the application has stopped reading.
    is_idle: bool,
    is_dead: bool,
    call: Option<Call>,
    /// The relayed messages that have reached the node, whether or not they were for this member.
    seen: BTreeSet<usize>,
}

enum Call {
    Send {
        receiver: Option<usize>,
        size: usize,
    },
    Flush(AfterFlush),
    Goodbye,
}

#[derive(Clone, Copy, PartialEq)]
enum AfterFlush {
    Stay,
    Close,
}

/// One direction of a link.
struct Direction {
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
            node.id = endpoint_id(random.random());
            node.assigned_url = assigned_url(node.id);
            node.is_listening = index == 0;
            let role = if index == 0 {
                Role::Server
            } else {
                Role::Client
            };
            node.open(role, None);
            let has_size_limit = random.random_bool(0.15);
            Member {
                node,
                max_message_bytes: if has_size_limit { 1000 } else { usize::MAX },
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
                .map(|member| member.node.url.clone())
                .collect(),
            members,
            directions: Vec::new(),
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
        let direction = self.random.random_range(0..self.directions.len());
        match self.random.random_range(0..1000) {
            0..150 => self.begin_call(member),
            150..300 => self.continue_call(member),
            300..450 if !self.members[member].is_idle => _ = self.take_one(member),
            450..650 => self.write(direction),
            650..975 => {
                let count = self.random.random_range(1..8);
                self.read(direction, count);
            }
            975..990 => self.tick(),
            990..994 => self.cut_and_resume(direction),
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
        for round in 0..MAX_FINAL_ROUNDS {
            for member in everyone.clone() {
                if self.can_call(member) && unflushed.remove(&member) {
                    self.begin_flush(member, AfterFlush::Stay);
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
            for direction in 0..self.directions.len() {
                self.write(direction);
                self.read(direction, usize::MAX);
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
        let id = link_of(self.directions.len());
        for (from, to, role) in [
            (client, server, Role::Client),
            (server, client, Role::Server),
        ] {
            let peer = self.urls[to].clone();
            self.members[from]
                .node
                .add_link(id, peer, Extension::current(""), role);
            self.directions.push(Direction {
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
            self.begin_flush(member, AfterFlush::Stay);
            return;
        }
        let other = self.random.random_range(0..self.members.len());
        self.members[member].call = Some(Call::Send {
            receiver: Some(other).filter(|other| *other != member && self.random.random_bool(0.3)),
            size: [0, 0, 2000, LARGE.len()][self.random.random_range(0..4)],
        });
        self.continue_call(member);
    }

    fn begin_flush(&mut self, member: usize, after: AfterFlush) {
        self.members[member].node.begin_probe().unwrap();
        self.members[member].call = Some(Call::Flush(after));
    }

    fn continue_call(&mut self, member: usize) {
        let Member { node, call, .. } = &mut self.members[member];
        match *call {
            Some(Call::Send { receiver, size }) => self.try_sending(member, receiver, size),
            Some(Call::Flush(after)) if node.finish_probe().unwrap() => {
                let then_closes = after == AfterFlush::Close;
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
                node.close();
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
        // A short message with no attributes may go in a bundle.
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

    /// The members that a message from `sender` would reach now. A member that is leaving is owed
    /// nothing.
    fn reached_by(&self, sender: usize) -> BTreeSet<usize> {
        let is_up = |index: usize| {
            let mut ends = [self.directions[index].from, self.directions[index].to].into_iter();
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
            for (index, direction) in self.directions.iter().enumerate() {
                let is_new = direction.from == relay
                    && direction.to != sender
                    && is_up(index)
                    && reached.insert(direction.to);
                if is_new
                    && self.history.properties.is_relayed()
                    && !self.members[direction.to].is_dead
                {
                    relays.push(direction.to);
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

    /// Has the application of `member` receive once. Returns whether it got a message or a gap.
    fn take_one(&mut self, member: usize) -> bool {
        let Member { node, is_dead, .. } = &mut self.members[member];
        let call = node.begin_call();
        let outcome = match node.recv(Select::ANY, call).filter(|_| !*is_dead) {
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
        let direction = &mut self.directions[index];
        let member = &mut self.members[direction.from];
        if let Some(link) = member
            .node
            .links
            .get_mut(&link_of(index))
            .filter(|_| !member.is_dead)
        {
            let mut batch = Vec::new();
            link.next_batch(&mut batch);
            direction.frames.extend(batch);
        }
    }

    fn read(&mut self, index: usize, count: usize) {
        let id = link_of(index);
        let direction = &mut self.directions[index];
        let member = &mut self.members[direction.to];
        for _ in 0..count {
            let is_read = member
                .node
                .links
                .get(&id)
                .is_some_and(|link| !link.is_flooded());
            let Some(mut frame) = direction
                .frames
                .pop_front_if(|_| is_read && !member.is_dead)
            else {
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
                let member = direction.to;
                self.note_ended_link(member);
                return;
            }
        }
    }

    fn tick(&mut self) {
        let mut with_ended_link = Vec::new();
        for (index, direction) in self.directions.iter_mut().enumerate() {
            let id = link_of(index);
            let peer = &self.members[direction.from];
            if peer.is_dead || !peer.node.links.contains_key(&id) && direction.frames.is_empty() {
                direction.silence += TICK_INTERVAL;
            }
            let member = &mut self.members[direction.to];
            match member.node.links.get_mut(&id).filter(|_| !member.is_dead) {
                Some(_) if direction.silence >= LINK_TIMEOUT => {
                    member
                        .node
                        .end_link(id, &Ending::Dropped("it fell silent".into()));
                    with_ended_link.push(direction.to);
                }
                Some(link) => link.send_heartbeat(),
                None => {}
            }
        }
        for member in self.members.iter_mut().filter(|member| !member.is_dead) {
            member.node.tick(TICK_INTERVAL);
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
        let Direction { from, to, .. } = self.directions[index];
        let (Some(by_from), Some(by_to)) = (received(from), received(to)) else {
            return;
        };
        for (direction, member, count) in [(index, from, by_to), (index ^ 1, to, by_from)] {
            self.directions[direction].frames.clear();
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
            self.begin_flush(member, AfterFlush::Close);
            return;
        }
        // The messages in the inbox of a crashed member count as arrived.
        while self.take_one(member) {}
        self.members[member].is_dead = true;
        for direction in self
            .directions
            .iter_mut()
            .filter(|direction| direction.from == member)
        {
            direction
                .frames
                .truncate(self.random.random_range(0..=direction.frames.len()));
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

fn link_of(direction: usize) -> LinkId {
    (direction / 2) as LinkId
}
