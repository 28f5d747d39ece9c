//! Ten thousand connections.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Figures, LEASE, fill_directory, start};
use crate::deployment::Role;
use crate::load::run_all;
use crate::peers::{Broker, Sss};
use crate::{Settings, measure, medians};

const NODES: usize = 10_000;
const IDLE_TIME: Duration = Duration::from_secs(3);

pub(super) fn boot_storm(settings: &Settings) -> Result<Figures> {
    let storm = async || {
        let load = start().await?;
        let boot = async |node| {
            load.connect(Role::Directory)
                .await?
                .1
                .ask(&Sss::add_locations([node], LEASE))
                .await?;
            load.connect(Role::Events)
                .await?
                .1
                .ask(&Sss::DEFAULT.publish(node, &[node], true))
                .await
        };
        let started = Instant::now();
        run_all((0..NODES).map(boot)).await?;
        Ok([started.elapsed().as_secs_f64()])
    };
    let [seconds] = medians(settings, || measure(storm()))?;
    Ok(vec![(
        "10,000 nodes at once connect, authenticate, register and publish".into(),
        format!("{seconds:.2} s, no failure"),
    )])
}

/// Memory and idle time hardly vary, so this is measured once.
pub(super) fn idle(_: &Settings) -> Result<Figures> {
    measure(async {
        let load = start().await?;
        let mut figures = Figures::new();
        let mut cost = Vec::new();
        for role in [Role::Directory, Role::Events] {
            let before = load.deployment.resident_kib(role)?;
            let mut connections = load.connect_many(role, NODES).await?;
            for (_, connection) in &mut connections {
                connection
                    .ask(&Sss::command("get-info", "", "", "<info", "/>"))
                    .await?;
            }
            cost.push((load.deployment.resident_kib(role)? - before) / NODES as f64);
        }
        figures.push((
            "Memory for each of 10,000 idle connections: directory, event manager".into(),
            format!("{:.1} KiB, {:.1} KiB", cost[0], cost[1]),
        ));

        fill_directory(&load, 100_000).await?;
        tokio::time::sleep(Duration::from_millis(500)).await;
        let used = || {
            anyhow::Ok([
                load.deployment.cpu_seconds(Role::Directory)?,
                load.deployment.cpu_seconds(Role::Events)?,
            ])
        };
        let before = used()?;
        tokio::time::sleep(IDLE_TIME).await;
        let after = used()?;
        let [directory, events] =
            [0, 1].map(|daemon| 100.0 * (after[daemon] - before[daemon]) / IDLE_TIME.as_secs_f64());
        figures.push((
            "Share of a core when idle with 100,000 leases: directory, event manager".into(),
            format!("{directory:.2}%, {events:.2}%"),
        ));
        Ok(figures)
    })
}

pub(super) fn broadcast(_: &Settings) -> Result<Figures> {
    measure(async {
        let load = start().await?;
        load.subscribe(vec![None; NODES]).await?;
        let (client, mut connection) = load.connect(Role::Events).await?;
        let mut broadcast = async || {
            let started = Instant::now();
            load.deliveries.due.update(|due| due + NODES);
            connection
                .ask(&Sss::DEFAULT.publish(client, &[0], true))
                .await?;
            load.deliveries.wait_until_within(0).await;
            anyhow::Ok(started.elapsed().as_secs_f64())
        };
        let first = broadcast().await?;
        let next = broadcast().await?;
        Ok(vec![(
            "One event reaches 10,000 subscribers: connecting first, already connected".into(),
            format!("{first:.2} s, {next:.2} s"),
        )])
    })
}
