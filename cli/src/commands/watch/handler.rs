//! Running a program for an event. No shell sees the event's text.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use futures_util::FutureExt;
use rustix::process::Signal;
use sss_schemas::{EventField, Field, Item};
use sss_wire::{Cursor, Event};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::output::{note, to_json};

pub(super) struct Handler {
    pub(super) program: PathBuf,
    pub(super) arguments: Vec<OsString>,
    pub(super) keeps_going: bool,
}

impl Handler {
    /// `cursor` is the place just after the event.
    pub(super) async fn handle(
        &self,
        event: &Event,
        cursor: Cursor,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        let (mut command, program) = (Command::new(&self.program), self.program.display());
        // A body can be longer than Linux lets a variable be.
        for field in EventField::ALL
            .iter()
            .filter(|field| **field != EventField::Body)
        {
            command.env(
                format!("SSS_EVENT_{}", field.name().to_uppercase()),
                &*event.get(*field).unwrap_or_default(),
            );
        }
        command
            .env("SSS_EVENT_CURSOR", cursor.to_string())
            .args(&self.arguments)
            .stdin(Stdio::piped());
        let mut child = command.spawn().with_context(|| {
            format!("cannot run {program}, which must be a program and not a shell command")
        })?;
        let input = child.stdin.take();
        let feed = async {
            // A program need not read its input.
            if let Some(mut input) = input {
                drop(input.write_all((to_json(event) + "\n").as_bytes()).await);
            }
            std::future::pending().await
        };
        let status = tokio::select! {
            status = child.wait() => status?,
            never = feed => never,
        };
        if status.success() {
            return Ok(());
        }
        let which = event
            .seq()
            .map_or("the notice of lost events".into(), |seq| {
                format!("event {seq}")
            });
        let problem = format!("{program} failed on {which} ({status})");
        // Ctrl-C and systemd signal the program too, and then the failure is not the event's fault.
        let was_stopped = [Signal::INT, Signal::TERM]
            .iter()
            .any(|signal| status.signal() == Some(signal.as_raw()));
        if was_stopped || stop.now_or_never().is_some() {
            bail!("{problem} as it was being stopped; a cursor file stays before it");
        }
        if !self.keeps_going {
            bail!(
                "{problem}; a cursor file stays before it, and --keep-going passes over such events"
            );
        }
        note(problem);
        Ok(())
    }
}
