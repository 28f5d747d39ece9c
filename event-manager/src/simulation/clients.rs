//! Random requests, and the directory's answers.

use std::time::Duration;

use rand::RngExt;
use sss_daemon::Micros;
use sss_daemon::journal::PartSize;
use sss_schemas::Since;
use sss_schemas::request::{BatchedEvent, EventBatch};

use super::model::{Effect, Event};
use super::vocabulary::{
    COMPONENTS, DATA, FILTERS, Filter, MESSAGES, STREAMS, SUBSCRIBERS, stream_key,
};
use super::world::World;
use crate::core::{Command, Core};
use crate::planner::{DropCause, DropDecision};
use crate::requests::into_parts;
use crate::stored::record::{Record, SubscriptionKey};
use crate::stored::{
    Locations, NumberedBatch, ProducerId, Publish, RequestedUpdate, Seq, StreamKey,
};

const SUBSCRIBER_TIMEOUT: Duration = Duration::from_secs(120);
const LARGE_BODY_BYTES: usize = 40 << 10;

impl World {
    pub(super) fn publish(&mut self) {
        let is_large = self.settings.has_large_events && self.rng.random_ratio(1, 4);
        let body = is_large.then(|| "x".repeat(LARGE_BODY_BYTES));
        let count = if is_large {
            2
        } else {
            self.pick(&[1, 1, 2, 5, 12])
        };
        let kinds = (0..count)
            .map(|_| (self.pick(&MESSAGES), self.pick(&DATA)))
            .collect();
        // A producer sends its next batch, or the last one again.
        let last = self.model.last_batch;
        let number = self.pick(&[None, None, Some(last + 1), Some(last.max(1))]);
        self.publish_batch(kinds, body.as_deref(), number);
    }

    /// Publishes every combination of `msg` and `data`, so that every stream is owed something.
    pub(super) fn publish_one_of_each(&mut self) {
        let kinds = MESSAGES
            .into_iter()
            .flat_map(|msg| DATA.map(|data| (msg, data)));
        self.publish_batch(kinds.collect(), None, None);
    }

    /// `kinds` has the `msg` and `data` of each event.
    fn publish_batch(&mut self, kinds: Vec<(&str, &str)>, body: Option<&str>, number: Option<u64>) {
        let component = self.pick(&COMPONENTS);
        let mut events = EventBatch::default();
        for (index, (msg, data)) in kinds.into_iter().enumerate() {
            events.push(&BatchedEvent {
                component,
                msg,
                data,
                time: &format!("{}.{index}", self.clock().0),
                body,
            });
        }
        let effect = Effect::Publish {
            events: events_of(&events, self.wall_clock()),
            batch: number,
        };
        let producer = ProducerId::of("producer");
        let publish = Publish {
            user: None,
            events,
            batch: number.map(|number| NumberedBatch {
                producer,
                unowned: producer,
                number,
            }),
            at: self.wall_clock(),
        };
        self.submit(Command::Publish(publish), |_| effect);
    }

    /// Subscribes to a random stream. The request may also move the stream, and may come in parts.
    pub(super) fn subscribe(&mut self) {
        let key = self.any_stream();
        let subscriber = &self.subscribers[&*key.subscriber];
        if !subscriber.is_registered {
            return;
        }
        let mut requested = RequestedUpdate::empty(key.clone());
        requested.update.locations = subscriber.locations.clone();
        requested.update.selectors = self
            .some_filters()
            .into_iter()
            .map(Filter::selector)
            .collect();
        let is_large = self.staged.is_empty() && self.rng.random_ratio(1, 4);
        if is_large {
            self.write_group();
        }
        let mut start = None;
        if key.name.is_some() {
            let (since, first) = self.any_start();
            requested.since = since;
            start = first;
            requested.update.moves = requested.since.is_some() && self.rng.random_ratio(1, 4);
        }
        let Core {
            stored, planner, ..
        } = &mut self.core;
        planner.on_subscribe(stored, &key, &requested.update.locations, self.now);

        let size = PartSize {
            items: if is_large { 1 } else { usize::MAX },
            bytes: usize::MAX,
        };
        let parts = into_parts(vec![requested], size, self.clock()).map(|part| {
            let update = &part.requested[0].update;
            let effect = Effect::Subscribe {
                key: key.clone(),
                filters: update
                    .selectors
                    .iter()
                    .map(|selector| Filter::of(selector))
                    .collect(),
                start,
                moves: update.moves,
                links: part.links,
            };
            (Command::Subscribe(part), effect)
        });
        if is_large {
            self.stage(parts.collect());
        } else {
            for (command, effect) in parts {
                self.submit(command, |_| effect);
            }
        }
    }

