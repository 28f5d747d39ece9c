//! Running a program for one event, again if need be. No shell sees the event's text.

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

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// Between SIGTERM and SIGKILL, for a program that is ended.
const GRACE: Duration = Duration::from_secs(1);

/// How far the watch is from stopping.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Urgency {
    Running,
    /// Programs may finish, and are not run again.
    Finishing,
    /// They get the SIGINT that a terminal would have sent them.
    Interrupted,
    Ending,
}

pub(super) struct Handler {
    pub(super) program: PathBuf,
    pub(super) arguments: Vec<OsString>,
    pub(super) keeps_going: bool,
    pub(super) time_limit: Duration,
    pub(super) retries: u32,
    pub(super) supervisor: Supervisor,
    pub(super) urgency: watch::Sender<Urgency>,
}

/// Why one run of the program failed.
struct Failed {
    cause: String,
    /// Ctrl-C and systemd signal the program too, and then the failure is not the event's fault.
    was_stopped: bool,
}

impl Handler {
    /// `cursor` is the place just after the event. An error means that the event is not done.
    pub(super) async fn handle(&self, event: &Event, cursor: Cursor) -> Result<()> {
        let which = event
            .seq()
            .map_or("the notice of lost events".into(), |seq| {
                format!("event {seq}")
            });
        let mut pause = FIRST_PAUSE;
        let mut retries_left = self.retries;
        loop {
            let Err(Failed { cause, was_stopped }) = self.run_once(event, cursor).await? else {
                return Ok(());
            };
            let problem = format!("{} failed on {which} ({cause})", self.program.display());
            // The watch's own signal may come a moment after the program's.
            tokio::task::yield_now().await;
            if retries_left > 0 && !was_stopped {
                note(format_args!("{problem}; trying again in {pause:?}"));
                drop(timeout(pause, self.reached(Urgency::Finishing)).await);
            }
            if was_stopped || *self.urgency.borrow() > Urgency::Running {
                bail!("{problem} as it was being stopped; a cursor file stays before it");
            }
            if retries_left > 0 {
                retries_left -= 1;
                pause = MAX_PAUSE.min(2 * pause);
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

    async fn run_once(&self, event: &Event, cursor: Cursor) -> Result<Result<(), Failed>> {
        let group = self
            .supervisor
            .spawn_with_input(&mut self.command(event, cursor), to_json(event) + "\n")?;
        let stop = async {
            self.reached(Urgency::Interrupted).await;
            if *self.urgency.borrow() == Urgency::Interrupted {
                group.signal_all(Signal::INT);
            }
            self.reached(Urgency::Ending).await;
        };
        let cause = tokio::select! {
            biased;
            status = group.status() => {
                if status.success() {
                    return Ok(Ok(()));
                }
                let stopping = [Signal::INT, Signal::TERM].map(|signal| Some(signal.as_raw()));
                let was_stopped = stopping.contains(&status.signal());
                // What it has started must not run beside its next try.
                group.end(GRACE).await;
                return Ok(Err(Failed { cause: status.to_string(), was_stopped }));
            }
            () = sleep(self.time_limit) => format!("it took more than {:?}", self.time_limit),
            () = stop => "it was ended".into(),
        };
        group.end(GRACE).await;
        Ok(Err(Failed {
            cause,
            was_stopped: false,
        }))
    }

    fn command(&self, event: &Event, cursor: Cursor) -> Command {
        let mut command = Command::new(&self.program);
        // A body can be longer than Linux lets a variable be.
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

    async fn reached(&self, urgency: Urgency) {
        drop(
            self.urgency
                .subscribe()
                .wait_for(|now| *now >= urgency)
                .await,
        );
    }
}
