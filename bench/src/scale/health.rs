//! What maintenance costs, and how soon a standby takes over.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use sss_wire::{Client, Maintenance};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::time::sleep;

use super::growth::look_up_cost;
use super::pressure::Probe;
use super::{Figures, fill_directory, start};
use crate::deployment::Role;
use crate::load::Load;
use crate::peers::node_name;
use crate::{Settings, measure, medians};

const LOCATIONS: usize = 100_000;
const IN_MAINTENANCE: usize = 10_000;
const MARKS: usize = 1000;
const LEASE_SECONDS: u64 = 3;

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let duration = settings.duration();
    let [plain, marked, time, wait] = medians(settings, || measure(maintenance(duration)))?;
    let mut figures = vec![
        (
            "10,000 of 100,000 locations go into maintenance: the time, the longest wait of a look-up".into(),
            format!("{time:.0} ms, {wait:.0} ms"),
        ),
        (
            "A look-up among 100,000 locations: with no maintenance mark, with 1,000".into(),
            format!("{plain:.2} µs, {marked:.2} µs"),
        ),
    ];
    for (what, signal) in [("a crash", Signal::KILL), ("a clean stop", Signal::TERM)] {
        let mut longest = Duration::ZERO;
        for round in 0..settings.rounds {
            longest = longest.max(measure(takeover(signal, round))?);
        }
        figures.push((
            format!("A standby takes over after {what}, with a lease of {LEASE_SECONDS} s: the slowest round"),
            format!("{:.2} s", longest.as_secs_f64()),
        ));
    }
    Ok(figures)
}

async fn maintenance(duration: Duration) -> Result<[f64; 4]> {
    let load = start().await?;
    fill_directory(&load, LOCATIONS).await?;
    let client = Client::new(load.deployment.config()?);
    let plain = look_up_cost(&load, LOCATIONS, duration).await?;

    // These cover hosts with no location, so that every look-up still has its answer.
    let absent = (LOCATIONS..LOCATIONS + MARKS)
        .map(|node| Maintenance::new(&format!("{}.cluster", node_name(node)), "spare"));
    client
        .add_maintenance(&absent.collect::<Result<Vec<_>, _>>()?)
        .await?;
    let marked = look_up_cost(&load, LOCATIONS, duration).await?;

    let rack = format!(
        "node[{:07}-{:07}].cluster",
        LOCATIONS - IN_MAINTENANCE,
        LOCATIONS - 1
    );
    let probe = Probe::start(&load.deployment, Role::Directory);
    let began = Instant::now();
    let covered = client
        .add_maintenance(&[Maintenance::new(&rack, "fans")?])
        .await?;
    let time = began.elapsed();
    let waits = probe.stop()?;
    ensure!(
        covered == IN_MAINTENANCE as u64,
        "the mark covers {covered} locations"
    );
    let [time, wait] = [time, waits.read].map(|time| time.as_secs_f64() * 1000.0);
    Ok([plain, marked, time, wait])
}

/// From the signal to the first copy's wrapper until the second copy's program has started.
async fn takeover(signal: Signal, round: u8) -> Result<Duration> {
    let load = start().await?;
    let mut first = standby(&load, "node1")?;
    started(&mut first).await?;
    let mut second = standby(&load, "node2")?;
    // Each round stops it at another point between two renewals.
    sleep(Duration::from_millis(500 + 130 * u64::from(round))).await;
    let wrapper = first.id().and_then(|id| Pid::from_raw(id as i32));
    let stopped = Instant::now();
    kill_process(wrapper.context("the first copy has ended")?, signal)?;
    started(&mut second).await?;
    Ok(stopped.elapsed())
}

fn standby(load: &Load<'_>, host: &str) -> Result<Child> {
    let mut command = Command::from(load.deployment.ctl()?);
    command
        .args(["run", "db", "--standby", "--port", "80", "--host", host])
        .args(["--ttl", &LEASE_SECONDS.to_string()])
        .args(["--", "sh", "-c", "echo started; exec sleep 60"])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .kill_on_drop(true);
    Ok(command.spawn()?)
}

async fn started(copy: &mut Child) -> Result<()> {
    let output = copy.stdout.as_mut().context("it has no output")?;
    let line = BufReader::new(output).lines().next_line().await?;
    line.map(drop).context("sss-ctl run has failed")
}
