//! Listing a program as down while its check fails.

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

/// The reason until the first check has passed or failed.
pub(super) const UNCHECKED: &str = "its check has not passed yet";
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_STARTING_PAUSE: Duration = Duration::from_millis(500);
const MAX_STARTING_TIME: Duration = Duration::from_secs(600);
/// Each new reason is a write and an event, and a check's output may differ every time.
const REASON_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, Args)]
#[command(next_help_heading = "Checks")]
#[group(skip)]
pub(super) struct CheckOptions {
    /// List it as down unless its port takes connections (tcp), or this URL answers with 2xx. {port} stands for the port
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
pub(super) struct StartingTime(Mutex<Option<Duration>>);

impl StartingTime {
    fn set(&self, time: Duration) {
        *self.0.lock() = Some(time);
    }

    /// If so, the next turn gets twice as long, in case the program only needs more time.
    fn is_used_up(&self, began: Instant) -> bool {
        let Some(time) = self.0.lock().filter(|time| began.elapsed() > *time) else {
            return false;
        };
        self.set((2 * time).min(MAX_STARTING_TIME).max(time));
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
                return Err(Failure::Usage(
                    "--check-command is empty, and would always pass".into(),
                )
                .into());
            }
            (None, Some(script)) => Probe::Command(script.clone(), port),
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
    /// Keeps `lease` in step with the check.
    ///
    /// For a standby, it returns the cause when a check that has passed before fails.
    pub(super) async fn follow(
        &self,
        lease: &Lease,
        supervisor: &Supervisor,
        standby: Option<&StartingTime>,
    ) -> String {
        let resolver = Resolver::default();
        let began = Instant::now();
        let mut is_up = false;
        let mut has_passed = false;
        let mut failures = 0;
        let mut pause = FIRST_PAUSE;
        let mut reported: Option<(String, Instant)> = None;
        loop {
            let started = Instant::now();
            let host = lease.term().borrow().host.clone();
            // The lease says if the directory is away, and tells it later.
            match self
                .probe
                .run(&host, self.interval, &resolver, supervisor)
                .await
            {
                Ok(()) => {
                    failures = 0;
                    reported = None;
                    if !is_up {
                        drop(lease.set_up().await);
                    }
                    if !has_passed && let Some(starting) = standby {
                        starting.set(
                            (2 * began.elapsed())
                                .max(self.interval.saturating_mul(self.max_failures)),
                        );
                    }
                    is_up = true;
                    has_passed = true;
                }
                Err(_) if failures + 1 < self.max_failures => failures += 1,
                Err(cause)
                    if standby.is_some_and(|starting| has_passed || starting.is_used_up(began)) =>
                {
                    return cause;
                }
                Err(cause) => {
                    if std::mem::take(&mut is_up) {
                        note(format_args!("listing the program as down: {cause}"));
                    }
                    if reported
                        .as_ref()
                        .is_none_or(|(last, at)| *last != cause && at.elapsed() > REASON_TIME)
                    {
                        drop(lease.set_down(&cause).await);
                        reported = Some((cause, Instant::now()));
                    }
                }
            }
            pause = match has_passed {
                true => self.interval,
                false => (2 * pause).min(MAX_STARTING_PAUSE).min(self.interval),
            };
            sleep_until(started + pause).await;
        }
    }
}
