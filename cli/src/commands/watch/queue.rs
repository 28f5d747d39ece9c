//! Decides which events may be handled now, and how far the cursor may move. It does no I/O.
//!
//! - Events with the same `data` are handled one at a time, in order.
//! - A notice of lost events concerns every `data`, so it is handled alone.
//! - The cursor moves only over an unbroken run of handled events.

use std::collections::{BTreeSet, HashMap, VecDeque};

use sss_wire::{Cursor, Event};

/// Limits on how far the watch reads past an event that is not done.
const MAX_EVENTS: usize = 10_000;
const MAX_BYTES: usize = 64 << 20;

/// An event's number in the order of arrival.
pub(super) type Ticket = u64;

#[derive(Default)]
pub(super) struct Queue {
    /// All events from the oldest one that is not done.
    entries: VecDeque<Entry>,
    /// The ticket of `entries[0]`.
    first_ticket: Ticket,
    bytes: usize,
    /// For each `data`, the events that are not done. The first is ready or running.
    by_data: HashMap<String, VecDeque<Ticket>>,
    /// The events that may start now.
    ready: BTreeSet<Ticket>,
    /// A notice of lost events that is not done. Until it is, the queue has no room.
    barrier: Option<Ticket>,
}

struct Entry {
    event: Event,
    /// The position just after the event.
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

    pub(super) fn push_event(&mut self, event: Event, cursor: Cursor) {
        let ticket = self.next_ticket();
        let same_data = self.by_data.entry(event.data().into()).or_default();
        if same_data.is_empty() {
            self.ready.insert(ticket);
        }
        same_data.push_back(ticket);
        self.append(event, cursor);
    }

    /// Adds a notice of lost events, which starts only when all earlier events are done.
    pub(super) fn push_gap(&mut self, notice: Event, cursor: Cursor) {
        let ticket = self.next_ticket();
        self.barrier = Some(ticket);
        if self.entries.is_empty() {
            self.ready.insert(ticket);
        }
        self.append(notice, cursor);
    }

    /// Takes the oldest event that may be handled now.
    pub(super) fn start_next(&mut self) -> Option<(Ticket, Event, Cursor)> {
        let ticket = self.ready.pop_first()?;
        let entry = &self.entries[(ticket - self.first_ticket) as usize];
        Some((ticket, entry.event.clone(), entry.cursor))
    }

    /// Marks an event as done. Returns the position before which all are done, if that has moved.
    pub(super) fn finish(&mut self, ticket: Ticket) -> Option<Cursor> {
        let entry = &mut self.entries[(ticket - self.first_ticket) as usize];
        entry.is_done = true;
        if self.barrier == Some(ticket) {
            self.barrier = None;
        } else if let Some(same_data) = self.by_data.get_mut(entry.event.data()) {
            same_data.pop_front();
            if let Some(next) = same_data.front() {
                self.ready.insert(*next);
            } else {
                self.by_data.remove(entry.event.data());
            }
        }
        let mut reached = None;
        while let Some(done) = self.entries.pop_front_if(|entry| entry.is_done) {
            self.first_ticket += 1;
            self.bytes -= size(&done.event);
            reached = Some(done.cursor);
        }
        if reached.is_some() && self.barrier == Some(self.first_ticket) {
            self.ready.insert(self.first_ticket);
        }
        reached
    }

    fn next_ticket(&self) -> Ticket {
        self.first_ticket + self.entries.len() as Ticket
    }

    fn append(&mut self, event: Event, cursor: Cursor) {
        self.bytes += size(&event);
        self.entries.push_back(Entry {
            event,
            cursor,
            is_done: false,
        });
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
        for (data, seq) in ["a", "b", "a"].into_iter().zip(1..) {
            queue.push_event(Event::new("c", "m", data), Cursor::new(7, seq));
        }
        queue.push_gap(Event::new("c", "m", "gap"), Cursor::new(7, 4));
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
