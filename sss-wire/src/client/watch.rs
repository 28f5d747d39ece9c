//! Following the log by asking for it.

use std::collections::VecDeque;
use std::time::Duration;

use super::FOREVER;
use crate::{
    Client, Cursor, Error, Event, EventFilter, Gap, Page, Paging, Received, RefusalKind, Since,
};

const PAGE_EVENTS: u64 = 4096;
const WAIT: Duration = Duration::from_secs(30);
/// A replica that has frozen is noticed only once the wait is over.
const WAIT_AT_A_REPLICA: Duration = Duration::from_secs(4);

/// Events in order, as they are published. It rides out restarts of the event manager, and reports any gap.
///
/// The exception is a restore from a backup, if the log grows back past the cursor before the watch reconnects.
#[derive(Debug)]
pub struct Watch {
    client: Client,
    filters: Vec<EventFilter>,
    gap: Option<Gap>,
    events: VecDeque<Event>,
    /// Where the next page starts.
    page_end: Cursor,
    cursor: Cursor,
}

impl Watch {
    pub(super) async fn start(
        client: &Client,
        filters: &[EventFilter],
        since: Since,
    ) -> Result<Self, Error> {
        let page = client
            .get_events(filters, Paging::since(since).with_limit(PAGE_EVENTS))
            .await?;
        let (client, filters) = (client.with_patience(FOREVER), filters.to_vec());
        let mut watch = Self {
            client,
            filters,
            gap: None,
            events: VecDeque::new(),
            page_end: page.cursor,
            cursor: page.cursor,
        };
        watch.take(page);
        if let Since::Cursor(cursor) = since {
            watch.cursor = cursor;
        }
        Ok(watch)
    }

    /// Waits for the next event or gap. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Received, Error> {
        loop {
            if let Some(received) = self.next_ready() {
                return Ok(received);
            }
            let paging = |since| Paging::since(since).with_limit(PAGE_EVENTS);
            let wait = if self.client.routes.has_replicas(crate::EVENT_MANAGER) {
                WAIT_AT_A_REPLICA
            } else {
                WAIT
            };
            match self
                .client
                .get_events(
                    &self.filters,
                    paging(Since::Cursor(self.page_end)).with_wait(wait),
                )
                .await
            {
                Ok(page) => self.take(page),
                Err(error) if error.refusal_kind() == Some(&RefusalKind::BadCursor) => {
                    let page = self
                        .client
                        .get_events(&self.filters, paging(Since::Start))
                        .await?;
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
