//! Supervises one run of the program, from its start until its whole group has ended.
//!
//! A turn ends in one of three ways: the program exits, the wrapper gets SIGTERM, or the wrapper
//! gives up because of its lease or its check. In the last two, the location is marked down before
//! the program is signalled, so that callers turn elsewhere first.

use std::convert::Infallible;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use rustix::process::Signal;
use sss_wire::Lease;
use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep_until, timeout};

use super::check::{Check, StartupTimeout};
use crate::process::{Group, Signals, Supervisor};

/// How long marking the location down may delay the signal that stops the program.
const MARK_DOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// The time between SIGTERM and SIGKILL for the processes that a program leaves behind.
const LEFTOVER_KILL_GRACE: Duration = Duration::from_secs(10);
/// The time between SIGTERM and SIGKILL after a second SIGTERM, or once another copy is running.
const SHORT_KILL_GRACE: Duration = Duration::from_secs(1);
/// An exclusive program is killed once this fraction of its TTL has passed with no renewal.
const KILL_AT_TTL_FRACTION: f64 = 0.9;

/// How a turn ended.
pub(super) enum Outcome {
    /// The program ended, and a shell would give this status.
    Exited(u8),
    /// The wrapper stopped the program for this reason: it may no longer be the only copy, or it is
    /// a standby whose check fails.
    GaveUp(String),
}

pub(super) struct Turn<'a> {
    pub(super) group: &'a Group,
    /// This is still empty if the program started before it could be registered.
    pub(super) lease: &'a SetOnce<Lease>,
    pub(super) supervisor: &'a Supervisor,
    pub(super) check: Option<&'a Check>,
    pub(super) ttl: Duration,
    pub(super) is_exclusive: bool,
    /// Only a standby has one.
    pub(super) startup_timeout: Option<&'a StartupTimeout>,
}

impl Turn<'_> {
    pub(super) async fn run(&self, signals: &mut Signals) -> Outcome {
        tokio::select! {
            biased;
            outcome = self.supervise(signals) => outcome,
            never = self.enforce_lease() => match never {},
        }
    }

    async fn supervise(&self, signals: &mut Signals) -> Outcome {
        tokio::select! {
            // If the guardian has killed the program, the cause to report is the lease and not the
            // program's status.
            biased;
            cause = self.reason_to_give_up() => self.give_up(cause, signals).await,
            status = self.group.status() => {
                self.stop_unless_sigterm(self.group.end(LEFTOVER_KILL_GRACE), signals).await;
                exited(status)
            }
            () = self.forward_until_sigterm(signals) => self.shut_down(signals).await,
        }
    }

    async fn give_up(&self, cause: String, signals: &mut Signals) -> Outcome {
        let stop = async {
            self.mark_down(&format!("it is stopping: {cause}")).await;
            let is_lost = self
                .lease
                .get()
                .is_some_and(|lease| lease.state().borrow().is_lost);
            let grace = if is_lost { SHORT_KILL_GRACE } else { self.ttl };
            self.group.end(grace).await;
        };
        let has_finished = self.stop_unless_sigterm(stop, signals).await;
        if has_finished {
            Outcome::GaveUp(cause)
        } else {
            Outcome::Exited(status_for_signal(Signal::TERM))
        }
    }

    /// Stops the program after a SIGTERM. It may take as long as it needs, while it has the lease.
    async fn shut_down(&self, signals: &mut Signals) -> Outcome {
        let stop = async {
            self.mark_down("it is stopping").await;
            self.group.signal_all(Signal::TERM);
            self.group.ended().await;
        };
        self.stop_unless_sigterm(stop, signals).await;
        match timeout(Duration::ZERO, self.group.status()).await {
            Ok(status) => exited(status),
            Err(_) => Outcome::Exited(1),
        }
    }

    /// Runs `stop`, and returns whether it finished. A SIGTERM cuts it short, and ends the group
    /// quickly instead.
    async fn stop_unless_sigterm(
        &self,
        stop: impl Future<Output = ()>,
        signals: &mut Signals,
    ) -> bool {
        tokio::select! {
            () = stop => true,
            () = self.forward_until_sigterm(signals) => {
                self.group.end(SHORT_KILL_GRACE).await;
                false
            }
        }
    }

    async fn forward_until_sigterm(&self, signals: &mut Signals) {
        loop {
            match signals.next().await {
                Signal::TERM => return,
                // A terminal would send it to the whole group too.
                Signal::INT => self.group.signal_all(Signal::INT),
                other => self.group.signal_program(other),
            }
        }
    }

    async fn reason_to_give_up(&self) -> String {
        let lease = self.lease.wait().await;
        let check = async {
            match self.check {
                Some(check) => {
                    check
                        .monitor(lease, self.supervisor, self.startup_timeout)
                        .await
                }
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            cause = lease.turn_ended() => cause,
            cause = check => cause,
        }
    }

    async fn mark_down(&self, reason: &str) {
        let Some(lease) = self.lease.get() else {
            return;
        };
        // Late in an exclusive lease, the time that is left goes to the program for stopping
        // cleanly.
        if !self.is_exclusive || lease.state().borrow().renewed.elapsed() < self.ttl / 2 {
            drop(timeout(MARK_DOWN_TIMEOUT, lease.set_down(reason)).await);
        }
    }

    /// Kills an exclusive program before its lease can run out. The guardian does the same, in
    /// case this process is frozen.
    async fn enforce_lease(&self) -> Infallible {
        if self.is_exclusive {
            self.wait_for_missed_renewal().await;
            self.group.kill().await;
        }
        std::future::pending().await
    }

    /// Moves the guardian's deadline with each renewal, and returns once that deadline has passed.
    async fn wait_for_missed_renewal(&self) {
        let mut state = self.lease.wait().await.state();
        loop {
            let deadline =
                state.borrow_and_update().renewed + self.ttl.mul_f64(KILL_AT_TTL_FRACTION);
            let remaining = deadline.saturating_duration_since(Instant::now());
            self.supervisor.guardian.kill_after(remaining);
            tokio::select! {
                biased;
                Ok(()) = state.changed() => {}
                () = sleep_until(deadline) => return,
            }
        }
    }
}

/// The status that a shell gives for a program that `signal` has ended.
pub(super) fn status_for_signal(signal: Signal) -> u8 {
    128 + signal.as_raw() as u8
}

fn exited(status: ExitStatus) -> Outcome {
    let number = status.code().or(status.signal().map(|signal| 128 + signal));
    Outcome::Exited(number.unwrap_or(1) as u8)
}
