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

use crate::failure::Failure;
use crate::filters::{EventFilters, Matching, Selection};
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
        show(globals.format, self.fold.then_some("data"), found)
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
        show(globals.format, None, removed)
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

/// Deletes the subscriptions that `filters` match, except for those that another host list needs.
///
/// `add-subscription` turns one host list into several subscriptions. Two lists with a host in
/// common share that host's subscription, which must stay for as long as either list does.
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
        .map(|status| status.subscription.notify())
        .collect();
    let subscriber_filter = |notify: &str| SubscriptionFilter::all().notify(notify).exact();
    let subscriber_filters: Vec<_> = subscribers.into_iter().map(subscriber_filter).collect();
    if subscriber_filters.is_empty() {
        return Ok(Vec::new());
    }
    let mut to_delete: BTreeSet<Key> = matched
        .iter()
        .map(|status| Key::of(&status.subscription))
        .collect();
    let all = client.get_subscriptions(&subscriber_filters).await?;
    let kept = all
        .iter()
        .map(|status| &status.subscription)
        .filter(|subscription| !to_delete.contains(&Key::of(subscription)));
    let needed: BTreeSet<Key> = kept.flat_map(parts_of).collect();
    let spared = to_delete.intersection(&needed).count();
    if spared == 0 {
        return client.delete_subscriptions(filters).await;
    }
    note(format_args!(
        "{spared} of the matches stay, since another host list of the subscriber needs them"
    ));
    to_delete.retain(|key| !needed.contains(key));
    if to_delete.is_empty() {
        return Ok(Vec::new());
    }
    let exact_filters: Vec<_> = to_delete.into_iter().map(Key::into_filter).collect();
    client.delete_subscriptions(&exact_filters).await
}

/// The fields that tell one subscription from another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    notify: String,
    /// Empty if the subscription is on no named stream.
    stream: String,
    component: String,
    msg: String,
    data: String,
}

impl Key {
    fn of(subscription: &Subscription) -> Self {
        Self::with_values(subscription, subscription.values())
    }

    /// The key of a subscription with the same subscriber and stream, but other values.
    fn with_values(subscription: &Subscription, [component, msg, data]: [&str; 3]) -> Self {
        Self {
            notify: subscription.notify().into(),
            stream: subscription.stream().unwrap_or_default().into(),
            component: component.into(),
            msg: msg.into(),
            data: data.into(),
        }
    }

    fn into_filter(self) -> SubscriptionFilter {
        SubscriptionFilter::all()
            .notify(self.notify)
            .exact()
            .stream(self.stream)
            .component(self.component)
            .msg(self.msg)
            .data(self.data)
    }
}

/// The keys of all the subscriptions that `add-subscription` would make for the values of this one.
fn parts_of(subscription: &Subscription) -> Vec<Key> {
    let fields = subscription
        .values()
        .map(|value| alternatives(value, Subject::Subscribing).unwrap_or_default());
    let parts = combinations(&fields).unwrap_or_default();
    let key =
        |values: &[String]| Key::with_values(subscription, [&values[0], &values[1], &values[2]]);
    parts.iter().map(|part| key(&part.values)).collect()
}

fn show(
    format: Format,
    folded_field: Option<&'static str>,
    mut statuses: Vec<SubscriptionStatus>,
) -> Result<()> {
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
    list_folding(format, &statuses, folded_field)
}
