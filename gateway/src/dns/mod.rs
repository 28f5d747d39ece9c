//! The directory as a DNS zone.
//!
//! ```text
//! directory ──→ locations ──→ hosts (their addresses) ──→ zone ──→ answer ──→ UDP, TCP
//! ```
//!
//! Each step keeps its last result in a `watch` channel, so a directory or a name server that is
//! away leaves the answers as they were. A query only ever reads the finished zone.

mod answer;
mod hosts;
mod locations;
mod server;
mod tcp;
mod udp;
mod zone;

use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::Name;
use sss_wire::Client;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::answer::Responder;
use self::hosts::Addresses;
use self::locations::{Components, Locations};
pub(crate) use self::server::Sockets;
use self::zone::Zone;
use crate::http::Connections;
use crate::metrics::Metrics;

/// Lets a burst of changes, and the quick look-ups that follow them, go into one new zone.
const DEBOUNCE_DELAY: Duration = Duration::from_millis(20);

/// The zone, and what keeps it up to date.
pub(crate) struct LiveZone {
    origin: Name,
    locations: Locations,
    /// This is `None` until the directory has answered.
    zone: watch::Sender<Option<Arc<Zone>>>,
}

impl LiveZone {
    pub(crate) fn new(origin: Name) -> Self {
        Self {
            origin,
            locations: Locations::default(),
            zone: watch::Sender::default(),
        }
    }

    /// How long ago the directory last answered, or else the gateway started.
    pub(crate) fn age(&self) -> Duration {
        self.locations.age()
    }

    pub(crate) async fn loaded(&self) {
        drop(self.zone.subscribe().wait_for(Option::is_some).await);
    }

    /// Answers queries from the zone until `stop`.
    pub(crate) fn serve(
        &self,
        sockets: Sockets,
        metrics: Metrics,
        connections: Connections,
        stop: CancellationToken,
    ) -> anyhow::Result<()> {
        let responder = Responder::new(&self.origin, self.zone.subscribe(), metrics);
        sockets.serve(responder, connections, stop)
    }

    pub(crate) async fn run(&self, client: &Client) {
        let addresses = watch::Sender::default();
        tokio::join!(
            self.build_zones(self.locations.subscribe(), addresses.subscribe()),
            hosts::resolve_all(client, self.locations.subscribe(), &addresses),
            self.locations.follow(client),
        );
    }

    async fn build_zones(
        &self,
        mut components: watch::Receiver<Components>,
        mut addresses: watch::Receiver<Addresses>,
    ) {
        loop {
            tokio::select! {
                _ = components.changed() => {}
                _ = addresses.changed() => {}
            }
            sleep(DEBOUNCE_DELAY).await;
            let started = Instant::now();
            let origin = self.origin.clone();
            let components = components.borrow_and_update().clone();
            let addresses = addresses.borrow_and_update().clone();
            let current = self.zone.clone();
            let build = move || {
                let zone = Zone::build(&origin, &components, &addresses);
                current.send_replace(Some(zone.into()));
            };
            drop(tokio::task::spawn_blocking(build).await);
            // A large zone that keeps changing takes at most half of a core.
            sleep(started.elapsed()).await;
        }
    }
}
