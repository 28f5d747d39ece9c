//! Which events may be handled now, and how far the cursor may move. It does no I/O.
//!
//! Events with the same `data` are handled in order. A notice of lost events concerns all, so it
//! is handled alone.

use std::collections::{BTreeSet, HashMap, VecDeque};

use sss_wire::{Cursor, Event};

/// How far the watch reads past an event that is not done.
const MAX_EVENTS: usize = 10_000;
const MAX_BYTES: usize = 64 << 20;

/// An event's number in the order of arrival.
pub(super) type Ticket = u64;

#[derive(Default)]
pub(super) struct Queue {
    /// From the oldest that is not done.
    entries: VecDeque<Entry>,
    first: Ticket,
    bytes: usize,
    /// For each `data`, the events that are not done. The first is ready or running.
    lanes: HashMap<String, VecDeque<Ticket>>,
    ready: BTreeSet<Ticket>,
    /// A notice of lost events that is not done. Nothing is taken in after it.
    barrier: Option<Ticket>,
}

struct Entry {
    event: Event,
    /// The place just after the event.
    cursor: Cursor,
    is_done: bool,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn has_room(&self) -> bool {
        self.barrier.is_none() && self.entries.len() < MAX_EVENTS && self.bytes < MAX_BYTES
    }

    pub(super) fn push(&mut self, event: Event, cursor: Cursor, is_gap: bool) {
        let ticket = self.first + self.entries.len() as Ticket;
        let is_ready = if is_gap {
            self.barrier = Some(ticket);
            self.entries.is_empty()
        } else {
            let lane = self.lanes.entry(event.data().into()).or_default();
            lane.push_back(ticket);
            lane.len() == 1
        };
        self.ready.extend(is_ready.then_some(ticket));
        self.bytes += size(&event);
        self.entries.push_back(Entry {
            event,
            cursor,
            is_done: false,
        });
    }

    /// The oldest event that may be handled now.
    pub(super) fn start_next(&mut self) -> Option<(Ticket, Event, Cursor)> {
        let ticket = self.ready.pop_first()?;
        let entry = &self.entries[(ticket - self.first) as usize];
        Some((ticket, entry.event.clone(), entry.cursor))
    }

    /// Returns the place before which everything is done, if that has moved.
    pub(super) fn finish(&mut self, ticket: Ticket) -> Option<Cursor> {
        let entry = &mut self.entries[(ticket - self.first) as usize];
        entry.is_done = true;
        if self.barrier.take_if(|barrier| *barrier == ticket).is_none()
            && let Some(lane) = self.lanes.get_mut(entry.event.data())
        {
            lane.pop_front();
            match lane.front() {
                Some(next) => drop(self.ready.insert(*next)),
                None => drop(self.lanes.remove(entry.event.data())),
            }
        }
        let mut reached = None;
        while let Some(done) = self.entries.pop_front_if(|entry| entry.is_done) {
            self.first += 1;
            self.bytes -= size(&done.event);
            reached = Some(done.cursor);
        }
        if reached.is_some() && self.barrier == Some(self.first) {
            self.ready.insert(self.first);
        }
        reached
    }
}

fn size(event: &Event) -> usize {
    event.component().len() + event.msg().len() + event.data().len() + event.body().len()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn started(queue: &mut Queue) -> Vec<Ticket> {
        std::iter::from_fn(|| queue.start_next())
            .map(|(ticket, ..)| ticket)
            .collect()
    }

    #[test]
    fn the_cursor_waits_for_the_oldest_and_a_gap_for_everything() {
        let mut queue = Queue::default();
        for (data, seq) in ["a", "b", "a", "gap"].into_iter().zip(1..) {
            queue.push(
                Event::new("c", "m", data),
                Cursor::new(7, seq),
                data == "gap",
            );
        }
        assert!(!queue.has_room());
        assert_eq!(started(&mut queue), [0, 1]);
        assert_eq!(queue.finish(1), None);
        assert_eq!(started(&mut queue), [0; 0]);
        assert_eq!(queue.finish(0), Some(Cursor::new(7, 2)));
        assert_eq!(started(&mut queue), [2]);
        assert_eq!(queue.finish(2), Some(Cursor::new(7, 3)));
        assert_eq!(started(&mut queue), [3]);
        assert_eq!(queue.finish(3), Some(Cursor::new(7, 4)));
        assert!(queue.is_empty() && queue.has_room());
    }
}
