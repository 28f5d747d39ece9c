//! The event manager's state, and how commands change it.

use std::sync::Arc;

use foldhash::HashMap;
use sss_daemon::Micros;
use sss_daemon::journal::{Machine, Position};
use sss_schemas::request::{BatchedEvent, EventBatch};
use sss_schemas::{EVENT_MANAGER, Event, Refusal, Since, limits};

use crate::log::Log;
use crate::producers::{Batches, ProducerId, Producers};
use crate::record::{Enrolment, Publication, Record, Selector, Snapshot, StreamKey};
use crate::registry::{Cause, Registry, Verdict};
use crate::watchers::Watchers;

pub(crate) struct State {
    pub(crate) log: Log,
    pub(crate) registry: Registry,
    pub(crate) watchers: Watchers,
    producers: Producers,
    /// Whether the journal has been replayed.
    pub(crate) is_live: bool,
}

pub(crate) enum Command {
    Publish {
        events: EventBatch,
        producer: Option<(ProducerId, u64)>,
        at: Micros,
    },
    /// Each enrolment's `start` is still to be worked out from its `since`.
    Subscribe {
        enrolments: Vec<(Enrolment, Option<Since>)>,
        at: Micros,
    },
    Unsubscribe(Vec<(StreamKey, Arc<Selector>)>),
    Drop {
        verdict: Verdict,
        at: Micros,
    },
    SaveProgress {
        with_all_tallies: bool,
    },
}

#[derive(Default)]
pub(crate) struct Draft {
    events: u64,
    producers: HashMap<ProducerId, Batches>,
    subscriptions: usize,
    removes_subscriptions: bool,
}

impl State {
    pub(crate) fn new(log: Log) -> Self {
        Self {
            log,
            registry: Registry::default(),
            watchers: Watchers::default(),
            producers: Producers::default(),
            is_live: false,
        }
    }

    fn plan_publication(
        &self,
        events: EventBatch,
        producer: Option<(ProducerId, u64)>,
        at: Micros,
        draft: &mut Draft,
    ) -> Result<Option<Publication>, Refusal> {
        let mut publication = Publication {
            first: self.log.next() + draft.events,
            received: at,
            producer: None,
            events,
        };
        if let Some((id, batch)) = producer {
            let stored = draft
                .producers
                .get(&id)
                .copied()
                .or_else(|| self.producers.get(id));
            let Some(batches) = Batches::admit(stored, batch)? else {
                return Ok(None);
            };
            draft.producers.insert(id, batches);
            publication.producer = Some((id, batches));
        }
        draft.events += publication.events.len() as u64;
        Ok(Some(publication))
    }

    fn plan_subscriptions(
        &self,
        wanted: Vec<(Enrolment, Option<Since>)>,
        draft: &mut Draft,
    ) -> Result<Option<Vec<Enrolment>>, Refusal> {
        let (mut enrolments, mut new) = (Vec::with_capacity(wanted.len()), 0);
        for (enrolment, since) in wanted {
            let counts = enrolment.moves
                || draft.removes_subscriptions
                || !self.registry.has_stream(&enrolment.stream);
            let start = since
                .filter(|since| counts && *since != Since::Now)
                .map(|since| self.log.resolve(since))
                .transpose()?;
            new += enrolment
                .selectors
                .iter()
                .filter(|selector| !self.registry.contains(&enrolment.stream, selector))
                .count();
            enrolments.push(Enrolment { start, ..enrolment });
        }
        if new > 0 && self.registry.len() + draft.subscriptions + new > limits::SUBSCRIPTIONS {
            return Err(Refusal::too_large(
                "the event manager holds at most 1,000,000 subscriptions; use globs or host ranges",
            ));
        }
        draft.subscriptions += new;
        // Components repeat their subscriptions all the time, and that should cost no write.
        let changes = new > 0
            || draft.removes_subscriptions
            || enrolments.iter().any(|enrolment| enrolment.moves);
        Ok(changes.then_some(enrolments))
    }

    fn plan_drop(
        &mut self,
        verdict: &Verdict,
        at: Micros,
        draft: &mut Draft,
    ) -> Result<Option<Record>, Refusal> {
        let streams = self.registry.condemned(verdict);
        if streams.is_empty() {
            return Ok(None);
        }
        draft.removes_subscriptions = true;
        let reason = match &verdict.cause {
            // The directory's own event has already said why.
            Cause::Deregistered => {
                return Ok(Some(Record::Drop {
                    streams,
                    notice: None,
                }));
            }
            Cause::Absent => "it had no location for the whole subscriber timeout".to_owned(),
            Cause::Failing(None) => "deliveries failed for the whole subscriber timeout".to_owned(),
            Cause::Failing(Some(stream)) => {
                format!("deliveries to the stream {stream} failed for the whole subscriber timeout")
            }
        };
        let (mut events, data, time) = (
            EventBatch::default(),
            &verdict.inquiry.subscriber,
            &at.to_text(),
        );
        events.push(&BatchedEvent {
            component: EVENT_MANAGER,
            msg: Event::SUBSCRIBER_DROPPED,
            data,
            time,
            body: Some(&reason),
        });
        Ok(Some(Record::Drop {
            streams,
            notice: self.plan_publication(events, None, at, draft)?,
        }))
    }

