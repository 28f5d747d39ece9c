//! Senders that do what the planner says, and the subscribers at their other end.
//!
//! A sender runs only when it is woken or its time is up, so a wake-up that is lost shows.

use std::time::{Duration, Instant};

use rand::RngExt;
use sss_schemas::limits::DELIVERY_TIME;
use sss_schemas::{EventField, Item};

use super::model::{Event, Parcel};
use super::peers::{Exchange, Sender};
use super::vocabulary::SUBSCRIBERS;
use super::world::World;
use crate::core::Core;
use crate::planner::{Failure, Receipt, Session, Step, StreamHandle};
use crate::stored::{CachedEvent, LoggedEvent, Seq};

/// How long a subscriber needs for one event.
const PACES: [Duration; 4] = [
    Duration::ZERO,
    Duration::ZERO,
    Duration::from_millis(20),
    Duration::from_secs(8),
];

impl World {
    /// Makes a subscriber quick, slow, broken or dead.
    pub(super) fn change_a_subscriber(&mut self) {
        let name = self.pick(&SUBSCRIBERS);
        let pace = self.pick(&PACES);
        let fault = Some(self.pick(&[Failure::Unreachable, Failure::Closed, Failure::Refused]));
        let faults = self.pick(&[[None, None], [None, None], [fault, None], [fault, fault]]);
        self.note(format_args!(
            "{name} needs {pace:?}, and fails with {faults:?}"
        ));
        let subscriber = self.subscribers.get_mut(name).expect("a subscriber");
        subscriber.pace = pace;
        subscriber.faults = faults;
    }

    /// The next time at which a sender goes on by itself.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.senders.values().filter_map(|sender| sender.due).min()
    }

    /// Lets one sender take one step. Says whether any could.
    pub(super) fn run_a_sender(&mut self) -> bool {
        while let Some(stream) = self.core.planner.next_to_wake() {
            let sender = self.senders.entry(stream).or_insert_with(|| Sender {
                session: Session::new(stream),
                link: None,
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
        match sender.exchange.take() {
            Some(exchange) => self.finish_exchange(&mut sender, exchange),
            None if !self.take_step(&mut sender) => return true,
            None => {}
        }
        self.senders.insert(stream, sender);
        true
    }

    /// Says whether the sender stays.
    fn take_step(&mut self, sender: &mut Sender) -> bool {
        let Core {
            stored, planner, ..
        } = &mut self.core;
        sender.is_woken = false;
        // Subscribers may close a connection between deliveries.
        if self.random.random_ratio(1, 20) && sender.link.take().is_some() {
            planner.disconnected(stored, &sender.session, self.now);
        }
        let mut exchange = None;
        match planner.next_step(stored, &mut sender.session, sender.link.is_some(), self.now) {
            Step::Leave => return false,
            Step::Idle => sender.due = None,
            Step::Pause(until) => sender.due = until,
            Step::Connect { location, .. } => {
                let tier = location.tier() as usize;
                sender.link = Some(tier);
                if self.subscribers[location.component()].faults[tier] == Some(Failure::Unreachable)
                {
                    sender.link = None;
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
                let parcel = Parcel {
                    key: delivery.stream.clone(),
                    run: self.model.streams[delivery.stream].run,
                    lost: delivery.lost,
                    events: contents.iter().map(|(seq, _)| *seq).collect(),
                    end: delivery.receipt.end,
                };
                exchange = Some((parcel, contents, delivery.receipt));
            }
        }
        if let Some((parcel, contents, receipt)) = exchange {
            self.check_contents(&parcel, contents, &receipt);
            self.begin_exchange(sender, parcel, receipt);
        }
        true
    }

    fn begin_exchange(&mut self, sender: &mut Sender, parcel: Parcel, receipt: Receipt) {
        self.note(format_args!("send {parcel:?}"));
        self.model.check(&parcel, self.settings.is_roomy);

        let subscriber = &self.subscribers[&*parcel.key.subscriber];
        let mut failure = subscriber.faults[sender.link.expect("a connection")];
        let time = subscriber.pace * parcel.events.len() as u32;
        if time > DELIVERY_TIME {
            cov_mark::hit!(delivery_times_out);
            failure = Some(Failure::TimedOut);
        }
        sender.due = Some(self.now + time.min(DELIVERY_TIME));
        sender.exchange = Some(Exchange {
            parcel,
            receipt,
            failure,
        });
    }

    fn finish_exchange(&mut self, sender: &mut Sender, exchange: Exchange) {
        let Exchange {
            parcel,
            receipt,
            failure,
        } = exchange;
        self.note(format_args!("reply to {:?}: {failure:?}", parcel.key));
        let at = self.clock();
        let Core {
            stored, planner, ..
        } = &mut self.core;
        if let Some(failure) = failure {
            sender.link = None;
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
        self.model.acknowledge(&parcel);
        let subscriber = self.subscribers.get_mut(&*parcel.key.subscriber);
        subscriber
            .expect("a subscriber")
            .used_tiers
            .extend(sender.link);
    }

    /// The log has the right events, and their numbers have never stood for others.
    fn check_contents(&mut self, parcel: &Parcel, contents: Vec<(Seq, Event)>, receipt: &Receipt) {
        let log = self.core.stored.log();
        let cursor = log.cursor_before(parcel.end);
        self.cursors
            .push((cursor, self.model.event(cursor.seq()).cloned()));
        for (seq, event) in contents {
            assert_eq!(Some(&event), self.model.event(seq));
            // Clients make each event's cursor from the delivery's.
            assert_eq!(log.cursor_before(seq + 1).log(), cursor.log());
            let before = self
                .numbered
                .insert((parcel.key.clone(), receipt.epoch, seq), event.clone());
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
