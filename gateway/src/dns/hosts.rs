//! The addresses of the hosts that were registered by name.
//!
//! They are looked up ahead of any query, so a slow name server delays no answer.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sss_daemon::log::warn_throttled;
use sss_wire::Client;
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval};

use super::locations::Components;

const MAX_LOOKUPS: usize = 64;
/// A look-up that takes longer goes on in the client, and the next attempt finds its answer.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
const SCHEDULE_INTERVAL: Duration = Duration::from_secs(1);

/// The last addresses of each name that has had any.
pub(super) type Addresses = HashMap<String, Vec<IpAddr>>;

#[derive(Default)]
struct Schedule {
    /// When each name is looked up next, or `None` while it is queued or being looked up.
    due: HashMap<String, Option<Instant>>,
    queue: VecDeque<String>,
}

/// Keeps `addresses` up to date for the hosts of `components`. It never returns.
pub(super) async fn resolve_all(
    client: &Client,
    mut components: watch::Receiver<Components>,
    addresses: &watch::Sender<Addresses>,
) {
    let client = client
        .with_timeout(LOOKUP_TIMEOUT)
        .with_patience(Duration::ZERO);
    let mut schedule = Schedule::default();
    let mut lookups = FuturesUnordered::new();
    let mut ticks = interval(SCHEDULE_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        while lookups.len() < MAX_LOOKUPS
            && let Some(name) = schedule.queue.pop_front()
        {
            lookups.push(look_up(&client, name));
        }
        tokio::select! {
            _ = components.changed() => {
                schedule.adopt(&components.borrow_and_update());
                // Dropping names that no location has is no reason for a new zone.
                addresses.send_if_modified(|known| {
                    known.retain(|name, _| schedule.due.contains_key(name));
                    false
                });
            }
            _ = ticks.tick() => schedule.queue_due(),
            Some((name, found)) = lookups.next() => {
                let Some(due) = schedule.due.get_mut(&name) else { continue };
                let pause = if found.is_some() { REFRESH_INTERVAL } else { RETRY_INTERVAL };
                *due = Some(Instant::now() + pause);
                if let Some(found) = found {
                    addresses.send_if_modified(|known| {
                        let before = known.insert(name, found.clone());
                        before != Some(found)
                    });
                }
            }
        }
    }
}

async fn look_up(client: &Client, name: String) -> (String, Option<Vec<IpAddr>>) {
    let mut found = match client.resolve(&name).await {
        Ok(found) => found,
        Err(error) => {
            warn_throttled!(host = ?name, "DNS has no new address for a location: {error}");
            return (name, None);
        }
    };
    // Debian's hosts file gives a machine's own name a loopback address, which is no use to others.
    if name != "localhost"
        && found.iter().all(IpAddr::is_loopback)
        && let Ok(own) = client.own_address().await
        && !own.is_loopback()
    {
        found = vec![own];
    }
    found.sort();
    (name, Some(found))
}

impl Schedule {
    /// Takes on the names that are in use now. New ones go first.
    fn adopt(&mut self, components: &Components) {
        let mut old = std::mem::take(&mut self.due);
        for location in components.values().flat_map(|locations| locations.iter()) {
            let host = location.host();
            if host.parse::<IpAddr>().is_ok() || self.due.contains_key(&*host) {
                continue;
            }
            let due = old.remove(&*host).unwrap_or_else(|| {
                self.queue.push_front(host.to_string());
                None
            });
            self.due.insert(host.into(), due);
        }
        self.queue.retain(|name| self.due.contains_key(name));
    }

    fn queue_due(&mut self) {
        let now = Instant::now();
        for (name, due) in &mut self.due {
            if due.take_if(|due| *due <= now).is_some() {
                self.queue.push_back(name.clone());
            }
        }
    }
}
