//! `add-subscription`.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use sss_daemon::journal::{Journal, PartSize};
use sss_daemon::{Account, Context, Micros};
use sss_schemas::message::{Shape, write_list};
use sss_schemas::{Quoted, Refusal, RefusalKind, Since, Subscription, SubscriptionField};
use tokio::task::yield_now;

use super::query::find_in_history;
use crate::core::Command;
use crate::locator::{Answer, Freshness, Locator};
use crate::state::State;
use crate::stored::record::Links;
use crate::stored::{Name, Selector, StreamKey, SubscribePart, Wanted};

/// How many streams or subscribers are dealt with before other requests get a turn.
const SLICE: usize = 1024;

/// An `add-subscription`, checked and gathered by stream, with its reply already written.
#[derive(Debug)]
pub struct Subscribing {
    wanted: Vec<Wanted>,
    subscribers: Arc<[Name]>,
    /// For each subscriber, the index of its first stream in `wanted`.
    first_streams: Vec<usize>,
    reply: String,
}

impl Subscribing {
    /// A `since` on one subscription counts for its whole stream.
    pub(crate) fn new(
        subscriptions: &[(Subscription, Shape<SubscriptionField>)],
    ) -> Result<Self, Refusal> {
        let mut wanted = Vec::new();
        let mut stream_indexes = HashMap::default();
        let mut names = HashMap::default();
        let mut first_streams = Vec::new();
        let mut weight = 0;
        for (subscription, _) in subscriptions {
            let notify = subscription.notify();
            let subscriber = names.entry(notify).or_insert_with(|| {
                first_streams.push(wanted.len());
                Name::from(notify)
            });
            let index = *stream_indexes
                .entry((notify, subscription.stream()))
                .or_insert_with(|| {
                    wanted.push(Wanted::empty(StreamKey {
                        subscriber: subscriber.clone(),
                        name: subscription.stream().map(Into::into),
                    }));
                    wanted.len() - 1
                });
            let Wanted { enrolment, since } = &mut wanted[index];
            if subscription
                .since()
                .is_some_and(|own| *since.get_or_insert(own) != own)
            {
                let stream = Quoted(subscription.stream().unwrap_or_default());
                return Err(Refusal::invalid(format!(
                    "the stream {stream} has one position, but is given two values of since"
                )));
            }
            let selector = Selector::of(subscription);
            selector.compile()?.weigh(&mut weight)?;
            enrolment.selectors.push(Arc::new(selector));
            enrolment.moves |= subscription.moves();
        }
        let subscriber_of = |index: &usize| wanted[*index].enrolment.stream.subscriber.clone();
        Ok(Self {
            subscribers: first_streams.iter().map(subscriber_of).collect(),
            wanted,
            first_streams,
            reply: write_list(
                subscriptions
                    .iter()
                    .map(|(subscription, shape)| (subscription, *shape)),
            ),
        })
    }

    pub(crate) fn subscribers(&self) -> impl Iterator<Item = &str> {
        self.subscribers.iter().map(|name| &**name)
    }

    pub(crate) async fn run(
        mut self,
        context: &Context,
        journal: &Journal<State>,
        locator: &Locator,
        account: Option<Account>,
    ) -> Result<String, Refusal> {
        self.find_times(journal).await?;
        let removals = journal.state().core().planner.removals_heard();
        let answers = self.locate(locator).await?;
        let any_is_kept = answers.iter().any(|answer| answer.is_kept);
        self.announce(journal, answers).await;
        // One that is there already needs no write, which would show that this replica still leads.
        context.catch_up().await?;
        let mut commands = Vec::new();
        for part in into_parts(self.wanted, journal.part_size(), Micros::now()) {
            if !commands.is_empty() {
                yield_now().await;
            }
            let account = account.clone();
            commands.push(Command::Subscribe(SubscribePart { account, ..part }));
        }
        journal.submit_parts(commands).await?;

        // A removal that was announced meanwhile may have been about one that was no subscriber yet.
        let may_be_gone = journal.state().core().planner.removals_heard() != removals;
        if may_be_gone || any_is_kept {
            for names in self.subscribers.chunks(SLICE) {
                journal.state().with_planner(|planner, stored| {
                    for name in names {
                        if may_be_gone {
                            planner.check_after_removal(stored, name);
                        } else {
                            planner.check_on(stored, name);
                        }
                    }
                });
                yield_now().await;
            }
        }
        Ok(self.reply)
    }

