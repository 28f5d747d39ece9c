//! `get-events` and `watch`.

use std::io::{self, IsTerminal};
use std::num::NonZeroU64;

use anyhow::Result;
use clap::Args;
use futures_util::future::OptionFuture;
use sss_daemon::Signals;
use sss_wire::{EVENT_MANAGER, Event, EventFilter, Page, Paging, Received, Since};

use crate::failure::Failure;
use crate::filters::Matching;
use crate::globals::Globals;
use crate::output::{self, Format, Listing, note};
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
}

impl Get {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        // Fixing the end first keeps a busy publisher from making the listing endless.
        let end = self.page(&session, Since::Now, 1).await?.cursor;
        let limit = self.limit.map_or(u64::MAX, NonZeroU64::get);
        let (mut listing, mut since, mut listed) = (Listing::new(globals.format), self.since, 0);
        let rest = loop {
            let page = self.page(&session, since, PAGE_EVENTS.min(limit - listed)).await?;
            if page.lost > 0 {
                note(format_args!("up to {} events after {since} left the cache before they were read", page.lost));
            }
            page.events.iter().try_for_each(|event| listing.push(event))?;
            listed += page.events.len() as u64;
            if !page.more || listed >= limit || page.cursor.seq() >= end.seq() {
                break (page.more && listed >= limit).then_some(page.cursor);
            }
            since = Since::Cursor(page.cursor);
        };
        listing.finish()?;
        if let Some(cursor) = rest {
            note(format_args!("more events match; continue with --since {cursor}"));
        } else if listed == 0 {
            globals.format.explain_empty("no cached event matches");
        }
        Ok(())
    }

    async fn page(&self, session: &Session, since: Since, limit: u64) -> Result<Page> {
        let (filters, paging) = ([self.filters.filter()], Paging::since(since).with_limit(limit));
        session.ask(EVENT_MANAGER, async |client| client.get_events(&filters, paging).await).await
    }
}

#[derive(Debug, Args)]
pub(crate) struct Watch {
    #[command(flatten)]
    filters: EventFilters,
    /// Where to start: start, now, or a cursor
    #[arg(long, value_name = "CURSOR", default_value = "now")]
    since: Since,
    /// Stop after this many events
    #[arg(long, alias = "limit", value_name = "N")]
    count: Option<NonZeroU64>,
}

impl Watch {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = [self.filters.filter()];
        let session = Session::new(globals)?;
        let watch = session.ask(EVENT_MANAGER, async |client| client.watch(&filters, self.since).await).await?;
        if globals.format == Format::Table && self.count.is_none() && io::stdout().is_terminal() {
            note("watching for events; Ctrl-C stops");
        }
        // Only XML has an ending to write. Elsewhere a signal keeps its power to end even a blocked write.
        let mut signals = (globals.format == Format::Xml).then(Signals::listen).transpose()?;
        let mut listing = Listing::feed(globals.format);
        tokio::select! {
            followed = self.follow(watch, &mut listing) => followed?,
            Some(()) = OptionFuture::from(signals.as_mut().map(Signals::stop)) => {}
            () = output::closed() => return Err(Failure::OutputClosed.into()),
        }
        listing.finish()
    }

    async fn follow(&self, mut watch: sss_wire::Watch, listing: &mut Listing<Event>) -> Result<()> {
        let mut left = self.count.map_or(u64::MAX, NonZeroU64::get);
        while left > 0 {
            let received = match watch.next_ready() {
                Some(received) => received,
                None => {
                    listing.flush()?;
                    watch.next().await?
                }
            };
            match received {
                Received::Event(event) => {
                    listing.push(&event)?;
                    left -= 1;
                }
                Received::Gap(gap) => note(gap),
            }
        }
        Ok(())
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
