//! Following the log by asking for it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{
    Client, Cursor, Error, Event, EventFilter, Gap, Page, Paging, Received, RefusalKind, Since,
};
use sss_net::FOREVER;

const PAGE_EVENTS: u64 = 4096;
const WAIT: Duration = Duration::from_secs(30);
/// A replica that has frozen is noticed only once the wait is over.
const WAIT_AT_A_REPLICA: Duration = Duration::from_secs(4);

/// Events in order, as they are published. It rides out restarts of the event manager, and reports any gap.
#[derive(Debug)]
pub struct Watch {
    client: Client,
    filters: Vec<EventFilter>,
    gap: Option<Gap>,
    events: VecDeque<Event>,
    /// Where the next page starts.
    page_end: Cursor,
    cursor: Cursor,
    /// Whether the next page is still part of the present state.
    is_in_latest: bool,
    /// The sum of the gaps so far.
    reported_loss: u64,
}

impl Watch {
    pub(super) async fn start(
        client: &Client,
        filters: &[EventFilter],
        paging: Paging,
    ) -> Result<Self, Error> {
        let mut paging = paging.with_limit(PAGE_EVENTS);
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
            is_in_latest: paging.latest,
            reported_loss: 0,
        };
        watch.take(page);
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
            let paging = |since| Paging::since(since).with_limit(PAGE_EVENTS);
            let next = paging(Since::Cursor(self.page_end));
            let next = if self.is_in_latest {
                next.only_latest()
            } else if self.client.routes.has_replicas(crate::EVENT_MANAGER) {
                next.with_wait(WAIT_AT_A_REPLICA)
            } else {
                next.with_wait(WAIT)
            };
            match self.client.get_events(&self.filters, next).await {
                Ok(mut page) => {
                    // Each page of the present state repeats what the first has said of its losses.
                    if self.is_in_latest {
                        page.lost = page.lost.saturating_sub(self.reported_loss);
                    }
                    self.take(page);
                }
                Err(error) if error.refusal_kind() == Some(&RefusalKind::BadCursor) => {
                    let mut resumed = paging(self.client.resume_point(self.page_end).await?);
                    resumed.latest = self.is_in_latest;
                    let page = self.client.get_events(&self.filters, resumed).await?;
                    self.take(page);
                    self.gap = Some(Gap { at_most: None });
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The next event or gap, if one has already arrived.
    pub fn next_ready(&mut self) -> Option<Received> {
        let received = self
            .gap
            .take()
            .map(Received::Gap)
            .or_else(|| self.events.pop_front().map(Received::Event));
        self.cursor = self.place_before_next();
        received
    }

    /// The place just after what was last returned. A new watch from here repeats nothing and misses nothing.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    fn take(&mut self, page: Page) {
        self.is_in_latest &= page.more;
        self.reported_loss = self.reported_loss.saturating_add(page.lost);
        self.gap = (page.lost > 0).then_some(Gap {
            at_most: Some(page.lost),
        });
        (self.events, self.page_end) = (page.events.into(), page.cursor);
        if self.gap.is_none() {
            self.cursor = self.place_before_next();
        }
    }

    fn place_before_next(&self) -> Cursor {
        let next = self.events.front().and_then(Event::seq);
        next.map_or(self.page_end, |seq| {
            Cursor::new(self.page_end.log(), seq.saturating_sub(1))
        })
    }
}

/// Any other cursor that is refused may be a mistake, such as one of another cluster.
fn is_lost_by_a_restore(error: &Error) -> bool {
    matches!(error, Error::Refused(refusal)
        if *refusal.kind() == RefusalKind::BadCursor && refusal.message().contains("restored"))
}
