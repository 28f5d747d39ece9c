//! `get-subscriptions`, `add-subscription` and `del-subscription`.

use std::slice;

use anyhow::Result;
use clap::Args;
use sss_schemas::SubscriptionField;
use sss_schemas::pattern::natural_order;
use sss_wire::{
    EVENT_MANAGER, Since, Subscription, SubscriptionFilter, SubscriptionStatus, Syntax,
};

use super::events::EventFilters;
use crate::failure::Failure;
use crate::filters::{Matching, Selection};
use crate::globals::Globals;
use crate::output::{Format, list, list_folding};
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
        let filter = self.filters.select().filter;
        let (session, filters) = (Session::new(globals)?, slice::from_ref(&filter));
        let found = session
            .ask(EVENT_MANAGER, async |client| {
                client.get_subscriptions(filters).await
            })
            .await?;
        show(globals.format, self.fold, found, &filter)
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
    /// Where a new stream starts: start, now, or a cursor [default: now]
    #[arg(long, value_name = "CURSOR", requires = "stream")]
    since: Option<Since>,
    /// Move the stream to --since even if it exists, to replay or to skip events
    #[arg(long = "move", requires = "since")]
    moves: bool,
}

impl Add {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let subscriptions = [self.subscription()?];
        let session = Session::new(globals)?;
        session
            .ask(EVENT_MANAGER, async |client| {
                client.add_subscriptions(&subscriptions).await
            })
            .await?;
        list(globals.format, &subscriptions)
    }

    fn subscription(&self) -> Result<Subscription> {
        let plain = Subscription::new(&self.notify, &self.filters.filter())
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
        let filter = self.filters.select().for_delete(self.all)?;
        let (session, filters) = (Session::new(globals)?, slice::from_ref(&filter));
        let removed = session
            .ask(EVENT_MANAGER, async |client| {
                client.delete_subscriptions(filters).await
            })
            .await?;
        show(globals.format, false, removed, &filter)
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
    fn select(&self) -> Selection<SubscriptionField> {
        self.matching.select(&[
            (&self.notify, SubscriptionFilter::notify),
            (&self.component, SubscriptionFilter::component),
            (&self.msg, SubscriptionFilter::msg),
            (&self.data, SubscriptionFilter::data),
            (&self.stream, SubscriptionFilter::stream),
        ])
    }
}

fn show(
    format: Format,
    fold: bool,
    mut statuses: Vec<SubscriptionStatus>,
    filter: &SubscriptionFilter,
) -> Result<()> {
    if statuses.is_empty() {
        format.explain_empty(match filter.syntax() {
            Syntax::Glob => "no subscription matches; to name one by its own glob, add --literal",
            _ => "no subscription matches",
        });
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
