//! The workloads that the daemons and their peers all do.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::deployment::Role;
use crate::load::{Load, Publishing, run_all, scatter};
use crate::peers::{
    Consul, Etcd, JetStream, Mosquitto, Nats, REDIS, Sss, System, VALKEY, node_name,
};
use crate::{Settings, measure, median};

const NODES: usize = 10_000;
const CLIENTS: usize = 32;

/// Four publishers with a hundred events a request, to one subscriber.
pub(crate) const BATCHES: Publishing = Publishing {
    publishers: 4,
    batch: 100,
    nodes: NODES,
    copies: 1,
    window: 50_000,
    synced: false,
};
pub(crate) const DURABLE: Publishing = Publishing {
    publishers: CLIENTS,
    batch: 1,
    nodes: 1000,
    copies: 0,
    synced: true,
    ..BATCHES
};

pub(crate) struct Workload {
    pub(crate) name: &'static str,
    work: Work,
    peers: &'static [&'static dyn System],
}

#[derive(Clone, Copy)]
enum Work {
    LookUp,
    Register,
    /// Every subscriber takes all events.
    Publish(Publishing),
    /// This many subscribers share the nodes, with a subscription for each node.
    Select(usize),
}

/// The median rate of each system on one workload, with the daemons first.
pub(crate) struct Comparison {
    pub(crate) workload: &'static str,
    pub(crate) rates: Vec<(&'static str, f64)>,
}

pub(crate) const SYSTEMS: [&dyn System; 8] = [
    &Sss("basic"),
    &REDIS,
    &VALKEY,
    &Nats,
    &JetStream,
    &Mosquitto,
    &Consul,
    &Etcd,
];
const DIRECTORIES: &[&dyn System] = &[&REDIS, &VALKEY, &JetStream, &Consul, &Etcd];
const BROKERS: &[&dyn System] = &[&REDIS, &VALKEY, &Nats, &JetStream, &Mosquitto];

impl Workload {
    pub(crate) const ALL: &[Self] = &[
        Self {
            name: "lookup",
            work: Work::LookUp,
            peers: DIRECTORIES,
        },
        Self {
            name: "register",
            work: Work::Register,
            peers: DIRECTORIES,
        },
        Self {
            name: "durable",
            work: Work::Publish(DURABLE),
            peers: &[&REDIS, &VALKEY, &JetStream],
        },
        Self {
            name: "stream",
            work: Work::Publish(BATCHES),
            peers: BROKERS,
        },
        Self {
            name: "fanout",
            work: Work::Publish(Publishing {
                copies: 100,
                window: 200_000,
                ..BATCHES
            }),
            peers: BROKERS,
        },
        Self {
            name: "selective",
            work: Work::Select(100),
            peers: &[&REDIS, &VALKEY, &Nats, &Mosquitto],
        },
        Self {
            name: "latency",
            work: Work::Publish(Publishing {
                publishers: 1,
                batch: 1,
                window: 0,
                ..BATCHES
            }),
            peers: BROKERS,
        },
    ];
}

/// The systems take turns in each round, so that a drifting machine treats them alike.
pub(crate) fn run(workload: &Workload, settings: &Settings) -> Result<Comparison> {
    let systems = SYSTEMS[..1]
        .iter()
        .chain(workload.peers)
        .filter(|system| system.version().is_some());
    let mut rates: Vec<(&dyn System, Vec<f64>)> =
        systems.map(|system| (*system, Vec::new())).collect();
    for round in 1..=settings.rounds {
        eprint!("{}, round {round} of {}:", workload.name, settings.rounds);
        for (system, rates) in &mut rates {
            let rate = measure(workload.work.run(*system, settings.duration()))
                .with_context(|| format!("{} failed", system.name()))?;
            eprint!("  {} {rate:.0}/s", system.name());
            rates.push(rate);
        }
        eprintln!();
    }
    Ok(Comparison {
        workload: workload.name,
        rates: rates
            .into_iter()
            .map(|(system, rates)| (system.name(), median(rates)))
            .collect(),
    })
}

impl Work {
    async fn run(self, system: &dyn System, duration: Duration) -> Result<f64> {
        let synced = matches!(
            self,
            Self::Register | Self::Publish(Publishing { synced: true, .. })
        );
        let load = Load::start(system, synced).await?;
        match self {
            Self::LookUp => {
                let fill = async |((client, mut connection), share): (
                    (usize, crate::connection::Connection),
                    usize,
                )| {
                    for node in (share..NODES).step_by(CLIENTS) {
                        connection
                            .ask(
                                &system
                                    .register(client, node)
                                    .context("this system has no store")?,
                            )
                            .await?;
                    }
                    Ok(())
                };
                run_all(
                    load.connect_many(Role::Directory, CLIENTS)
                        .await?
                        .into_iter()
                        .zip(0..)
                        .map(fill),
                )
                .await?;
                load.requests(Role::Directory, CLIENTS, duration, |client, step| {
                    system.look_up(client, scatter(step, NODES))
                })
                .await
            }
            Self::Register => {
                load.requests(Role::Directory, CLIENTS, duration, |client, step| {
                    system.register(client, step)
                })
                .await
            }
            Self::Publish(plan) => {
                load.subscribe(vec![None; plan.copies]).await?;
                Ok(load.publish(plan, duration).await? * plan.copies.max(1) as f64)
            }
            Self::Select(subscribers) => {
                load.subscribe((0..subscribers).map(|share| {
                    Some((share..NODES).step_by(subscribers).map(node_name).collect())
                }))
                .await?;
                load.publish(BATCHES, duration).await
            }
        }
    }
}

impl Comparison {
    /// The fastest peer, and the daemons' rate as a multiple of its rate.
    pub(crate) fn ratio(&self) -> Option<(&'static str, f64)> {
        let ((_, own), peers) = self.rates.split_first()?;
        peers
            .iter()
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .map(|(name, rate)| (*name, own / rate))
    }
}
