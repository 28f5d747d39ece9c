//! `run`.

mod check;
mod instance;
mod probe;
mod turn;

use std::convert::Infallible;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::net::TcpListener;
use std::num::{NonZeroU16, NonZeroU32};
use std::os::fd::OwnedFd;
use std::process::Command;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use rustix::process::Signal;
use sss_net::Backoff;
use sss_net::machine::all_interfaces;
use sss_schemas::{Field, check_single_host};
use sss_wire::Holding;
use sss_wire::advertise::{Advertised, Advertiser, LocalService, host_from_environment};
use sss_wire::{Client, Error, Lease, Location, LocationField};
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

use self::check::{CheckOptions, StartingTime, UNCHECKED};
use self::instance::Instance;
use self::turn::{Ending, Turn};
use super::locations::Details;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::note;
use crate::process::{Guardian, Reaper, Signals, Supervisor};
use crate::session::Session;

const PASSED_ON: [Signal; 6] = [
    Signal::HUP,
    Signal::INT,
    Signal::QUIT,
    Signal::USR1,
    Signal::USR2,
    Signal::WINCH,
];
const INTERRUPTED: u8 = 128 + Signal::INT.as_raw() as u8;
/// How long a silent directory may delay the program's start, and the exit after its end.
const DIRECTORY_TIME: Duration = Duration::from_secs(3);
/// How long a signal waits for a registration that was on its way, in order to take it back.
const WITHDRAWAL_TIME: Duration = Duration::from_millis(500);
/// A wrapper that has just been killed may hold its lock for this long.
const DYING_TIME: Duration = Duration::from_millis(250);
/// A standby that has given up its turn waits this long, so that another can take it.
const YIELDING_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Args)]
pub(crate) struct Run {
    /// The name to register it under
    component: String,
    /// The TCP port that the program listens on. With auto it gets a free one, as $SSS_PORT and for {port} in its arguments
    #[arg(long, value_name = "PORT|auto")]
    port: Port,
    /// The name or address at which others reach it [default: $SSS_HOST, or one that the cluster can reach]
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

#[derive(Clone, Copy, Debug)]
enum Port {
    Fixed(NonZeroU16),
    Auto,
}

/// What is registered, and how.
struct Registration {
    client: Client,
    /// With a stand-in for a host that is yet to be chosen.
    location: Location,
    host: Option<String>,
    holding: Holding,
    instance: Instance,
}

/// What a wrapper has when its program starts.
#[derive(Default)]
struct Admission {
    wrapper_lock: Option<OwnedFd>,
    program_lock: Option<OwnedFd>,
    lease: Option<Lease>,
}

impl Run {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let client = session
            .client()
            .with_timeout(globals.timeout().min(DIRECTORY_TIME));
        let outcome = self.take_turns(&client, globals.timeout()).await;
        drop(timeout(WITHDRAWAL_TIME, client.finish_cancelled_holds()).await);
        outcome
    }

    async fn take_turns(&self, client: &Client, patience: Duration) -> Result<()> {
        let reaper = Reaper::start()?;
        let mut signals = Signals::catch(&PASSED_ON)?;
        let starting_time = StartingTime::default();
        loop {
            let cause = match self
                .take_turn(client, patience, &reaper, &mut signals, &starting_time)
                .await?
            {
                Ending::Exited(0) => return Ok(()),
                Ending::Exited(status) => {
                    if status == INTERRUPTED && !signals.was_interrupted() {
                        reaper.share_interrupt();
                    }
                    return Err(Failure::Program(status).into());
                }
                Ending::GaveUp(cause) => cause,
            };
            if !self.standby {
                bail!("stopped the program, since it may not be the only copy: {cause}");
            }
            note(format_args!(
                "stopped the program, and standing by: {cause}"
            ));
            self.unless_signalled(sleep(YIELDING_TIME), &mut signals)
                .await?;
        }
    }

    async fn take_turn(
        &self,
        client: &Client,
        patience: Duration,
        reaper: &Reaper,
        signals: &mut Signals,
        starting_time: &StartingTime,
    ) -> Result<Ending> {
        let (port, reservation) = self.port.reserve()?;
        let check = self.check.for_port(port)?;
        let registration = self.registration(client, port, check.is_some())?;
        let admission = self
            .unless_signalled(registration.admit(patience), signals)
            .await??;
        let supervisor = Supervisor {
            reaper: reaper.clone(),
            guardian: Guardian::start(reaper, admission.program_lock)?,
        };
        let lease = SetOnce::new_with(admission.lease);
        let mut wrapper_lock = admission.wrapper_lock;
        drop(reservation);
        let ending = match supervisor.spawn_service(&mut self.command(port)) {
            Ok(group) => {
                let turn = Turn {
                    group: &group,
                    lease: &lease,
                    supervisor: &supervisor,
                    check: check.as_ref(),
                    ttl: Duration::from_secs(self.ttl.get().into()),
                    is_exclusive: registration.holding != Holding::Shared,
                    standby: self.standby.then_some(starting_time),
                };
                tokio::select! {
                    ending = turn.run(signals) => ending,
                    never = registration.hold_later(&mut wrapper_lock, &lease) => match never {},
                }
            }
            Err(error) => {
                note(format_args!(
                    "cannot run {}: {error}",
                    self.program[0].display()
                ));
                Ending::Exited(if error.kind() == ErrorKind::NotFound {
                    127
                } else {
                    126
                })
            }
        };
        if let Some(lease) = lease.into_inner()
            && !matches!(timeout(DIRECTORY_TIME, lease.release()).await, Ok(Ok(())))
        {
            note(
                "the directory did not take the location back, so it stays until its lease runs out",
            );
        }
        Ok(ending)
    }

