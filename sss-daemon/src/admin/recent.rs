//! The latest events that pass the page's filter.
//!
//! The log can only be read forwards. So this reaches back ever further, and then bisects, until about a page matches.

use serde_json::{Value, json};
use sss_wire::{Client, Cursor, Error, EventFilter, Paging, Since};

use super::routes::Query;
use super::tables::{PAGE_ROWS, Sought, shown};

const PAGE_EVENTS: u64 = PAGE_ROWS as u64;

/// With `since`, the cursor of an earlier answer, it gives only newer events. `whole` then says that none is left out.
pub(super) async fn events(client: &Client, query: Query<'_>) -> Result<Value, Error> {
    let [filter, since] = query.read(["filter", "since"])?;
    let (glob, all) = (Sought::parse(filter)?.to_glob(), EventFilter::all().glob());
    let filters = [
        all.clone().component(&glob),
        all.clone().msg(&glob),
        all.data(&glob),
    ];
    let end = client
        .get_events(&filters, Paging::since(Since::Now))
        .await?
        .cursor;
    let since = since.map(|since| since.parse::<Cursor>()).transpose()?;
    let since = since.filter(|since| since.log() == end.log() && since.seq() <= end.seq());
    let furthest = end.seq() - since.map_or(0, Cursor::seq);

    let (mut events, mut fits, mut too_far) = (Vec::new(), 0, None);
    while fits < furthest && events.len() < PAGE_ROWS / 2 && too_far != Some(fits + 1) {
        let reach = too_far.map_or((8 * fits).max(PAGE_EVENTS).min(furthest), |too_far: u64| {
            too_far.midpoint(fits)
        });
        let start = Since::Cursor(Cursor::new(end.log(), end.seq() - reach));
        let page = client
            .get_events(&filters, Paging::since(start).with_limit(PAGE_EVENTS))
            .await?;
        if page.more && page.cursor.seq() < end.seq() {
            too_far = Some(reach);
            continue;
        }
        (events, fits) = (page.events, reach);
        events.retain(|event| event.seq() <= Some(end.seq()));
        if page.lost > 0 {
            break;
        }
    }
    let rows: Vec<_> = events.iter().rev().map(shown).collect();
    Ok(
        json!({"rows": rows, "cursor": end.to_string(), "published": end.seq(), "whole": since.is_some() && fits == furthest}),
    )
}
