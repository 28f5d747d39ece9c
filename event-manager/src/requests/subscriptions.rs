//! `get-subscription` and `del-subscription`.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_daemon::Context;
use sss_daemon::journal::Journal;
use sss_daemon::search::{self, Source};
use sss_schemas::pattern::PatternSet;
use sss_schemas::{Item, Refusal, SubscriptionField};
use sss_wire::{Act, Request};
use tokio::task::yield_now;

use crate::core::{Command, Core};
use crate::state::State;
use crate::stored::record::{Counters, SubscriptionKey};
use crate::stored::{DeliveryState, Selector, Seq, StreamKey, StreamState};

/// How long a listing waits for the router, so that its counts include the newest events.
const ROUTING_TIMEOUT: Duration = Duration::from_millis(50);

/// Gives `sss-daemon`'s search access to the subscriptions.
struct SubscriptionSource(Journal<State>);

/// A copy of one subscription, with its delivery statistics.
struct ListedSubscription {
    stream: StreamKey,
    selector: Arc<Selector>,
    counters: Counters,
    delivery: StreamState,
    end_of_log: Seq,
}

/// Answers a `get-subscription`.
pub(crate) async fn get_subscriptions(
    context: &Context,
    journal: &Journal<State>,
    patterns: PatternSet<SubscriptionField>,
) -> Result<String, Refusal> {
    context.catch_up().await?;
    let end_of_log = journal.state().log().next_seq();
    let started = Instant::now();
    while journal.state().core().planner.routed() < end_of_log
        && started.elapsed() < ROUTING_TIMEOUT
    {
        yield_now().await;
    }
    search::select(&SubscriptionSource(journal.clone()), patterns, search::list).await
}

/// Answers a `del-subscription`, with a list of the subscriptions that it has removed.
pub(crate) async fn delete_subscriptions(
    context: &Context,
    journal: &Journal<State>,
    patterns: PatternSet<SubscriptionField>,
    request: &Request,
) -> Result<String, Refusal> {
    context.catch_up().await?;
    let matches = search::select(&SubscriptionSource(journal.clone()), patterns, |matches| {
        matches
    })
    .await?;
    let keys = search::map_items(&matches, |listed| SubscriptionKey {
        stream: listed.stream.clone(),
        selector: listed.selector.clone(),
    });
    let mut commands = Vec::new();
    let parts = journal
        .part_size()
        .split(keys, |key| key.stream.size() + key.selector.size());
    for keys in parts {
        let subscribers = keys.iter().map(|key| &*key.stream.subscriber);
        context.allow(request, Act::Subscribe, subscribers)?;
        if !commands.is_empty() {
            yield_now().await;
        }
        commands.push(Command::Unsubscribe(keys));
    }
    let removed = journal.submit_parts(commands).await?.concat();
    search::list_off_thread(search::only_removed(matches, &removed)).await
}

impl Source for SubscriptionSource {
    type Item = ListedSubscription;

    fn candidates(
        &self,
        patterns: &PatternSet<SubscriptionField>,
        max: usize,
    ) -> Option<Vec<ListedSubscription>> {
        let state = self.0.state();
        let Core {
            stored, planner, ..
        } = state.core();
        let tables = stored.tables();
        let list = |id| {
            let subscription = &tables.subscriptions()[id];
            let stream = &tables.streams()[subscription.stream];
            (!stream.is_dropped).then(|| ListedSubscription {
                stream: stream.key.clone(),
                selector: subscription.selector.clone(),
                counters: planner.counters(id),
                delivery: planner.stream_state(stored, subscription.stream),
                end_of_log: stored.log().next_seq(),
            })
        };
        let ids = tables.candidates(patterns, max)?;
        Some(ids.into_iter().filter_map(list).collect())
    }

    fn size(listed: &ListedSubscription) -> usize {
        listed.stream.size() + listed.selector.size()
    }

    fn all(&self) -> Box<dyn FnOnce() -> Vec<ListedSubscription> + Send> {
        let state = self.0.state();
        let Core {
            stored, planner, ..
        } = state.core();
        let streams = stored.tables().streams().clone();
        let subscriptions = stored.tables().subscriptions().clone();
        let report = planner.report(stored);
        let end_of_log = stored.log().next_seq();
        Box::new(move || {
            let present = subscriptions
                .iter()
                .filter(|(_, subscription)| !streams[subscription.stream].is_dropped);
            let listed = present.map(|(id, subscription)| ListedSubscription {
                stream: streams[subscription.stream].key.clone(),
                selector: subscription.selector.clone(),
                counters: report.counters(id),
                delivery: report.stream(subscription.stream),
                end_of_log,
            });
            listed.collect()
        })
    }
}

impl Item for ListedSubscription {
    type Field = SubscriptionField;

    fn get(&self, field: SubscriptionField) -> Option<Cow<'_, str>> {
        let Self {
            stream,
            selector,
            counters,
            delivery,
            ..
        } = self;
        let tally = counters.tally;
        let count = |count: u64| Some(count.to_string().into());
        match field {
            SubscriptionField::Component => Some(selector.component.as_str().into()),
            SubscriptionField::Msg => Some(selector.msg.as_str().into()),
            SubscriptionField::Data => Some(selector.data.as_str().into()),
            SubscriptionField::Notify => Some(Cow::Borrowed(&stream.subscriber)),
            SubscriptionField::Stream => stream.name.as_deref().map(Cow::Borrowed),
            SubscriptionField::Matching => Some(selector.syntax.name().into()),
            // A scan may find an event before the router has counted it.
            SubscriptionField::Matches => {
                count((counters.matches + tally.replayed).max(tally.delivered))
            }
            SubscriptionField::Delivered => count(tally.delivered),
            SubscriptionField::Failures => {
                count(delivery.failures.saturating_sub(counters.earlier_failures))
            }
            SubscriptionField::Lag => count(self.end_of_log - delivery.position),
            SubscriptionField::Last => tally.last.map(|last| last.to_text().into()),
            _ => None,
        }
    }
}
