//! Catches the signals that a supervisor acts on or passes to its program.

use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::SigSet;
use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};

/// SIGTERMs this close together count as one. `timeout` sends one to its child and one to its
/// group.
const DUPLICATE_TERM_WINDOW: Duration = Duration::from_millis(50);

pub(crate) struct Signals {
    caught: Vec<(Signal, unix::Signal)>,
    last_termination: Option<Instant>,
    was_interrupted: bool,
}

impl Signals {
    /// Catches SIGTERM and `others`. Any of `others` that is ignored, as under `nohup`, stays
    /// ignored, also for the programs that this process starts.
    pub(crate) fn catch(others: &[Signal]) -> Result<Self> {
        let ignored = ignored_signals();
        let is_ignored = |signal: &Signal| ignored & (1 << (signal.as_raw() - 1)) != 0;
        let wanted = others.iter().filter(|signal| !is_ignored(signal));
        let mut caught = Vec::new();
        for signal in wanted.chain([&Signal::TERM]) {
            let stream = unix::signal(SignalKind::from_raw(signal.as_raw()));
            caught.push((*signal, stream.context("cannot catch signals")?));
        }
        // The parent may have left signals blocked, which the programs would inherit too.
        SigSet::all()
            .thread_unblock()
            .context("cannot unblock signals")?;
        Ok(Self {
            caught,
            last_termination: None,
            was_interrupted: false,
        })
    }

    /// Whether this process has had a SIGINT.
    pub(crate) fn was_interrupted(&self) -> bool {
        self.was_interrupted
    }

    /// Waits for the next signal. This is cancel-safe.
    pub(crate) async fn next(&mut self) -> Signal {
        loop {
            let poll_any = |context: &mut std::task::Context<'_>| {
                let mut streams = self.caught.iter_mut();
                let ready = streams.find_map(|(signal, stream)| {
                    stream.poll_recv(context).is_ready().then_some(*signal)
                });
                ready.map_or(Poll::Pending, Poll::Ready)
            };
            let signal = std::future::poll_fn(poll_any).await;
            self.was_interrupted |= signal == Signal::INT;
            if signal != Signal::TERM {
                return signal;
            }
            if self
                .last_termination
                .is_none_or(|last| last.elapsed() > DUPLICATE_TERM_WINDOW)
            {
                self.last_termination = Some(Instant::now());
                return signal;
            }
        }
    }
}

/// The signals that this process ignores, as a mask in which bit 0 stands for signal 1.
fn ignored_signals() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok())
        .unwrap_or(0)
}
