//! `--check`: repeats a health check, and lists the program as down while it fails.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use parking_lot::Mutex;
use sss_net::Resolver;
use sss_wire::Lease;
use tokio::time::{Instant, sleep_until};

use super::probe::Probe;
use crate::failure::Failure;
use crate::globals::parse_seconds;
use crate::output::note;
use crate::process::Supervisor;

/// The reason for which a location is down until its check first passes or fails.
pub(super) const NOT_CHECKED_YET: &str = "its check has not passed yet";
/// Until the check first passes it is repeated quickly, so that the program is listed as up soon.
const MIN_STARTUP_INTERVAL: Duration = Duration::from_millis(50);
const MAX_STARTUP_INTERVAL: Duration = Duration::from_millis(500);
const MAX_STARTUP_TIMEOUT: Duration = Duration::from_secs(600);
/// The least time between two changes of the reason. Each change costs the directory a write and an
/// event, and a check's output may differ every time.
const MIN_REASON_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, Args)]
#[command(next_help_heading = "Checks")]
#[group(skip)]
pub(super) struct CheckOptions {
    /// List it as down unless its port takes connections (tcp), or this URL answers with 2xx.
    /// {port} stands for the port
    #[arg(long, value_name = "tcp|URL", group = "any_check")]
    check: Option<String>,
    /// List it as down unless sh runs this with status 0. {port} stands for the port
    #[arg(long, value_name = "COMMAND", group = "any_check")]
    check_command: Option<String>,
    /// How often to check, and how long one check may take
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = parse_seconds, requires = "any_check")]
    check_interval: Duration,
    /// How many checks in a row must fail
    #[arg(long, value_name = "N", default_value = "3", requires = "any_check")]
    check_failures: NonZeroU32,
}

pub(super) struct Check {
    probe: Probe,
    interval: Duration,
    max_failures: u32,
}

/// How long a standby's check may take to pass in a new turn, once it has passed in an earlier one.
///
/// With no limit, a copy that is still broken would take its turn back and keep it.
#[derive(Default)]
pub(super) struct StartupTimeout(Mutex<Option<Duration>>);

/// The reason for being down that the directory was last given.
struct ReportedFailure {
    cause: String,
    time: Instant,
}

impl StartupTimeout {
    fn set(&self, timeout: Duration) {
        *self.0.lock() = Some(timeout);
    }

    /// Returns whether a turn that began at `began` has run out of time. If so, the next turn gets
    /// twice as long, in case the program is only slow.
    fn extend_if_expired(&self, began: Instant) -> bool {
        let Some(timeout) = *self.0.lock() else {
            return false;
        };
        if began.elapsed() <= timeout {
            return false;
        }
        self.set((2 * timeout).min(MAX_STARTUP_TIMEOUT).max(timeout));
        true
    }
}

impl CheckOptions {
    pub(super) fn for_port(&self, port: u16) -> Result<Option<Check>> {
        let probe = match (&self.check, &self.check_command) {
            (Some(target), _) => {
                Probe::parse(target, port).map_err(|error| Failure::Usage(format!("{error:#}")))?
            }
            (None, Some(script)) if script.trim().is_empty() => {
                let message = "--check-command is empty, and would always pass";
                return Err(Failure::Usage(message.into()).into());
            }
            (None, Some(script)) => Probe::Command {
                script: script.clone(),
                port,
            },
            (None, None) => return Ok(None),
        };
        Ok(Some(Check {
            probe,
            interval: self.check_interval,
            max_failures: self.check_failures.get(),
        }))
    }
}

impl Check {
    /// Repeats the check, and sets `lease` up or down to match.
    ///
    /// This returns only for a standby, which is what has a `startup_timeout`. A standby gives up
    /// its turn when a check that has passed before fails, and the result says why.
    pub(super) async fn monitor(
        &self,
        lease: &Lease,
        supervisor: &Supervisor,
        startup_timeout: Option<&StartupTimeout>,
    ) -> String {
        let resolver = Resolver::default();
        let began = Instant::now();
        let mut is_up = false;
        let mut has_passed = false;
        let mut failures = 0;
        let mut interval = MIN_STARTUP_INTERVAL;
        let mut reported: Option<ReportedFailure> = None;
        loop {
            let probe_started = Instant::now();
            let host = lease.state().borrow().host.clone();
            let probe = self.probe.run(&host, self.interval, &resolver, supervisor);
            // Errors of `set_up` and `set_down` are ignored. If the directory is down, the lease
            // logs that itself, and sends the state later.
            match probe.await {
                Ok(()) => {
                    failures = 0;
                    reported = None;
                    if !is_up {
                        drop(lease.set_up().await);
                    }
                    if !has_passed && let Some(startup_timeout) = startup_timeout {
                        let minimum = self.interval.saturating_mul(self.max_failures);
                        startup_timeout.set(minimum.max(2 * began.elapsed()));
                    }
                    is_up = true;
                    has_passed = true;
                }
                Err(_) if failures + 1 < self.max_failures => failures += 1,
                Err(cause) => {
                    if let Some(startup_timeout) = startup_timeout
                        && (has_passed || startup_timeout.extend_if_expired(began))
                    {
                        return cause;
                    }
                    if is_up {
                        note(format_args!("listing the program as down: {cause}"));
                        is_up = false;
                    }
                    let is_report_due = reported.as_ref().is_none_or(|last| {
                        last.cause != cause && last.time.elapsed() > MIN_REASON_INTERVAL
                    });
                    if is_report_due {
                        drop(lease.set_down(&cause).await);
                        reported = Some(ReportedFailure {
                            cause,
                            time: Instant::now(),
                        });
                    }
                }
            }
            interval = if has_passed {
                self.interval
            } else {
                (2 * interval).min(MAX_STARTUP_INTERVAL).min(self.interval)
            };
            sleep_until(probe_started + interval).await;
        }
    }
}
