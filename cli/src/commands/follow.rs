//! `get-locations --follow`.
//!
//! The list always comes from the directory. Its events only say when to ask again, so the list is
//! right even while they are late or missing.

use std::convert::Infallible;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use rustix::process::Signal;
use sss_net::warn_throttled;
use sss_wire::{Client, EventFilter, Location, LocationFilter, SERVICE_DIRECTORY, Since};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::failure::Failure;
use crate::output::{self, note, print};
use crate::process::{Signals, Supervisor};

const MIN_INTERVAL: Duration = Duration::from_millis(200);
/// How often it asks with no event, as when the event manager is down.
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// A long list is asked for less often, so that following it takes a small share of the directory.
const PAUSE_FACTOR: u32 = 4;
const GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, Args)]
#[group(skip)]
pub(super) struct Follow {
    /// Print the whole list again after each change
    #[arg(long)]
    pub(super) follow: bool,
    /// Give each list to PROGRAM on its standard input instead. If that fails, it gets the list again later
    #[arg(long, value_name = "PROGRAM", requires = "follow")]
    exec: Option<PathBuf>,
    /// Arguments for PROGRAM
    #[arg(last = true, requires = "exec")]
    arguments: Vec<OsString>,
}

impl Follow {
    pub(super) async fn run(
        &self,
        client: &Client,
        filters: &[LocationFilter],
        components: &[EventFilter],
        render: impl Fn(Vec<Location>) -> Result<String>,
    ) -> Result<()> {
        let changed = Notify::new();
        let supervisor = self
            .exec
            .as_ref()
            .map(|_| Supervisor::start(None))
            .transpose()?;
        let mut signals = Signals::catch(&[Signal::INT])?;
        let follow = async {
            let mut shown = None;
            loop {
                let started = Instant::now();
                let text = match client.get_locations(filters).await {
                    Err(error) if error.is_transient() => {
                        warn_throttled!("the list may be out of date: {error}");
                        sleep(RETRY_PAUSE).await;
                        continue;
                    }
                    listed => render(listed?)?,
                };
                let pause = MIN_INTERVAL.max(PAUSE_FACTOR * started.elapsed());
                if shown.as_ref() != Some(&text) {
                    let is_taken = self.give(text.clone(), supervisor.as_ref()).await?;
                    shown = is_taken.then_some(text);
                }
                let earliest = Instant::now() + pause;
                drop(timeout(POLL_INTERVAL, changed.notified()).await);
                sleep_until(earliest).await;
            }
        };
        tokio::select! {
            outcome = follow => outcome,
            never = notify_of_changes(client, components, &changed) => match never {},
            // The guardian ends a program that is running.
            _ = signals.next() => Ok(()),
            () = output::closed(), if self.exec.is_none() => Err(Failure::OutputClosed.into()),
        }
    }

    /// Says whether the list was taken.
    async fn give(&self, text: String, supervisor: Option<&Supervisor>) -> Result<bool> {
        let (Some(program), Some(supervisor)) = (&self.exec, supervisor) else {
            return tokio::task::spawn_blocking(|| print(text))
                .await?
                .map(|()| true);
        };
        let group =
            supervisor.spawn_with_input(Command::new(program).args(&self.arguments), text)?;
        let program = program.display();
        let status = group.status().await;
        if !status.success() {
            group.end(GRACE).await;
            note(format_args!(
                "{program} failed ({status}), and gets the list again later"
            ));
        }
        Ok(status.success())
    }
}

async fn notify_of_changes(
    client: &Client,
    components: &[EventFilter],
    changed: &Notify,
) -> Infallible {
    let from_directory = |filter: &EventFilter| filter.clone().component(SERVICE_DIRECTORY);
    let filters: Vec<_> = components.iter().map(from_directory).collect();
    loop {
        if let Ok(mut watch) = client.watch(&filters, Since::Now).await {
            // Something may have changed before the watch began.
            changed.notify_one();
            while watch.next().await.is_ok() {
                changed.notify_one();
            }
        }
        sleep(RETRY_PAUSE).await;
    }
}
