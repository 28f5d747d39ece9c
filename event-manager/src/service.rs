//! Answers the event manager's requests.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use sss_daemon::journal::Journal;
use sss_daemon::search::{self, Matches};
use sss_daemon::{Context, Daemon, Micros, Reading, Verb};
use sss_schemas::message::{Shape, write_list};
use sss_schemas::pattern::PatternSet;
use sss_schemas::request::{AddEvents, EventRequest};
use sss_schemas::{EVENT_MANAGER, Quoted, RefusalKind, Since, Subscription, SubscriptionField};
use sss_wire::{Act, Client, Refusal, Reply, Request};

use crate::log::Log;
use crate::producers::ProducerId;
use crate::record::{Enrolment, Locations, Selector, StreamKey};
use crate::registry::Listed;
use crate::state::{Command, State};
use crate::{Name, Seq, courier, locator, query};

/// How long the directory may take to say where a subscriber is.
const LOOK_UP_TIME: Duration = Duration::from_secs(5);
/// After a crash, what was acknowledged within this time is delivered again.
const BETWEEN_SAVES: Duration = Duration::from_millis(200);

const SAVES_BETWEEN_TALLIES: u32 = 25;

/// The event manager.
#[derive(Debug)]
pub struct EventManager {
    context: Context,
    journal: Journal<State>,
    directory: Client,
    first_of_this_run: Seq,
}

impl EventManager {
    #[inline]
    fn check_access(&self, command: &EventRequest, request: &Request) -> Result<(), Refusal> {
        let context = &self.context;
        match command {
            EventRequest::AddEvents(add) => context.allow(
                request,
                Act::Publish,
                add.events.iter().map(|event| event.component),
            ),
            EventRequest::AddSubscriptions(all) => context.allow(
                request,
                Act::Subscribe,
                all.iter().map(|(one, _)| one.notify()),
            ),
            EventRequest::DeleteSubscriptions(_) => context.allow(request, Act::Subscribe, []),
            _ => Ok(()),
        }
    }

    async fn subscribe(
        &self,
        subscriptions: Vec<(Subscription, Shape<SubscriptionField>)>,
    ) -> Result<String, Refusal> {
        let mut enrolments = by_stream(subscriptions.iter().map(|(subscription, _)| subscription))?;
        let removals = self.journal.state().registry.presence.removals;
        let located = self.locate(&enrolments).await?;
        let mut unstored = located.clone();
        for (enrolment, _) in &mut enrolments {
            let subscriber = &enrolment.stream.subscriber;
            enrolment.locations = unstored.remove(subscriber).unwrap_or_default();
            self.journal
                .state()
                .registry
                .greet(&enrolment.stream, &enrolment.locations);
        }
        // One that is there already needs no write, which would show that this replica still leads.
        self.context.catch_up().await?;
        self.journal
            .submit(Command::Subscribe {
                enrolments,
                at: Micros::now(),
            })
            .await?;

        // A removal that was announced meanwhile may have been about one who was no subscriber yet.
        let presence = &mut self.journal.state().registry.presence;
        if presence.removals != removals {
            located.keys().for_each(|name| presence.inquire(name, true));
        }
        Ok(write_list(
            subscriptions
                .iter()
                .map(|(subscription, shape)| (subscription, *shape)),
        ))
    }

    async fn locate(
        &self,
        enrolments: &[(Enrolment, Option<Since>)],
    ) -> Result<HashMap<Name, Locations>, Refusal> {
        let names: HashSet<&Name> = enrolments
            .iter()
            .map(|(enrolment, _)| &enrolment.stream.subscriber)
            .collect();
        let names: Vec<Name> = names.into_iter().cloned().collect();
        let found = locator::locate(&self.directory, &names)
            .await
            .map_err(|error| {
                Refusal::unavailable(format!(
                    "the directory does not say where {} is: {error}",
                    Quoted(&names[0])
                ))
            })?;
        if let Some((name, _)) = names
            .iter()
            .zip(&found)
            .find(|(_, locations)| locations.is_empty())
        {
            let message = format!(
                "the subscriber {} has no location; register it with the directory first",
                Quoted(name)
            );
            return Err(Refusal::new(RefusalKind::UnknownSubscriber, message));
        }
        Ok(names.into_iter().zip(found).collect())
    }

