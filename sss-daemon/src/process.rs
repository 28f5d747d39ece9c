//! The process around a server: its runtime, its signals and its exit status.

use std::process::ExitCode;

use anyhow::{Context as _, Result};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::Level;
use tracing::level_filters::LevelFilter;

use crate::admin::Routes;
use crate::supervisor::{self, ReloadRequests, notify};
use crate::{CommandLine, Running, command, log, raise_descriptor_limit};

/// A server that has started, and that signals control.
#[allow(async_fn_in_trait, reason = "only the main task calls these")]
pub trait Supervised {
    /// Reads its files again. On an error it goes on as it was.
    async fn reload(&self) -> Result<()>;

    /// Completes if it cannot go on.
    async fn failure(&self) -> anyhow::Error {
        std::future::pending().await
    }

    /// Finishes the requests in hand.
    async fn stop(self);
}

impl<D: Routes> Supervised for Running<D> {
    async fn reload(&self) -> Result<()> {
        Running::reload(self).await
    }

    async fn failure(&self) -> anyhow::Error {
        Running::failure(self).await
    }

    async fn stop(self) {
        Running::stop(self).await
    }
}

/// The whole of a daemon's `main`.
pub fn main<D: Routes>() -> ExitCode {
    let options = CommandLine::from_matches(&command::<D>().get_matches())
        .unwrap_or_else(|error| error.exit());
    run_server(D::PROGRAM, serve::<D>(options))
}

/// Runs `task` as the server called `program`, with a log that ends with the cause of any failure.
pub fn run_server(program: &str, task: impl Future<Output = Result<()>>) -> ExitCode {
    log::init(LevelFilter::INFO);
    raise_descriptor_limit();
    let status = match run(task).flatten() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::write(Level::ERROR, &format!("{program}: {error:#}"));
            ExitCode::FAILURE
        }
    };
    log::flush();
    status
}

async fn serve<D: Routes>(command_line: CommandLine<D>) -> Result<()> {
    let options = &command_line.common;
    if let Some(process) = options.reload {
        return supervisor::ask_to_reload(D::PROGRAM, process).await;
    }
    D::check_options(options, &command_line.own)?;
    options.check()?;
    #[cfg(feature = "etcd")]
    if let Some(direction) = options.copy_state {
        crate::journal::etcd::copy_state(
            direction,
            options,
            D::NAME,
            &options.state_dir_of(D::NAME)?,
        )
        .await?;
        tracing::info!("copied the state of {}", D::NAME);
        return Ok(());
    }
    supervise(D::PROGRAM, Running::start(command_line)).await
}

/// Starts a server, tells systemd, reloads it on request, and stops it on SIGTERM or SIGINT.
pub async fn supervise(
    program: &str,
    start: impl Future<Output = Result<impl Supervised>>,
) -> Result<()> {
    let mut signals = Signals::listen()?;
    let mut hangups = signal(SignalKind::hangup()).context("cannot catch signals")?;
    let requests = ReloadRequests::listen(program);
    let running = tokio::select! {
        running = start => running?,
        () = signals.stop() => return Ok(()),
    };
    notify("READY=1");
    let reload_on_request = async {
        loop {
            tokio::select! {
                _ = hangups.recv() => drop(reload(&running).await),
                request = requests.next() => request.answer(reload(&running).await).await,
            }
        }
    };
    tokio::select! {
        () = signals.stop() => {}
        () = reload_on_request => {}
        error = running.failure() => return Err(error),
    }
    notify("STOPPING=1");
    running.stop().await;
    Ok(())
}

async fn reload(running: &impl Supervised) -> Result<(), String> {
    match running.reload().await {
        Ok(()) => {
            tracing::info!("reloaded the configuration");
            notify("STATUS=");
            Ok(())
        }
        Err(error) => {
            let problem = format!("cannot reload, so the old configuration stays: {error:#}");
            tracing::error!("{problem}");
            notify(&format!(
                "STATUS={}",
                problem.replace(char::is_control, " ")
            ));
            Err(problem)
        }
    }
}

/// Runs `task` on the runtime that the daemons use: one thread, with the disk and long searches on
/// others.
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
        // Passing a limit on file size must fail the write, as a full disk does, and not end the
        // process.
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
