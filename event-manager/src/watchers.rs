//! The `get-event` requests that wait.
//!
//! They are indexed like subscriptions, so an event wakes only those that it matches. Waking one too
//! many does no harm, since it searches for itself. That is the way out whenever matching would cost
//! a publisher too much.

use std::collections::BTreeMap;

use smallvec::SmallVec;
use sss_daemon::id_type;
use sss_daemon::table::Table;
use sss_schemas::pattern::{Meter, PatternIndex, PatternSet};
use sss_schemas::{EventField, Syntax};
use tokio::sync::oneshot;

use crate::stored::{CachedEvent, EventPattern, Log, Seq};

/// Heavier patterns take too long to file. Any event wakes their request.
const MAX_INDEXED_WEIGHT: usize = 16 << 10;
const STEPS_AN_EVENT: usize = 50_000;
const MAX_STEPS_A_BATCH: usize = 2_000_000;
/// What it costs to take up an event or a pattern, beside the matching itself.
const SETUP_STEPS: usize = 20;
/// How many requests a publisher wakes itself. The rest are left to [`Watchers::wake_next`].
const WOKEN_AT_ONCE: usize = 64;

id_type! {
    struct PatternId;
}

type Ticket = u64;

#[derive(Default)]
pub(crate) struct Watchers {
    waiting: BTreeMap<Ticket, oneshot::Sender<Seq>>,
    /// Those that are yet to be woken, each with the first event that might match.
    due: BTreeMap<Ticket, (oneshot::Sender<Seq>, Seq)>,
    patterns: Table<PatternId, (EventPattern, Ticket)>,
    index: PatternIndex<EventField>,
    last_ticket: Ticket,
}

/// One request's place among the watchers. It must be given to [`Watchers::remove`].
pub(crate) struct Watch {
    ticket: Ticket,
    patterns: SmallVec<[PatternId; 4]>,
    /// Gets the first event that might match.
    pub(crate) woken: oneshot::Receiver<Seq>,
}

/// The steps of matching that are left for one batch.
struct Steps(usize);

struct Spent;

impl Watchers {
    /// Watches for the events that are published from now on.
    pub(crate) fn add(&mut self, patterns: &PatternSet<EventField>) -> Watch {
        let anything = EventPattern::new([], Syntax::Plain).ok();
        let patterns = match patterns.weight() {
            ..=MAX_INDEXED_WEIGHT => patterns.patterns(),
            _ => anything.as_slice(),
        };
        self.last_ticket += 1;
        let ticket = self.last_ticket;
        let (wake, woken) = oneshot::channel();
        self.waiting.insert(ticket, wake);
        let file = |pattern: &EventPattern| {
            let id = self.patterns.insert((pattern.clone(), ticket));
            self.index.insert(pattern, id.into());
            id
        };
        Watch {
            ticket,
            patterns: patterns.iter().map(file).collect(),
            woken,
        }
    }

    /// Ends a watch, and returns the event that it was about to be woken for.
    pub(crate) fn remove(&mut self, watch: &mut Watch) -> Option<Seq> {
        for id in watch.patterns.drain(..) {
            let (pattern, _) = self.patterns.remove(id);
            self.index.remove(&pattern, id.into());
        }
        self.waiting.remove(&watch.ticket);
        let due = self.due.remove(&watch.ticket).map(|(_, seq)| seq);
        due.or_else(|| watch.woken.try_recv().ok())
    }

    /// Finds those that match an event from `first` on.
    pub(crate) fn notify(&mut self, log: &Log, first: Seq) {
        if self.waiting.is_empty() {
            return;
        }
        let count = (log.next() - first) as usize;
        let mut steps = Steps((STEPS_AN_EVENT * count).min(MAX_STEPS_A_BATCH));
        let mut candidates = Vec::new();
        for event in log.events(first..log.next()) {
            if self
                .match_event(&event, &mut candidates, &mut steps)
                .is_err()
            {
                let all = std::mem::take(&mut self.waiting).into_iter();
                self.due
                    .extend(all.map(|(ticket, wake)| (ticket, (wake, event.seq))));
            }
            if self.waiting.is_empty() {
                break;
            }
        }
        for _ in 0..self.due.len().min(WOKEN_AT_ONCE) {
            self.wake_next();
        }
    }

    pub(crate) fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Wakes the due request that has waited longest.
    pub(crate) fn wake_next(&mut self) {
        if let Some((_, (wake, seq))) = self.due.pop_first() {
            wake.send(seq).unwrap_or_default();
        }
    }

    fn match_event(
        &mut self,
        event: &CachedEvent<'_>,
        candidates: &mut Vec<u32>,
        steps: &mut Steps,
    ) -> Result<(), Spent> {
        steps.spend(SETUP_STEPS)?;
        self.index.candidates_metered(event, candidates, steps)?;
        for id in candidates {
            steps.spend(SETUP_STEPS)?;
            let (pattern, ticket) = &self.patterns[PatternId::from(*id)];
            if pattern.matches_metered(event, steps)?
                && let Some(wake) = self.waiting.remove(ticket)
            {
                self.due.insert(*ticket, (wake, event.seq));
            }
        }
        Ok(())
    }
}

impl Meter for Steps {
    type Stop = Spent;

    #[inline]
    fn spend(&mut self, steps: usize) -> Result<(), Spent> {
        self.0 = self.0.checked_sub(steps).ok_or(Spent)?;
        Ok(())
    }
}
