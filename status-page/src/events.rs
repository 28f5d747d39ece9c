//! The page's events: the newest that pass a filter, the newest of one host, or those of a span of time.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use sss_daemon::admin::Query;
use sss_wire::{Client, Cursor, Error, Event, EventFilter, Paging, Since};

use crate::tables::{PAGE_ROWS, Sought, shown};

const PAGE_EVENTS: u64 = PAGE_ROWS as u64;
/// After this long, it reaches no further back.
const REACHING_TIME: Duration = Duration::from_secs(2);

/// With `from` or `to` it gives a span of time, and otherwise the newest in the cache.
pub(super) async fn filtered(client: &Client, query: Query<'_>) -> Result<Value, Error> {
    let [filter, since, from, to] = query.read(["filter", "since", "from", "to"])?;
    let all = || EventFilter::all().glob();
    let in_any_field = |glob| [all().component(glob), all().msg(glob), all().data(glob)];
    let globs = Sought::parse(filter)?.to_globs();
    let filters: Vec<_> = globs.iter().flat_map(in_any_field).collect();
    if from.is_some() || to.is_some() {
        return span(client, &filters, since.or(from), to).await;
    }
    // Any text may be typed, and searching the whole history for it at each key would be too much.
    let oldest = Paging::default().with_limit(1);
    let oldest = client.get_events(&[EventFilter::all()], oldest).await?;
    let before_cache = oldest
        .events
        .first()
        .and_then(Event::seq)
        .map_or(oldest.cursor.seq(), |seq| seq - 1);
    newest(client, &filters, since, before_cache).await
}

/// The newest events about `host`, from the history too.
pub(super) async fn of_host(
    client: &Client,
    host: &str,
    since: Option<String>,
) -> Result<Value, Error> {
    newest(client, &[EventFilter::all().data(host).exact()], since, 0).await
}

/// One page, oldest first. `next` is the `since` of the next.
async fn span(
    client: &Client,
    filters: &[EventFilter],
    since: Option<String>,
    until: Option<String>,
) -> Result<Value, Error> {
    let since = since.map_or(Ok(Since::Start), |since| since.parse())?;
    let mut paging = Paging::since(since).with_limit(PAGE_EVENTS);
    paging.until = until.map(|until| until.parse()).transpose()?;
    let page = client.get_events(filters, paging).await?;
    let rows: Vec<_> = page.events.iter().map(shown).collect();
    let next = page.more.then(|| page.cursor.to_string());
    Ok(json!({"rows": rows, "next": next, "lost": page.lost > 0}))
}

/// The newest matches after the event `floor`, newest first.
///
/// With `since`, the cursor of an earlier answer, it gives only newer events. `whole` then says that none is left out.
///
/// The log can only be read forwards. So this reaches back ever further, and then bisects, until about a page matches.
async fn newest(
    client: &Client,
    filters: &[EventFilter],
    since: Option<String>,
    floor: u64,
) -> Result<Value, Error> {
    let end = client
        .get_events(filters, Paging::since(Since::Now))
        .await?
        .cursor;
    let since = since.map(|since| since.parse::<Cursor>()).transpose()?;
    let since = since
        .filter(|since| since.log() == end.log() && (floor..=end.seq()).contains(&since.seq()));
    let furthest = end.seq().saturating_sub(since.map_or(floor, Cursor::seq));

    let started = Instant::now();
    let (mut events, mut fits, mut too_far) = (Vec::new(), 0, None);
    while fits < furthest
        && events.len() < PAGE_ROWS / 2
        && too_far != Some(fits + 1)
        && started.elapsed() < REACHING_TIME
    {
        let reach = too_far.map_or((8 * fits).max(PAGE_EVENTS).min(furthest), |too_far: u64| {
            too_far.midpoint(fits)
        });
        let start = Since::Cursor(Cursor::new(end.log(), end.seq() - reach));
        let page = client
            .get_events(filters, Paging::since(start).with_limit(PAGE_EVENTS))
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
    Ok(json!({
        "rows": rows,
        "cursor": end.to_string(),
        "published": end.seq(),
        "whole": since.is_some() && fits == furthest,
    }))
}
