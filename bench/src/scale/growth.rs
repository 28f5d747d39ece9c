//! How costs grow from 10,000 items to 100,000. A cost is the daemon's own processor time.

use std::time::Duration;

use anyhow::Result;

use super::{Figures, LEASE, fill_directory, start};
use crate::compare::BATCHES;
use crate::deployment::Role;
use crate::load::{Load, Publishing, scatter};
use crate::peers::{Sss, System, node_name};
use crate::{Settings, measure, medians};

const SIZES: [usize; 2] = [10_000, 100_000];
const CLIENTS: usize = 32;
const SUBSCRIBERS: usize = 100;
const HOSTS_PER_RANGE: usize = 4;

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let duration = settings.duration();
    let mut figures = Figures::new();
    let mut add = |what: &str, unit: &str, [small, large]: [f64; 2]| {
        figures.push((
            format!("From 10,000 to 100,000: {what}"),
            format!("{small:.2} to {large:.2} {unit} ({:.2}×)", large / small),
        ));
    };

    let [look_up, renewal, memory] =
        at_both_sizes(settings, |size| measure(directory(size, duration)))?;
    add("a look-up among that many locations", "µs", look_up);
    add("a renewal", "µs", renewal);
    add("the directory's memory", "MiB", memory);
    for (kind, hosts) in [
        ("subscriptions", 1),
        ("subscriptions by host range", HOSTS_PER_RANGE),
    ] {
        let [event, memory] = at_both_sizes(settings, |size| {
            measure(event_manager(size, hosts, duration))
        })?;
        add(
            &format!("publishing and delivering an event among that many {kind}"),
            "µs",
            event,
        );
        add(
            &format!("the event manager's memory with those {kind}"),
            "MiB",
            memory,
        );
    }
    Ok(figures)
}

fn at_both_sizes<const N: usize>(
    settings: &Settings,
    round: impl Fn(usize) -> Result<[f64; N]>,
) -> Result<[[f64; 2]; N]> {
    let small = medians(settings, || round(SIZES[0]))?;
    let large = medians(settings, || round(SIZES[1]))?;
    Ok(std::array::from_fn(|column| [small[column], large[column]]))
}

async fn directory(size: usize, duration: Duration) -> Result<[f64; 3]> {
    let load = start().await?;
    fill_directory(&load, size).await?;
    let memory = load.deployment.resident_kib(Role::Directory)? / 1024.0;
    let renewals = load.requests(Role::Directory, CLIENTS, duration, |_, step| {
        Some(Sss::add_locations([scatter(step, size)], LEASE))
    });
    Ok([
        look_up_cost(&load, size, duration).await?,
        cost(&load, Role::Directory, duration, renewals).await?,
        memory,
    ])
}

pub(super) async fn look_up_cost(load: &Load<'_>, size: usize, duration: Duration) -> Result<f64> {
    let look_ups = load.requests(Role::Directory, CLIENTS, duration, |client, step| {
        Sss::DEFAULT.look_up(client, scatter(step, size))
    });
    cost(load, Role::Directory, duration, look_ups).await
}

/// Each subscription covers `hosts` nodes, and the events are about all of them.
async fn event_manager(size: usize, hosts: usize, duration: Duration) -> Result<[f64; 2]> {
    let load = start().await?;
    let subject = |index: usize| match hosts {
        1 => node_name(index),
        _ => format!("node[{:07}-{:07}]", index * hosts, (index + 1) * hosts - 1),
    };
    load.subscribe(
        (0..SUBSCRIBERS)
            .map(|share| Some((share..size).step_by(SUBSCRIBERS).map(subject).collect())),
    )
    .await?;
    let memory = load.deployment.resident_kib(Role::Events)? / 1024.0;
    let publishing = load.publish(
        Publishing {
            nodes: size * hosts,
            ..BATCHES
        },
        duration,
    );
    Ok([
        cost(&load, Role::Events, duration, publishing).await?,
        memory,
    ])
}

/// Microseconds for each operation of a load that reports its rate.
async fn cost(
    load: &Load<'_>,
    role: Role,
    duration: Duration,
    rate: impl Future<Output = Result<f64>>,
) -> Result<f64> {
    let before = load.deployment.cpu_seconds(role)?;
    let operations = rate.await? * duration.as_secs_f64();
    Ok((load.deployment.cpu_seconds(role)? - before) * 1e6 / operations)
}
