//! The process around a daemon: log, limits, runtime and signals.

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::{CommandFactory, FromArgMatches};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::{Daemon, Options, Running};

/// A daemon's command line.
pub fn command<D: Daemon>() -> clap::Command {
    Options::command().name(D::PROGRAM).about(D::ABOUT)
}

/// The whole of a daemon's `main`.
pub fn main<D: Daemon>() -> ExitCode {
    let options = Options::from_arg_matches(&command::<D>().get_matches())
        .unwrap_or_else(|error| error.exit());
    init_logging(LevelFilter::INFO);
    raise_descriptor_limit();
    match run(serve::<D>(options)).flatten() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{}: {error:#}", D::PROGRAM);
            ExitCode::FAILURE
        }
    }
}

async fn serve<D: Daemon>(options: Options) -> Result<()> {
    options.check()?;
    #[cfg(feature = "etcd")]
    if let Some(direction) = options.copy_state {
        crate::journal::etcd::copy_state(
            direction,
            &options,
            D::NAME,
            &options.state_dir_of(D::NAME)?,
        )
        .await?;
        tracing::info!("copied the state of {}", D::NAME);
        return Ok(());
    }
    let mut signals = Signals::listen()?;
    let mut hangups = signal(SignalKind::hangup()).context("cannot catch signals")?;
    let running = tokio::select! {
        running = Running::<D>::start(options) => running?,
        () = signals.stop() => return Ok(()),
    };
    tell_systemd(&[NotifyState::Ready]);
    let reload_on_request = async {
        while hangups.recv().await.is_some() {
            reload(&running).await;
        }
    };
    tokio::select! {
        () = signals.stop() => {}
        () = reload_on_request => {}
        error = running.failure() => return Err(error),
    }
    tell_systemd(&[NotifyState::Stopping]);
    running.stop().await;
    Ok(())
}

async fn reload<D: Daemon>(running: &Running<D>) {
    match running.reload().await {
        Ok(()) => {
            tracing::info!("reloaded the configuration");
            tell_systemd(&[NotifyState::Status("")]);
        }
        Err(error) => {
            let problem = format!("cannot reload, so the old configuration stays: {error:#}");
            tracing::error!("{problem}");
            tell_systemd(&[NotifyState::Status(&problem.replace(char::is_control, " "))]);
        }
    }
}

/// It does nothing unless systemd started the process.
fn tell_systemd(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Runs `task` on the runtime that the daemons use: one thread, with the disk and long searches on others.
pub fn run<T>(task: impl Future<Output = T>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start")?;
    let outcome = runtime.block_on(task);
    // A search or a name look-up that nobody waits for any more must not delay the exit.
    runtime.shutdown_background();
    Ok(outcome)
}

/// Logs to standard error, at the level in `SSS_LOG` or else at `default`.
pub fn init_logging(default: LevelFilter) {
    let wanted = std::env::var("SSS_LOG")
        .ok()
        .filter(|level| !level.is_empty());
    let level = wanted.as_deref().map_or(Ok(default), str::parse);
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_ansi(colour)
        .with_target(false);
    // The log may be on the very disk that is full, and reporting that would panic.
    log.log_internal_errors(false)
        .with_max_level(*level.as_ref().unwrap_or(&default))
        .init();
    if level.is_err() {
        tracing::warn!("SSS_LOG is {wanted:?}, but takes error, warn, info, debug or trace");
    }
}

/// Takes as many open files as the system allows, since each connection needs one.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    ) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// How many files the process may have open.
pub fn descriptor_limit() -> usize {
    getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |limit| limit as usize)
}

/// The signals that ask a process to stop. They are caught from the moment that this is made.
#[derive(Debug)]
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    /// Starts to catch them.
    pub fn listen() -> Result<Self> {
        let catch = |kind| signal(kind).context("cannot catch signals");
        // Passing a limit on file size must fail the write, as a full disk does, and not end the process.
        drop(catch(SignalKind::from_raw(
            rustix::process::Signal::XFSZ.as_raw(),
        ))?);
        Ok(Self {
            terminate: catch(SignalKind::terminate())?,
            interrupt: catch(SignalKind::interrupt())?,
        })
    }

    /// Waits for SIGTERM or SIGINT.
    pub async fn stop(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