    async fn unsubscribe(
        &self,
        patterns: PatternSet<SubscriptionField>,
        request: &Request,
    ) -> Result<String, Refusal> {
        let matches = self.select(patterns, |matches| matches).await?;
        self.context.allow(
            request,
            Act::Subscribe,
            matches.iter().map(|(listed, _)| listed.subscriber()),
        )?;
        let removed = self
            .journal
            .submit(Command::Unsubscribe(
                matches.iter().map(|(listed, _)| listed.key()).collect(),
            ))
            .await?;
        Ok(search::list(search::only_removed(matches, &removed)))
    }

    async fn select<T: Send + 'static>(
        &self,
        patterns: PatternSet<SubscriptionField>,
        finish: impl FnOnce(Matches<Listed>) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.context.catch_up().await?;
        let candidates = |patterns: &_, most| {
            let state = self.journal.state();
            state.registry.candidates(patterns, most, state.log.next())
        };
        search::select(patterns, candidates, finish).await
    }
}

impl Daemon for EventManager {
    const NAME: &'static str = EVENT_MANAGER;
    const PROGRAM: &'static str = "sss-event-manager";
    const ABOUT: &'static str =
        "The SSS event manager, which stores events and delivers them to subscribers";
    const EXTENSIONS: &'static [&'static str] = &[
        "syntax", "body", "seq", "received", "echo", "producer", "batch", "since", "limit", "wait",
        "stream", "move", "matching", "lag",
    ];

    async fn open(context: &Context) -> anyhow::Result<Self> {
        let options = context.options();
        let log = Log::new(
            rand::random(),
            options.cache_events.get(),
            options.cache_bytes,
        );
        let journal = context.open_journal(State::new(log)).await?;
        let (directory, first_of_this_run) = (
            context.client().with_timeout(LOOK_UP_TIME),
            journal.state().log.next(),
        );
        Ok(Self {
            context: context.clone(),
            journal,
            directory,
            first_of_this_run,
        })
    }

    async fn lead(&self) {
        let Self {
            context,
            journal,
            directory,
            ..
        } = self;
        let State {
            registry,
            log,
            is_live,
            ..
        } = &mut *journal.state();
        (*is_live, registry.unsaved.is_kept) = (true, journal.is_durable());
        registry.recall_removals(log);
        registry.begin_delivering();
        let timeout = Duration::from_secs(context.options().subscriber_timeout.get().into());
        context.spawn(courier::dispatch(journal.clone(), context.clone()));
        context.spawn(locator::keep_track(
            journal.clone(),
            directory.clone(),
            timeout,
        ));
        context.spawn(save_progress(journal.clone()));
    }

    async fn answer(&self, request: Request, verb: &mut Verb) -> Result<Reply, Refusal> {
        let now = jiff::Timestamp::now();
        let command = EventRequest::decode(&request.text()?, now)?;
        *verb = verb_of(&command);
        let _memory = request.reserve(command.weight())?;
        self.check_access(&command, &request)?;
        // Only the leader knows how deliveries are going.
        if !matches!(command, EventRequest::GetEvents(_) | EventRequest::Info)
            && let Some(reply) = self.context.pass_on(&request).await?
        {
            return Ok(reply);
        }
        // The rarer commands are boxed, since every connection has room for the largest.
        Ok(match command {
            EventRequest::AddEvents(AddEvents {
                events,
                producer,
                reply,
            }) => {
                let producer = producer.map(|(id, batch)| (ProducerId::of(&id), batch));
                self.journal
                    .submit(Command::Publish {
                        events,
                        producer,
                        at: now.into(),
                    })
                    .await?;
                reply.into()
            }
            EventRequest::GetEvents(get) => {
                let read = Box::pin(query::get_events(&self.journal, get, &request));
                Reply::from(Box::pin(self.context.while_current(read)).await?).repeatable()
            }
            EventRequest::AddSubscriptions(wanted) => {
                Box::pin(self.subscribe(wanted)).await?.into()
            }
            EventRequest::GetSubscriptions(patterns) => {
                Reply::from(Box::pin(self.select(patterns, search::list)).await?).repeatable()
            }
            EventRequest::DeleteSubscriptions(patterns) => {
                Box::pin(self.unsubscribe(patterns, &request)).await?.into()
            }
            EventRequest::Info => Self::info(&self.context).await?,
        })
    }

    /// A subscriber's static locations may have changed.
    async fn reconfigure(&self) {
        let (config, registry) = (
            self.directory.wires().config(),
            &mut self.journal.state().registry,
        );
        config
            .locations()
            .iter()
            .for_each(|location| registry.look_up_again(location.component()));
    }

    fn readings(&self) -> Vec<Reading> {
        let State { log, registry, .. } = &*self.journal.state();
        let mut readings = vec![
            Reading::new(
                "sss_events_published_total",
                "Events that were stored.",
                log.next() - self.first_of_this_run,
            ),
            Reading::new(
                "sss_cache_events",
                "Events in the cache.",
                log.next() - log.first(),
            ),
            Reading::new("sss_cache_bytes", "Bytes in the cache.", log.bytes() as u64),
        ];
        readings.extend(registry.readings(log));
        readings
    }

    fn fault(&self) -> Option<String> {
        self.journal.fault()
    }

    async fn close(&self) {
        if self.context.leads()
            && let Err(refusal) = self
                .journal
                .submit(Command::SaveProgress {
                    with_all_tallies: true,
                })
                .await
        {
            tracing::warn!(
                "the latest deliveries will be repeated after the next start: {refusal}"
            );
        }
        self.journal.close().await;
    }
}

