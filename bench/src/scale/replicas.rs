//! The event manager as three replicas on three etcd members.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use sss_wire::wire::{Connection, Wires};
use sss_wire::{Client, EVENT_MANAGER, Event};

use super::Figures;
use crate::compare::BATCHES;
use crate::deployment::{Deployment, Role, has_etcd};
use crate::load::{Load, Publishing};
use crate::number::grouped;
use crate::peers::{KIND, SOURCE, Sss};
use crate::{Settings, measure, medians};

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    if !has_etcd() {
        eprintln!("  left out: it needs etcd and protoc");
        return Ok(Vec::new());
    }
    let [at_leader, at_follower, failover] =
        medians(settings, || measure(round(settings.duration())))?;
    let rates = "Events a second on three etcd members from 4 publishers, 100 a request: at the leader, at a follower";
    Ok(vec![
        (
            rates.into(),
            format!("{}, {}", grouped(at_leader), grouped(at_follower)),
        ),
        (
            "From killing that leader to a client's next acknowledgement".into(),
            format!("{failover:.1} s"),
        ),
    ])
}

async fn round(duration: Duration) -> Result<[f64; 3]> {
    let mut load = Load::on(&Sss::DEFAULT, Deployment::replicas()?);
    let plan = Publishing {
        synced: true,
        ..BATCHES
    };
    let client = Client::new(load.deployment.config()?).with_patience(Duration::MAX);
    let event = [Event::new(SOURCE, KIND, "probe")];
    client.publish_all(&event).await?;
    load.subscribe([None]).await?;
    let mut rates = Vec::new();
    for role in ["follower", "leader"] {
        load.deployment
            .choose_replica(port_of(client.wires(), role).await?);
        rates.push(load.publish(plan, duration).await?);
    }
    load.deployment.kill(Role::Events)?;
    let killed = Instant::now();
    client.publish_all(&event).await?;
    Ok([rates[1], rates[0], killed.elapsed().as_secs_f64()])
}

async fn port_of(wires: &Wires, role: &str) -> Result<u16> {
    for location in wires.config().locations_of(EVENT_MANAGER) {
        let info = Connection::open(wires, location, Duration::from_secs(10))
            .await?
            .call(b"<get-info/>")
            .await?;
        if String::from_utf8_lossy(&info).contains(&format!(r#"role="{role}""#)) {
            return Ok(location.port());
        }
    }
    bail!("no replica is a {role}")
}
