//! The history on disk, at two sizes that are a factor of ten apart.

use std::cell::Cell;
use std::fs::{self, File};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise};
use sss_wire::{Client, Cursor, EVENT_MANAGER, EventFilter, Paging, Since};

use super::Figures;
use super::cache::slow_publish;
use super::pressure::Probe;
use crate::connection::{Connection, Exchange};
use crate::deployment::{Deployment, Role};
use crate::load::{Load, run_all, scatter};
use crate::number::grouped;
use crate::peers::{Broker, SOURCE, Sss, node_name};
use crate::{Settings, measure, median, medians};

const SIZES: [usize; 2] = [5_000_000, 50_000_000];
const CACHE_EVENTS: usize = 1_000_000;
const NODES: usize = 10_000;
const BATCH: usize = 1000;
/// An hour is this share of a history of 30 days.
const HOURS: usize = 30 * 24;
/// How much of the oldest history a replay reads.
const REPLAYED: usize = 4_000_000;

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let mut columns = Vec::new();
    for size in SIZES {
        let deployment = Deployment::sss_with("challenge", true, &["--history=30d"])?;
        let mut load = Load::on(&Sss::DEFAULT, deployment);
        for _ in 0..=size / CACHE_EVENTS {
            measure(fill(&load, CACHE_EVENTS))?;
        }
        columns.push(measure_at(&mut load, size, settings)?);
    }
    let row = |((what, small), (_, large)): (&(&str, String), &(&str, String))| {
        let what = format!("With 5 and with 50 million events of history: {what}");
        (what, format!("{small}; {large}"))
    };
    Ok(columns[0].iter().zip(&columns[1]).map(row).collect())
}

fn measure_at(
    load: &mut Load<'_>,
    size: usize,
    settings: &Settings,
) -> Result<Vec<(&'static str, String)>> {
    let running = load.deployment.peak_kib(Role::Events)? / 1024.0;
    let [restart] = medians(settings, || Ok([load.deployment.restart(Role::Events)?]))?;
    let restarted = load.deployment.resident_kib(Role::Events)? / 1024.0;
    let load = &*load;
    let disk = history_files(load)?
        .iter()
        .map(|file| Ok(file.metadata()?.len()))
        .sum::<Result<u64>>()?;

    let hour = measure(an_hour(load, size))?;
    let of_node = format!("--data={}", node_name(NODES / 2));
    let search = |arguments: &[&str], at_least: usize| {
        let [warm] = medians(settings, || Ok([list(load, arguments, at_least)?]))?;
        for file in history_files(load)? {
            fadvise(&file, 0, None, Advice::DontNeed)?;
        }
        let cold = list(load, arguments, at_least)?;
        anyhow::Ok(format!("{warm:.2} s, {cold:.2} s"))
    };
    let hour = search(&[&hour[0], &hour[1]], size / HOURS)?;
    let node = search(&["--since=start", &of_node], size / NODES)?;

    let [paged, streamed, alone, beside, shared] =
        medians(settings, || measure(replays(load, settings)))?;
    let (backup, wait) = back_up(load)?;
    Ok(vec![
        ("its size on disk", format!("{} MiB", disk >> 20)),
        (
            "peak memory while it grows, memory after a restart",
            format!("{running:.0} MiB, {restarted:.0} MiB"),
        ),
        ("a restart after a kill", format!("{restart:.2} s")),
        (
            "`sss-ctl` lists one hour of 30 days: from the page cache, from the disk",
            hour,
        ),
        (
            "`sss-ctl` lists all of one of 10,000 nodes: from the page cache, from the disk",
            node,
        ),
        (
            "events a second that are replayed: to a stream, in pages of `get-event`",
            format!("{}, {}", grouped(streamed), grouped(paged)),
        ),
        (
            "99th percentile of a synced publish: alone, beside a replay to a stream, the rate of that replay",
            format!("{alone:.2} ms, {beside:.2} ms, {}", grouped(shared)),
        ),
        (
            "a backup: its time, the longest wait of another request",
            format!("{backup:.1} s, {wait:.0} ms"),
        ),
    ])
}

