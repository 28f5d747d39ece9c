//! `get-events`: lists events from the cache or the history, a page at a time.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;
use sss_schemas::pattern::Subject;
use sss_wire::{Cursor, EVENT_MANAGER, EventFilter, Page, Paging, Since};

use crate::failure::Failure;
use crate::filters::EventFilters;
use crate::globals::Globals;
use crate::output::{Folding, Listing, note, progress};
use crate::session::Session;
use crate::when;

const PAGE_EVENTS: u64 = 10_000;
/// A listing gets a progress bar once it has taken this long.
const PROGRESS_DELAY: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub(crate) struct Get {
    #[command(flatten)]
    filters: EventFilters,
    /// Where to start: start, now, a cursor, an age such as 15m or 7d, today, yesterday, or a local
    /// time such as '2026-12-01 08:00'. This also searches the history on disk [default: the start
    /// of the cache]
    #[arg(long, value_name = "WHEN", value_parser = when::parse)]
    since: Option<Since>,
    /// Where to stop, in the same forms
    #[arg(long, value_name = "WHEN", value_parser = when::parse)]
    until: Option<Since>,
    /// Take the newest event of each component and data, and then apply the filters
    #[arg(long)]
    latest: bool,
    /// List at most this many, and say where to continue
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroU64>,
    /// Merge the events that differ only in their time and in a host as their data, as in
    /// node[001-128]
    #[arg(long)]
    fold: bool,
}

/// How far a long listing has got.
struct Progress {
    started: Instant,
    bar: Option<ProgressBar>,
    /// The sequence number that the listing had reached when the bar appeared.
    bar_start: u64,
    end: Cursor,
}

impl Get {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = self.filters.select(Subject::Text)?;
        let mut paging = self.paging()?;
        let session = Session::new(globals)?;
        // Fixing the end first keeps a busy publisher from making the listing endless.
        let end = read_page(&session, &filters, Paging::since(Since::Now))
            .await?
            .cursor;
        let limit = self.limit.map_or(u64::MAX, NonZeroU64::get);
        let mut listing = Listing::new(globals.format);
        let mut folding = self
            .fold
            .then(|| Folding::new("data", &["seq", "time", "received"]));
        let mut progress = Progress::new(end);
        let mut listed = 0;
        let mut has_reported_loss = false;
        let continuation = loop {
            paging = paging.with_limit(PAGE_EVENTS.min(limit - listed));
            let page = read_page(&session, &filters, paging).await?;
            progress.with_bar_hidden(|| {
                // With --latest, every page reports the same loss.
                let is_repeat = self.latest && has_reported_loss;
                if page.lost > 0 && !is_repeat {
                    note(describe_loss(page.lost, &paging));
                    has_reported_loss = true;
                }
                for event in &page.events {
                    match &mut folding {
                        Some(folding) => folding.push(event)?,
                        None => listing.push(event)?,
                    }
                }
                anyhow::Ok(())
            })?;
            listed += page.events.len() as u64;
            // With --latest, a pair that changes during the listing moves past `end`, and must
            // still be listed.
            let is_at_end = page.cursor.seq() >= end.seq() && !self.latest;
            if !page.more || listed >= limit || is_at_end {
                break (page.more && listed >= limit).then_some(page.cursor);
            }
            progress.advance(page.cursor, listed);
            paging.since = Some(Since::Cursor(page.cursor));
        };
        drop(progress);
        match folding {
            Some(folding) => folding.finish(globals.format)?,
            None => listing.finish()?,
        }
        if let Some(cursor) = continuation {
            note(format_args!(
                "more events match; continue with --since {cursor}"
            ));
        } else if listed == 0 && paging.since.is_none() && !self.latest {
            let reason = "no cached event matches; with --since, any history is searched too";
            globals.format.explain_empty(reason);
        } else if listed == 0 {
            globals.format.explain_empty("no event matches");
        }
        Ok(())
    }

    fn paging(&self) -> Result<Paging, Failure> {
        if let (Some(Since::Time(since)), Some(Since::Time(until))) = (self.since, self.until)
            && until < since
        {
            return Err(Failure::Usage("--until is earlier than --since".into()));
        }
        let mut paging = Paging::default();
        // --until alone means everything before that point, including the history.
        paging.since = self.since.or(self.until.map(|_| Since::Start));
        paging.until = self.until;
        paging.latest = self.latest;
        Ok(paging)
    }
}

impl Progress {
    fn new(end: Cursor) -> Self {
        Self {
            started: Instant::now(),
            bar: None,
            bar_start: 0,
            end,
        }
    }

    fn advance(&mut self, to: Cursor, found: u64) {
        if self.started.elapsed() < PROGRESS_DELAY {
            return;
        }
        if self.bar.is_none() {
            self.bar_start = to.seq();
        }
        let total = self.end.seq().saturating_sub(self.bar_start);
        let bar = self.bar.get_or_insert_with(|| progress::search_bar(total));
        bar.set_prefix(found.to_string());
        bar.set_position(to.seq().saturating_sub(self.bar_start));
    }

    /// Takes the bar off the terminal while `print` runs.
    fn with_bar_hidden<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.bar {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }
}

fn describe_loss(count: u64, paging: &Paging) -> String {
    match paging.since.unwrap_or(Since::Start) {
        _ if paging.latest => format!(
            "the list may be incomplete: the event manager has forgotten up to {count} events"
        ),
        since @ Since::Cursor(_) => {
            format!("up to {count} events after {since} left the cache before they were read, and are gone or damaged")
        }
        Since::Start => format!("up to {count} events in the history cannot be read"),
        _ => "some events of that time are no longer kept, or are damaged; `status` says how far back they reach"
            .into(),
    }
}

async fn read_page(session: &Session, filters: &[EventFilter], paging: Paging) -> Result<Page> {
    session
        .ask(EVENT_MANAGER, async |client| {
            client.get_events(filters, paging).await
        })
        .await
}
