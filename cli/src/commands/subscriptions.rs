//! `get-subscriptions`, `add-subscription` and `del-subscription`.

use std::collections::BTreeSet;

use anyhow::Result;
use clap::Args;
use sss_schemas::SubscriptionField;
use sss_schemas::pattern::{Subject, alternatives, combinations, natural_order};
use sss_wire::{
    Client, EVENT_MANAGER, Error, EventFilter, Since, Subscription, SubscriptionFilter,
    SubscriptionStatus,
};

use super::events::EventFilters;
use crate::failure::Failure;
use crate::filters::{Matching, Selection};
use crate::globals::Globals;
use crate::output::{Format, list, list_folding, note};
use crate::session::Session;

#[derive(Debug, Args)]
pub(crate) struct Get {
    #[command(flatten)]
    filters: Filters,
    /// Merge the rows that differ only in a host as their data, as in node[001-128]
    #[arg(long)]
    fold: bool,
}

impl Get {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = &self.filters.select()?.filters;
        let session = Session::new(globals)?;
        let found = session
            .ask(EVENT_MANAGER, async |client| {
                client.get_subscriptions(filters).await
            })
            .await?;
        show(globals.format, self.fold, found)
    }
}

#[derive(Debug, Args)]
pub(crate) struct Add {
    /// The component that gets the events. It must have a location
    #[arg(long, value_name = "COMPONENT")]
    notify: String,
    #[command(flatten)]
    filters: EventFilters,
    /// Deliver on a named stream, which keeps its position while its subscriber restarts
    #[arg(long, value_name = "NAME")]
    stream: Option<String>,
    /// Where a new stream starts: start, now, a cursor, an age such as 2h, or a time [default: now]
    #[arg(long, value_name = "WHEN", value_parser = crate::when::parse_start, requires = "stream")]
    since: Option<Since>,
    /// Move the stream to --since even if it exists, to replay or to skip events
    #[arg(long = "move", requires = "since")]
    moves: bool,
}

impl Add {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = self.filters.select(Subject::Subscribing)?;
        let subscriptions = filters.iter().map(|filter| self.subscription(filter));
        let subscriptions = subscriptions.collect::<Result<Vec<_>>>()?;
        let session = Session::new(globals)?;
        session
            .ask(EVENT_MANAGER, async |client| {
                client.add_subscriptions(&subscriptions).await
            })
            .await?;
        list(globals.format, &subscriptions)
    }

    fn subscription(&self, filter: &EventFilter) -> Result<Subscription> {
        let plain = Subscription::new(&self.notify, filter)
            .map_err(|refusal| Failure::Usage(format!("with --literal, {}", refusal.message())))?;
        let Some(stream) = &self.stream else {
            return Ok(plain);
        };
        let named = plain.on_stream(stream);
        Ok(match self.since {
            Some(since) if self.moves => named.moving_to(since),
            Some(since) => named.starting(since),
            None => named,
        })
    }
}

#[derive(Debug, Args)]
pub(crate) struct Delete {
    #[command(flatten)]
    filters: Filters,
    /// Go ahead even if every filter is a wildcard
    #[arg(long)]
    all: bool,
}

impl Delete {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = &self.filters.select()?.for_delete(self.all)?;
        let session = Session::new(globals)?;
        let removed = session
            .ask(EVENT_MANAGER, async |client| delete(client, filters).await)
            .await?;
        show(globals.format, false, removed)
    }
}

#[derive(Debug, Args)]
struct Filters {
    /// Only this subscriber's
    #[arg(long, value_name = "COMPONENT")]
    notify: Option<String>,
    /// Only those that ask for this component
    #[arg(long)]
    component: Option<String>,
    /// Only those that ask for this kind of event
    #[arg(long)]
    msg: Option<String>,
    /// Only those that ask for this data
    #[arg(long, allow_negative_numbers = true)]
    data: Option<String>,
    /// Only those on this named stream, or with '' the plain ones
    #[arg(long, value_name = "NAME")]
    stream: Option<String>,
    #[command(flatten)]
    matching: Matching,
}

