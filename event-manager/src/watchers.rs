//! The `get-event` requests that wait. They are indexed like subscriptions, so an event wakes only those it matches.

use foldhash::HashMap;
use slab::Slab;
use sss_schemas::pattern::{Pattern, PatternIndex, PatternSet};
use sss_schemas::{EventField, Syntax};
use tokio::sync::oneshot;

use crate::Seq;
use crate::log::Log;

pub(crate) type Ticket = u64;

#[derive(Default)]
pub(crate) struct Watchers {
    waiting: HashMap<Ticket, Watcher>,
    patterns: Slab<(Pattern<EventField>, Ticket)>,
    index: PatternIndex<EventField>,
    last_ticket: Ticket,
}

struct Watcher {
    patterns: Vec<u32>,
    wake: oneshot::Sender<Seq>,
}

impl Watchers {
    /// The receiver gets the first later event that might match.
    pub(crate) fn add(
        &mut self,
        patterns: &PatternSet<EventField>,
    ) -> (Ticket, oneshot::Receiver<Seq>) {
        // Costly patterns stay off the publishers' path: any event wakes their request, which then searches.
        let anything = Pattern::new([], Syntax::Plain);
        let patterns = if patterns.is_cheap() {
            patterns.patterns()
        } else {
            anything.as_ref().map_or(&[][..], std::slice::from_ref)
        };
        self.last_ticket += 1;
        let file = |pattern: &Pattern<EventField>| {
            let id = self.patterns.insert((pattern.clone(), self.last_ticket)) as u32;
            self.index.insert(pattern, id);
            id
        };
        let (patterns, (wake, woken)) = (patterns.iter().map(file).collect(), oneshot::channel());
        self.waiting
            .insert(self.last_ticket, Watcher { patterns, wake });
        (self.last_ticket, woken)
    }

    /// Returns the way to wake it, if it was still waiting.
    pub(crate) fn remove(&mut self, ticket: Ticket) -> Option<oneshot::Sender<Seq>> {
        let Watcher { patterns, wake } = self.waiting.remove(&ticket)?;
        for id in patterns {
            self.index.remove(&self.patterns.remove(id as usize).0, id);
        }
        Some(wake)
    }

    /// Wakes those that match an event from `first` on.
    pub(crate) fn notify(&mut self, log: &Log, first: Seq) {
        if self.waiting.is_empty() {
            return;
        }
        let mut candidates = Vec::new();
        for event in log.events(first..log.next()) {
            self.index.candidates(&event, &mut candidates);
            for id in &candidates {
                if let Some(&(_, ticket)) = self
                    .patterns
                    .get(*id as usize)
                    .filter(|(pattern, _)| pattern.matches(&event))
                {
                    self.remove(ticket).map(|wake| wake.send(event.seq));
                }
            }
        }
    }
}
