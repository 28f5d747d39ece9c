//! `watch`.

mod bookmark;
mod dispatch;
mod handler;
mod queue;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use futures_util::FutureExt;
use rustix::process::Signal;
use sss_daemon::Signals;

use sss_schemas::pattern::Subject;
use sss_wire::{Client, EVENT_MANAGER, Error, Event, Paging, Received, RefusalKind, Since};

use self::bookmark::Bookmark;
use self::dispatch::Dispatcher;
use self::handler::{Handler, Urgency};
use super::events::EventFilters;
use crate::failure::Failure;
use crate::globals::{Globals, parse_seconds};
use crate::output::{self, Format, Listing, note};
use crate::process::{self, Supervisor};
use crate::session::Session;

/// While nothing matches, the cursor is still saved this often, or the next run would report the cache's turnover
/// as a gap. It is longer than one request of a watch, which has to end for the cursor to move.
const QUIET_TIME: Duration = Duration::from_secs(35);

#[derive(Debug, Args)]
pub(crate) struct Watch {
    #[command(flatten)]
    filters: EventFilters,
    /// Where to start: start, now, a cursor, an age such as 2h, or a time. A cursor file that exists comes first
    /// [default: now]
    #[arg(long, value_name = "WHEN", value_parser = crate::when::parse_start)]
    since: Option<Since>,
    /// Begin with the present state: the newest event of each component and data, if it passes the filters
    #[arg(long)]
    latest: bool,
    /// Stop after this many events
    #[arg(long, alias = "limit", value_name = "N")]
    count: Option<NonZeroU64>,
    /// Keep the position in this file, so that the next run goes on from there
    #[arg(long, value_name = "FILE")]
    cursor_file: Option<PathBuf>,
    /// Go to --since even if the cursor file exists, to replay or to skip events
    #[arg(long = "move", requires_all = ["since", "cursor_file"])]
    moves: bool,
    /// Run PROGRAM for each event, with the event in SSS_EVENT_* variables and as JSON on standard input
    #[arg(long, value_name = "PROGRAM")]
    exec: Option<PathBuf>,
    /// Go on to the next event when PROGRAM fails [default: stop, so that the next run tries that event again]
    #[arg(long, requires = "exec")]
    keep_going: bool,
    /// End PROGRAM, with all that it has started, once it takes longer. It has then failed
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds, requires = "exec")]
    exec_timeout: Option<Duration>,
    /// Run PROGRAM again up to N times when it fails, with growing pauses
    #[arg(long, value_name = "N", default_value = "0", requires = "exec")]
    retries: u32,
    /// Run up to N at once. Events with the same data stay in order
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u16).range(1..=512), requires = "exec")]
    jobs: u16,
    /// Arguments for PROGRAM
    #[arg(last = true, requires = "exec")]
    arguments: Vec<OsString>,
}

/// Prints events.
struct Printer {
    watch: sss_wire::Watch,
    listing: Listing<Event>,
    bookmark: Option<Bookmark>,
    signals: Option<Signals>,
}

impl Watch {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = self.filters.select(Subject::Text)?;
        let session = Session::new(globals)?;
        let mut bookmark = self
            .cursor_file
            .as_deref()
            .map(Bookmark::lock)
            .transpose()?;
        let saved = bookmark
            .as_ref()
            .filter(|_| !self.moves)
            .map(Bookmark::read)
            .transpose()?
            .flatten();
        // A cursor is saved only once the present state is done with, so all after it are changes.
        let is_latest = self.latest && saved.is_none();
        let default = if is_latest { Since::Start } else { Since::Now };
        let since = saved.map(Since::Cursor).or(self.since).unwrap_or(default);
        if let Some(bookmark) = bookmark.as_mut().filter(|_| is_latest) {
            let end = async |client: &Client| {
                client.get_events(&filters, Paging::since(Since::Now)).await
            };
            bookmark.save_nothing_before(session.ask_patiently(EVENT_MANAGER, end).await?.cursor);
        }
        let watch = session
            .ask_patiently(EVENT_MANAGER, async |client| match is_latest {
                true => client.watch_latest(&filters, since).await,
                false => client.watch(&filters, since).await,
            })
            .await;
        let watch =
            watch.map_err(
                |error| match error.downcast_ref().and_then(Error::refusal_kind) {
                    Some(RefusalKind::BadCursor) if saved.is_some() => {
                        error.context("the cursor file does not fit this log, so give --move too")
                    }
                    _ => error,
                },
            )?;
        if globals.format == Format::Table && self.count.is_none() && io::stdout().is_terminal() {
            note("watching for events; Ctrl-C stops");
        }
        let count = self.count.map_or(u64::MAX, NonZeroU64::get);
        let Some(program) = self.exec else {
            // Where there is nothing to finish, a signal keeps its power to end even a blocked write.
            let has_ending = globals.format == Format::Xml || bookmark.is_some();
            let printer = Printer {
                watch,
                listing: Listing::feed(globals.format),
                bookmark,
                signals: has_ending.then(catch_first_signal).transpose()?,
            };
            return printer.run(count).await;
        };
        let programs_lock = match &bookmark {
            Some(bookmark) => Some(bookmark.lock_programs().await?),
            None => None,
        };
        let handler = Handler {
            program,
            arguments: self.arguments,
            keeps_going: self.keep_going,
            time_limit: self.exec_timeout.unwrap_or(Duration::MAX),
            retries: self.retries,
            supervisor: Supervisor::start(programs_lock)?,
            urgency: tokio::sync::watch::Sender::new(Urgency::Running),
        };
        let dispatcher = Dispatcher {
            watch,
            bookmark,
            signals: process::Signals::catch(&[Signal::INT])?,
            jobs: self.jobs.into(),
        };
        dispatcher.run(&handler, count).await
    }
}

impl Printer {
    async fn run(mut self, mut left: u64) -> Result<()> {
        let mut closed = std::pin::pin!(output::closed());
        self.save()?;
        while left > 0 && stop(&mut self.signals).now_or_never().is_none() {
            let received = match self.watch.next_ready() {
                Some(received) => received,
                None => {
                    self.save()?;
                    tokio::select! {
                        received = self.watch.next() => received?,
                        () = tokio::time::sleep(QUIET_TIME), if self.bookmark.is_some() => continue,
                        () = stop(&mut self.signals) => break,
                        () = &mut closed => return Err(Failure::OutputClosed.into()),
                    }
                }
            };
            match received {
                Received::Event(event) => {
                    left -= 1;
                    self.listing.push(&event)?;
                }
                Received::Gap(gap) => note(gap),
            }
        }
        self.save()?;
        self.listing.finish()
    }

    /// The cursor is saved only once everything before it has been printed.
    fn save(&mut self) -> Result<()> {
        self.listing.flush()?;
        let cursor = self.watch.cursor();
        self.bookmark
            .as_mut()
            .map_or(Ok(()), |bookmark| bookmark.save(cursor))
    }
}

/// A second signal ends the process as usual, even while a write is blocked.
fn catch_first_signal() -> Result<Signals> {
    let has_come = Arc::new(AtomicBool::new(false));
    for signal in [Signal::INT, Signal::TERM].map(Signal::as_raw) {
        signal_hook::flag::register_conditional_default(signal, has_come.clone())?;
        signal_hook::flag::register(signal, has_come.clone())?;
    }
    Signals::listen()
}

async fn stop(signals: &mut Option<Signals>) {
    match signals {
        Some(signals) => signals.stop().await,
        None => std::future::pending().await,
    }
}
