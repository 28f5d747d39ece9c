//! A full cache.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Figures, start};
use crate::connection::Connection;
use crate::deployment::Role;
use crate::load::Load;
use crate::peers::{Broker, Sss};
use crate::{Settings, measure, median};

/// Half as many again as the cache holds, so that it is also evicting.
const EVENTS: usize = 1_500_000;

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let mut figures = Figures::new();
    // How the events arrived decides how many rows the journal has.
    for (batch, clients) in [(100, 4), (1, 128)] {
        figures.extend(measure(async {
            let mut load = start().await?;
            fill(&load, batch, clients).await?;
            let mut figures = if batch > 1 { scanning(&load, settings.duration()).await? } else { Figures::new() };
            let running = load.deployment.peak_kib(Role::Events)?;
            let restart =
                median((0..settings.rounds).map(|_| load.deployment.restart(Role::Events)).collect::<Result<_>>()?);
            let peak = running.max(load.deployment.peak_kib(Role::Events)?) / 1024.0;
            let what =
                format!("A full cache of 1,000,000 events, sent {batch} a request: peak memory, restart after a kill");
            figures.push((what, format!("{peak:.0} MiB, {restart:.2} s")));
            Ok(figures)
        })?);
    }
    Ok(figures)
}

async fn fill(load: &Load<'_>, batch: usize, clients: usize) -> Result<()> {
    let request = Sss::DEFAULT.publish(0, &Vec::from_iter(0..batch), true);
    let sent = Cell::new(0);
    let publish = async |(_, mut connection): (usize, Connection)| {
        while sent.replace(sent.get() + batch) < EVENTS {
            connection.ask(&request).await?;
        }
        Ok(())
    };
    crate::load::run_all(
        load.connect_many(Role::Events, clients)
            .await?
            .into_iter()
            .map(publish),
    )
    .await
    .map(drop)
}

async fn scanning(load: &Load<'_>, duration: Duration) -> Result<Figures> {
    let nothing = || {
        Some(Sss::command(
            "get-event",
            "",
            r#"<event data="*missing*" syntax="glob"/>"#,
            "",
            "<events></events>",
        ))
    };
    let alone = slow_publish(load, duration).await?;
    let (beside, scans) = tokio::try_join!(
        slow_publish(load, duration),
        load.requests(Role::Events, 1, duration, |_, _| nothing())
    )?;
    Ok(vec![
        (
            "A glob scans a full cache".into(),
            format!("{:.0} ms", 1000.0 / scans),
        ),
        (
            "99th percentile of a synced publish: alone, beside constant scans".into(),
            format!("{alone:.2} ms, {beside:.2} ms"),
        ),
    ])
}

/// The 99th percentile, in milliseconds. The publisher has its own thread, so that the load does
/// not delay it.
pub(super) async fn slow_publish(load: &Load<'_>, duration: Duration) -> Result<f64> {
    let port = load.deployment.port(Role::Events);
    tokio::task::spawn_blocking(move || sss_daemon::run(publish_for(port, duration))?).await?
}

async fn publish_for(port: u16, duration: Duration) -> Result<f64> {
    let mut connection = Connection::connect(port).await?.answer_challenge().await?;
    let request = Sss::DEFAULT.publish(0, &[0], true);
    let started = Instant::now();
    let mut times = Vec::new();
    while started.elapsed() < duration {
        let sent = Instant::now();
        connection.ask(&request).await?;
        times.push(sent.elapsed());
    }
    times.sort();
    Ok(times[times.len() * 99 / 100].as_secs_f64() * 1000.0)
}