    /// While there is no program to pass them to, the signals that end a process end this one.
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
            // A reload of a service that is standing by has nothing to do.
            if [Signal::TERM, Signal::INT, Signal::QUIT].contains(&signal)
                || signal == Signal::HUP && !self.standby
            {
                return Err(Failure::Program(128 + signal.as_raw() as u8).into());
            }
        }
    }

    /// Mistakes show here, and not only once the directory can be reached.
    fn registration(&self, client: &Client, port: u16, has_check: bool) -> Result<Registration> {
        let host = match &self.host {
            Some(host) => host.clone(),
            None => host_from_environment()?.unwrap_or("localhost".into()),
        };
        check_single_host(&host).map_err(Failure::usage)?;
        let wire = self
            .protocol
            .clone()
            .map_or_else(|| client.wires().default_wire(), Ok)?;
        let mut location = Location::new(&self.component, &host, port, &wire)?
            .with(LocationField::Ttl, &self.ttl.to_string())?
            .with_down(has_check.then_some(UNCHECKED))?;
        for field in LocationField::ALL {
            if let Some(value) = self.details.get(*field) {
                location = location.with(*field, value)?;
            }
        }
        let instance = Instance::of(&location, &client.wires().config());
        let holding = match self.exclusive || self.standby {
            true => Holding::Owned {
                owner: instance.token(),
                is_standby: self.standby,
            },
            false => Holding::Shared,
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
        let argument = |given: &OsStr| match (self.port, given.to_str()) {
            (Port::Auto, Some(text)) => with_port(text, port).into(),
            _ => given.to_owned(),
        };
        let mut command = Command::new(&self.program[0]);
        command.args(self.program[1..].iter().map(|given| argument(given)));
        command.env("SSS_PORT", port.to_string());
        command
    }
}

impl Registration {
    /// Waits until the program may start. An exclusive one gives the directory `patience` to come up.
    async fn admit(&self, patience: Duration) -> Result<Admission> {
        let lock_time = match self.holding {
            Holding::Owned {
                is_standby: true, ..
            } => Duration::MAX,
            _ => DYING_TIME,
        };
        let Ok(wrapper_lock) = timeout(lock_time, self.instance.lock_wrapper()).await else {
            let twin = "another `sss-ctl run` on this machine has this component and port";
            if self.holding != Holding::Shared {
                bail!("{twin}; stop that one first (conflict)");
            }
            note(format_args!(
                "{twin}, so this one registers only once that has ended"
            ));
            return Ok(Admission::default());
        };
        let wrapper_lock = Some(wrapper_lock.context("cannot take a lock")?);
        let program_lock = Some(
            self.instance
                .lock_program()
                .await
                .context("cannot take a lock")?,
        );
        let lease = match self.holding {
            Holding::Shared => match self.hold(&self.client).await {
                Err(error) if error.is_transient_or_unknown() => {
                    note(format_args!(
                        "starting the program, and registering it later: {error}"
                    ));
                    None
                }
                held => Some(held?),
            },
            _ => Some(self.hold(&self.client.with_patience(patience)).await?),
        };
        Ok(Admission {
            wrapper_lock,
            program_lock,
            lease,
        })
    }

    /// Sets `lease` as soon as it can, unless that is set already.
    async fn hold_later(
        &self,
        wrapper_lock: &mut Option<OwnedFd>,
        lease: &SetOnce<Lease>,
    ) -> Infallible {
        if wrapper_lock.is_none() {
            *wrapper_lock = self.instance.lock_wrapper().await.ok();
        }
        let mut backoff = Backoff::up_to(Duration::from_secs(2));
        while !lease.initialized() {
            sleep(backoff.pause()).await;
            match self.hold(&self.client).await {
                Ok(held) => drop(lease.set(held)),
                Err(error) => sss_net::warn_throttled!("cannot register yet: {error}"),
            }
        }
        std::future::pending().await
    }

    async fn hold(&self, client: &Client) -> Result<Lease, Error> {
        let advertiser =
            Advertiser::new(client.wires(), &self.location.protocol()).with_host(self.host.clone());
        let location = self.location.clone();
        let describe = move |choice: &Advertised| {
            Ok(location.clone().with(LocationField::Host, &choice.host)?)
        };
        client
            .hold_local(
                LocalService::new(advertiser, describe),
                self.holding.clone(),
            )
            .await
    }
}

impl Port {
    /// A free port stays taken for as long as the listener is kept.
    fn reserve(self) -> Result<(u16, Option<TcpListener>)> {
        if let Self::Fixed(port) = self {
            return Ok((port.get(), None));
        }
        let listener =
            TcpListener::bind((all_interfaces(), 0)).context("cannot find a free port")?;
        Ok((listener.local_addr()?.port(), Some(listener)))
    }
}

impl FromStr for Port {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            _ => text
                .parse()
                .map(Self::Fixed)
                .or(Err("expected a number from 1 to 65535, or auto")),
        }
    }
}

fn with_port(text: &str, port: u16) -> String {
    text.replace("{port}", &port.to_string())
}
