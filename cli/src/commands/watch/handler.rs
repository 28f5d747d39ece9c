//! Runs the `--exec` program for one event, with retries.
//!
//! The event goes in environment variables and on standard input, so no shell ever parses its text.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};
use rustix::process::Signal;
use sss_schemas::{EventField, Field, Item};
use sss_wire::{Cursor, Event};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::output::{note, to_json};
use crate::process::Supervisor;

const INITIAL_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// The time between SIGTERM and SIGKILL when a program is ended.
const KILL_GRACE: Duration = Duration::from_secs(1);

/// How far the watch has got with stopping. The level only rises.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum StopLevel {
    Running,
    /// Running programs may finish, but none is started or retried.
    Finishing,
    /// Running programs get the SIGINT that a terminal would have sent them.
    Interrupted,
    /// After a second signal, running programs get SIGTERM and then SIGKILL.
    Terminating,
}

pub(super) struct Handler {
    pub(super) program: PathBuf,
    pub(super) arguments: Vec<OsString>,
    pub(super) keeps_going: bool,
    pub(super) timeout: Duration,
    pub(super) retries: u32,
    pub(super) supervisor: Supervisor,
    pub(super) stop_level: watch::Sender<StopLevel>,
}

/// Why one run of the program failed.
struct Failed {
    cause: String,
    /// Whether SIGINT or SIGTERM ended the program. Ctrl-C and systemd may signal it as well as the
    /// watch, and then the event is not at fault.
    was_stopped: bool,
}

impl Handler {
    /// Runs the program on `event`, which `cursor` is just after. An error means that the event is
    /// not handled, so the cursor must not pass it.
    pub(super) async fn handle(&self, event: &Event, cursor: Cursor) -> Result<()> {
        let event_name = event
            .seq()
            .map_or("the notice of lost events".into(), |seq| {
                format!("event {seq}")
            });
        let mut backoff = INITIAL_BACKOFF;
        let mut retries_left = self.retries;
        loop {
            let Err(Failed { cause, was_stopped }) = self.run_once(event, cursor).await? else {
                return Ok(());
            };
            let problem = format!(
                "{} failed on {event_name} ({cause})",
                self.program.display()
            );
            // The watch's own signal may come a moment after the program's.
            tokio::task::yield_now().await;
            if retries_left > 0 && !was_stopped {
                note(format_args!("{problem}; trying again in {backoff:?}"));
                drop(timeout(backoff, self.wait_for_level(StopLevel::Finishing)).await);
            }
            if was_stopped || *self.stop_level.borrow() > StopLevel::Running {
                bail!("{problem} as it was being stopped; a cursor file stays before it");
            }
            if retries_left > 0 {
                retries_left -= 1;
                backoff = MAX_BACKOFF.min(2 * backoff);
            } else if self.keeps_going {
                note(problem);
                return Ok(());
            } else {
                bail!(
                    "{problem}; a cursor file stays before it, and --keep-going passes over such events"
                );
            }
        }
    }

    /// The outer error means that the program could not be started.
    async fn run_once(&self, event: &Event, cursor: Cursor) -> Result<Result<(), Failed>> {
        let group = self
            .supervisor
            .spawn_with_input(&mut self.command(event, cursor), to_json(event) + "\n")?;
        let stop = async {
            self.wait_for_level(StopLevel::Interrupted).await;
            if *self.stop_level.borrow() == StopLevel::Interrupted {
                group.signal_all(Signal::INT);
            }
            self.wait_for_level(StopLevel::Terminating).await;
        };
        let cause = tokio::select! {
            biased;
            status = group.status() => {
                if status.success() {
                    return Ok(Ok(()));
                }
                let stop_signals = [Signal::INT, Signal::TERM].map(|signal| Some(signal.as_raw()));
                let was_stopped = stop_signals.contains(&status.signal());
                // The processes that it started must not overlap with the next attempt.
                group.end(KILL_GRACE).await;
                return Ok(Err(Failed { cause: status.to_string(), was_stopped }));
            }
            () = sleep(self.timeout) => format!("it took more than {:?}", self.timeout),
            () = stop => "it was ended".into(),
        };
        group.end(KILL_GRACE).await;
        Ok(Err(Failed {
            cause,
            was_stopped: false,
        }))
    }

    fn command(&self, event: &Event, cursor: Cursor) -> Command {
        let mut command = Command::new(&self.program);
        // The body goes only on standard input, since it may exceed Linux's limit on a variable.
        for field in EventField::ALL
            .iter()
            .filter(|field| **field != EventField::Body)
        {
            let name = format!("SSS_EVENT_{}", field.name().to_uppercase());
            command.env(name, &*event.get(*field).unwrap_or_default());
        }
        command
            .env("SSS_EVENT_CURSOR", cursor.to_string())
            .args(&self.arguments);
        command
    }

    async fn wait_for_level(&self, wanted: StopLevel) {
        let mut levels = self.stop_level.subscribe();
        drop(levels.wait_for(|level| *level >= wanted).await);
    }
}
