//! The table of latest events: reading it, and what keeping it costs.

use anyhow::Result;

use super::Figures;
use super::history::list;
use crate::compare::BATCHES;
use crate::deployment::{Deployment, Role};
use crate::load::{Load, Publishing};
use crate::number::grouped;
use crate::peers::{Broker, SOURCE, Sss};
use crate::{Settings, measure, medians};

const NODES: usize = 100_000;
/// More than the cache and the table hold together, so each event is of a pair that is not known.
const ALL_NEW: usize = 2_000_000;
const CACHE_EVENTS: usize = 1_000_000;

pub(super) fn run(settings: &Settings) -> Result<Figures> {
    let mut figures = vec![listing(settings)?];
    for (nodes, what) in [
        (NODES, "100,000 recurring pairs"),
        (ALL_NEW, "every pair new"),
    ] {
        let rate = |options| measure(stream(nodes, options, settings));
        let [without, with, share] = medians(settings, || {
            let without = rate(&["--latest-bytes=0"])?;
            let with = rate(&[])?;
            Ok([without, with, with / without])
        })?;
        figures.push((
            format!(
                "`stream` on a full cache with {what}: without the table of latest events, with it"
            ),
            format!(
                "{}, {} ({:.0}%)",
                grouped(without),
                grouped(with),
                share * 100.0
            ),
        ));
    }
    Ok(figures)
}

fn listing(settings: &Settings) -> Result<(String, String)> {
    let load = Load::on(&Sss::DEFAULT, Deployment::sss("challenge", true)?);
    let nodes = Vec::from_iter(0..NODES);
    let time = || {
        let arguments = ["--latest", "--component", SOURCE];
        medians(settings, || Ok([list(&load, &arguments, NODES)?]))
    };
    measure(async {
        let (_, mut connection) = load.connect(Role::Events).await?;
        for nodes in nodes.chunks(1000).cycle().take(CACHE_EVENTS / 1000) {
            connection
                .ask(&Sss::DEFAULT.publish(0, nodes, true))
                .await?;
        }
        Ok(())
    })?;
    let [cached] = time()?;
    measure(async {
        let noise = r#"<event component="noise" msg="m" data="d"/>"#.repeat(1000);
        let noise = Sss::command("add-event", r#" echo="false""#, &noise, "", "<events/>");
        let (_, mut connection) = load.connect(Role::Events).await?;
        for _ in 0..CACHE_EVENTS / 1000 {
            connection.ask(&noise).await?;
        }
        Ok(())
    })?;
    let [outlived] = time()?;
    Ok((
        "`sss-ctl` lists the latest event of 100,000 nodes: from a full cache, once they have left it".into(),
        format!("{cached:.2} s, {outlived:.2} s"),
    ))
}

async fn stream(nodes: usize, options: &[&str], settings: &Settings) -> Result<f64> {
    static BASIC: Sss = Sss("basic");
    let load = Load::on(&BASIC, Deployment::sss_with("basic", false, options)?);
    load.subscribe([None]).await?;
    let plan = Publishing { nodes, ..BATCHES };
    load.publish_after(2 * CACHE_EVENTS, plan, settings.duration())
        .await
}