    /// Replaces each time that lies in the history with a cursor, since the journal reads no disk.
    async fn find_times(&mut self, journal: &Journal<State>) -> Result<(), Refusal> {
        let mut found = HashMap::default();
        for Wanted { enrolment, since } in &mut self.wanted {
            let Some(Since::Time(time)) = *since else {
                continue;
            };
            let exists = journal
                .state()
                .core()
                .stored
                .tables()
                .find_stream(&enrolment.stream)
                .is_some();
            if exists && !enrolment.moves {
                continue;
            }
            let cursor = match found.get(&time) {
                Some(cursor) => *cursor,
                None => find_in_history(journal, Since::Time(time)).await?,
            };
            found.insert(time, cursor);
            *since = cursor.map(Since::Cursor).or(*since);
        }
        Ok(())
    }

    async fn locate(&self, locator: &Locator) -> Result<Vec<Answer>, Refusal> {
        let answers = locator
            .locate(self.subscribers.clone(), Freshness::Kept)
            .await
            .map_err(|error| {
                let name = Quoted(self.subscribers().next().unwrap_or_default());
                Refusal::unavailable(format!(
                    "the directory does not say where {name} is: {error}"
                ))
            })?;
        if let Some(index) = answers
            .iter()
            .position(|answer| answer.locations.is_empty())
        {
            let name = Quoted(&self.subscribers[index]);
            let message = format!(
                "the subscriber {name} has no location; register it with the directory first"
            );
            return Err(Refusal::new(RefusalKind::UnknownSubscriber, message));
        }
        Ok(answers)
    }

    /// Gives each subscriber's first stream its locations, and tells the planner who is alive.
    async fn announce(&mut self, journal: &Journal<State>, answers: Vec<Answer>) {
        let mut answers = self.first_streams.iter().zip(answers).peekable();
        for (slice, streams) in self.wanted.chunks_mut(SLICE).enumerate() {
            if slice > 0 {
                yield_now().await;
            }
            let now = Instant::now();
            journal.state().with_planner(|planner, stored| {
                for (index, Wanted { enrolment, .. }) in (slice * SLICE..).zip(streams) {
                    let key = &enrolment.stream;
                    if let Some((_, answer)) = answers.next_if(|(first, _)| **first == index)
                        // What the planner has is at least as new as a kept answer.
                        && !(answer.is_kept && planner.has_located(stored, &key.subscriber))
                    {
                        enrolment.locations = answer.locations;
                    }
                    planner.note_subscribing(stored, key, &enrolment.locations, now);
                }
            });
        }
    }
}

/// Cuts a request into parts of `size`. A stream with many subscriptions goes on in the next part.
pub(crate) fn into_parts(
    wanted: Vec<Wanted>,
    size: PartSize,
    at: Micros,
) -> impl Iterator<Item = SubscribePart> {
    let mut streams = wanted.into_iter();
    let mut rest = None;
    std::iter::from_fn(move || {
        let continues = rest.is_some();
        let mut wanted = Vec::new();
        let mut items = 0;
        let mut bytes = 0;
        while items < size.items
            && bytes < size.bytes
            && let Some((mut stream, mut selectors)) =
                rest.take().or_else(|| streams.next().map(take_selectors))
        {
            let enrolment = &mut stream.enrolment;
            bytes += enrolment
                .locations
                .iter()
                .map(|location| location.size())
                .sum::<usize>();
            for selector in selectors.by_ref() {
                items += 1;
                bytes += enrolment.stream.size() + selector.size();
                enrolment.selectors.push(selector);
                if items >= size.items || bytes >= size.bytes {
                    break;
                }
            }
            if selectors.len() > 0 {
                let further = Wanted {
                    since: stream.since,
                    ..Wanted::empty(enrolment.stream.clone())
                };
                rest = Some((further, selectors));
            }
            wanted.push(stream);
        }
        let links = Links {
            continues,
            is_continued: rest.is_some(),
        };
        (!wanted.is_empty()).then_some(SubscribePart {
            wanted,
            links,
            account: None,
            at,
        })
    })
}

fn take_selectors(mut stream: Wanted) -> (Wanted, std::vec::IntoIter<Arc<Selector>>) {
    let selectors = std::mem::take(&mut stream.enrolment.selectors);
    (stream, selectors.into_iter())
}
