//! `get-events`.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use indicatif::ProgressBar;
use sss_schemas::pattern::Subject;
use sss_wire::{Cursor, EVENT_MANAGER, EventFilter, Page, Paging, Since};

use crate::failure::Failure;
use crate::filters::Matching;
use crate::globals::Globals;
use crate::output::{Folding, Listing, note, progress};
use crate::session::Session;
use crate::when;

const PAGE_EVENTS: u64 = 10_000;
/// A listing that takes longer shows how far it has got.
const QUICK_TIME: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub(crate) struct Get {
    #[command(flatten)]
    filters: EventFilters,
    /// Where to start: start, now, a cursor, an age such as 15m or 7d, today, yesterday, or a local time such as
    /// '2026-12-01 08:00'. This also searches the history on disk [default: the start of the cache]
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
    /// Merge the events that differ only in their time and in a host as their data, as in node[001-128]
    #[arg(long)]
    fold: bool,
}

/// How far a long listing has got.
struct Progress {
    started: Instant,
    /// The bar, and the event at which it starts.
    shown: Option<(ProgressBar, u64)>,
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
        let mut progress = Progress::towards(end);
        let mut listed = 0;
        let mut has_lost = false;
        let rest = loop {
            paging = paging.with_limit(PAGE_EVENTS.min(limit - listed));
            let page = read_page(&session, &filters, paging).await?;
            progress.aside(|| {
                // Each page of the latest events repeats the loss.
                if page.lost > 0 && !(self.latest && std::mem::replace(&mut has_lost, true)) {
                    note(describe_loss(page.lost, &paging));
                }
                page.events.iter().try_for_each(|event| match &mut folding {
                    Some(folding) => folding.push(event),
                    None => listing.push(event),
                })
            })?;
            listed += page.events.len() as u64;
            // A pair that changes meanwhile moves past that end, and must not be left out.
            let is_at_end = page.cursor.seq() >= end.seq() && !self.latest;
            if !page.more || listed >= limit || is_at_end {
                break (page.more && listed >= limit).then_some(page.cursor);
            }
            progress.advance(page.cursor, listed);
            paging.since = Some(Since::Cursor(page.cursor));
        };
        drop(progress);
        folding.map_or_else(
            || listing.finish(),
            |folding| folding.finish(globals.format),
        )?;
        if let Some(cursor) = rest {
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
        // Whoever names only the end means everything before it.
        paging.since = self.since.or(self.until.map(|_| Since::Start));
        paging.until = self.until;
        paging.latest = self.latest;
        Ok(paging)
    }
}

impl Progress {
    fn towards(end: Cursor) -> Self {
        Self {
            started: Instant::now(),
            shown: None,
            end,
        }
    }

    fn advance(&mut self, to: Cursor, found: u64) {
        if self.started.elapsed() < QUICK_TIME {
            return;
        }
        let total = self.end.seq().saturating_sub(to.seq());
        let (bar, start) = self
            .shown
            .get_or_insert_with(|| (progress::search_bar(total), to.seq()));
        bar.set_prefix(found.to_string());
        bar.set_position(to.seq().saturating_sub(*start));
    }

    /// Takes the bar off the terminal while `print` runs.
    fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        match &self.shown {
            Some((bar, _)) => bar.suspend(print),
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

/// The filters that select events, for a listing or a subscription.
#[derive(Debug, Args)]
pub(super) struct EventFilters {
    /// Only events from this component
    #[arg(long)]
    component: Option<String>,
    /// Only events of this kind
    #[arg(long)]
    msg: Option<String>,
    /// Only events about this
    #[arg(long, allow_negative_numbers = true)]
    data: Option<String>,
    #[command(flatten)]
    matching: Matching,
}

impl EventFilters {
    pub(super) fn select(&self, subject: Subject) -> Result<Vec<EventFilter>, Failure> {
        let selection = self.matching.select(&[
            (&self.component, EventFilter::component, subject),
            (&self.msg, EventFilter::msg, subject),
            (&self.data, EventFilter::data, subject),
        ])?;
        Ok(selection.filters)
    }
}
