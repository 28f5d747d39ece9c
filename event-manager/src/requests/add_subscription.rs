//! `add-subscription`: finds out where each subscriber listens, and then stores the subscriptions.
//!
//! A request may have very many subscriptions, so it is cut into parts for the journal, and the
//! work here yields to other requests between slices.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use sss_daemon::journal::{Journal, PartSize};
use sss_daemon::{Account, Context, Micros};
use sss_schemas::message::{Shape, write_list};
use sss_schemas::{Quoted, Refusal, RefusalKind, Since, Subscription, SubscriptionField};
use tokio::task::yield_now;

use super::get_event::find_in_history;
use crate::core::Command;
use crate::locator::{Answer, Freshness, Locator};
use crate::state::State;
use crate::stored::record::PartLinks;
use crate::stored::{Name, RequestedUpdate, Selector, StreamKey, SubscribePart};

/// How many streams or subscribers are handled before the task yields to other requests.
const ITEMS_PER_SLICE: usize = 1024;

/// A checked `add-subscription`, grouped by stream, with its reply already written.
#[derive(Debug)]
pub struct SubscribeRequest {
    /// One entry for each stream.
    requested: Vec<RequestedUpdate>,
    subscribers: Arc<[Name]>,
    /// For each of `subscribers`, the index of its first stream in `requested`.
    first_streams: Vec<usize>,
    reply: String,
}

impl SubscribeRequest {
    /// Checks the subscriptions, and groups them by stream. A `since` on one subscription applies
    /// to its whole stream.
    pub(crate) fn new(
        subscriptions: &[(Subscription, Shape<SubscriptionField>)],
    ) -> Result<Self, Refusal> {
        let mut requested = Vec::new();
        let mut stream_indexes = HashMap::default();
        let mut names = HashMap::default();
        let mut first_streams = Vec::new();
        let mut weight = 0;
        for (subscription, _) in subscriptions {
            let notify = subscription.notify();
            let subscriber = names.entry(notify).or_insert_with(|| {
                first_streams.push(requested.len());
                Name::from(notify)
            });
            let index = *stream_indexes
                .entry((notify, subscription.stream()))
                .or_insert_with(|| {
                    requested.push(RequestedUpdate::empty(StreamKey {
                        subscriber: subscriber.clone(),
                        name: subscription.stream().map(Into::into),
                    }));
                    requested.len() - 1
                });
            let RequestedUpdate { update, since } = &mut requested[index];
            if let Some(own) = subscription.since() {
                if since.is_some_and(|earlier| earlier != own) {
                    let stream = Quoted(subscription.stream().unwrap_or_default());
                    return Err(Refusal::invalid(format!(
                        "the stream {stream} has one position, but is given two values of since"
                    )));
                }
                *since = Some(own);
            }
            let selector = Selector::of(subscription);
            selector.compile()?.weigh(&mut weight)?;
            update.selectors.push(Arc::new(selector));
            update.moves |= subscription.moves();
        }
        let subscriber_of = |index: &usize| requested[*index].update.stream.subscriber.clone();
        let echoed = subscriptions
            .iter()
            .map(|(subscription, shape)| (subscription, *shape));
        Ok(Self {
            subscribers: first_streams.iter().map(subscriber_of).collect(),
            requested,
            first_streams,
            reply: write_list(echoed),
        })
    }

    pub(crate) fn subscribers(&self) -> impl Iterator<Item = &str> {
        self.subscribers.iter().map(|name| &**name)
    }

    /// Stores the subscriptions, and returns the reply.
    pub(crate) async fn run(
        mut self,
        context: &Context,
        journal: &Journal<State>,
        locator: &Locator,
        account: Option<Account>,
    ) -> Result<String, Refusal> {
        self.resolve_history_times(journal).await?;
        let removals = journal.state().core().planner.announced_removals();
        let answers = self.locate(locator).await?;
        let any_is_cached = answers.iter().any(|answer| answer.is_cached);
        self.attach_locations(journal, answers).await;
        // A subscription that exists already causes no write, so the write cannot be relied on to
        // prove that this replica still leads.
        context.catch_up().await?;
        let mut commands = Vec::new();
        for part in into_parts(self.requested, journal.part_size(), Micros::now()) {
            if !commands.is_empty() {
                yield_now().await;
            }
            let account = account.clone();
            commands.push(Command::Subscribe(SubscribePart { account, ..part }));
        }
        journal.submit_parts(commands).await?;

        // The planner ignores the removal of a location whose component is no subscriber yet. So if
        // any removal was announced during this request, look the subscribers up again. Do that too
        // after an answer from the cache, which may be out of date.
        let may_be_gone = journal.state().core().planner.announced_removals() != removals;
        if may_be_gone || any_is_cached {
            for names in self.subscribers.chunks(ITEMS_PER_SLICE) {
                journal.state().with_planner(|planner, stored| {
                    for name in names {
                        if may_be_gone {
                            planner.request_lookup_after_removal(stored, name);
                        } else {
                            planner.request_lookup(stored, name);
                        }
                    }
                });
                yield_now().await;
            }
        }
        Ok(self.reply)
    }

