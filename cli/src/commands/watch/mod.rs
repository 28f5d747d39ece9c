//! `watch`.

mod bookmark;
mod handler;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use futures_util::FutureExt;
use sss_daemon::Signals;
use sss_wire::{EVENT_MANAGER, Error, Event, Gap, Received, RefusalKind, Since};

use self::bookmark::Bookmark;
use self::handler::Handler;
use super::events::EventFilters;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::{self, Format, Listing, note};
use crate::session::Session;

/// While nothing matches, the cursor is still saved this often, or the next run would report the cache's turnover
/// as a gap. It is longer than one request of a watch, which has to end for the cursor to move.
const QUIET_TIME: Duration = Duration::from_secs(35);

#[derive(Debug, Args)]
pub(crate) struct Watch {
    #[command(flatten)]
    filters: EventFilters,
    /// Where to start: start, now, or a cursor. A cursor file that exists comes first [default: now]
    #[arg(long, value_name = "CURSOR")]
    since: Option<Since>,
    /// Stop after this many events
    #[arg(long, alias = "limit", value_name = "N")]
    count: Option<NonZeroU64>,
    /// Keep the position in this file, so that the next run goes on from there
    #[arg(long, value_name = "FILE")]
    cursor_file: Option<PathBuf>,
    /// Go to --since even if the cursor file exists, to replay or to skip events
    #[arg(long = "move", requires_all = ["since", "cursor_file"])]
    moves: bool,
    /// Run PROGRAM for each event in turn, with the event in SSS_EVENT_* variables and as JSON on standard input
    #[arg(long, value_name = "PROGRAM")]
    exec: Option<PathBuf>,
    /// Go on to the next event when PROGRAM fails [default: stop, so that the next run tries that event again]
    #[arg(long, requires = "exec")]
    keep_going: bool,
    /// Arguments for PROGRAM
    #[arg(last = true, requires = "exec")]
    arguments: Vec<OsString>,
}

/// Where events go.
enum Sink {
    Output(Listing<Event>),
    Program(Handler),
}

struct Follower {
    watch: sss_wire::Watch,
    sink: Sink,
    bookmark: Option<Bookmark>,
    signals: Option<Signals>,
}

impl Watch {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let (session, filters) = (Session::new(globals)?, [self.filters.filter()]);
        let bookmark = self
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
        let since = saved
            .map(Since::Cursor)
            .or(self.since)
            .unwrap_or(Since::Now);
        let watch = session
            .ask(EVENT_MANAGER, async |client| {
                client.watch(&filters, since).await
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
        // Where there is nothing to finish, a signal keeps its power to end even a blocked write.
        let has_ending = globals.format == Format::Xml || self.exec.is_some() || bookmark.is_some();
        let signals = has_ending.then(Signals::listen).transpose()?;
        let sink = match self.exec {
            Some(program) => Sink::Program(Handler {
                program,
                arguments: self.arguments,
                keeps_going: self.keep_going,
            }),
            None => Sink::Output(Listing::feed(globals.format)),
        };
        Follower {
            watch,
            sink,
            bookmark,
            signals,
        }
        .run(self.count.map_or(u64::MAX, NonZeroU64::get))
        .await
    }
}

impl Follower {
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
                        () = &mut closed, if matches!(self.sink, Sink::Output(_)) => return Err(Failure::OutputClosed.into()),
                    }
                }
            };
            left -= u64::from(matches!(received, Received::Event(_)));
            self.take(received).await?;
        }
        self.save()?;
        if let Sink::Output(listing) = self.sink {
            listing.finish()
        } else {
            Ok(())
        }
    }

    async fn take(&mut self, received: Received) -> Result<()> {
        if let Received::Gap(gap) = &received {
            note(gap);
        }
        let (cursor, stop) = (self.watch.cursor(), stop(&mut self.signals));
        match (&mut self.sink, received) {
            (Sink::Output(listing), Received::Event(event)) => return listing.push(&event),
            (Sink::Output(_), Received::Gap(_)) => return Ok(()),
            (Sink::Program(handler), Received::Event(event)) => {
                handler.handle(&event, cursor, stop).await?
            }
            (Sink::Program(handler), Received::Gap(gap)) => {
                handler.handle(&notice_of(gap), cursor, stop).await?
            }
        }
        self.save()
    }

    /// The cursor is saved only once everything before it has been printed or handled.
    fn save(&mut self) -> Result<()> {
        if let Sink::Output(listing) = &mut self.sink {
            listing.flush()?;
        }
        let cursor = self.watch.cursor();
        self.bookmark
            .as_mut()
            .map_or(Ok(()), |bookmark| bookmark.save(cursor))
    }
}

/// What a subscriber would get in the place of the missing events.
fn notice_of(gap: Gap) -> Event {
    let count = gap
        .at_most
        .map(|count| count.to_string())
        .unwrap_or_default();
    Event::new(EVENT_MANAGER, Event::LOST, count).with_body(gap.to_string())
}

async fn stop(signals: &mut Option<Signals>) {
    match signals {
        Some(signals) => signals.stop().await,
        None => std::future::pending().await,
    }
}