fn verb_of(command: &EventRequest) -> Verb {
    match command {
        EventRequest::AddEvents(_) => Verb::Add,
        EventRequest::GetEvents(get) if get.paging.wait.is_some() => Verb::Wait,
        EventRequest::GetEvents(_) => Verb::Get,
        EventRequest::Info => Verb::Other,
        _ => Verb::Subscription,
    }
}

/// Gathers the subscriptions of one request by stream. A `since` on one of them counts for its whole stream.
fn by_stream<'a>(
    subscriptions: impl Iterator<Item = &'a Subscription>,
) -> Result<Vec<(Enrolment, Option<Since>)>, Refusal> {
    let (mut enrolments, mut places, mut weight) = (Vec::new(), HashMap::default(), 0);
    for subscription in subscriptions {
        let place = match places.entry((subscription.notify(), subscription.stream())) {
            Entry::Occupied(place) => *place.get(),
            Entry::Vacant(place) => {
                let stream = StreamKey {
                    subscriber: subscription.notify().into(),
                    name: subscription.stream().map(Into::into),
                };
                enrolments.push((
                    Enrolment {
                        stream,
                        locations: Locations::default(),
                        selectors: Vec::new(),
                        start: None,
                        moves: false,
                    },
                    None,
                ));
                *place.insert(enrolments.len() - 1)
            }
        };
        let (enrolment, since) = &mut enrolments[place];
        if subscription
            .since()
            .is_some_and(|own| *since.get_or_insert(own) != own)
        {
            let stream = Quoted(subscription.stream().unwrap_or_default());
            return Err(Refusal::invalid(format!(
                "the stream {stream} has one position, but is given two values of since"
            )));
        }
        enrolment.moves |= subscription.moves();
        enrolment
            .selectors
            .push(Arc::new(Selector::of(subscription, &mut weight)?));
    }
    Ok(enrolments)
}

async fn save_progress(journal: Journal<State>) {
    let bell = journal.state().registry.unsaved.bell.clone();
    for save in (1..=SAVES_BETWEEN_TALLIES).cycle() {
        bell.notified().await;
        // If it cannot be written, it is marked as unsaved again, and the journal has logged why.
        drop(
            journal
                .submit(Command::SaveProgress {
                    with_all_tallies: save == SAVES_BETWEEN_TALLIES,
                })
                .await,
        );
        tokio::time::sleep(BETWEEN_SAVES).await;
    }
}
