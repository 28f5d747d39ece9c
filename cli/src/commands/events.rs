//! `get-events`.

use std::num::NonZeroU64;

use anyhow::Result;
use clap::Args;
use sss_wire::{EVENT_MANAGER, EventFilter, Page, Paging, Since};

use crate::filters::Matching;
use crate::globals::Globals;
use crate::output::{Folding, Listing, note};
use crate::session::Session;

const PAGE_EVENTS: u64 = 10_000;

#[derive(Debug, Args)]
pub(crate) struct Get {
    #[command(flatten)]
    filters: EventFilters,
    /// Where to start: start, now, or a cursor
    #[arg(long, value_name = "CURSOR", default_value = "start")]
    since: Since,
    /// List at most this many, and say where to continue
    #[arg(long, value_name = "N")]
    limit: Option<NonZeroU64>,
    /// Merge the events that differ only in their time and in a host as their data, as in node[001-128]
    #[arg(long)]
    fold: bool,
}

impl Get {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        // Fixing the end first keeps a busy publisher from making the listing endless.
        let end = self.page(&session, Since::Now, 1).await?.cursor;
        let limit = self.limit.map_or(u64::MAX, NonZeroU64::get);
        let (mut listing, mut since, mut listed) = (Listing::new(globals.format), self.since, 0);
        let mut folding = self
            .fold
            .then(|| Folding::new("data", &["seq", "time", "received"]));
        let rest = loop {
            let page = self
                .page(&session, since, PAGE_EVENTS.min(limit - listed))
                .await?;
            if page.lost > 0 {
                note(format_args!(
                    "up to {} events after {since} left the cache before they were read",
                    page.lost
                ));
            }
            page.events.iter().try_for_each(|event| {
                folding
                    .as_mut()
                    .map_or_else(|| listing.push(event), |folding| folding.push(event))
            })?;
            listed += page.events.len() as u64;
            if !page.more || listed >= limit || page.cursor.seq() >= end.seq() {
                break (page.more && listed >= limit).then_some(page.cursor);
            }
            since = Since::Cursor(page.cursor);
        };
        folding.map_or_else(
            || listing.finish(),
            |folding| folding.finish(globals.format),
        )?;
        if let Some(cursor) = rest {
            note(format_args!(
                "more events match; continue with --since {cursor}"
            ));
        } else if listed == 0 {
            globals.format.explain_empty("no cached event matches");
        }
        Ok(())
    }

    async fn page(&self, session: &Session, since: Since, limit: u64) -> Result<Page> {
        let (filters, paging) = (
            [self.filters.filter()],
            Paging::since(since).with_limit(limit),
        );
        session
            .ask(EVENT_MANAGER, async |client| {
                client.get_events(&filters, paging).await
            })
            .await
    }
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
    pub(super) fn filter(&self) -> EventFilter {
        let selection = self.matching.select(&[
            (&self.component, EventFilter::component),
            (&self.msg, EventFilter::msg),
            (&self.data, EventFilter::data),
        ]);
        selection.filter
    }
}
