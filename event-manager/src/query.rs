//! `get-event`: reading the cache, and waiting for it to have something.

use sss_daemon::journal::Journal;
use sss_daemon::search::{Deadline, Turn};
use sss_schemas::pattern::PatternSet;
use sss_schemas::request::{GetEvents, Paging};
use sss_schemas::{Cursor, EventField, Refusal, Since, limits, xml};
use sss_wire::Request;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::Seq;
use crate::log::Log;
use crate::state::State;
use crate::watchers::Ticket;

/// Up to this many events are searched on the spot.
const QUICK_EVENTS: Seq = 2048;
/// Room for the root element.
const PAGE_BYTES: usize = limits::MESSAGE_BYTES - 256;

/// A search that is under way.
struct Search {
    patterns: PatternSet<EventField>,
    paging: Paging,
    /// The next event to look at. `None` is the oldest that is cached when the search begins.
    from: Option<Seq>,
    events: String,
    lost: u64,
    more: bool,
}

pub(crate) async fn get_events(
    journal: &Journal<State>,
    command: GetEvents,
    request: &Request,
) -> Result<String, Refusal> {
    let GetEvents { patterns, paging } = command;
    let from = paging
        .since
        .filter(|since| *since != Since::Start)
        .map(|since| journal.state().log.resolve(since))
        .transpose()?;
    let mut search = Search {
        patterns,
        paging,
        from,
        events: String::new(),
        lost: 0,
        more: false,
    };
    let until = Instant::now() + paging.wait.unwrap_or_default();
    loop {
        let cursor;
        (search, cursor) = search.run(journal).await?;
        if !search.events.is_empty() || search.lost > 0 || Instant::now() >= until {
            return Ok(search.into_reply(cursor));
        }
        let Some(mut waiting) = Waiting::begin(journal, &search) else {
            continue;
        };
        let first_match = tokio::select! {
            biased;
            Ok(seq) = &mut waiting.woken => Some(seq),
            () = sleep_until(until) => None,
            () = request.interrupted() => None,
        };
        match first_match.ok_or(()).or_else(|()| waiting.end()) {
            Ok(seq) => search.from = Some(seq),
            Err(end_of_log) => return Ok(search.into_reply(end_of_log)),
        }
    }
}

impl Search {
    async fn run(mut self, journal: &Journal<State>) -> Result<(Self, Cursor), Refusal> {
        {
            let log = &journal.state().log;
            let length = log.next() - self.from.unwrap_or(0).max(log.first());
            if length == 0 || length <= QUICK_EVENTS && self.patterns.is_cheap() {
                return self.scan(log, Deadline::NONE).map(|cursor| (self, cursor));
            }
        }
        let turn = Turn::take().await?;
        let log = journal.state().log.clone();
        turn.run(move |deadline| self.scan(&log, deadline).map(|cursor| (self, cursor)))
            .await
    }

    /// Fills the page, and returns where it ends.
    fn scan(&mut self, log: &Log, mut deadline: Deadline) -> Result<Cursor, Refusal> {
        let from = self.from.unwrap_or(log.first());
        self.lost = log.first().saturating_sub(from);
        let (mut room, mut end) = (self.paging.limit.map_or(u64::MAX, u64::from), log.next());
        for event in log.events(from..log.next()) {
            deadline.check()?;
            let Some(shape) = self.patterns.first_match(&event) else {
                continue;
            };
            let before = self.events.len();
            if room > 0 {
                shape.write(&mut self.events, &event);
            }
            if room == 0 || self.events.len() > PAGE_BYTES {
                self.events.truncate(before);
                (self.more, end) = (true, event.seq);
                break;
            }
            room -= 1;
        }
        if self.more && self.paging.since.is_none() && self.paging.limit.is_none() {
            return Err(Refusal::too_large(
                "these events have more than 16 MiB; read them in pages, with since=\"start\"",
            ));
        }
        self.from = Some(end);
        Ok(log.cursor_before(end))
    }

    fn into_reply(mut self, cursor: Cursor) -> String {
        let mut root = String::from("<events");
        if self.paging != Paging::default() {
            xml::write_attribute(&mut root, "cursor", &cursor.to_string());
        }
        if self.more {
            xml::write_attribute(&mut root, "more", "true");
        }
        if self.lost > 0 {
            xml::write_attribute(&mut root, "lost", &self.lost.to_string());
        }
        self.events.insert_str(0, &(root + ">"));
        self.events + "</events>"
    }
}

/// A request's place among the watchers, which it gives up when it is dropped.
struct Waiting<'a> {
    journal: &'a Journal<State>,
    ticket: Ticket,
    woken: oneshot::Receiver<Seq>,
}

impl<'a> Waiting<'a> {
    /// `None` if the log has grown since the search.
    fn begin(journal: &'a Journal<State>, search: &Search) -> Option<Self> {
        let mut state = journal.state();
        let (ticket, woken) = (search.from == Some(state.log.next()))
            .then(|| state.watchers.add(&search.patterns))?;
        Some(Self {
            journal,
            ticket,
            woken,
        })
    }

    /// The event that has just matched after all, or else the end of the log, up to which nothing did.
    fn end(&mut self) -> Result<Seq, Cursor> {
        let state = self.journal.state();
        self.woken
            .try_recv()
            .map_err(|_| state.log.cursor_before(state.log.next()))
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.journal.state().watchers.remove(self.ticket);
    }
}