async fn fill(load: &Load<'_>, events: usize) -> Result<()> {
    let nodes: Vec<usize> = (0..NODES).map(|step| scatter(step, NODES)).collect();
    let batches: Vec<Exchange> = nodes
        .chunks(BATCH)
        .map(|nodes| Sss::DEFAULT.publish(0, nodes, true))
        .collect();
    let sent = Cell::new(0);
    let publish = async |(_, mut connection): (usize, Connection)| {
        while let number = sent.replace(sent.get() + 1)
            && number < events / BATCH
        {
            connection.ask(&batches[number % batches.len()]).await?;
        }
        Ok(())
    };
    let connections = load.connect_many(Role::Events, 4).await?;
    run_all(connections.into_iter().map(publish))
        .await
        .map(drop)
}

fn history_files(load: &Load<'_>) -> Result<Vec<File>> {
    let folder = load.deployment.folder().join(EVENT_MANAGER).join("history");
    fs::read_dir(folder)?
        .map(|entry| Ok(File::open(entry?.path())?))
        .collect()
}

/// `--since` and `--until` for an hour's share of the events, in the middle of the history.
async fn an_hour(load: &Load<'_>, size: usize) -> Result<[String; 2]> {
    let client = Client::new(load.deployment.config()?);
    let all = [EventFilter::all()];
    let end = client
        .get_events(&all, Paging::since(Since::Now))
        .await?
        .cursor;
    let time_of = async |seq: usize| {
        let paging = Paging::since(Since::Cursor(Cursor::new(end.log(), seq as u64))).with_limit(1);
        let event = client.get_events(&all, paging).await?.events.pop();
        anyhow::Ok(
            event
                .and_then(|event| event.received().map(str::to_owned))
                .context("no event")?,
        )
    };
    Ok([
        format!("--since={}", time_of(size / 2).await?),
        format!("--until={}", time_of(size / 2 + size / HOURS).await?),
    ])
}

/// The seconds that `sss-ctl get-events` takes to list `at_least` events.
pub(super) fn list(load: &Load<'_>, arguments: &[&str], at_least: usize) -> Result<f64> {
    let started = Instant::now();
    let output = load
        .deployment
        .ctl()?
        .arg("get-events")
        .args(arguments)
        .output()?;
    let seconds = started.elapsed().as_secs_f64();
    let rows = memchr::memmem::find_iter(&output.stdout, SOURCE).count();
    ensure!(
        output.status.success() && output.stderr.is_empty() && rows >= at_least,
        "{arguments:?} lists {rows} of {at_least}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(seconds)
}

/// The rates in pages and to a stream, and the 99th percentile of a publish alone and beside the
/// latter, with its rate then.
async fn replays(load: &Load<'_>, settings: &Settings) -> Result<[f64; 5]> {
    let client = Client::new(load.deployment.config()?);
    let started = Instant::now();
    let mut read = 0;
    let mut since = Since::Start;
    while read < REPLAYED / 4 {
        let paging = Paging::since(since).with_limit(10_000);
        let page = client.get_events(&[EventFilter::all()], paging).await?;
        read += page.events.len();
        since = Since::Cursor(page.cursor);
    }
    let paged = read as f64 / started.elapsed().as_secs_f64();

    let alone = slow_publish(load, settings.duration()).await?;
    let streamed = load.replay(REPLAYED).await?;
    let mut percentiles = Vec::new();
    let publish = async {
        loop {
            percentiles.push(slow_publish(load, settings.duration() / 2).await?);
        }
    };
    let shared = tokio::select! {
    rate = load.replay(REPLAYED) => rate?,
    failed = publish => return failed,
    };
    ensure!(!percentiles.is_empty(), "the replay was over too soon");
    Ok([paged, streamed, alone, median(percentiles), shared])
}

/// Its seconds, and the milliseconds of the longest wait beside it.
fn back_up(load: &Load<'_>) -> Result<(f64, f64)> {
    let folder = load.deployment.folder().join("backup");
    let probes = [Role::Directory, Role::Events].map(|role| Probe::start(&load.deployment, role));
    let started = Instant::now();
    let output = load.deployment.ctl()?.arg("backup").arg(&folder).output()?;
    let seconds = started.elapsed().as_secs_f64();
    let mut longest = 0.0_f64;
    for probe in probes {
        let waits = probe.stop()?;
        longest = longest.max(waits.read.max(waits.write).as_secs_f64() * 1000.0);
    }
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    fs::remove_dir_all(folder)?;
    Ok((seconds, longest))
}
