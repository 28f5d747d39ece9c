//! PeerToPeer: every message floods the mesh, and its origin and number tell a repeat from a new one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{Arrival, HoldId, Node};
use crate::Ordering;
use crate::protocol::{LinkId, Purpose};

/// Past this many origins, the one that has been quiet the longest is forgotten.
const MOST_ORIGINS: usize = 16_384;
/// How far ahead of a missing message an unreliable origin may get before that is given up.
const MOST_AHEAD: usize = 4096;
/// As many as a window holds.
const MOST_OVERTAKEN: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Mesh {
    origins: HashMap<u64, Sequence>,
    has_gaps: bool,
}

/// What has come from one origin. A new link is a short cut, on which later messages overtake earlier ones.
struct Sequence {
    url: Arc<str>,
    /// The link that brought its latest message.
    source: LinkId,
    /// The first number that was heard, and the lower ones that have come since.
    first: u64,
    overtaken: BTreeSet<u64>,
    next: u64,
    /// Those past a gap. Where the order matters they wait here, and otherwise only their numbers do.
    ahead: BTreeMap<u64, Option<(LinkId, Arrival, HoldId)>>,
    /// When `next` last moved, or a gap opened.
    since: Instant,
}

impl Mesh {
    pub(super) fn source_of(&self, origin: u64) -> Option<LinkId> {
        self.origins.get(&origin).map(|sequence| sequence.source)
    }

    pub(super) fn knows(&self, url: &str) -> bool {
        self.origins.values().any(|sequence| *sequence.url == *url)
    }
}

impl Node {
    pub(super) fn receive_in_mesh(&mut self, from: LinkId, arrival: Arrival, hold: HoldId) {
        let Some(origin) = arrival
            .envelope
            .origin
            .clone()
            .filter(|origin| origin.id != self.id)
        else {
            return self.let_go(hold);
        };
        if origin.number == 0 {
            return self.deliver(origin.url, arrival, hold);
        }
        if self.mesh.origins.len() >= MOST_ORIGINS && !self.mesh.origins.contains_key(&origin.id) {
            let settled = self
                .mesh
                .origins
                .iter()
                .filter(|(_, sequence)| sequence.ahead.is_empty());
            let quietest = settled
                .min_by_key(|(_, sequence)| sequence.since)
                .map(|(id, _)| *id);
            quietest.map(|id| self.mesh.origins.remove(&id));
        }
        let (now, is_lossy, is_ordered) = (
            Instant::now(),
            self.properties.is_lossy(),
            self.properties.ordering != Ordering::Unordered,
        );
        // A newcomer starts with whatever it hears first.
        let new = || Sequence {
            url: origin.url.clone(),
            source: from,
            first: origin.number,
            overtaken: BTreeSet::new(),
            next: origin.number,
            ahead: BTreeMap::new(),
            since: now,
        };
        let sequence = self.mesh.origins.entry(origin.id).or_insert_with(new);
        if origin.number < sequence.first
            && !is_lossy
            && !sequence.overtaken.contains(&origin.number)
        {
            let has_room = sequence.overtaken.len() < MOST_OVERTAKEN;
            sequence.overtaken.extend(has_room.then_some(origin.number));
            return if has_room && !is_ordered {
                self.spread(from, arrival, hold)
            } else {
                self.give_up(from, arrival, hold, has_room)
            };
        }
        if origin.number < sequence.next || sequence.ahead.contains_key(&origin.number) {
            return self.let_go(hold);
        }
        sequence.source = from;
        if sequence.ahead.is_empty() {
            sequence.since = now;
        }
        if is_lossy && is_ordered {
            sequence.next = origin.number;
        }
        if is_ordered {
            sequence
                .ahead
                .insert(origin.number, Some((from, arrival, hold)));
        } else {
            sequence.ahead.insert(origin.number, None);
            if is_lossy && sequence.ahead.len() > MOST_AHEAD {
                sequence.next = sequence
                    .ahead
                    .first_key_value()
                    .map_or(sequence.next, |(number, _)| *number);
            }
            self.spread(from, arrival, hold);
        }
        self.advance(origin.id, now);
    }

    /// Gives up on messages that have been missing for `patience`: the way that they took is broken.
    pub(crate) fn close_gaps(&mut self, now: Instant, patience: Duration) {
        if !std::mem::take(&mut self.mesh.has_gaps) {
            return;
        }
        let open = self.mesh.origins.iter().filter_map(|(id, sequence)| {
            Some((*id, *sequence.ahead.first_key_value()?.0, sequence.since))
        });
        for (id, first, since) in open.collect::<Vec<_>>() {
            match self
                .mesh
                .origins
                .get_mut(&id)
                .filter(|_| now.saturating_duration_since(since) >= patience)
            {
                Some(sequence) => {
                    let gap = format!(
                        "{} messages from {} were lost with a peer between",
                        first - sequence.next,
                        sequence.url
                    );
                    sequence.next = first;
                    self.report_gap(gap);
                    self.advance(id, now);
                }
                None => self.mesh.has_gaps = true,
            }
        }
    }

    /// Nothing more will come, so whatever waits is delivered.
    pub(super) fn flush_mesh(&mut self) {
        while self.mesh.has_gaps {
            self.close_gaps(Instant::now(), Duration::ZERO);
        }
    }

    fn advance(&mut self, origin: u64, now: Instant) {
        while let Some(sequence) = self.mesh.origins.get_mut(&origin) {
            let Some(waiting) = sequence.ahead.remove(&sequence.next) else {
                self.mesh.has_gaps |= !sequence.ahead.is_empty();
                return;
            };
            (sequence.next, sequence.since) = (sequence.next.saturating_add(1), now);
            if let Some((from, arrival, hold)) = waiting {
                self.spread(from, arrival, hold);
            }
        }
    }

    /// Reports a message that came after later ones. It is passed on only if a repeat of it would be noticed.
    fn give_up(&mut self, from: LinkId, arrival: Arrival, hold: HoldId, passes_on: bool) {
        if let Some(origin) = &arrival.envelope.origin {
            if passes_on && arrival.fault.is_none() {
                self.pass_on(from, &arrival, hold, |link| link.peer != origin.url);
            }
            if arrival.envelope.purpose == Purpose::Message && self.is_for_me(&arrival.envelope) {
                self.report_gap(format_args!(
                    "a message from {} was overtaken by later ones on a new link",
                    origin.url
                ));
            }
        }
        self.let_go(hold);
    }

    fn spread(&mut self, from: LinkId, arrival: Arrival, hold: HoldId) {
        let Some(sender) = arrival
            .envelope
            .origin
            .as_ref()
            .map(|origin| origin.url.clone())
        else {
            return self.let_go(hold);
        };
        if arrival.fault.is_none() {
            self.pass_on(from, &arrival, hold, |link| link.peer != sender);
        }
        self.deliver(sender, arrival, hold);
    }
}
