//! The page's tables of locations and subscriptions, filtered here and sent a hundred rows at a
//! time.

use std::cmp::Reverse;
use std::sync::Arc;

use serde_json::{Map, Value, json};
use sss_daemon::admin::Query;
use sss_daemon::search::{self, Budget, ITEM_STEPS, Stop};
use sss_schemas::pattern::{Meter, natural_order};
use sss_schemas::{LocationField, SubscriptionField};
use sss_wire::{Error, Refusal, SubscriptionStatus};

use crate::cache::Cached;
use crate::rows::{ListedLocation, PAGE_ROWS, item_row, location_row};
use crate::text_filter::TextFilter;

/// What a search's budget is charged for one row. It is high because a row may have long values,
/// and makes the search read the clock every few rows.
const FILTER_STEPS: usize = 500 * ITEM_STEPS;

/// The cached listings behind the two tables.
#[derive(Default)]
pub(super) struct Tables {
    locations: Cached<Vec<ListedLocation>>,
    subscriptions: Cached<Vec<SubscriptionStatus>>,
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
        self.locations.get(fetch_sorted(fetch, sort)).await
    }

    /// Answers `/api/locations`.
    pub(super) async fn locations(
        &self,
        fetch: impl Future<Output = Result<Vec<ListedLocation>, Error>>,
        query: Query<'_>,
    ) -> Result<Value, Error> {
        use LocationField::*;
        let passes = |listed: &ListedLocation, text_filter: &TextFilter| {
            text_filter.matches_any_field(&listed.location, &[Component, Host, Protocol, Down])
        };
        let all = self.all_locations(fetch).await?;
        Ok(filtered_page(all, query, passes, location_row).await?)
    }

    /// Answers `/api/subscriptions`. The subscriptions that lag the most come first.
    pub(super) async fn subscriptions(
        &self,
        fetch: impl Future<Output = Result<Vec<SubscriptionStatus>, Error>>,
        query: Query<'_>,
    ) -> Result<Value, Error> {
        use SubscriptionField::*;
        let sort = |all: &mut [SubscriptionStatus]| {
            all.sort_by_cached_key(|status| {
                (
                    Reverse(status.lag),
                    natural_order(status.subscription.notify()),
                )
            });
        };
        let all = self.subscriptions.get(fetch_sorted(fetch, sort)).await?;
        let passes = |status: &SubscriptionStatus, text_filter: &TextFilter| {
            text_filter.matches_any_field(status, &[Notify, Stream, Component, Msg, Data])
        };
        Ok(filtered_page(all, query, passes, item_row).await?)
    }
}

async fn fetch_sorted<T: Send + 'static>(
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

/// Returns the page that `query` asks for, of the items that pass its filter.
async fn filtered_page<T: Send + Sync + 'static>(
    all: Arc<Vec<T>>,
    query: Query<'_>,
    passes: fn(&T, &TextFilter) -> bool,
    row: fn(&T) -> Map<String, Value>,
) -> Result<Value, Refusal> {
    let [filter, page_number] = query.read(["filter", "page"])?;
    let text_filter = TextFilter::parse(filter)?;
    let page_number: usize = page_number
        .map_or(Ok(0), |text| text.parse())
        .map_err(|_| Refusal::invalid("page must be a number"))?;
    let search = move |budget: &mut Budget| {
        let mut matching = Vec::new();
        for item in all.iter() {
            budget.spend(FILTER_STEPS * text_filter.cost_factor())?;
            if passes(item, &text_filter) {
                matching.push(item);
            }
        }
        let pages = matching.len().div_ceil(PAGE_ROWS).max(1);
        let page_number = page_number.min(pages - 1);
        let rows: Vec<_> = matching
            .iter()
            .skip(page_number * PAGE_ROWS)
            .take(PAGE_ROWS)
            .map(|item| row(item))
            .collect();
        Ok::<_, Stop>(json!({
            "total": all.len(),
            "matching": matching.len(),
            "page": page_number,
            "pages": pages,
            "rows": rows,
        }))
    };
    search::run(|| search.clone()).await
}
