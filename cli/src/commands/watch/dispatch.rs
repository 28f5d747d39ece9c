//! `watch --exec`: taking events in, and running their programs side by side.

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustix::process::Signal;
use sss_wire::{Cursor, EVENT_MANAGER, Event, Gap, Received, Watch};
use tokio::time::sleep;

use super::QUIET_TIME;
use super::bookmark::Bookmark;
use super::handler::{Handler, Urgency};
use super::queue::Queue;
use crate::output::note;
use crate::process::Signals;

pub(super) struct Dispatcher {
    pub(super) watch: Watch,
    pub(super) bookmark: Option<Bookmark>,
    pub(super) signals: Signals,
    pub(super) jobs: usize,
}

impl Dispatcher {
    /// Handles `left` events. After a failure or a signal, the programs that are running may finish.
    pub(super) async fn run(mut self, handler: &Handler, mut left: u64) -> Result<()> {
        let mut queue = Queue::default();
        let mut running = FuturesUnordered::new();
        let mut failure = None;
        let mut signal_count = 0;
        loop {
            if queue.is_empty() {
                self.save(self.watch.cursor())?;
            }
            let is_stopping = *handler.urgency.borrow() > Urgency::Running;
            while !is_stopping
                && running.len() < self.jobs
                && let Some((ticket, event, cursor)) = queue.start_next()
            {
                running.push(async move { (ticket, handler.handle(&event, cursor).await) });
            }
            if running.is_empty() && (is_stopping || left == 0) {
                return failure.map_or(Ok(()), Err);
            }
            let wants_more =
                !is_stopping && left > 0 && running.len() < self.jobs && queue.has_room();
            let is_quiet = queue.is_empty() && self.bookmark.is_some();
            let mut urgency = Urgency::Running;
            tokio::select! {
                biased;
                signal = self.signals.next() => {
                    signal_count += 1;
                    urgency = match signal {
                        _ if signal_count > 1 => Urgency::Ending,
                        Signal::INT => Urgency::Interrupted,
                        _ => Urgency::Finishing,
                    };
                }
                Some((ticket, outcome)) = running.next() => {
                    let saved = outcome.and_then(|()| queue.finish(ticket).map_or(Ok(()), |cursor| self.save(cursor)));
                    if let Err(error) = saved {
                        urgency = Urgency::Finishing;
                        keep_first(&mut failure, error);
                    }
                }
                received = self.watch.next(), if wants_more => match received {
                    Ok(Received::Event(event)) => {
                        left -= 1;
                        queue.push(event, self.watch.cursor(), false);
                    }
                    Ok(Received::Gap(gap)) => {
                        note(gap);
                        queue.push(notice_of(gap), self.watch.cursor(), true);
                    }
                    Err(error) => {
                        urgency = Urgency::Finishing;
                        keep_first(&mut failure, error.into());
                    }
                },
                () = sleep(QUIET_TIME), if is_quiet => {}
            }
            if urgency > *handler.urgency.borrow() {
                handler.urgency.send_replace(urgency);
            }
        }
    }

    fn save(&mut self, cursor: Cursor) -> Result<()> {
        self.bookmark
            .as_mut()
            .map_or(Ok(()), |bookmark| bookmark.save(cursor))
    }
}

/// The first failure sets the exit status, and later ones are only reported.
fn keep_first(failure: &mut Option<anyhow::Error>, error: anyhow::Error) {
    match failure {
        Some(_) => note(format_args!("{error:#}")),
        None => *failure = Some(error),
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
