//! `watch`: prints events as they are published, or runs a program for each.
//!
//! This file reads the options and opens the watch. Then either [`Printer`] or, with `--exec`,
//! [`Dispatcher`] takes over. Both keep one promise: the cursor file never moves past an event that
//! has not been printed or handled. After a crash an event may be repeated, but never skipped.

mod cursor_file;
mod dispatch;
mod handler;
mod printer;
mod queue;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use rustix::process::Signal;
use sss_schemas::pattern::Subject;
use sss_wire::{Client, EVENT_MANAGER, Error, EventFilter, Paging, RefusalKind, Since};

use self::cursor_file::CursorFile;
use self::dispatch::Dispatcher;
use self::handler::{Handler, StopLevel};
use self::printer::Printer;
use crate::filters::EventFilters;
use crate::globals::{Globals, parse_seconds};
use crate::output::{Format, note};
use crate::process::{Signals, Supervisor};
use crate::session::Session;

#[derive(Debug, Args)]
pub(crate) struct Watch {
    #[command(flatten)]
    filters: EventFilters,
    /// Where to start: start, now, a cursor, an age such as 2h, or a time. A cursor file that
    /// exists comes first [default: now]
    #[arg(long, value_name = "WHEN", value_parser = crate::when::parse_start)]
    since: Option<Since>,
    /// Begin with the present state: the newest event of each component and data, if it passes the
    /// filters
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
    /// Run PROGRAM for each event, with the event in SSS_EVENT_* variables and as JSON on standard
    /// input
    #[arg(long, value_name = "PROGRAM")]
    exec: Option<PathBuf>,
    /// Go on to the next event when PROGRAM fails [default: stop, so that the next run tries that
    /// event again]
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

impl Watch {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = self.filters.select(Subject::Text)?;
        let session = Session::new(globals)?;
        let mut cursor_file = match &self.cursor_file {
            Some(path) => Some(CursorFile::lock(path)?),
            None => None,
        };
        let watch = self.open(&session, &filters, cursor_file.as_mut()).await?;
        if globals.format == Format::Table && self.count.is_none() && io::stdout().is_terminal() {
            note("watching for events; Ctrl-C stops");
        }
        let count = self.count.map_or(u64::MAX, NonZeroU64::get);
        let Some(program) = self.exec else {
            let printer = Printer::new(watch, cursor_file, globals.format)?;
            return printer.run(count).await;
        };
        let programs_lock = match &cursor_file {
            Some(file) => Some(file.lock_programs().await?),
            None => None,
        };
        let handler = Handler {
            program,
            arguments: self.arguments,
            keeps_going: self.keep_going,
            timeout: self.exec_timeout.unwrap_or(Duration::MAX),
            retries: self.retries,
            supervisor: Supervisor::start(programs_lock)?,
            stop_level: tokio::sync::watch::Sender::new(StopLevel::Running),
        };
        let dispatcher = Dispatcher {
            watch,
            cursor_file,
            signals: Signals::catch(&[Signal::INT])?,
            jobs: self.jobs.into(),
        };
        dispatcher.run(&handler, count).await
    }

    /// Opens the watch at the saved cursor, or else where the options say.
    async fn open(
        &self,
        session: &Session,
        filters: &[EventFilter],
        cursor_file: Option<&mut CursorFile>,
    ) -> Result<sss_wire::Watch> {
        let saved = match &cursor_file {
            Some(file) if !self.moves => file.read()?,
            _ => None,
        };
        // No cursor is saved until all the latest events are handled. So a saved cursor means that
        // an earlier run got through them, and only changes are left.
        let is_latest = self.latest && saved.is_none();
        if is_latest && let Some(file) = cursor_file {
            let read_end =
                async |client: &Client| client.get_events(filters, Paging::since(Since::Now)).await;
            let end = session.ask_with_retries(EVENT_MANAGER, read_end).await?;
            file.save_nothing_before(end.cursor);
        }
        let default = if is_latest { Since::Start } else { Since::Now };
        let since = saved.map(Since::Cursor).or(self.since).unwrap_or(default);
        let open = async |client: &Client| {
            if is_latest {
                client.watch_latest(filters, since).await
            } else {
                client.watch(filters, since).await
            }
        };
        let opened = session.ask_with_retries(EVENT_MANAGER, open).await;
        opened.map_err(
            |error| match error.downcast_ref().and_then(Error::refusal_kind) {
                Some(RefusalKind::BadCursor) if saved.is_some() => {
                    error.context("the cursor file does not fit this log, so give --move too")
                }
                _ => error,
            },
        )
    }
}
