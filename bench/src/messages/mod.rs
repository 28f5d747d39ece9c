//! Point-to-point messages over loopback: SAGA endpoints with their default properties, ZeroMQ, and
//! a bare socket.

mod saga;
mod socket;
mod zeromq;

use std::time::Duration;

use anyhow::Result;

use self::zeromq::ZeroMq;
use crate::number::grouped;
use crate::{Settings, medians};

pub(crate) const NAME: &str = "messages";

/// What two threads do. An empty message ends it, and is answered when all before it have been
/// received.
#[derive(Clone, Copy)]
struct Exchange {
    size: usize,
    is_echoed: bool,
    duration: Duration,
}

/// The table of their rates, in Markdown.
pub(crate) fn run(settings: &Settings) -> Result<String> {
    let zeromq = ZeroMq::build()
        .inspect_err(|error| eprintln!("leaving ZeroMQ out: {error}"))
        .ok();
    let version = zeromq.as_ref().map_or("(not installed)", ZeroMq::version);
    let mut table = format!(
        "\n| A second | SAGA | ZeroMQ {version} | Bare TCP | SAGA over ZeroMQ | SAGA over TCP |\n|---|{}\n",
        "--:|".repeat(5)
    );
    for (what, size, is_echoed) in [
        ("64-byte messages", 64, false),
        ("64-byte round trips", 64, true),
        ("10 MB messages", 10_000_000, false),
    ] {
        eprintln!("{what} ...");
        let exchange = Exchange {
            size,
            is_echoed,
            duration: settings.duration(),
        };
        let rates = medians(settings, || {
            Ok([
                saga::rate(exchange)?,
                zeromq
                    .as_ref()
                    .map_or(Ok(0.0), |zeromq| zeromq.rate(exchange))?,
                socket::rate(exchange)?,
            ])
        })?;
        let cells = rates.map(|rate| {
            if rate > 0.0 {
                grouped(rate)
            } else {
                String::new()
            }
        });
        let ratios = [rates[1], rates[2]].map(|other| {
            if other > 0.0 {
                format!("{:.2}×", rates[0] / other)
            } else {
                String::new()
            }
        });
        table += &format!(
            "| {what} | {} | {} |\n",
            cells.join(" | "),
            ratios.join(" | ")
        );
    }
    Ok(table)
}

impl Exchange {
    /// How many messages to send between two looks at the clock.
    fn stride(self) -> u64 {
        if self.size > 4096 { 1 } else { 64 }
    }
}
