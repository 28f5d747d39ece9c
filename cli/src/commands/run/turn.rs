//! One life of the program, from its start until its whole group has ended.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use rustix::process::Signal;
use sss_wire::Lease;
use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep_until, timeout};

use super::check::{Check, StartingTime};
use crate::process::{Group, Signals, Supervisor};

/// How long the directory may delay the signal to a program that is to stop.
const MARKING_TIME: Duration = Duration::from_secs(1);
/// Between SIGTERM and SIGKILL, for what a program leaves behind when it ends.
const LEFTOVER_GRACE: Duration = Duration::from_secs(10);
/// The same after a second SIGTERM, or once another copy is running.
const SHORT_GRACE: Duration = Duration::from_secs(1);
/// An exclusive program is killed this far into a term with no renewal.
const KILLING_SHARE: f64 = 0.9;

pub(super) enum Ending {
    /// With this status, as a shell would give it.
    Exited(u8),
    /// It was stopped, since it may not be the only one any more, or should not.
    GaveUp(String),
}

pub(super) struct Turn<'a> {
    pub(super) group: &'a Group,
    /// It is set later if the directory is away at the start.
    pub(super) lease: &'a SetOnce<Lease>,
    pub(super) supervisor: &'a Supervisor,
    pub(super) check: Option<&'a Check>,
    pub(super) ttl: Duration,
    pub(super) is_exclusive: bool,
    /// There is none unless it is a standby.
    pub(super) standby: Option<&'a StartingTime>,
}

impl Turn<'_> {
    pub(super) async fn run(&self, signals: &mut Signals) -> Ending {
        tokio::select! {
            biased;
            ending = self.supervise(signals) => ending,
            never = self.enforce_lease() => match never {},
        }
    }

    async fn supervise(&self, signals: &mut Signals) -> Ending {
        tokio::select! {
            // If the guardian has killed the program, its status is not the news.
            biased;
            cause = self.reason_to_give_up() => {
                let stop = async {
                    self.mark_down(&format!("it is stopping: {cause}")).await;
                    let is_lost = self.lease.get().is_some_and(|lease| lease.term().borrow().is_lost);
                    self.group.end(if is_lost { SHORT_GRACE } else { self.ttl }).await;
                };
                match self.unless_terminated(stop, signals).await {
                    true => Ending::GaveUp(cause),
                    false => Ending::Exited(128 + Signal::TERM.as_raw() as u8),
                }
            }
            status = self.group.status() => {
                self.unless_terminated(self.group.end(LEFTOVER_GRACE), signals).await;
                exited(status)
            }
            () = self.pass_on_until_terminated(signals) => {
                // It takes as long as it needs, while it has the lease.
                let stop = async {
                    self.mark_down("it is stopping").await;
                    self.group.signal_all(Signal::TERM);
                    self.group.ended().await;
                };
                self.unless_terminated(stop, signals).await;
                timeout(Duration::ZERO, self.group.status()).await.map_or(Ending::Exited(1), exited)
            }
        }
    }

    /// Says whether `stop` came to its end. A SIGTERM cuts it short.
    async fn unless_terminated(
        &self,
        stop: impl Future<Output = ()>,
        signals: &mut Signals,
    ) -> bool {
        tokio::select! {
            () = stop => true,
            () = self.pass_on_until_terminated(signals) => {
                self.group.end(SHORT_GRACE).await;
                false
            }
        }
    }

    async fn pass_on_until_terminated(&self, signals: &mut Signals) {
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
                Some(check) => check.follow(lease, self.supervisor, self.standby).await,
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
        // With the lease nearly over, the program needs what is left more than callers do.
        if !self.is_exclusive || lease.term().borrow().renewed.elapsed() < self.ttl / 2 {
            drop(timeout(MARKING_TIME, lease.set_down(reason)).await);
        }
    }

    /// Kills an exclusive program before its lease can run out. The guardian does the same, in
    /// case this process is frozen.
    async fn enforce_lease(&self) -> std::convert::Infallible {
        if self.is_exclusive {
            let mut term = self.lease.wait().await.term();
            loop {
                let deadline = term.borrow_and_update().renewed + self.ttl.mul_f64(KILLING_SHARE);
                self.supervisor
                    .guardian
                    .kill_after(deadline.saturating_duration_since(Instant::now()));
                tokio::select! {
                    biased;
                    Ok(()) = term.changed() => {}
                    () = sleep_until(deadline) => break self.group.kill().await,
                }
            }
        }
        std::future::pending().await
    }
}

fn exited(status: ExitStatus) -> Ending {
    let number = status.code().or(status.signal().map(|signal| 128 + signal));
    Ending::Exited(number.unwrap_or(1) as u8)
}