    /// Replaces each `since` time that lies in the history with a cursor. That must happen here,
    /// because planning a record cannot read the disk.
    async fn resolve_history_times(&mut self, journal: &Journal<State>) -> Result<(), Refusal> {
        let mut found = HashMap::default();
        for RequestedUpdate { update, since } in &mut self.requested {
            let Some(Since::Time(time)) = *since else {
                continue;
            };
            let exists = {
                let state = journal.state();
                let tables = state.core().stored.tables();
                tables.find_stream(&update.stream).is_some()
            };
            if exists && !update.moves {
                continue;
            }
            let cursor = match found.get(&time) {
                Some(cursor) => *cursor,
                None => find_in_history(journal, Since::Time(time)).await?,
            };
            found.insert(time, cursor);
            if let Some(cursor) = cursor {
                *since = Some(Since::Cursor(cursor));
            }
        }
        Ok(())
    }

    /// Looks up every subscriber, and refuses the request if one has no location.
    async fn locate(&self, locator: &Locator) -> Result<Vec<Answer>, Refusal> {
        let answers = locator
            .locate(self.subscribers.clone(), Freshness::AllowCached)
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

    /// Puts each subscriber's locations into the update of its first stream, and tells the planner
    /// that the subscriber is alive.
    async fn attach_locations(&mut self, journal: &Journal<State>, answers: Vec<Answer>) {
        let mut answers = self.first_streams.iter().zip(answers).peekable();
        for (slice, streams) in self.requested.chunks_mut(ITEMS_PER_SLICE).enumerate() {
            if slice > 0 {
                yield_now().await;
            }
            let now = Instant::now();
            journal.state().with_planner(|planner, stored| {
                for (index, RequestedUpdate { update, .. }) in
                    (slice * ITEMS_PER_SLICE..).zip(streams)
                {
                    let key = &update.stream;
                    let answer = answers.next_if(|(first_stream, _)| **first_stream == index);
                    if let Some((_, answer)) = answer {
                        // The planner's locations are at least as new as a cached answer.
                        let keeps_known =
                            answer.is_cached && planner.has_locations_of(stored, &key.subscriber);
                        if !keeps_known {
                            update.locations = answer.locations;
                        }
                    }
                    planner.on_subscribe(stored, key, &update.locations, now);
                }
            });
        }
    }
}

/// Cuts a request into parts of `size`. A stream whose subscriptions do not all fit is continued in
/// the next part.
pub(crate) fn into_parts(
    requested: Vec<RequestedUpdate>,
    size: PartSize,
    at: Micros,
) -> impl Iterator<Item = SubscribePart> {
    let mut streams = requested.into_iter();
    // The stream that the last part had no room to finish, and its remaining selectors.
    let mut rest = None;
    std::iter::from_fn(move || {
        let continues_previous = rest.is_some();
        let mut requested = Vec::new();
        let mut items = 0;
        let mut bytes = 0;
        while items < size.items
            && bytes < size.bytes
            && let Some((mut stream, mut selectors)) =
                rest.take().or_else(|| streams.next().map(take_selectors))
        {
            let update = &mut stream.update;
            bytes += update
                .locations
                .iter()
                .map(|location| location.size())
                .sum::<usize>();
            for selector in selectors.by_ref() {
                items += 1;
                bytes += update.stream.size() + selector.size();
                update.selectors.push(selector);
                if items >= size.items || bytes >= size.bytes {
                    break;
                }
            }
            if selectors.len() > 0 {
                let further = RequestedUpdate {
                    since: stream.since,
                    ..RequestedUpdate::empty(update.stream.clone())
                };
                rest = Some((further, selectors));
            }
            requested.push(stream);
        }
        let links = PartLinks {
            continues_previous,
            continues_in_next: rest.is_some(),
        };
        (!requested.is_empty()).then_some(SubscribePart {
            requested,
            links,
            account: None,
            at,
        })
    })
}

fn take_selectors(
    mut stream: RequestedUpdate,
) -> (RequestedUpdate, std::vec::IntoIter<Arc<Selector>>) {
    let selectors = std::mem::take(&mut stream.update.selectors);
    (stream, selectors.into_iter())
}
