//! Measures the daemons at scale, and beside whichever peers are installed. All traffic stays on
//! loopback.
//!
//! | Modules | Job |
//! |---|---|
//! | `compare`, `tails`, `messages` | Measure the same work on this project and on its peers |
//! | `scale` | Measures this project alone, at the size of a large cluster |
//! | `peers` | Says how to start each system, and how to speak its protocol |
//! | `deployment`, `connection`, `load` | Run the servers, and drive them all in the same way |
//! | `report`, `chart`, `number` | Write the figures |

mod chart;
mod compare;
mod connection;
mod deployment;
mod load;
mod messages;
mod number;
mod peers;
mod report;
mod scale;
mod tails;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::compare::Workload;
use crate::report::Report;

/// Measures the SSS daemons at scale, and beside whichever peers are installed
#[derive(Debug, Parser)]
struct Settings {
    /// Run only these workloads and scale cases [default: all]
    names: Vec<String>,
    /// How often to repeat each measurement; the median counts
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each measurement of a rate runs
    #[arg(long, default_value = "1000", value_parser = clap::value_parser!(u64).range(1..=60_000))]
    milliseconds: u64,
    /// Put the figures and the chart in docs/
    #[arg(long, conflicts_with = "names")]
    write: bool,
}

impl Settings {
    fn wants(&self, name: &str) -> bool {
        self.names.is_empty() || self.names.iter().any(|wanted| wanted == name)
    }

    fn duration(&self) -> Duration {
        Duration::from_millis(self.milliseconds)
    }
}

fn main() -> Result<()> {
    let settings = Settings::parse();
    let known: Vec<&str> = Workload::ALL
        .iter()
        .map(|workload| workload.name)
        .chain(scale::CASES.map(|(name, _)| name))
        .chain([tails::NAME, messages::NAME])
        .collect();
    for name in &settings.names {
        ensure!(
            known.contains(&name.as_str()),
            "there is no {name:?}; choose from {}",
            known.join(", ")
        );
    }
    ensure!(
        !cfg!(debug_assertions),
        "a debug build measures nothing of use; run with --release"
    );
    deployment::build_daemons()?;
    sss_daemon::raise_descriptor_limit();

    let mut report = Report::default();
    for workload in Workload::ALL
        .iter()
        .filter(|workload| settings.wants(workload.name))
    {
        report.comparisons.push(compare::run(workload, &settings)?);
    }
    if settings.wants(tails::NAME) {
        report.tails = tails::run(&settings)?;
    }
    for (name, case) in scale::CASES
        .into_iter()
        .filter(|(name, _)| settings.wants(name))
    {
        eprintln!("{name} ...");
        let figures = case(&settings)?;
        for (what, figure) in &figures {
            eprintln!("  {what}: {figure}");
        }
        report.figures.extend(figures);
    }
    if settings.wants(messages::NAME) {
        report.messages = messages::run(&settings)?;
    }
    report.describe_set_up(&settings);
    println!("{}", report.to_markdown());
    if settings.write {
        report.write()
    } else {
        Ok(())
    }
}

/// Runs one measurement on a runtime of its own, so that no task outlives it.
fn measure<T>(task: impl Future<Output = Result<T>>) -> Result<T> {
    const MEASUREMENT_TIMEOUT: Duration = Duration::from_secs(180);
    sss_daemon::run(async {
        tokio::task::LocalSet::new()
            .run_until(tokio::time::timeout(MEASUREMENT_TIMEOUT, task))
            .await
    })??
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median of each column over the rounds.
fn medians<const N: usize>(
    settings: &Settings,
    mut round: impl FnMut() -> Result<[f64; N]>,
) -> Result<[f64; N]> {
    let rounds = (0..settings.rounds)
        .map(|_| round())
        .collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|column| {
        median(rounds.iter().map(|round| round[column]).collect())
    }))
}
