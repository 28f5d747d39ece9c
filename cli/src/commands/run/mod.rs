//! `run`: runs a program, and keeps it registered while it lives and is healthy.
//!
//! This process is called the *wrapper*. A *turn* is one run of the program: the wrapper acquires
//! its locks and a lease ([`Registration`]), starts the program, supervises it until all its
//! processes have ended ([`Turn`]), and releases the lease. Only `--standby` has more than one
//! turn.
//!
//! With `--exclusive` or `--standby`, two copies of the program must never run at once. Between
//! machines the directory's lease ensures that, since the program is killed before its lease can
//! expire. On one machine the locks of [`Instance`] do.

mod check;
mod instance;
mod port;
mod probe;
mod registration;
mod turn;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::num::NonZeroU32;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use rustix::process::Signal;
use sss_schemas::{Field, check_single_host};
use sss_wire::advertise::host_from_environment;
use sss_wire::{Client, Holding, Lease, Location, LocationField};
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

use self::check::{Check, CheckOptions, NOT_CHECKED_YET, StartupTimeout};
use self::instance::Instance;
use self::port::{Port, substitute_port};
use self::registration::Registration;
use self::turn::{Outcome, Turn, status_for_signal};
use super::locations::Details;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::note;
use crate::process::{Guardian, Reaper, Signals, Supervisor};
use crate::session::Session;

const FORWARDED_SIGNALS: [Signal; 6] = [
    Signal::HUP,
    Signal::INT,
    Signal::QUIT,
    Signal::USR1,
    Signal::USR2,
    Signal::WINCH,
];
/// The exit statuses that a shell gives for a program that it cannot start.
const STATUS_NOT_EXECUTABLE: u8 = 126;
const STATUS_NOT_FOUND: u8 = 127;
/// How long a silent directory may delay the program's start, and the exit after its end.
const DIRECTORY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the exit waits to withdraw a registration that a signal interrupted.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_millis(500);
/// A standby that has given up its turn waits this long, so that another can take it.
const HANDOVER_DELAY: Duration = Duration::from_secs(2);

#[derive(Debug, Args)]
pub(crate) struct Run {
    /// The name to register it under
    component: String,
    /// The TCP port that the program listens on. With auto it gets a free one, as $SSS_PORT and for
    /// {port} in its arguments
    #[arg(long, value_name = "PORT|auto")]
    port: Port,
    /// The name or address at which others reach it [default: $SSS_HOST, or one that the cluster
    /// can reach]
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
    /// Run it only while the directory confirms that it is the only copy, and otherwise exit 1
    #[arg(long)]
    exclusive: bool,
    /// The same, but wait for its turn, and wait again after losing it
    #[arg(long)]
    standby: bool,
    /// The program and its arguments. It must stay in the foreground
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    program: Vec<OsString>,
    #[command(flatten)]
    check: CheckOptions,
}