impl Filters {
    fn select(&self) -> Result<Selection<SubscriptionField>, Failure> {
        self.matching.select(&[
            (&self.notify, SubscriptionFilter::notify, Subject::Text),
            (
                &self.component,
                SubscriptionFilter::component,
                Subject::Subscription,
            ),
            (&self.msg, SubscriptionFilter::msg, Subject::Subscription),
            (&self.data, SubscriptionFilter::data, Subject::Subscription),
            (&self.stream, SubscriptionFilter::stream, Subject::Text),
        ])
    }
}

/// Two lists that have a host in common share its subscription, which stays while either does.
async fn delete(
    client: &Client,
    filters: &[SubscriptionFilter],
) -> Result<Vec<SubscriptionStatus>, Error> {
    if filters.len() == 1 {
        return client.delete_subscriptions(filters).await;
    }
    let matched = client.get_subscriptions(filters).await?;
    let subscribers: BTreeSet<&str> = matched
        .iter()
        .map(|one| one.subscription.notify())
        .collect();
    let of_subscriber = |notify: &str| SubscriptionFilter::all().notify(notify).exact();
    let of_subscribers: Vec<_> = subscribers.into_iter().map(of_subscriber).collect();
    if of_subscribers.is_empty() {
        return Ok(Vec::new());
    }
    let mut doomed: BTreeSet<Key> = matched
        .iter()
        .map(|one| key_of(&one.subscription))
        .collect();
    let all = client.get_subscriptions(&of_subscribers).await?;
    let staying = all
        .iter()
        .map(|one| &one.subscription)
        .filter(|one| !doomed.contains(&key_of(one)));
    let needed: Vec<Key> = staying.flat_map(parts_of).collect();
    let spared = needed.iter().filter(|part| doomed.remove(*part)).count();
    if spared == 0 {
        return client.delete_subscriptions(filters).await;
    }
    note(format_args!(
        "{spared} of the matches stay, since another host list of the subscriber needs them"
    ));
    let exactly = |[notify, stream, component, msg, data]: Key| {
        of_subscriber(&notify)
            .stream(stream)
            .component(component)
            .msg(msg)
            .data(data)
    };
    match doomed.into_iter().map(exactly).collect::<Vec<_>>() {
        none if none.is_empty() => Ok(Vec::new()),
        filters => client.delete_subscriptions(&filters).await,
    }
}

/// A subscription's subscriber, its stream and its three values.
type Key = [String; 5];

fn key_of(subscription: &Subscription) -> Key {
    key_with(subscription, subscription.values())
}

fn key_with(subscription: &Subscription, [component, msg, data]: [&str; 3]) -> Key {
    let stream = subscription.stream().unwrap_or_default();
    [subscription.notify(), stream, component, msg, data].map(Into::into)
}

/// Those that `add-subscription` makes for the same values.
fn parts_of(subscription: &Subscription) -> Vec<Key> {
    let fields = subscription
        .values()
        .map(|value| alternatives(value, Subject::Subscribing).unwrap_or_default());
    let parts = combinations(&fields).unwrap_or_default();
    let key = |values: &[String]| key_with(subscription, [&values[0], &values[1], &values[2]]);
    parts.iter().map(|part| key(&part.values)).collect()
}

fn show(format: Format, fold: bool, mut statuses: Vec<SubscriptionStatus>) -> Result<()> {
    if statuses.is_empty() {
        format.explain_empty("no subscription matches");
    }
    statuses.sort_by_cached_key(|SubscriptionStatus { subscription, .. }| {
        let [component, msg, data] = subscription.values();
        [
            subscription.notify(),
            subscription.stream().unwrap_or_default(),
            component,
            msg,
            data,
        ]
        .map(natural_order)
    });
    list_folding(format, &statuses, fold.then_some("data"))
}
