//! What each stream is owed, worked out in the plainest way: as a set of events.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use sss_daemon::Micros;

use super::vocabulary::Filter;
use crate::stored::record::PartLinks;
use crate::stored::{Seq, StreamKey};

#[derive(Clone)]
pub(super) struct Model {
    cache_events: u64,
    /// Every event that was ever published. The first has the number 1.
    events: Vec<Event>,
    /// `None` if there is no history.
    pub(super) expired_before: Option<Seq>,
    pub(super) damaged: BTreeSet<Seq>,
    /// How far the reader with a cursor has come.
    pub(super) read_until: Seq,
    pub(super) last_batch: u64,
    pub(super) streams: BTreeMap<StreamKey, Stream>,
    last_epoch: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Event {
    /// Identifies the event. Unlike its number, this is never reused after a restore.
    pub(super) time: String,
    pub(super) received: Micros,
    pub(super) component: String,
    pub(super) msg: String,
    pub(super) data: String,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Stream {
    /// Changes whenever the stream is created or moved. The values differ from the real epochs.
    pub(super) epoch: u64,
    pub(super) filters: BTreeSet<Filter>,
    pub(super) owed: BTreeSet<Seq>,
    acknowledged: BTreeSet<Seq>,
    /// What was acknowledged before a crash, and may come again.
    repeatable: BTreeSet<Seq>,
    start: Seq,
    /// No earlier event may be delivered, or counted as lost.
    position: Seq,
    /// Whether the stream has only ever followed new events, so that a loss can be counted exactly.
    is_undisturbed: bool,
    /// Whether more parts of the stream's request are to come, which also apply from its start.
    is_held: bool,
}

/// What a request does, once it is written.
#[derive(Clone, Debug)]
pub(super) enum Effect {
    Publish {
        events: Vec<Event>,
        batch: Option<u64>,
    },
    Subscribe {
        key: StreamKey,
        filters: Vec<Filter>,
        start: Option<Seq>,
        moves: bool,
        links: PartLinks,
    },
    Unsubscribe {
        key: StreamKey,
        filters: Vec<Filter>,
    },
    Drop {
        keys: Vec<StreamKey>,
        notice: Vec<Event>,
    },
    Nothing,
}

/// A delivery, as the subscriber sees it.
#[derive(Debug)]
pub(super) struct SeenDelivery {
    pub(super) key: StreamKey,
    pub(super) epoch: u64,
    pub(super) lost: u64,
    pub(super) events: Vec<Seq>,
    pub(super) end: Seq,
}

impl Model {
    pub(super) fn new(cache_events: u64, has_history: bool) -> Self {
        Self {
            cache_events,
            events: Vec::new(),
            expired_before: has_history.then_some(1),
            damaged: BTreeSet::new(),
            read_until: 1,
            last_batch: 0,
            streams: BTreeMap::new(),
            last_epoch: 0,
        }
    }

    pub(super) fn next_seq(&self) -> Seq {
        self.events.len() as Seq + 1
    }

    /// The oldest event in the cache.
    pub(super) fn first_cached(&self) -> Seq {
        self.next_seq().saturating_sub(self.cache_events).max(1)
    }

    /// The oldest event that is kept.
    pub(super) fn first_kept(&self) -> Seq {
        self.expired_before.unwrap_or(self.first_cached())
    }

    pub(super) fn is_gone(&self, seq: Seq) -> bool {
        seq < self.first_kept() || self.damaged.contains(&seq)
    }

    pub(super) fn count_gone(&self, events: Range<Seq>) -> u64 {
        events.filter(|seq| self.is_gone(*seq)).count() as u64
    }

    pub(super) fn event(&self, seq: Seq) -> Option<&Event> {
        self.events.get((seq as usize).checked_sub(1)?)
    }

    pub(super) fn apply(&mut self, effect: Effect) {
        match effect {
            Effect::Publish {
                batch: Some(batch), ..
            } if batch <= self.last_batch => {
                cov_mark::hit!(batch_is_repeated);
            }
            Effect::Publish { events, batch } => {
                self.last_batch = batch.unwrap_or(self.last_batch);
                self.publish(events);
            }
            Effect::Subscribe {
                key,
                filters,
                start,
                moves,
                links,
            } => {
                self.subscribe(key, filters, start, moves, links);
            }
            Effect::Unsubscribe { key, filters } => self.unsubscribe(&key, &filters),
            Effect::Drop { keys, notice } => {
                self.streams.retain(|key, _| !keys.contains(key));
                self.publish(notice);
            }
            Effect::Nothing => {}
        }
    }

    /// `is_crash` says that acknowledgements may not have been saved.
    pub(super) fn restart(&mut self, is_crash: bool) {
        for stream in self.streams.values_mut() {
            stream.is_undisturbed = false;
            if is_crash {
                stream.repeatable = stream.acknowledged.clone();
                stream.position = stream.start;
            }
        }
    }

    /// Panics unless a delivery is right. `counts_exactly` says that the planner's limits are high
    /// enough for it to report losses exactly.
    pub(super) fn check(&self, seen: &SeenDelivery, counts_exactly: bool) {
        let stream = &self.streams[&seen.key];
        let context = || {
            format!(
                "\n{seen:?}\n{stream:?}\nthe log starts at {}",
                self.first_kept()
            )
        };
        assert!(
            seen.lost > 0 || !seen.events.is_empty(),
            "empty{}",
            context()
        );
        assert!(
            seen.events.is_sorted_by(|one, next| one < next),
            "out of order{}",
            context()
        );
        assert!(
            seen.events.iter().all(|seq| *seq < seen.end),
            "past its cursor{}",
            context()
        );
        for seq in seen.events.iter().filter(|seq| !stream.owed.contains(seq)) {
            assert!(
                stream.repeatable.contains(seq),
                "{seq} is not owed{}",
                context()
            );
            cov_mark::hit!(event_is_repeated_after_a_crash);
        }

        let mut missing = 0;
        for seq in stream.owed.range(..seen.end) {
            if seen.events.binary_search(seq).is_err() {
                assert!(
                    self.is_gone(*seq),
                    "{seq} is kept, and was skipped{}",
                    context()
                );
                missing += 1;
            }
        }
        assert!(
            seen.lost >= missing,
            "a loss of {missing} is not reported{}",
            context()
        );

        assert!(
            seen.lost <= self.count_gone(stream.position..seen.end),
            "more is reported lost than is gone{}",
            context()
        );
        if counts_exactly && stream.is_undisturbed && seen.lost > 0 {
            assert_eq!(seen.lost, missing, "the loss is not exact{}", context());
            cov_mark::hit!(exact_loss_is_reported);
        }
    }

    pub(super) fn acknowledge(&mut self, seen: &SeenDelivery) {
        let stream = self.streams.get_mut(&seen.key);
        let Some(stream) = stream.filter(|stream| stream.epoch == seen.epoch) else {
            return;
        };
        stream.acknowledged.extend(stream.owed.range(..seen.end));
        stream.owed.retain(|seq| *seq >= seen.end);
        stream.repeatable.retain(|seq| *seq >= seen.end);
        stream.position = seen.end;
    }

    fn publish(&mut self, events: Vec<Event>) {
        for event in events {
            let seq = self.next_seq();
            for stream in self.streams.values_mut() {
                if is_wanted(&stream.filters, &event) {
                    stream.owed.insert(seq);
                }
            }
            self.events.push(event);
        }
    }

    fn subscribe(
        &mut self,
        key: StreamKey,
        filters: Vec<Filter>,
        start: Option<Seq>,
        moves: bool,
        links: PartLinks,
    ) {
        let next = self.next_seq();
        let starts_anew = moves || !self.streams.contains_key(&key);
        let stream = self.streams.entry(key).or_default();
        stream.filters.extend(&filters);
        let replayed = if starts_anew {
            self.last_epoch += 1;
            *stream = Stream {
                epoch: self.last_epoch,
                filters: std::mem::take(&mut stream.filters),
                start: start.unwrap_or(next),
                position: start.unwrap_or(next),
                is_undisturbed: start.is_none(),
                is_held: start.is_some() && links.continues_in_next,
                ..Stream::default()
            };
            stream.filters.clone()
        } else if links.continues_previous && stream.is_held {
            stream.is_held = links.continues_in_next;
            filters.into_iter().collect()
        } else {
            return;
        };
        let is_replayed = |seq: &Seq| is_wanted(&replayed, &self.events[*seq as usize - 1]);
        stream.owed.extend((stream.start..next).filter(is_replayed));
    }

    fn unsubscribe(&mut self, key: &StreamKey, filters: &[Filter]) {
        let Some(stream) = self.streams.get_mut(key) else {
            return;
        };
        stream.filters.retain(|filter| !filters.contains(filter));
        stream.is_undisturbed = false;
        for events in [
            &mut stream.owed,
            &mut stream.acknowledged,
            &mut stream.repeatable,
        ] {
            events.retain(|seq| is_wanted(&stream.filters, &self.events[*seq as usize - 1]));
        }
        if stream.filters.is_empty() {
            self.streams.remove(key);
        }
    }
}

fn is_wanted(filters: &BTreeSet<Filter>, event: &Event) -> bool {
    filters
        .iter()
        .any(|filter| filter.matches(&event.msg, &event.data))
}
