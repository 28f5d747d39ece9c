//! Senders that do what the planner says, and the subscribers at their other end.
//!
//! A sender runs only when it is woken or its pause is over, so a lost wake-up makes the test fail.

use std::time::{Duration, Instant};

use rand::RngExt;
use sss_schemas::limits::DELIVERY_TIME;
use sss_schemas::{EventField, Item};

use super::model::{Event, SeenDelivery};
use super::peers::{Exchange, Sender};
use super::vocabulary::SUBSCRIBERS;
use super::world::World;
use crate::core::Core;
use crate::planner::{Failure, Receipt, Session, Step, StreamHandle};
use crate::stored::{CachedEvent, LoggedEvent, Seq};

/// How long a subscriber needs for one event.
const TIMES_PER_EVENT: [Duration; 4] = [
    Duration::ZERO,
    Duration::ZERO,
    Duration::from_millis(20),
    Duration::from_secs(8),
];

impl World {
    /// Makes a subscriber quick, slow, broken or dead.
    pub(super) fn change_a_subscriber(&mut self) {
        let name = self.pick(&SUBSCRIBERS);
        let time_per_event = self.pick(&TIMES_PER_EVENT);
        let fault = Some(self.pick(&[Failure::Unreachable, Failure::Closed, Failure::Refused]));
        let faults = self.pick(&[[None, None], [None, None], [fault, None], [fault, fault]]);
        self.log_step(format_args!(
            "{name} needs {time_per_event:?}, and fails with {faults:?}"
        ));
        let subscriber = self.subscribers.get_mut(name).expect("a subscriber");
        subscriber.time_per_event = time_per_event;
        subscriber.faults = faults;
    }

