//! `status`: shows the configuration in use and whether each daemon answers, and diagnoses
//! mistakes.
//!
//! [`probe`] gives the table's rows, and [`cluster`] the summary below them. [`hosts`] and
//! [`credentials`] add warnings on standard error. Only the probes decide the exit status.

mod cluster;
mod credentials;
mod detect;
mod hosts;
mod probe;

use std::time::SystemTime;

use anyhow::Result;
use clap::Args;
use sss_wire::{EVENT_MANAGER, SERVICE_DIRECTORY};

use self::cluster::DaemonsUp;
use self::probe::{Probe, probe_daemon};
use crate::failure::{ignore_closed_output, is_unreachable};
use crate::globals::Globals;
use crate::output::{Format, list, note, print, printable, printable_lines};
use crate::session::Session;

#[derive(Debug, Args)]
pub(crate) struct Status {}

/// A probe that failed.
struct Problem {
    /// Whether all other locations of the daemon failed too.
    is_fatal: bool,
    error: anyhow::Error,
}

impl Status {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let print_if_table = |text: String| match globals.format {
            Format::Table => ignore_closed_output(print(printable_lines(&text))),
            _ => Ok(()),
        };
        let path = session.config().path().to_string_lossy();
        print_if_table(format!("Configuration: {}\n", printable(&path)))?;

        let (mut probes, event_manager_probes, advertised) = tokio::join!(
            probe_daemon(&session, SERVICE_DIRECTORY, globals.timeout()),
            probe_daemon(&session, EVENT_MANAGER, globals.timeout()),
            hosts::advertised_host(session.client()),
        );
        probes.extend(event_manager_probes);
        print_if_table(match &advertised {
            Ok(advertised) => format!(
                "Registers as:  {}, since {}\n\n",
                advertised.host, advertised.reason
            ),
            Err(error) => format!(
                "Registers as:  nothing yet: {}\n\n",
                printable(&error.to_string())
            ),
        })?;
        for probe in &mut probes {
            probe.advertised = advertised.as_ref().ok();
        }
        ignore_closed_output(list(globals.format, &probes))?;

        let is_up = |daemon| {
            probes
                .iter()
                .any(|probe| probe.daemon == daemon && probe.info.is_ok())
        };
        let up = DaemonsUp {
            directory: is_up(SERVICE_DIRECTORY),
            event_manager: is_up(EVENT_MANAGER),
        };
        if globals.format == Format::Table && (up.directory || up.event_manager) {
            let summary = cluster::summary(session.client(), up).await;
            print_if_table(format!("\n{summary}"))?;
        }

        for warning in hosts::warnings(session.client(), up.directory).await {
            note(warning);
        }
        let uses_ssl = probes
            .iter()
            .flat_map(|probe| &probe.location)
            .any(|location| location.protocol() == "ssl");
        if uses_ssl {
            for warning in credentials::warnings(session.config(), SystemTime::now()) {
                note(warning);
            }
        }
        report_problems(probes)
    }
}

/// Reports every problem, and fails if a daemon has no location that works.
fn report_problems(probes: Vec<Probe<'_>>) -> Result<()> {
    let up: Vec<&str> = probes
        .iter()
        .filter(|probe| probe.info.is_ok())
        .map(|probe| probe.daemon)
        .collect();
    let mut problems = Vec::new();
    for probe in probes {
        if let Err(error) = probe.info {
            let is_fatal = !up.contains(&probe.daemon);
            problems.push(Problem { is_fatal, error });
        }
    }
    // The worst problem comes last, and sets the exit status.
    problems.sort_by_key(|problem| (problem.is_fatal, is_unreachable(&problem.error)));
    let worst = problems.pop_if(|problem| problem.is_fatal);
    for problem in problems {
        note(format_args!("{:#}", problem.error));
    }
    match worst {
        Some(problem) => Err(problem.error),
        None => Ok(()),
    }
}
