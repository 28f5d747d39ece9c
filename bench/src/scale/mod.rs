//! The daemons alone, with their default settings, at the size of a large cluster.

mod cache;
mod crowd;
mod file;
mod gateway;
mod grid;
mod growth;
mod handshakes;
mod health;
mod history;
mod latest;
mod pressure;
mod publishing;
mod replicas;

use anyhow::Result;

use crate::Settings;
use crate::deployment::Role;
use crate::load::Load;
use crate::peers::Sss;

/// What was measured, and the result.
pub(crate) type Figures = Vec<(String, String)>;
type Case = fn(&Settings) -> Result<Figures>;

pub(crate) const CASES: [(&str, Case); 17] = [
    ("storm", crowd::boot_storm),
    ("handshakes", handshakes::run),
    ("idle", crowd::idle),
    ("broadcast", crowd::broadcast),
    ("growth", growth::run),
    ("cache", cache::run),
    ("pressure", pressure::run),
    ("restarts", pressure::restarts),
    ("health", health::run),
    ("history", history::run),
    ("latest", latest::run),
    ("batches", publishing::batches),
    ("library", publishing::library),
    ("replicas", replicas::run),
    ("gateway", gateway::run),
    ("grid", grid::run),
    ("file", file::run),
];

const LEASE: &str = r#" ttl="3600""#;

async fn start() -> Result<Load<'static>> {
    Load::start(&Sss::DEFAULT, true).await
}

/// Registers `count` leased locations, and waits until the event manager has heard of the last.
async fn fill_directory(load: &Load<'_>, count: usize) -> Result<()> {
    let (_, mut connection) = load.connect(Role::Directory).await?;
    for first in (0..count).step_by(1000) {
        connection
            .ask(&Sss::add_locations(first..count.min(first + 1000), LEASE))
            .await?;
    }
    let last = format!(r#"<event data="agent-{:07}"/>"#, count - 1);
    load.connect(Role::Events)
        .await?
        .1
        .ask(&Sss::command(
            "get-event",
            r#" wait="60""#,
            &last,
            "<event ",
            "</events>",
        ))
        .await
}
