//! `run`.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, value_parser};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Cause;
use sss_schemas::Field;
use sss_wire::internal::{Backoff, default_place};
use sss_wire::{Client, Error, Lease, Location, LocationField};
use tokio::process::{Child, Command};
use tokio::sync::mpsc;

use super::locations::Details;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::note;
use crate::session::Session;

const PASSED_ON: [Signal; 6] = [
    Signal::HUP,
    Signal::INT,
    Signal::QUIT,
    Signal::TERM,
    Signal::USR1,
    Signal::USR2,
];
/// How long a silent directory may delay the program's start, and the exit after its end.
const DIRECTORY_TIME: Duration = Duration::from_secs(3);

#[derive(Debug, Args)]
pub(crate) struct Run {
    /// The name to register it under
    component: String,
    /// The TCP port that the program listens on
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// The name or address at which others reach it [default: this machine's address towards the directory]
    #[arg(long)]
    host: Option<String>,
    /// What it speaks, such as http [default: the directory's wire]
    #[arg(long, value_name = "WIRE")]
    protocol: Option<String>,
    /// How long its location outlives a crash of this machine
    #[arg(long, value_name = "SECONDS", default_value = "30")]
    ttl: NonZeroU32,
    #[command(flatten)]
    details: Details,
    /// Start it only once the directory confirms that the component has no other location
    #[arg(long)]
    exclusive: bool,
    /// The program and its arguments. It must stay in the foreground
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    program: Vec<OsString>,
}

impl Run {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let client = session
            .client()
            .with_timeout(globals.timeout.min(DIRECTORY_TIME));
        let location = self.location(&client).await?;
        let mut lease = match self.hold(&client, &location).await {
            Err(error)
                if (error.is_transient() || matches!(error, Error::OutcomeUnknown(_)))
                    && !self.exclusive =>
            {
                note(format_args!(
                    "starting the program, and registering it later: {error}"
                ));
                None
            }
            held => Some(held?),
        };
        let status = self.supervise(&client, &location, &mut lease).await;
        if let Some(lease) = lease
            && !matches!(
                tokio::time::timeout(DIRECTORY_TIME, lease.release()).await,
                Ok(Ok(()))
            )
        {
            note(
                "the directory did not take the location back, so it stays until its lease runs out",
            );
        }
        match status? {
            0 => Ok(()),
            status => Err(Failure::Program(status).into()),
        }
    }

    async fn location(&self, client: &Client) -> Result<Location, Error> {
        let (wire, host) =
            default_place(client.wires(), self.protocol.clone(), self.host.clone()).await?;
        let start = Location::new(&self.component, &host, self.port, &wire)?
            .with(LocationField::Ttl, &self.ttl.to_string())?;
        let mut given = LocationField::ALL
            .iter()
            .filter_map(|field| Some((*field, self.details.get(*field)?)));
        Ok(given.try_fold(start, |location, (field, value)| {
            location.with(field, value)
        })?)
    }

    async fn hold(&self, client: &Client, location: &Location) -> Result<Lease, Error> {
        if self.exclusive {
            client.hold_exclusive(location.clone()).await
        } else {
            client.hold(location.clone()).await
        }
    }

    /// Runs the program to its end, and returns its status as a shell would.
    async fn supervise(
        &self,
        client: &Client,
        location: &Location,
        lease: &mut Option<Lease>,
    ) -> Result<u8> {
        let signals = catch_signals()?;
        let mut child = match Command::new(&self.program[0])
            .args(&self.program[1..])
            .spawn()
        {
            Ok(child) => child,
            Err(error) => {
                note(format_args!(
                    "cannot run {}: {error}",
                    self.program[0].display()
                ));
                return Ok(if error.kind() == std::io::ErrorKind::NotFound {
                    127
                } else {
                    126
                });
            }
        };
        let register = async {
            let mut backoff = Backoff::up_to(Duration::from_secs(2));
            while lease.is_none() {
                tokio::time::sleep(backoff.pause()).await;
                let held = self.hold(client, location).await;
                *lease = held
                    .inspect_err(|error| sss_wire::warn_throttled!("cannot register yet: {error}"))
                    .ok();
            }
            std::future::pending().await
        };
        let status = tokio::select! {
            status = pass_signals_on(signals, &mut child) => status.context("cannot wait for the program")?,
            never = register => never,
        };
        Ok(status
            .code()
            .or(status.signal().map(|signal| 128 + signal))
            .unwrap_or(1) as u8)
    }
}

/// One that is ignored, as under `nohup`, is left so, and the program inherits that.
fn catch_signals() -> Result<mpsc::Receiver<Signal>> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let heeded = PASSED_ON
        .map(Signal::as_raw)
        .into_iter()
        .filter(|number| ignored.unwrap_or(0) >> (number - 1) & 1 == 0);
    let mut caught = SignalsInfo::<WithOrigin>::new(heeded).context("cannot catch signals")?;
    let (sender, signals) = mpsc::channel(PASSED_ON.len());
    tokio::task::spawn_blocking(move || {
        // A terminal's Ctrl-C has reached the program already, and a second one often means "do not clean up".
        let unseen = caught.forever().filter(|origin| {
            origin.cause != Cause::Kernel || origin.signal == Signal::HUP.as_raw()
        });
        unseen
            .filter_map(|origin| Signal::from_named_raw(origin.signal))
            .try_for_each(|which| sender.blocking_send(which))
    });
    Ok(signals)
}

async fn pass_signals_on(
    mut signals: mpsc::Receiver<Signal>,
    child: &mut Child,
) -> std::io::Result<ExitStatus> {
    loop {
        tokio::select! {
            status = child.wait() => return status,
            Some(which) = signals.recv() => {
                let process = child.id().and_then(|id| Pid::from_raw(id as i32));
                if let Some(Err(error)) = process.map(|process| kill_process(process, which)) {
                    note(format_args!("cannot pass a signal on: {error}"));
                }
            }
        }
    }
}
