//! `/v1/events` as a live stream of server-sent events.
//!
//! A stream reads from the event manager until it has caught up, and from the shared feed after
//! that. It makes its next part only when the client has taken the last, so nothing queues for it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hyper::header;
use sss_json::{event_to_json, quoted};
use sss_wire::{Cursor, Error, EventFilter, Paging, Received, RefusalKind, Since};
use tokio::time::{Instant, sleep, timeout_at};

use super::access::Caller;
use super::events::{REREAD_INTERVAL, filters_in};
use super::query::Query;
use crate::context::Context;
use crate::http::{Request, Response, respond_with_stream};
use crate::live::{FeedRead, Frames, Reader};
use crate::problem::Problem;

const MEDIA_TYPE: &str = "text/event-stream";
const PARAMETERS: [&str; 5] = ["component", "msg", "data", "since", "latest"];
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const STATE_PAGE_EVENTS: u64 = 4096;
const CLOCK_SKEW: Duration = Duration::from_secs(60);
const NEW_LOG: &str = "the event manager has started a new log, so events may have been missed";
const INCOMPLETE_STATE: &str = "the event manager has forgotten some of the latest events";

struct Stream {
    context: Arc<Context>,
    filters: Vec<EventFilter>,
    reader: Reader,
    source: Source,
    /// Whether a cursor that the event manager does not know is a gap, and not the client's
    /// mistake.
    is_resuming: bool,
    /// How many of the latest events were already reported as lost. Each page repeats that count.
    lost_from_state: u64,
    frames: Frames,
}

/// Where the next events come from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    /// The event manager's latest events.
    State(Since),
    /// The event manager's log.
    Log(Since),
    /// The shared feed, after this cursor.
    Feed(Cursor),
}

pub(super) fn is_wanted(request: &Request) -> bool {
    let mut accepted = request.headers().get_all(header::ACCEPT).iter();
    accepted.any(|value| {
        let text = value.to_str().unwrap_or_default();
        text.to_ascii_lowercase().contains(MEDIA_TYPE)
    })
}

pub(super) async fn open(
    context: &Arc<Context>,
    caller: Caller,
    request: Request,
) -> Result<Response, Problem> {
    let query = Query::read(&request, &PARAMETERS)?;
    let last_id = last_event_id(&request)?;
    let source = first_source(&query, last_id)?;
    let (filters, matcher) = filters_in(context, &query).await?;
    let mut stream = Stream {
        context: context.clone(),
        filters,
        reader: context.feed.reader(matcher)?,
        source,
        is_resuming: last_id.is_some(),
        lost_from_state: 0,
        frames: Frames::default(),
    };
    // The first step runs before the response begins, so that a failure can still set its status.
    let first = stream.advance().await?;
    stream.is_resuming = true;

    let parts = futures_util::stream::unfold((stream, caller), async |(mut stream, caller)| {
        let context = stream.context.clone();
        let part = tokio::select! {
            biased;
            _ = caller.must_disconnect(&context) => None,
            part = stream.next_part() => part,
        };
        Some((part?, (stream, caller)))
    });
    let all = futures_util::StreamExt::chain(futures_util::stream::iter([first]), parts);
    Ok(respond_with_stream(MEDIA_TYPE, all))
}

fn last_event_id(request: &Request) -> Result<Option<Cursor>, Problem> {
    let id = request.headers().get("last-event-id");
    let Some(id) = id.filter(|id| !id.is_empty()) else {
        return Ok(None);
    };
    let text = String::from_utf8_lossy(id.as_bytes());
    let wrong = |_| format!("Last-Event-ID is {}, which is no cursor", quoted(&text));
    text.parse()
        .map(Some)
        .map_err(wrong)
        .map_err(Problem::bad_request)
}

fn first_source(query: &Query, last_id: Option<Cursor>) -> Result<Source, Problem> {
    let since = query.bound("since")?;
    if matches!(since, Some(Since::Time(time)) if time > SystemTime::now() + CLOCK_SKEW) {
        return Err(Problem::bad_request("since is a time that has yet to come"));
    }
    Ok(match (last_id, query.flag("latest")?) {
        // A client repeats its URL when it resumes, and it had the state before it had an id.
        (Some(cursor), _) => Source::Log(Since::Cursor(cursor)),
        (None, true) => Source::State(since.unwrap_or(Since::Start)),
        (None, false) => Source::Log(since.unwrap_or(Since::Now)),
    })
}

