//! Following the event log by long polling.

use std::collections::VecDeque;
use std::time::Duration;

use sss_net::FOREVER;

use crate::{
    Client, Cursor, Error, Event, EventFilter, Gap, Page, Paging, Received, RefusalKind, Since,
};

const MAX_PAGE_EVENTS: u64 = 4096;
const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(30);
/// This is shorter because a frozen replica is noticed only when the poll times out.
const REPLICA_LONG_POLL_TIMEOUT: Duration = Duration::from_secs(4);

/// A feed of events, in the order in which they were stored. [`Client::watch`] starts one.
///
/// It keeps waiting while the event manager restarts, and reports every gap. To continue in a later
/// run, save [`Watch::cursor`].
///
/// ```no_run
/// use sss_wire::{EventFilter, Received, Since};
///
/// # async fn run(client: sss_wire::Client) -> Result<(), sss_wire::Error> {
/// let mut watch = client.watch(&[EventFilter::all().msg("node-down")], Since::Now).await?;
/// loop {
///     match watch.next().await? {
///         Received::Event(event) => println!("{} is down", event.data()),
///         Received::Gap(gap) => println!("{gap}"),
///     }
/// }
/// # }
/// ```
#[derive(Debug)]
pub struct Watch {
    client: Client,
    filters: Vec<EventFilter>,
    /// A gap to report before `events`.
    gap: Option<Gap>,
    /// The rest of the current page.
    events: VecDeque<Event>,
    /// Where the next page starts.
    page_end: Cursor,
    cursor: Cursor,
    /// Whether the next page still holds latest events, which come before the live ones.
    is_reading_latest: bool,
    /// The total size of the gaps so far.
    reported_loss: u64,
}

impl Watch {
    pub(super) async fn start(
        client: &Client,
        filters: &[EventFilter],
        paging: Paging,
    ) -> Result<Self, Error> {
        let mut paging = paging.with_limit(MAX_PAGE_EVENTS);
        let mut gap = None;
        let start = match paging.since {
            Some(Since::Cursor(cursor)) => Some(cursor),
            _ => None,
        };
        let page = match (client.get_events(filters, paging).await, start) {
            (Err(error), Some(cursor)) if is_lost_by_a_restore(&error) => {
                paging.since = Some(client.resume_point(cursor).await?);
                gap = Some(Gap { at_most: None });
                client.get_events(filters, paging).await?
            }
            (page, _) => page?,
        };
        let mut watch = Self {
            client: client.with_patience(FOREVER),
            filters: filters.to_vec(),
            gap: None,
            events: VecDeque::new(),
            page_end: page.cursor,
            cursor: page.cursor,
            is_reading_latest: paging.latest,
            reported_loss: 0,
        };
        watch.load_page(page);
        watch.gap = gap.or(watch.gap);
        watch.cursor = start.unwrap_or(watch.cursor);
        Ok(watch)
    }

    /// Waits for the next event or gap. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Received, Error> {
        loop {
            if let Some(received) = self.next_ready() {
                return Ok(received);
            }
            let paging = |since| Paging::since(since).with_limit(MAX_PAGE_EVENTS);
            let next = paging(Since::Cursor(self.page_end));
            let next = if self.is_reading_latest {
                next.only_latest()
            } else if self.client.routes.has_replicas(crate::EVENT_MANAGER) {
                next.with_wait(REPLICA_LONG_POLL_TIMEOUT)
            } else {
                next.with_wait(LONG_POLL_TIMEOUT)
            };
            match self.client.get_events(&self.filters, next).await {
                Ok(mut page) => {
                    // Every page of latest events repeats the loss that the first one reported.
                    if self.is_reading_latest {
                        page.lost = page.lost.saturating_sub(self.reported_loss);
                    }
                    self.load_page(page);
                }
                Err(error) if error.refusal_kind() == Some(&RefusalKind::BadCursor) => {
                    let mut resumed = paging(self.client.resume_point(self.page_end).await?);
                    resumed.latest = self.is_reading_latest;
                    let page = self.client.get_events(&self.filters, resumed).await?;
                    self.load_page(page);
                    self.gap = Some(Gap { at_most: None });
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Returns the next event or gap if one has already arrived, without waiting.
    pub fn next_ready(&mut self) -> Option<Received> {
        let received = self
            .gap
            .take()
            .map(Received::Gap)
            .or_else(|| self.events.pop_front().map(Received::Event));
        self.cursor = self.cursor_before_next();
        received
    }

    /// The position just after the last item returned. A new watch from here repeats nothing and
    /// misses nothing.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    fn load_page(&mut self, page: Page) {
        self.is_reading_latest &= page.more;
        self.reported_loss = self.reported_loss.saturating_add(page.lost);
        self.gap = (page.lost > 0).then_some(Gap {
            at_most: Some(page.lost),
        });
        self.events = page.events.into();
        self.page_end = page.cursor;
        // The cursor must not pass a gap that has yet to be reported.
        if self.gap.is_none() {
            self.cursor = self.cursor_before_next();
        }
    }

    fn cursor_before_next(&self) -> Cursor {
        let next = self.events.front().and_then(Event::seq);
        next.map_or(self.page_end, |seq| {
            Cursor::new(self.page_end.log(), seq.saturating_sub(1))
        })
    }
}

/// Whether a cursor was refused because the log was restored from a backup. Any other refused
/// cursor may be the caller's mistake, such as a cursor of another cluster.
fn is_lost_by_a_restore(error: &Error) -> bool {
    matches!(error, Error::Refused(refusal)
        if *refusal.kind() == RefusalKind::BadCursor && refusal.message().contains("restored"))
}
