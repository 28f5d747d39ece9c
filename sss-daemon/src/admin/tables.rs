//! The page's tables of locations and subscriptions, filtered here and sent a hundred rows at a time.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Map, Value, json};
use sss_schemas::pattern::{Glob, natural_order};
use sss_schemas::{Field, Item, LocationField, SubscriptionField};
use sss_wire::{Client, Error, LocationFilter, Refusal, SubscriptionFilter, SubscriptionStatus};
use tokio::sync::Mutex;

use super::routes::Query;
use crate::search::Turn;
use crate::{Daemon, Listed};

pub(super) const PAGE_ROWS: usize = 100;
const SHOWN_BYTES: usize = 300;
/// A listing is kept for this many times as long as it took, which bounds what viewers can cost the daemons.
const KEPT_FOR: u32 = 20;

#[derive(Default)]
pub(super) struct Tables {
    locations: Listing<Listed>,
    subscriptions: Listing<SubscriptionStatus>,
}

impl Tables {
    pub(super) async fn locations(
        &self,
        daemon: &impl Daemon,
        client: &Client,
        query: Query<'_>,
    ) -> Result<Value, Error> {
        let fetch = async {
            if let Some(own) = daemon.locations() {
                return Ok(own);
            }
            let all = client.get_locations(&[LocationFilter::all()]).await?;
            Ok(all
                .into_iter()
                .map(|location| (Arc::new(location), None))
                .collect())
        };
        let sort = |all: &mut [Listed]| {
            all.sort_by_cached_key(|(one, _)| {
                (
                    natural_order(one.component()),
                    natural_order(&one.host()),
                    one.port(),
                )
            });
        };
        let passes = |(location, _): &Listed, sought: &Sought| {
            sought.is_in(
                &**location,
                &[
                    LocationField::Component,
                    LocationField::Host,
                    LocationField::Protocol,
                ],
            )
        };
        let row = |(location, left): &Listed| {
            let mut row = shown(&**location);
            row.extend(left.map(|left| ("left".into(), left.as_secs_f64().ceil().into())));
            row
        };
        Ok(page(self.locations.get(fetch, sort).await?, query, passes, row).await?)
    }

    /// Those that lag the most come first.
    pub(super) async fn subscriptions(
        &self,
        client: &Client,
        query: Query<'_>,
    ) -> Result<Value, Error> {
        use SubscriptionField::*;
        let sort = |all: &mut [SubscriptionStatus]| {
            all.sort_by_cached_key(|one| {
                (Reverse(one.lag), natural_order(one.subscription.notify()))
            });
        };
        let all = self
            .subscriptions
            .get(client.get_subscriptions(&[SubscriptionFilter::all()]), sort)
            .await?;
        Ok(page(
            all,
            query,
            |one, sought| sought.is_in(one, &[Notify, Stream, Component, Msg, Data]),
            shown,
        )
        .await?)
    }
}

/// A sorted listing that all viewers share, and the time until which it is used.
struct Listing<T>(Mutex<Option<(Arc<Vec<T>>, Instant)>>);

impl<T> Default for Listing<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Send + 'static> Listing<T> {
    async fn get(
        &self,
        fetch: impl Future<Output = Result<Vec<T>, Error>>,
        sort: fn(&mut [T]),
    ) -> Result<Arc<Vec<T>>, Error> {
        let (mut kept, started) = (self.0.lock().await, Instant::now());
        if let Some((rows, _)) = kept.as_ref().filter(|(_, until)| started < *until) {
            return Ok(rows.clone());
        }
        *kept = None;
        let mut rows = fetch.await?;
        let sorted = move |_| {
            sort(&mut rows);
            Ok(rows)
        };
        let rows = Arc::new(Turn::take().await?.run(sorted).await?);
        *kept = Some((
            rows.clone(),
            Instant::now() + (KEPT_FOR * started.elapsed()).min(Duration::from_secs(60)),
        ));
        Ok(rows)
    }
}

async fn page<T: Send + Sync + 'static>(
    all: Arc<Vec<T>>,
    query: Query<'_>,
    passes: fn(&T, &Sought) -> bool,
    row: fn(&T) -> Map<String, Value>,
) -> Result<Value, Refusal> {
    let [filter, number] = query.read(["filter", "page"])?;
    let sought = Sought::parse(filter)?;
    let number: usize = number
        .map_or(Ok(0), |number| number.parse())
        .map_err(|_| Refusal::invalid("page must be a number"))?;
    let search = move |mut deadline: crate::search::Deadline| {
        let mut matching = Vec::new();
        for one in all.iter() {
            deadline.check()?;
            matching.extend(passes(one, &sought).then_some(one));
        }
        let pages = matching.len().div_ceil(PAGE_ROWS).max(1);
        let number = number.min(pages - 1);
        let rows: Vec<_> = matching
            .iter()
            .skip(number * PAGE_ROWS)
            .take(PAGE_ROWS)
            .map(|one| row(one))
            .collect();
        Ok(
            json!({"total": all.len(), "matching": matching.len(), "page": number, "pages": pages, "rows": rows}),
        )
    };
    Turn::take().await?.run(search).await
}

/// What was typed into a filter: a glob for a whole value, or else text to find anywhere in one.
pub(super) enum Sought {
    Glob(String, Glob),
    Text(String),
}

impl Sought {
    pub(super) fn parse(filter: Option<String>) -> Result<Self, Refusal> {
        let text = filter.unwrap_or_default().trim().to_owned();
        let glob =
            Glob::parse(&text).map_err(|why| Refusal::too_large(format!("the filter {why}")))?;
        Ok(match glob {
            Some(glob) => Self::Glob(text, glob),
            None => Self::Text(text),
        })
    }

    /// The same, for a daemon to match.
    pub(super) fn to_glob(&self) -> String {
        match self {
            Self::Glob(text, _) => text.clone(),
            Self::Text(text) => format!("*{text}*"),
        }
    }

    fn is_in<I: Item>(&self, item: &I, fields: &[I::Field]) -> bool {
        fields
            .iter()
            .filter_map(|field| item.get(*field))
            .any(|value| match self {
                Self::Glob(_, glob) => glob.matches(&value),
                Self::Text(text) => value.contains(text),
            })
    }
}

/// An item's fields, each cut to what a table can show.
pub(super) fn shown<I: Item>(item: &I) -> Map<String, Value> {
    let cut = |value: &str| match value.floor_char_boundary(SHOWN_BYTES) {
        end if end < value.len() => format!("{}…", &value[..end]),
        _ => value.into(),
    };
    I::Field::ALL
        .iter()
        .filter_map(|field| Some((field.name().into(), cut(&item.get(*field)?).into())))
        .collect()
}
