//! The signals that a supervisor gets.

use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::SigSet;
use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};

/// `timeout` sends one SIGTERM to its child and one to its group, which is not asking twice.
const SAME_REQUEST: Duration = Duration::from_millis(50);

pub(crate) struct Signals {
    caught: Vec<(Signal, unix::Signal)>,
    last_termination: Option<Instant>,
    was_interrupted: bool,
}

impl Signals {
    /// Catches SIGTERM and `others`. One of those that is ignored, as under `nohup`, stays so, and
    /// programs inherit that.
    pub(crate) fn catch(others: &[Signal]) -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
        let is_heeded = |signal: &&Signal| ignored.unwrap_or(0) >> (signal.as_raw() - 1) & 1 == 0;
        let mut caught = Vec::new();
        for signal in others.iter().filter(is_heeded).chain([&Signal::TERM]) {
            let stream = unix::signal(SignalKind::from_raw(signal.as_raw()));
            caught.push((*signal, stream.context("cannot catch signals")?));
        }
        // A parent may have left some blocked, for this process and for its programs.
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

    /// It is safe to cancel.
    pub(crate) async fn next(&mut self) -> Signal {
        loop {
            let any = |context: &mut std::task::Context<'_>| {
                let mut streams = self.caught.iter_mut();
                let ready = streams.find_map(|(signal, stream)| {
                    stream.poll_recv(context).is_ready().then_some(*signal)
                });
                ready.map_or(Poll::Pending, Poll::Ready)
            };
            let signal = std::future::poll_fn(any).await;
            self.was_interrupted |= signal == Signal::INT;
            if signal != Signal::TERM {
                return signal;
            }
            if self
                .last_termination
                .is_none_or(|last| last.elapsed() > SAME_REQUEST)
            {
                self.last_termination = Some(Instant::now());
                return signal;
            }
        }
    }
}
