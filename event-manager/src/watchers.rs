//! The `get-event` requests that wait for a new event (long polls).
//!
//! Their patterns are indexed like subscriptions, so an event wakes only the requests that it
//! matches. A woken request searches the log for itself, so waking one needlessly does no harm.
//! Therefore, whenever matching would delay a publisher too long, all requests are woken instead.

use std::collections::BTreeMap;

use smallvec::SmallVec;
use sss_daemon::id_type;
use sss_daemon::table::Table;
use sss_schemas::pattern::{Meter, PatternIndex, PatternSet};
use sss_schemas::{EventField, Syntax};
use tokio::sync::oneshot;

use crate::stored::{CachedEvent, EventPattern, Log, Seq};

/// Heavier patterns would take too long to index, so any event wakes their request.
const MAX_INDEXED_WEIGHT: usize = 16 << 10;
const STEPS_PER_EVENT: usize = 50_000;
const MAX_STEPS_PER_BATCH: usize = 2_000_000;
/// The fixed cost of each event and each pattern, on top of the matching itself.
const SETUP_STEPS: usize = 20;
/// How many requests are woken while an event is being published. A background task wakes the rest.
const MAX_WOKEN_INLINE: usize = 64;

id_type! {
    struct PatternId;
}

type WatchId = u64;

#[derive(Default)]
pub(crate) struct Watchers {
    /// The requests that no event has matched yet.
    waiting: BTreeMap<WatchId, oneshot::Sender<Seq>>,
    /// The requests that an event may have matched, and that have yet to be woken.
    due: BTreeMap<WatchId, DueWatch>,
    patterns: Table<PatternId, WatchedPattern>,
    index: PatternIndex<EventField>,
    last_watch_id: WatchId,
}

#[derive(Clone)]
struct WatchedPattern {
    pattern: EventPattern,
    watch_id: WatchId,
}

struct DueWatch {
    wake: oneshot::Sender<Seq>,
    /// The first event that might match.
    seq: Seq,
}

/// The registration of one waiting request. The request must end it with [`Watchers::remove`].
pub(crate) struct Watch {
    watch_id: WatchId,
    patterns: SmallVec<[PatternId; 4]>,
    /// Receives the number of the first event that might match.
    pub(crate) woken: oneshot::Receiver<Seq>,
}

/// The steps of matching that are left for one batch.
struct StepsLeft(usize);

struct OutOfSteps;

impl Watchers {
    /// Watches for the events that are published from now on.
    pub(crate) fn add(&mut self, patterns: &PatternSet<EventField>) -> Watch {
        let anything = EventPattern::new([], Syntax::Plain).ok();
        let patterns = match patterns.weight() {
            ..=MAX_INDEXED_WEIGHT => patterns.patterns(),
            _ => anything.as_slice(),
        };
        self.last_watch_id += 1;
        let watch_id = self.last_watch_id;
        let (wake, woken) = oneshot::channel();
        self.waiting.insert(watch_id, wake);
        let mut ids = SmallVec::with_capacity(patterns.len());
        for pattern in patterns {
            let id = self.patterns.insert(WatchedPattern {
                pattern: pattern.clone(),
                watch_id,
            });
            self.index.insert(pattern, id.into());
            ids.push(id);
        }
        Watch {
            watch_id,
            patterns: ids,
            woken,
        }
    }

    /// Ends a watch. If an event has matched in the meantime, returns its number.
    pub(crate) fn remove(&mut self, watch: &mut Watch) -> Option<Seq> {
        for id in watch.patterns.drain(..) {
            let pattern = self.patterns.remove(id).pattern;
            self.index.remove(&pattern, id.into());
        }
        self.waiting.remove(&watch.watch_id);
        let due = self.due.remove(&watch.watch_id).map(|due| due.seq);
        due.or_else(|| watch.woken.try_recv().ok())
    }

    /// Matches the new events, from `first` on, and wakes the requests that they may concern.
    pub(crate) fn notify(&mut self, log: &Log, first: Seq) {
        if self.waiting.is_empty() {
            return;
        }
        let count = (log.next_seq() - first) as usize;
        let mut steps = StepsLeft((STEPS_PER_EVENT * count).min(MAX_STEPS_PER_BATCH));
        let mut candidates = Vec::new();
        for event in log.events(first..log.next_seq()) {
            let seq = event.seq;
            let matched = self.match_event(&event, &mut candidates, &mut steps);
            if let Err(OutOfSteps) = matched {
                for (watch_id, wake) in std::mem::take(&mut self.waiting) {
                    self.due.insert(watch_id, DueWatch { wake, seq });
                }
            }
            if self.waiting.is_empty() {
                break;
            }
        }
        for _ in 0..self.due.len().min(MAX_WOKEN_INLINE) {
            self.wake_next();
        }
    }

    pub(crate) fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Wakes the due request that has waited longest.
    pub(crate) fn wake_next(&mut self) {
        if let Some((_, due)) = self.due.pop_first() {
            // The request may have ended in the meantime.
            let _ = due.wake.send(due.seq);
        }
    }

    fn match_event(
        &mut self,
        event: &CachedEvent<'_>,
        candidates: &mut Vec<u32>,
        steps: &mut StepsLeft,
    ) -> Result<(), OutOfSteps> {
        steps.spend(SETUP_STEPS)?;
        self.index.candidates_metered(event, candidates, steps)?;
        for id in candidates {
            steps.spend(SETUP_STEPS)?;
            let WatchedPattern { pattern, watch_id } = &self.patterns[PatternId::from(*id)];
            if pattern.matches_metered(event, steps)?
                && let Some(wake) = self.waiting.remove(watch_id)
            {
                let seq = event.seq;
                self.due.insert(*watch_id, DueWatch { wake, seq });
            }
        }
        Ok(())
    }
}

impl Meter for StepsLeft {
    type Stop = OutOfSteps;

    #[inline]
    fn spend(&mut self, steps: usize) -> Result<(), OutOfSteps> {
        self.0 = self.0.checked_sub(steps).ok_or(OutOfSteps)?;
        Ok(())
    }
}
