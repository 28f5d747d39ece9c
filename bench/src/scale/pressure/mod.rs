//! What the heaviest legal loads do to other clients, and to a daemon's memory.

mod loads;
mod probe;

use std::time::Duration;

use anyhow::Result;

pub(super) use self::probe::Probe;
use super::{Figures, start};
use crate::deployment::Role;
use crate::load::Load;
use crate::{Settings, measure, medians};

/// The probe runs this much longer than the load, since what a load leaves behind counts too, such
/// as a snapshot or memory to free.
const SETTLING_TIME: Duration = Duration::from_millis(500);

/// The longest wait of a read and of a write in milliseconds, and the peak memory in MiB.
type Impact = [f64; 3];

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let mut figures = Figures::new();
    for (what, load) in loads::ALL {
        let [read, write, peak] = medians(settings, load)?;
        figures.push((
            format!("Under pressure: {what}"),
            format!("{read:.0} ms, {write:.0} ms, {peak:.0} MiB"),
        ));
    }
    Ok(figures)
}

pub(super) fn restarts(settings: &Settings) -> Result<Figures> {
    let restart_with = |count| {
        measure(async {
            let mut load = start().await?;
            load.subscribe([None]).await?;
            loads::subscribe_in_thousands(&load, count).await?;
            medians(settings, || Ok([load.deployment.restart(Role::Events)?]))
        })
    };
    let [few] = restart_with(90_000)?;
    let [many] = restart_with(900_000)?;
    Ok(vec![(
        "From 90,000 to 900,000 subscriptions: a restart after a kill".into(),
        format!("{few:.2} to {many:.2} s ({:.1}×)", many / few),
    )])
}

/// Runs `work` while a [`Probe`] calls on the same daemon.
async fn measure_impact(
    load: &Load<'_>,
    role: Role,
    work: impl Future<Output = Result<()>>,
) -> Result<Impact> {
    let probe = Probe::start(&load.deployment, role);
    let outcome = work.await;
    tokio::time::sleep(SETTLING_TIME).await;
    let waits = probe.stop()?;
    outcome?;
    Ok([
        waits.read.as_secs_f64() * 1000.0,
        waits.write.as_secs_f64() * 1000.0,
        load.deployment.peak_kib(role)? / 1024.0,
    ])
}