impl Stream {
    /// The next part to send, or `None` if the event manager refuses for good. The client learns
    /// why when it resumes.
    async fn next_part(&mut self) -> Option<Bytes> {
        let quiet_until = Instant::now() + KEEP_ALIVE_INTERVAL;
        while Instant::now() < quiet_until {
            let before = self.source;
            match timeout_at(quiet_until, self.advance()).await {
                Ok(Ok(part)) if !part.is_empty() => return Some(part),
                Ok(Ok(_)) if before.reads_log_up_to(self.source) => sleep(REREAD_INTERVAL).await,
                Ok(Err(problem)) if problem.status.is_server_error() => sleep(RETRY_INTERVAL).await,
                Ok(Err(_)) => return None,
                Ok(Ok(_)) | Err(_) => {}
            }
        }
        self.frames.keep_alive();
        // After events that did not match, a resume has that much less to search.
        if let Source::Feed(cursor) = self.source {
            self.frames.position(cursor);
        }
        Some(self.frames.take().into())
    }

    /// Takes one step, and gives what that has to send, which may be nothing. After an error, or
    /// if it is cancelled, the stream is where it was.
    async fn advance(&mut self) -> Result<Bytes, Problem> {
        let context = self.context.clone();
        let source = self.source;
        let lost_from_state = self.lost_from_state;
        let frames = self.frames.clone();
        match self.source {
            Source::State(since) => context.list_events(self.read_state(since)).await?,
            Source::Log(since) => context.list_events(self.read_log(since)).await?,
            Source::Feed(cursor) => self.read_feed(cursor).await,
        }
        // Without room, the step is undone. A part that waited for room would hold the memory that
        // it was waiting for.
        let part = context.stream_budget.try_hold(self.frames.take());
        if part.is_err() {
            self.source = source;
            self.lost_from_state = lost_from_state;
            self.frames = frames;
        }
        part
    }

    /// Reads one page of the latest events. They get no id, so a client that loses the stream among
    /// them starts again.
    async fn read_state(&mut self, since: Since) -> Result<(), Error> {
        let paging = Paging::since(since)
            .only_latest()
            .with_limit(STATE_PAGE_EVENTS);
        let page = self
            .context
            .client
            .get_events(&self.filters, paging)
            .await?;
        if page.lost > self.lost_from_state {
            let more_lost = page.lost - self.lost_from_state;
            self.frames.gap(Some(more_lost), INCOMPLETE_STATE, None);
            self.lost_from_state = page.lost;
        }
        for event in &page.events {
            self.frames.event(&event_to_json(event), None);
        }
        if page.more {
            self.source = Source::State(Since::Cursor(page.cursor))
        } else {
            self.try_feed_from(page.cursor)
        }
        Ok(())
    }

    async fn read_log(&mut self, since: Since) -> Result<(), Error> {
        let client = &self.context.client;
        let mut watch = match client.watch(&self.filters, since).await {
            Err(error)
                if self.is_resuming && error.refusal_kind() == Some(&RefusalKind::BadCursor) =>
            {
                let watch = client.watch(&self.filters, Since::Start).await?;
                self.frames.gap(None, NEW_LOG, None);
                watch
            }
            watch => watch?,
        };
        while let Some(received) = watch.next_ready() {
            let cursor = watch.cursor();
            match received {
                Received::Event(event) => self.frames.event(&event_to_json(&event), Some(cursor)),
                Received::Gap(gap) => self.frames.reported_gap(gap, cursor),
            }
        }
        self.try_feed_from(watch.cursor());
        Ok(())
    }

    async fn read_feed(&mut self, cursor: Cursor) {
        self.source = match self.reader.next(cursor).await {
            FeedRead::Behind => Source::Log(Since::Cursor(cursor)),
            FeedRead::Events(found, end) => {
                for entry in found {
                    self.frames.event(entry.json(), Some(entry.cursor));
                }
                Source::Feed(end)
            }
        };
    }

    fn try_feed_from(&mut self, cursor: Cursor) {
        self.frames.position(cursor);
        self.source = Source::Feed(cursor);
    }
}

impl Source {
    /// Whether a read of the log from here has ended where it began, at `after`.
    fn reads_log_up_to(self, after: Self) -> bool {
        matches!((self, after), (Self::Log(Since::Cursor(from)), Self::Feed(to)) if from == to)
    }
}