impl Run {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let client = session
            .client()
            .with_timeout(globals.timeout().min(DIRECTORY_TIMEOUT));
        let outcome = self.take_turns(&client, globals.timeout()).await;
        drop(timeout(WITHDRAWAL_TIMEOUT, client.finish_cancelled_holds()).await);
        outcome
    }

    async fn take_turns(&self, client: &Client, retry_timeout: Duration) -> Result<()> {
        let reaper = Reaper::start()?;
        let mut signals = Signals::catch(&FORWARDED_SIGNALS)?;
        let startup_timeout = StartupTimeout::default();
        loop {
            let outcome = self
                .take_turn(
                    client,
                    retry_timeout,
                    &reaper,
                    &mut signals,
                    &startup_timeout,
                )
                .await?;
            let cause = match outcome {
                Outcome::Exited(0) => return Ok(()),
                Outcome::Exited(status) => {
                    if status == status_for_signal(Signal::INT) && !signals.was_interrupted() {
                        reaper.propagate_interrupt();
                    }
                    return Err(Failure::Program(status).into());
                }
                Outcome::GaveUp(cause) => cause,
            };
            if !self.standby {
                bail!("stopped the program, since it may not be the only copy: {cause}");
            }
            note(format_args!(
                "stopped the program, and standing by: {cause}"
            ));
            self.unless_signalled(sleep(HANDOVER_DELAY), &mut signals)
                .await?;
        }
    }

    async fn take_turn(
        &self,
        client: &Client,
        retry_timeout: Duration,
        reaper: &Reaper,
        signals: &mut Signals,
        startup_timeout: &StartupTimeout,
    ) -> Result<Outcome> {
        let (port, reservation) = self.port.reserve()?;
        let check = self.check.for_port(port)?;
        let registration = self.registration(client, port, check.as_ref())?;
        let acquired = self
            .unless_signalled(registration.acquire(retry_timeout), signals)
            .await??;
        let supervisor = Supervisor {
            reaper: reaper.clone(),
            guardian: Guardian::start(reaper, acquired.program_lock)?,
        };
        let lease = SetOnce::new_with(acquired.lease);
        let mut wrapper_lock = acquired.wrapper_lock;
        // The port is freed only now, so that no other program takes it during the wait above.
        drop(reservation);
        let outcome = match supervisor.spawn_service(&mut self.command(port)) {
            Ok(group) => {
                let turn = Turn {
                    group: &group,
                    lease: &lease,
                    supervisor: &supervisor,
                    check: check.as_ref(),
                    ttl: Duration::from_secs(self.ttl.get().into()),
                    is_exclusive: registration.is_exclusive(),
                    startup_timeout: self.standby.then_some(startup_timeout),
                };
                let acquire_missing = registration.acquire_missing(&mut wrapper_lock, &lease);
                tokio::select! {
                    outcome = turn.run(signals) => outcome,
                    never = acquire_missing => match never {},
                }
            }
            Err(error) => {
                note(format_args!(
                    "cannot run {}: {error}",
                    self.program[0].display()
                ));
                Outcome::Exited(match error.kind() {
                    ErrorKind::NotFound => STATUS_NOT_FOUND,
                    _ => STATUS_NOT_EXECUTABLE,
                })
            }
        };
        if let Some(lease) = lease.into_inner() {
            release(lease).await;
        }
        Ok(outcome)
    }

    /// Runs `work` at a time when there is no program to forward signals to. A signal that would
    /// end a process ends this one, with the usual status.
    async fn unless_signalled<T>(
        &self,
        work: impl Future<Output = T>,
        signals: &mut Signals,
    ) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let signal = tokio::select! {
                outcome = &mut work => return Ok(outcome),
                signal = signals.next() => signal,
            };
            let is_fatal = match signal {
                Signal::TERM | Signal::INT | Signal::QUIT => true,
                // SIGHUP asks a service to reload, and one that is standing by has nothing to do.
                Signal::HUP => !self.standby,
                _ => false,
            };
            if is_fatal {
                return Err(Failure::Program(status_for_signal(signal)).into());
            }
        }
    }

    /// Builds and checks the location, so that a wrong option shows even while the directory is
    /// down.
    fn registration(
        &self,
        client: &Client,
        port: u16,
        check: Option<&Check>,
    ) -> Result<Registration> {
        let host = match &self.host {
            Some(host) => host.clone(),
            None => host_from_environment()?.unwrap_or("localhost".into()),
        };
        check_single_host(&host).map_err(Failure::usage)?;
        let wire = match &self.protocol {
            Some(wire) => wire.clone(),
            None => client.wires().default_wire()?,
        };
        let mut location = Location::new(&self.component, &host, port, &wire)?
            .with(LocationField::Ttl, &self.ttl.to_string())?
            .with_down(check.is_some().then_some(NOT_CHECKED_YET))?;
        for field in LocationField::ALL {
            if let Some(value) = self.details.get(*field) {
                location = location.with(*field, value)?;
            }
        }
        let instance = Instance::of(&location, &client.wires().config());
        let holding = if self.exclusive || self.standby {
            Holding::Owned {
                owner: instance.owner_token(),
                is_standby: self.standby,
            }
        } else {
            Holding::Shared
        };
        Ok(Registration {
            client: client.clone(),
            location,
            host: self.host.clone(),
            holding,
            instance,
        })
    }

    fn command(&self, port: u16) -> Command {
        let mut command = Command::new(&self.program[0]);
        for argument in &self.program[1..] {
            match (self.port, argument.to_str()) {
                (Port::Auto, Some(text)) => command.arg(substitute_port(text, port)),
                _ => command.arg(argument),
            };
        }
        command.env("SSS_PORT", port.to_string());
        command
    }
}

async fn release(lease: Lease) {
    let released = timeout(DIRECTORY_TIMEOUT, lease.release()).await;
    if !matches!(released, Ok(Ok(()))) {
        note("the directory did not take the location back, so it stays until its lease runs out");
    }
}
