//! What syncing costs a publisher of batches, and what the library costs.

use std::time::{Duration, Instant};

use anyhow::Result;
use sss_wire::{Client, Event};

use super::Figures;
use crate::compare::BATCHES;
use crate::load::{Load, Publishing, run_all, scatter};
use crate::number::grouped;
use crate::peers::{KIND, SOURCE, STAMP, Sss, node_name};
use crate::{Settings, measure, medians};

pub(super) fn batches(settings: &Settings) -> Result<Figures> {
    let one = |(publishers, batch)| {
        let rate = |synced| {
            measure(raw(
                Publishing {
                    publishers,
                    batch,
                    synced,
                    ..BATCHES
                },
                settings.duration(),
            ))
        };
        let [synced, memory] = medians(settings, || Ok([rate(true)?, rate(false)?]))?;
        let what = format!(
            "Events a second from {publishers} publishers, {} a request, to one subscriber: synced, in memory",
            grouped(batch as f64)
        );
        Ok((
            what,
            format!(
                "{}, {} ({:.0}%)",
                grouped(synced),
                grouped(memory),
                100.0 * synced / memory
            ),
        ))
    };
    [(4, 100), (32, 100), (4, 1000)]
        .into_iter()
        .map(one)
        .collect()
}

pub(super) fn library(settings: &Settings) -> Result<Figures> {
    let one = |(synced, mode)| {
        let plan = Publishing { synced, ..BATCHES };
        let duration = settings.duration();
        let [library, raw] = medians(settings, || {
            Ok([
                measure(through_library(plan, duration))?,
                measure(raw(plan, duration))?,
            ])
        })?;
        let what = format!(
            "Events a second {mode} from 4 publishers: one at a time through `Publisher`, ready-made batches of 100"
        );
        Ok((
            what,
            format!(
                "{}, {} ({:.0}%)",
                grouped(library),
                grouped(raw),
                100.0 * library / raw
            ),
        ))
    };
    [(true, "synced"), (false, "in memory")]
        .into_iter()
        .map(one)
        .collect()
}

async fn subscribed(plan: Publishing) -> Result<Load<'static>> {
    let load = Load::start(&Sss::DEFAULT, plan.synced).await?;
    load.subscribe(vec![None; plan.copies]).await?;
    Ok(load)
}

async fn raw(plan: Publishing, duration: Duration) -> Result<f64> {
    subscribed(plan).await?.publish(plan, duration).await
}

async fn through_library(plan: Publishing, duration: Duration) -> Result<f64> {
    let load = subscribed(plan).await?;
    let events: Vec<Event> = (0..plan.nodes)
        .map(|step| Event::new(SOURCE, KIND, node_name(scatter(step, plan.nodes))).with_time(STAMP))
        .collect();
    let config = load.deployment.config()?;
    let started = Instant::now();
    let publish = async |_| {
        let mut publisher = Client::new(config.clone()).publisher();
        for batch in events
            .chunks(plan.batch)
            .cycle()
            .take_while(|_| started.elapsed() < duration)
        {
            for event in batch {
                publisher.send(event).await?;
            }
            load.deliveries.due.update(|due| due + batch.len());
            load.deliveries.wait_until_within(plan.window).await;
        }
        Ok(publisher.flush().await?)
    };
    run_all((0..plan.publishers).map(publish)).await?;
    load.deliveries.wait_until_within(0).await;
    Ok(load.deliveries.due.get() as f64 / started.elapsed().as_secs_f64())
}