    /// The next time at which a sender goes on by itself.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.senders.values().filter_map(|sender| sender.due).min()
    }

    /// Lets one sender take one step. Returns whether any sender was ready.
    pub(super) fn run_a_sender(&mut self) -> bool {
        while let Some(stream) = self.core.planner.next_to_wake() {
            let sender = self.senders.entry(stream).or_insert_with(|| Sender {
                session: Session::new(stream),
                connected_tier: None,
                is_woken: false,
                due: None,
                exchange: None,
            });
            sender.is_woken = true;
        }
        let ready = self
            .senders
            .iter()
            .filter(|(_, sender)| sender.can_run(self.now));
        let ready: Vec<StreamHandle> = ready.map(|(stream, _)| *stream).collect();
        if ready.is_empty() {
            return false;
        }
        let stream = self.pick(&ready);
        let mut sender = self.senders.remove(&stream).expect("a sender");
        sender.due = Some(self.now);
        if let Some(exchange) = sender.exchange.take() {
            self.finish_exchange(&mut sender, exchange);
        } else {
            let keeps_running = self.take_step(&mut sender);
            if !keeps_running {
                return true;
            }
        }
        self.senders.insert(stream, sender);
        true
    }

    /// Returns `false` if the sender exits.
    fn take_step(&mut self, sender: &mut Sender) -> bool {
        let Core {
            stored, planner, ..
        } = &mut self.core;
        sender.is_woken = false;
        // Subscribers may close a connection between deliveries.
        if self.rng.random_ratio(1, 20) && sender.connected_tier.is_some() {
            sender.connected_tier = None;
            planner.disconnected(stored, &sender.session, self.now);
        }
        let mut exchange = None;
        match planner.next_step(
            stored,
            &mut sender.session,
            sender.connected_tier.is_some(),
            self.now,
        ) {
            Step::Exit => return false,
            Step::Idle => sender.due = None,
            Step::Pause(until) => sender.due = until,
            Step::Connect { location, .. } => {
                let tier = location.tier() as usize;
                sender.connected_tier = Some(tier);
                if self.subscribers[location.component()].faults[tier] == Some(Failure::Unreachable)
                {
                    sender.connected_tier = None;
                    planner.failed(
                        stored,
                        &mut sender.session,
                        Failure::Unreachable,
                        None,
                        self.now,
                    );
                }
            }
            Step::Recall(recall) => {
                cov_mark::hit!(events_are_recalled);
                let recalled = recall.run(&mut self.disk.history).expect("it can be read");
                sender.session.recalled = Some(Box::new(recalled));
            }
            Step::Send(delivery) => {
                let contents = delivery
                    .events
                    .iter()
                    .flat_map(|(segment, span)| segment.events(span.clone()));
                let contents: Vec<_> = contents.map(|event| (event.seq, copy_of(&event))).collect();
                let seen = SeenDelivery {
                    key: delivery.stream.clone(),
                    epoch: self.model.streams[delivery.stream].epoch,
                    lost: delivery.lost,
                    events: contents.iter().map(|(seq, _)| *seq).collect(),
                    end: delivery.receipt.end,
                };
                exchange = Some((seen, contents, delivery.receipt));
            }
        }
        if let Some((seen, contents, receipt)) = exchange {
            self.check_contents(&seen, contents, &receipt);
            self.begin_exchange(sender, seen, receipt);
        }
        true
    }

    fn begin_exchange(&mut self, sender: &mut Sender, seen: SeenDelivery, receipt: Receipt) {
        self.log_step(format_args!("send {seen:?}"));
        self.model.check(&seen, self.settings.has_default_limits);

        let subscriber = &self.subscribers[&*seen.key.subscriber];
        let mut failure = subscriber.faults[sender.connected_tier.expect("a connection")];
        let time = subscriber.time_per_event * seen.events.len() as u32;
        if time > DELIVERY_TIME {
            cov_mark::hit!(delivery_times_out);
            failure = Some(Failure::TimedOut);
        }
        sender.due = Some(self.now + time.min(DELIVERY_TIME));
        sender.exchange = Some(Exchange {
            seen,
            receipt,
            failure,
        });
    }

    fn finish_exchange(&mut self, sender: &mut Sender, exchange: Exchange) {
        let Exchange {
            seen,
            receipt,
            failure,
        } = exchange;
        self.log_step(format_args!("reply to {:?}: {failure:?}", seen.key));
        let at = self.clock();
        let Core {
            stored, planner, ..
        } = &mut self.core;
        if let Some(failure) = failure {
            sender.connected_tier = None;
            planner.failed(
                stored,
                &mut sender.session,
                failure,
                Some(&receipt),
                self.now,
            );
            return;
        }
        planner.acknowledged(stored, &mut sender.session, receipt, self.now, at);
        self.model.acknowledge(&seen);
        let subscriber = self.subscribers.get_mut(&*seen.key.subscriber);
        subscriber
            .expect("a subscriber")
            .used_tiers
            .extend(sender.connected_tier);
    }

    /// Checks that the delivery has the right events, and that their numbers have never stood for
    /// others.
    fn check_contents(
        &mut self,
        seen: &SeenDelivery,
        contents: Vec<(Seq, Event)>,
        receipt: &Receipt,
    ) {
        let log = self.core.stored.log();
        let cursor = log.cursor_before(seen.end);
        self.cursors
            .push((cursor, self.model.event(cursor.seq()).cloned()));
        for (seq, event) in contents {
            assert_eq!(Some(&event), self.model.event(seq));
            // Clients make each event's cursor from the delivery's.
            assert_eq!(log.cursor_before(seq + 1).log(), cursor.log());
            let before = self
                .numbered
                .insert((seen.key.clone(), receipt.epoch, seq), event.clone());
            assert!(
                before.is_none_or(|before| before == event),
                "{seq} stood for another event"
            );
        }
    }
}

fn copy_of(event: &CachedEvent<'_>) -> Event {
    let field = |field| event.get(field).unwrap_or_default().into_owned();
    Event {
        time: field(EventField::Time),
        received: event.received(),
        component: field(EventField::Component),
        msg: field(EventField::Msg),
        data: field(EventField::Data),
    }
}
