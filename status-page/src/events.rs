//! The page's lists of events: the newest that pass a filter, the newest about one host, or those
//! of a span of time.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use sss_daemon::admin::Query;
use sss_wire::{Client, Cursor, Error, Event, EventFilter, Paging, Since};

use crate::rows::{PAGE_ROWS, item_row};
use crate::text_filter::TextFilter;

const PAGE_EVENTS: u64 = PAGE_ROWS as u64;
/// After this long, a search for the newest events answers with what it has found.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(2);

/// Answers `/api/events`. With `from` or `to` it lists a span of time, and otherwise the newest
/// events in the cache.
pub(super) async fn filtered(client: &Client, query: Query<'_>) -> Result<Value, Error> {
    let [filter, since, from, to] = query.read(["filter", "since", "from", "to"])?;
    let all = || EventFilter::all().glob();
    let in_any_field = |glob| [all().component(glob), all().msg(glob), all().data(glob)];
    let globs = TextFilter::parse(filter)?.to_globs();
    let filters: Vec<_> = globs.iter().flat_map(in_any_field).collect();
    if from.is_some() || to.is_some() {
        return time_span(client, &filters, since.or(from), to).await;
    }
    // Stay within the cache, since searching the whole history at each keystroke would cost too
    // much.
    let oldest = Paging::default().with_limit(1);
    let oldest = client.get_events(&[EventFilter::all()], oldest).await?;
    let before_cache = oldest
        .events
        .first()
        .and_then(Event::seq)
        .map_or(oldest.cursor.seq(), |seq| seq - 1);
    newest(client, &filters, since, before_cache).await
}

/// Lists the newest events whose `data` is `host`, including those in the history.
pub(super) async fn of_host(
    client: &Client,
    host: &str,
    since: Option<String>,
) -> Result<Value, Error> {
    newest(client, &[EventFilter::all().data(host).exact()], since, 0).await
}

/// Lists one page of a span of time, oldest first. The answer's `next` is the `since` of the
/// following page.
async fn time_span(
    client: &Client,
    filters: &[EventFilter],
    since: Option<String>,
    until: Option<String>,
) -> Result<Value, Error> {
    let since = since.map_or(Ok(Since::Start), |since| since.parse())?;
    let mut paging = Paging::since(since).with_limit(PAGE_EVENTS);
    paging.until = until.map(|until| until.parse()).transpose()?;
    let page = client.get_events(filters, paging).await?;
    let rows: Vec<_> = page.events.iter().map(item_row).collect();
    let next = page.more.then(|| page.cursor.to_string());
    Ok(json!({"rows": rows, "next": next, "lost": page.lost > 0}))
}

/// Lists the newest matches after the event `after_seq`, newest first.
///
/// `since` is the `cursor` of an earlier answer, and limits the list to newer events. The answer's
/// `whole` then says that none of those was left out, so the page can keep the rows that it has.
async fn newest(
    client: &Client,
    filters: &[EventFilter],
    since: Option<String>,
    after_seq: u64,
) -> Result<Value, Error> {
    let end = client
        .get_events(filters, Paging::since(Since::Now))
        .await?
        .cursor;
    let since = since.map(|since| since.parse::<Cursor>()).transpose()?;
    let since = since
        .filter(|since| since.log() == end.log() && (after_seq..=end.seq()).contains(&since.seq()));
    let max_lookback = end
        .seq()
        .saturating_sub(since.map_or(after_seq, Cursor::seq));

    let tail = read_tail(client, filters, end, max_lookback).await?;
    let rows: Vec<_> = tail.events.iter().rev().map(item_row).collect();
    Ok(json!({
        "rows": rows,
        "cursor": end.to_string(),
        "published": end.seq(),
        "whole": since.is_some() && tail.lookback == max_lookback,
    }))
}

/// The matches among the last events of the log.
#[derive(Default)]
struct Tail {
    events: Vec<Event>,
    /// How many events back from the end were searched.
    lookback: u64,
}

/// Finds about a page of the last matches before `end`, looking at most `max_lookback` events back.
///
/// The log can only be read forwards. So this starts ever further back until more than a page
/// matches, and then bisects.
async fn read_tail(
    client: &Client,
    filters: &[EventFilter],
    end: Cursor,
    max_lookback: u64,
) -> Result<Tail, Error> {
    let started = Instant::now();
    let mut tail = Tail::default();
    // The shortest lookback that is known to have more than a page of matches.
    let mut too_far: Option<u64> = None;
    while tail.lookback < max_lookback
        && tail.events.len() < PAGE_ROWS / 2
        && too_far != Some(tail.lookback + 1)
        && started.elapsed() < SEARCH_TIMEOUT
    {
        let lookback = match too_far {
            Some(too_far) => too_far.midpoint(tail.lookback),
            None => (8 * tail.lookback).max(PAGE_EVENTS).min(max_lookback),
        };
        let start = Since::Cursor(Cursor::new(end.log(), end.seq() - lookback));
        let paging = Paging::since(start).with_limit(PAGE_EVENTS);
        let page = client.get_events(filters, paging).await?;
        if page.more && page.cursor.seq() < end.seq() {
            too_far = Some(lookback);
            continue;
        }
        tail = Tail {
            events: page.events,
            lookback,
        };
        tail.events.retain(|event| event.seq() <= Some(end.seq()));
        if page.lost > 0 {
            break;
        }
    }
    Ok(tail)
}
