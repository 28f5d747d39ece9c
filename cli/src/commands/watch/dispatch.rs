//! `watch --exec`: reads events, and runs up to `--jobs` programs on them at once.
//!
//! [`Queue`] decides which event may start and how far the cursor may move, and [`Handler`] runs
//! the program for one event. The loop here connects them to the watch and to signals.

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustix::process::Signal;
use sss_wire::{Cursor, EVENT_MANAGER, Event, Gap, Received, Watch};
use tokio::time::sleep;

use super::cursor_file::{CursorFile, IDLE_SAVE_INTERVAL};
use super::handler::{Handler, StopLevel};
use super::queue::{Queue, Ticket};
use crate::output::note;
use crate::process::Signals;

pub(super) struct Dispatcher {
    pub(super) watch: Watch,
    pub(super) cursor_file: Option<CursorFile>,
    pub(super) signals: Signals,
    pub(super) jobs: usize,
}

impl Dispatcher {
    /// Handles `remaining` events. After a failure or a signal no program is started, but those
    /// that are running may finish.
    pub(super) async fn run(mut self, handler: &Handler, mut remaining: u64) -> Result<()> {
        let mut queue = Queue::default();
        let mut running = FuturesUnordered::new();
        let mut failure = None;
        let mut signal_count = 0;
        loop {
            if queue.is_empty() {
                self.save(self.watch.cursor())?;
            }
            let is_stopping = *handler.stop_level.borrow() > StopLevel::Running;
            while !is_stopping
                && running.len() < self.jobs
                && let Some((ticket, event, cursor)) = queue.start_next()
            {
                running.push(async move { (ticket, handler.handle(&event, cursor).await) });
            }
            if running.is_empty() && (is_stopping || remaining == 0) {
                return failure.map_or(Ok(()), Err);
            }
            let wants_more =
                !is_stopping && remaining > 0 && running.len() < self.jobs && queue.has_room();
            let is_idle = queue.is_empty() && self.cursor_file.is_some();
            let mut stop_level = StopLevel::Running;
            tokio::select! {
                biased;
                signal = self.signals.next() => {
                    signal_count += 1;
                    stop_level = match signal {
                        _ if signal_count > 1 => StopLevel::Terminating,
                        Signal::INT => StopLevel::Interrupted,
                        _ => StopLevel::Finishing,
                    };
                }
                Some((ticket, outcome)) = running.next() => {
                    let saved = outcome.and_then(|()| self.finish(&mut queue, ticket));
                    if let Err(error) = saved {
                        stop_level = StopLevel::Finishing;
                        record_failure(&mut failure, error);
                    }
                }
                received = self.watch.next(), if wants_more => match received {
                    Ok(Received::Event(event)) => {
                        remaining -= 1;
                        queue.push_event(event, self.watch.cursor());
                    }
                    Ok(Received::Gap(gap)) => {
                        note(gap);
                        queue.push_gap(lost_events_notice(gap), self.watch.cursor());
                    }
                    Err(error) => {
                        stop_level = StopLevel::Finishing;
                        record_failure(&mut failure, error.into());
                    }
                },
                () = sleep(IDLE_SAVE_INTERVAL), if is_idle => {}
            }
            if stop_level > *handler.stop_level.borrow() {
                handler.stop_level.send_replace(stop_level);
            }
        }
    }

    /// Marks an event as handled, and saves the cursor if that lets it move.
    fn finish(&mut self, queue: &mut Queue, ticket: Ticket) -> Result<()> {
        match queue.finish(ticket) {
            Some(cursor) => self.save(cursor),
            None => Ok(()),
        }
    }

    fn save(&mut self, cursor: Cursor) -> Result<()> {
        match &mut self.cursor_file {
            Some(file) => file.save(cursor),
            None => Ok(()),
        }
    }
}

/// The first failure sets the exit status, and later ones are only reported.
fn record_failure(failure: &mut Option<anyhow::Error>, error: anyhow::Error) {
    match failure {
        Some(_) => note(format_args!("{error:#}")),
        None => *failure = Some(error),
    }
}

/// The event that a subscriber would get instead of the missing ones.
fn lost_events_notice(gap: Gap) -> Event {
    let count = gap
        .at_most
        .map(|count| count.to_string())
        .unwrap_or_default();
    Event::new(EVENT_MANAGER, Event::LOST, count).with_body(gap.to_string())
}