    fn publish(
        &mut self,
        Publication {
            first,
            received,
            producer,
            events,
        }: Publication,
        position: Position,
    ) {
        if let Some((id, batches)) = producer {
            self.producers.set(id, batches);
        }
        self.log.append(&events, received, position);
        self.registry.route(&events, first);
        self.watchers.notify(&self.log, first);
        self.log.evict(0);
        // Old removals are weighed once, when the whole journal has been replayed.
        if self.is_live {
            self.registry.heed_directory(&events);
        }
    }
}

impl Machine for State {
    type Command = Command;
    type Record = Record;
    /// For each subscription or stream of a removal, whether it was still there.
    type Outcome = Vec<bool>;
    type Draft = Draft;
    type Snapshot = Snapshot;

    fn plan(&mut self, command: Command, draft: &mut Draft) -> Result<Option<Record>, Refusal> {
        Ok(match command {
            Command::Publish {
                events,
                producer,
                at,
            } => self
                .plan_publication(events, producer, at, draft)?
                .map(Record::Publish),
            Command::Subscribe { enrolments, at } => self
                .plan_subscriptions(enrolments, draft)?
                .map(|enrolments| Record::Subscribe { at, enrolments }),
            Command::Unsubscribe(keys) => {
                draft.removes_subscriptions = true;
                (!keys.is_empty()).then_some(Record::Unsubscribe(keys))
            }
            Command::Drop { verdict, at } => self.plan_drop(&verdict, at, draft)?,
            Command::SaveProgress { with_all_tallies } => self
                .registry
                .take_progress(self.log.next(), with_all_tallies),
        })
    }

    fn apply(&mut self, record: Record, position: Position) -> Vec<bool> {
        match record {
            Record::Publish(publication) => self.publish(publication, position),
            Record::Subscribe { at, enrolments } => {
                enrolments
                    .into_iter()
                    .for_each(|enrolment| self.registry.enrol(enrolment, at, self.log.next()));
            }
            Record::Unsubscribe(keys) => {
                return keys
                    .iter()
                    .map(|(stream, selector)| self.registry.remove(stream, selector))
                    .collect();
            }
            Record::Drop { streams, notice } => {
                streams
                    .iter()
                    .for_each(|stream| self.registry.remove_stream(stream));
                self.registry.totals.dropped += u64::from(self.is_live && notice.is_some());
                notice
                    .into_iter()
                    .for_each(|notice| self.publish(notice, position));
                return vec![true; streams.len()];
            }
            // It was copied from the live state, which has moved on since.
            Record::Progress { .. } if self.is_live => {}
            Record::Progress { streams, locations } => {
                self.registry.replay_progress(streams, locations)
            }
        }
        Vec::new()
    }

    fn abandon(&mut self, record: Record) {
        if let Record::Progress { streams, locations } = record {
            self.registry.return_progress(&streams, &locations);
        }
    }

    fn is_kept(record: &Record) -> bool {
        record.publication().is_some()
    }

    fn oldest_kept(&self) -> Option<Position> {
        self.log.oldest_position()
    }

    fn snapshot(&self) -> Snapshot {
        let (log, first, next) = (self.log.id, self.log.first(), self.log.next());
        Snapshot {
            log,
            first,
            next,
            producers: self.producers.to_vec(),
            registry: self.registry.save(next),
        }
    }

    fn restore(
        &mut self,
        snapshot: Snapshot,
        kept: impl Iterator<Item = (Position, Record)>,
    ) -> Result<(), String> {
        let missing = |from, to| Err(format!("the events from {from} to {to} are missing"));
        self.log.id = snapshot.log;
        self.log.restart_at(snapshot.first);
        for (position, record) in kept {
            let Some(Publication {
                first,
                received,
                events,
                ..
            }) = record.publication()
            else {
                continue;
            };
            // The oldest records also hold events that had already left the cache.
            if *first <= snapshot.first {
                self.log.restart_at(*first);
            } else if *first != self.log.next() {
                return missing(self.log.next(), first - 1);
            }
            self.log.append(events, *received, position);
            self.log.evict(snapshot.first);
        }
        if self.log.next() != snapshot.next {
            return missing(self.log.next(), snapshot.next - 1);
        }
        snapshot
            .producers
            .into_iter()
            .for_each(|(id, batches)| self.producers.set(id, batches));
        self.registry.restore(snapshot.registry, snapshot.next);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use sss_schemas::{RefusalKind, Syntax};

    use super::*;

    #[test]
    fn a_full_registry_refuses_new_subscriptions_and_still_takes_known_ones() {
        let mut state = State::new(Log::new(1, 10, 1000));
        let mut subscribe = |data: &str| {
            let selectors = vec![Arc::new(Selector {
                values: ["*", "*", data].map(Into::into),
                syntax: Syntax::Plain,
            })];
            let stream = StreamKey {
                subscriber: "qm".into(),
                name: None,
            };
            let enrolment = Enrolment {
                stream,
                locations: Arc::default(),
                selectors,
                start: None,
                moves: false,
            };
            let mut draft = Draft {
                subscriptions: limits::SUBSCRIPTIONS - 1,
                ..Draft::default()
            };
            let planned = state.plan(
                Command::Subscribe {
                    enrolments: vec![(enrolment, None)],
                    at: Micros(0),
                },
                &mut draft,
            );
            planned
                .map(|record| record.map(|record| state.apply(record, 0)))
                .err()
                .map(|refusal| refusal.kind().clone())
        };
        assert_eq!(
            ["last", "one more", "last"].map(&mut subscribe),
            [None, Some(RefusalKind::TooLarge), None]
        );
    }
}
