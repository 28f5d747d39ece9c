//! Publishing events, and reading them a page at a time.

use std::time::{Duration, SystemTime};

use hyper::StatusCode;
use sss_json::event_to_json;
use sss_wire::{Cursor, EVENT_MANAGER, EventFilter, EventMatcher, Page, Paging, Since};
use tokio::time::{Instant, timeout_at};

use super::access::Caller;
use super::posting::read_body;
use super::query::{Query, check_count};
use crate::context::Context;
use crate::http::{Request, Response, respond};
use crate::input::Format;
use crate::live::{FeedRead, Reader};
use crate::problem::Problem;

const PARAMETERS: [&str; 8] = [
    "component",
    "msg",
    "data",
    "since",
    "until",
    "latest",
    "limit",
    "wait",
];
/// A reader whose cursor does not move, as just after a restore, waits this long between requests.
pub(super) const REREAD_INTERVAL: Duration = Duration::from_millis(100);

pub(super) async fn publish(
    context: &Context,
    caller: &Caller,
    format: Format,
    request: Request,
) -> Result<Response, Problem> {
    caller.rights.check_publishing_any()?;
    let sender = caller.address;
    let read = move |headers: &_, body: &_| format.read(headers, body, sender);
    let (events, _charge) = read_body(context, request, read).await?;
    caller.rights.check_publishing(&events)?;
    context
        .ask(EVENT_MANAGER, context.client.publish_all(&events))
        .await?;
    context.metrics.events.inc_by(events.len() as u64);
    let body = format!("{{\"stored\":{}}}\n", events.len());
    Ok(respond(StatusCode::CREATED, "application/json", body))
}

/// Answers with one page of events. With `wait`, an empty page is held back until an event matches.
pub(super) async fn list(
    context: &Context,
    caller: &Caller,
    request: Request,
) -> Result<Response, Problem> {
    let query = Query::read(&request, &PARAMETERS)?;
    let mut paging = paging_in(&query)?;
    let wait = query.wait()?;
    let deadline = Instant::now() + wait;
    let (filters, matcher) = filters_in(context, &query).await?;
    let mut reader = if !wait.is_zero() && may_grow(&paging) {
        Some(context.feed.reader(matcher)?)
    } else {
        None
    };
    loop {
        let page = context
            .list_events(context.client.get_events(&filters, paging))
            .await?;
        let is_worth_sending = !page.events.is_empty() || page.more || page.lost > 0;
        let should_wait = !is_worth_sending && Instant::now() < deadline;
        let (Some(reader), true) = (&mut reader, should_wait) else {
            let body = context.reply_budget.try_hold(to_object(&page))?;
            return Ok(respond(StatusCode::OK, "application/json", body));
        };
        if paging.since == Some(Since::Cursor(page.cursor)) {
            tokio::time::sleep(REREAD_INTERVAL).await;
        }
        paging.since = Some(Since::Cursor(page.cursor));
        tokio::select! {
            _ = timeout_at(deadline, await_match(reader, page.cursor)) => {}
            problem = caller.must_disconnect(context) => return Err(problem),
        }
    }
}

/// The query's filters for the event manager, and a matcher that does the same on the feed.
pub(super) async fn filters_in(
    context: &Context,
    query: &Query,
) -> Result<(Vec<EventFilter>, EventMatcher), Problem> {
    let mut filter = EventFilter::all();
    if let Some(component) = query.get("component") {
        filter = filter.component(component);
    }
    if let Some(msg) = query.get("msg") {
        filter = filter.msg(msg);
    }
    if let Some(data) = query.get("data") {
        filter = filter.data(data);
    }
    let expand = move || {
        let filters = check_count(filter.expand_host_lists()?)?;
        let matcher = EventMatcher::new(&filters)?;
        Ok((filters, matcher))
    };
    context.compute(expand).await
}

fn paging_in(query: &Query) -> Result<Paging, Problem> {
    let mut paging = Paging::default().with_limit(query.limit()?);
    paging.until = query.bound("until")?;
    // Whoever names only the end means everything before it.
    paging.since = query.bound("since")?.or(paging.until.map(|_| Since::Start));
    paging.latest = query.flag("latest")?;
    if let (Some(Since::Time(since)), Some(Since::Time(until))) = (paging.since, paging.until)
        && until < since
    {
        return Err(Problem::bad_request("until is earlier than since"));
    }
    Ok(paging)
}

/// Whether an event that is published from now on could be on the page.
fn may_grow(paging: &Paging) -> bool {
    match paging.until {
        None => true,
        Some(Since::Time(until)) => until > SystemTime::now(),
        Some(_) => false,
    }
}

/// Completes when it is worth asking the event manager again.
async fn await_match(reader: &mut Reader, mut cursor: Cursor) {
    while let FeedRead::Events(found, end) = reader.next(cursor).await
        && found.is_empty()
    {
        cursor = end;
    }
}

fn to_object(page: &Page) -> String {
    let events: Vec<String> = page.events.iter().map(event_to_json).collect();
    format!(
        "{{\"events\":[{}],\"cursor\":\"{}\",\"more\":{},\"lost\":{}}}\n",
        events.join(",\n"),
        page.cursor,
        page.more,
        page.lost
    )
}
