//! The page's tables of locations and subscriptions, filtered here and sent a hundred rows at a time.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value, json};
use sss_daemon::admin::Query;
use sss_daemon::search::{self, Budget, ITEM_STEPS, Stop};
use sss_schemas::pattern::Meter;
use sss_schemas::pattern::{Alternative, Glob, Subject, alternatives, natural_order};
use sss_schemas::{Field, Item, LocationField, SubscriptionField};
use sss_wire::{Error, Location, Refusal, SubscriptionStatus};

use crate::shared::Shared;

pub(super) const PAGE_ROWS: usize = 100;
const SHOWN_BYTES: usize = 300;
const MAX_ALTERNATIVES: usize = 1000;
/// One row may have long values, so the clock is read every few rows.
const FILTER_STEPS: usize = 500 * ITEM_STEPS;

/// A location, as the page shows it.
#[derive(Clone, Debug)]
pub struct ListedLocation {
    /// The location.
    pub location: Arc<Location>,
    /// The time that its lease has left, if that is known.
    pub lease_left: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Tables {
    locations: Shared<Vec<ListedLocation>>,
    subscriptions: Shared<Vec<SubscriptionStatus>>,
}

impl Tables {
    pub(super) async fn all_locations(
        &self,
        fetch: impl Future<Output = Result<Vec<ListedLocation>, Error>>,
    ) -> Result<Arc<Vec<ListedLocation>>, Error> {
        let sort = |all: &mut [ListedLocation]| {
            all.sort_by_cached_key(|ListedLocation { location, .. }| {
                (
                    natural_order(location.component()),
                    natural_order(&location.host()),
                    location.port(),
                )
            });
        };
        self.locations.get(sorted(fetch, sort)).await
    }

    pub(super) async fn locations(
        &self,
        fetch: impl Future<Output = Result<Vec<ListedLocation>, Error>>,
        query: Query<'_>,
    ) -> Result<Value, Error> {
        use LocationField::*;
        let passes = |listed: &ListedLocation, sought: &Sought| {
            sought.is_in(&listed.location, &[Component, Host, Protocol, Down])
        };
        Ok(page(
            self.all_locations(fetch).await?,
            query,
            passes,
            location_row,
        )
        .await?)
    }

    /// Those that lag the most come first.
    pub(super) async fn subscriptions(
        &self,
        fetch: impl Future<Output = Result<Vec<SubscriptionStatus>, Error>>,
        query: Query<'_>,
    ) -> Result<Value, Error> {
        use SubscriptionField::*;
        let sort = |all: &mut [SubscriptionStatus]| {
            all.sort_by_cached_key(|one| {
                (Reverse(one.lag), natural_order(one.subscription.notify()))
            });
        };
        let all = self.subscriptions.get(sorted(fetch, sort)).await?;
        Ok(page(
            all,
            query,
            |one, sought| sought.is_in(one, &[Notify, Stream, Component, Msg, Data]),
            shown,
        )
        .await?)
    }
}

pub(super) fn location_row(listed: &ListedLocation) -> Map<String, Value> {
    let mut row = shown(&listed.location);
    if let Some(left) = listed.lease_left {
        row.insert("left".into(), left.as_secs_f64().ceil().into());
    }
    row
}

async fn sorted<T: Send + 'static>(
    fetch: impl Future<Output = Result<Vec<T>, Error>>,
    sort: fn(&mut [T]),
) -> Result<Vec<T>, Error> {
    let mut rows = fetch.await?;
    let sorting = tokio::task::spawn_blocking(move || {
        sort(&mut rows);
        rows
    });
    sorting
        .await
        .map_err(|error| Error::Local(error.to_string()))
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
    let search = move |budget: &mut Budget| {
        let mut matching = Vec::new();
        for one in all.iter() {
            budget.spend(FILTER_STEPS * sought.weight())?;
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
        Ok::<_, Stop>(
            json!({"total": all.len(), "matching": matching.len(), "page": number, "pages": pages, "rows": rows}),
        )
    };
    search::run(|| search.clone()).await
}

/// What was typed into a filter: text to find anywhere in a value, or else a glob for a whole one.
/// A host list finds its hosts too.
#[derive(Clone)]
pub(super) struct Sought {
    part: Option<String>,
    names: HashSet<String>,
    globs: Vec<(String, Glob)>,
}

impl Sought {
    pub(super) fn parse(filter: Option<String>) -> Result<Self, Refusal> {
        let text = filter.unwrap_or_default().trim().to_owned();
        let mut sought = Self {
            part: None,
            names: HashSet::new(),
            globs: Vec::new(),
        };
        for alternative in alternatives(&text, Subject::Text)? {
            let spelling = alternative.to_glob();
            let glob = Glob::parse(&spelling)
                .map_err(|why| Refusal::too_large(format!("the filter {why}")))?;
            match (glob, alternative) {
                (Some(glob), _) => sought.globs.push((spelling, glob)),
                (None, Alternative::Glob(whole)) if whole == text => sought.part = Some(whole),
                (None, _) => drop(sought.names.insert(spelling)),
            }
        }
        if sought.names.len() + sought.globs.len() > MAX_ALTERNATIVES {
            return Err(Refusal::too_large(
                "the filter has more than 1,000 parts; fold it into ranges",
            ));
        }
        Ok(sought)
    }

    /// The same, for a daemon to match.
    pub(super) fn to_globs(&self) -> Vec<String> {
        let part = self.part.iter().map(|part| format!("*{part}*"));
        let globs = self.globs.iter().map(|(text, _)| text);
        part.chain(self.names.iter().chain(globs).cloned())
            .collect()
    }

    /// How many tests it takes at most to try it on a value.
    pub(super) fn weight(&self) -> usize {
        self.globs.len().max(1)
    }

    pub(super) fn is_in<I: Item>(&self, item: &I, fields: &[I::Field]) -> bool {
        fields
            .iter()
            .filter_map(|field| item.get(*field))
            .any(|value| {
                self.part.as_ref().is_some_and(|part| value.contains(part))
                    || self.names.contains(&*value)
                    || self.globs.iter().any(|(_, glob)| glob.matches(&value))
            })
    }
}

/// An item's fields, each cut to what a table can show.
pub(super) fn shown<I: Item>(item: &I) -> Map<String, Value> {
    I::Field::ALL
        .iter()
        .filter_map(|field| Some((field.name().into(), cut(&item.get(*field)?).into())))
        .collect()
}

/// As much of a value as a table can show.
pub(super) fn cut(value: &str) -> String {
    match value.floor_char_boundary(SHOWN_BYTES) {
        end if end < value.len() => format!("{}…", &value[..end]),
        _ => value.into(),
    }
}
