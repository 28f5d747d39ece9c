//! `watch` without `--exec`: prints each event.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use futures_util::FutureExt;
use rustix::process::Signal;
use sss_daemon::Signals;
use sss_wire::{Event, Received, Watch};
use tokio::time::sleep;

use super::cursor_file::{CursorFile, IDLE_SAVE_INTERVAL};
use crate::output::{self, Format, Listing, OutputClosed, note};

pub(super) struct Printer {
    watch: Watch,
    listing: Listing<Event>,
    cursor_file: Option<CursorFile>,
    /// Signals are caught only if there is an XML element to close or a cursor to save. Otherwise
    /// they keep their default action, which ends even a blocked write.
    signals: Option<Signals>,
}

impl Printer {
    pub(super) fn new(
        watch: Watch,
        cursor_file: Option<CursorFile>,
        format: Format,
    ) -> Result<Self> {
        let needs_clean_exit = format == Format::Xml || cursor_file.is_some();
        let signals = if needs_clean_exit {
            Some(catch_first_signal()?)
        } else {
            None
        };
        Ok(Self {
            watch,
            listing: Listing::live(format),
            cursor_file,
            signals,
        })
    }

    /// Prints `remaining` events, unless a signal comes or the output closes first.
    pub(super) async fn run(mut self, mut remaining: u64) -> Result<()> {
        let mut closed = std::pin::pin!(output::closed());
        self.flush_and_save()?;
        while remaining > 0 {
            let is_signalled = stop_signal(&mut self.signals).now_or_never().is_some();
            if is_signalled {
                break;
            }
            let received = match self.watch.next_ready() {
                Some(received) => received,
                None => {
                    self.flush_and_save()?;
                    tokio::select! {
                        received = self.watch.next() => received?,
                        () = sleep(IDLE_SAVE_INTERVAL), if self.cursor_file.is_some() => continue,
                        () = stop_signal(&mut self.signals) => break,
                        () = &mut closed => return Err(OutputClosed.into()),
                    }
                }
            };
            match received {
                Received::Event(event) => {
                    remaining -= 1;
                    self.listing.push(&event)?;
                }
                Received::Gap(gap) => note(gap),
            }
        }
        self.flush_and_save()?;
        self.listing.finish()
    }

    /// Saves the cursor, but only once everything before it has been printed.
    fn flush_and_save(&mut self) -> Result<()> {
        self.listing.flush()?;
        if let Some(file) = &mut self.cursor_file {
            file.save(self.watch.cursor())?;
        }
        Ok(())
    }
}

/// Catches one SIGINT or SIGTERM. A second one ends the process, even while a write is blocked.
fn catch_first_signal() -> Result<Signals> {
    let was_signalled = Arc::new(AtomicBool::new(false));
    for signal in [Signal::INT, Signal::TERM].map(Signal::as_raw) {
        signal_hook::flag::register_conditional_default(signal, was_signalled.clone())?;
        signal_hook::flag::register(signal, was_signalled.clone())?;
    }
    Signals::listen()
}

/// Waits for a signal to stop. If none are caught, it never completes.
async fn stop_signal(signals: &mut Option<Signals>) {
    match signals {
        Some(signals) => signals.stop().await,
        None => std::future::pending().await,
    }
}