    pub(super) fn unsubscribe(&mut self) {
        let key = self.any_stream();
        let present = self
            .model
            .streams
            .get(&key)
            .map(|stream| Vec::from_iter(stream.filters.clone()));
        let filters = match present {
            Some(present) if self.rng.random() => vec![self.pick(&present)],
            _ => self.some_filters(),
        };
        let keys = filters.iter().map(|filter| SubscriptionKey {
            stream: key.clone(),
            selector: filter.selector(),
        });
        self.submit(Command::Unsubscribe(keys.collect()), |_| {
            Effect::Unsubscribe { key, filters }
        });
    }

    /// Registers a subscriber with the directory, or removes it.
    pub(super) fn set_registered(&mut self, name: &str, is_registered: bool) {
        self.log_step(format_args!("{name} is registered: {is_registered}"));
        self.subscribers
            .get_mut(name)
            .expect("a subscriber")
            .is_registered = is_registered;
        let Core {
            stored, planner, ..
        } = &mut self.core;
        if is_registered {
            planner.request_lookup(stored, name);
        } else {
            planner.request_lookup_after_removal(stored, name);
        }
    }

    /// Answers the planner's look-ups as the directory would. Returns whether there were any.
    pub(super) fn answer_lookups(&mut self) -> bool {
        let Core {
            stored, planner, ..
        } = &mut self.core;
        let had_any = planner.has_lookups();
        let mut decisions = Vec::new();
        for lookup in planner.take_lookups(stored) {
            let subscriber = &self.subscribers[&*lookup.subscriber];
            let found = if subscriber.is_registered {
                subscriber.locations.clone()
            } else {
                Locations::default()
            };
            decisions.extend(planner.finish_lookup(
                stored,
                lookup,
                &found,
                self.now,
                SUBSCRIBER_TIMEOUT,
            ));
        }
        self.submit_drop(decisions);
        had_any
    }

    pub(super) fn drop_overdue(&mut self) {
        let decisions =
            self.core
                .planner
                .overdue_streams(&self.core.stored, self.now, SUBSCRIBER_TIMEOUT);
        self.submit_drop(decisions);
    }

    fn submit_drop(&mut self, decisions: Vec<DropDecision>) {
        for decision in decisions {
            let needs_notice = decision.cause != DropCause::Deregistered;
            let at = self.wall_clock();
            self.submit(Command::Drop { decision, at }, |record| {
                let Some(Record::Drop { streams, notice }) = record else {
                    return Effect::Nothing;
                };
                cov_mark::hit!(subscriber_is_dropped);
                assert_eq!(notice.is_some(), needs_notice, "a drop is never silent");
                Effect::Drop {
                    keys: streams.clone(),
                    notice: notice
                        .iter()
                        .flat_map(|notice| events_of(&notice.events, at))
                        .collect(),
                }
            });
        }
    }

    fn any_stream(&mut self) -> StreamKey {
        stream_key(self.pick(&SUBSCRIBERS), self.pick(&STREAMS))
    }

    fn some_filters(&mut self) -> Vec<Filter> {
        let count = self.pick(&[1, 1, 2, 3]);
        (0..count).map(|_| self.pick(&FILTERS)).collect()
    }

    /// A `since`, and the event that it stands for.
    fn any_start(&mut self) -> (Option<Since>, Option<Seq>) {
        match self.rng.random_range(0..5) {
            0 => (Some(Since::Now), None),
            1 => (Some(Since::Start), Some(self.model.first_kept())),
            2 => {
                let seq = self.rng.random_range(1..=self.model.next_seq());
                (
                    Some(Since::Cursor(self.core.stored.log().cursor_before(seq))),
                    Some(seq),
                )
            }
            _ => (None, None),
        }
    }
}

fn events_of(batch: &EventBatch, received: Micros) -> Vec<Event> {
    let copy = |event: BatchedEvent<'_>| Event {
        time: event.time.to_owned(),
        received,
        component: event.component.to_owned(),
        msg: event.msg.to_owned(),
        data: event.data.to_owned(),
    };
    batch.iter().map(copy).collect()
}
