//! Giving out ranks, to one newcomer at a time.
//!
//! Beside `grid/NAME`, the directory holds the counter `grid/NAME#ranks` and, while someone joins,
//! the lock `grid/NAME#door`. A newcomer registers before it releases the lock, so ranks appear in
//! the directory in order.

use std::time::{Duration, Instant};

use sss_net::Backoff;
use sss_wire::{Client, Lease, Location, LocationField, RefusalKind};

use super::listing::component_filter;
use super::registration::{PROTOCOL, Registration};
use crate::error::{Error, Result};
use crate::participant::Rank;

pub(crate) const LOCK_TTL: Duration = Duration::from_secs(10);
pub(crate) const JOIN_TIMEOUT: Duration = Duration::from_secs(120);
/// The lock counts as lost this long before its lease could run out.
const LOCK_MARGIN: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// The held lock, and the state of the communicator as it was read under the lock.
pub(crate) struct JoinLock {
    lease: Lease,
    taken_at: Instant,
    /// The group's id. It is drawn anew each time the communicator starts from empty, so that
    /// packets and locations of an earlier group of the same name are not mistaken for this one's.
    pub(crate) group: u64,
    pub(crate) others: Vec<Registration>,
    next_rank: Rank,
}

impl JoinLock {
    pub(crate) async fn acquire(client: &Client, component: &str) -> Result<Self> {
        let (lease, taken_at) = wait_for_lock(client, component).await?;
        let filters = [
            component_filter(component),
            component_filter(&counter_name(component)),
        ];
        let found = client.get_locations(&filters).await?;
        let mut others: Vec<_> = found
            .iter()
            .filter_map(Registration::from_location)
            .collect();
        let group = others
            .first()
            .map_or_else(rand::random, |first| first.group);
        others.retain(|other| other.group == group);

        // The counter remembers ranks that have left. It is stale if the communicator is empty.
        let counted = found
            .iter()
            .filter(|location| location.component() != component)
            .filter_map(|counter| counter.meta()?.parse().ok());
        let highest = others.iter().map(|other| other.peer.participant.rank).max();
        let next_rank = match highest {
            Some(highest) => counted.fold(highest.saturating_add(1), Rank::max),
            None => 0,
        };
        Ok(Self {
            lease,
            taken_at,
            group,
            others,
            next_rank,
        })
    }

    /// Returns the next rank, after advancing the counter past it.
    pub(crate) async fn take_rank(&self, client: &Client, component: &str) -> Result<Rank> {
        let Some(following_rank) = self.next_rank.checked_add(1) else {
            return Err(Error::Setup(
                "this communicator has used up its ranks".into(),
            ));
        };
        let counter = placeholder_location(&counter_name(component))?;
        let counter = counter.with(LocationField::Meta, &following_rank.to_string())?;
        self.check_held()?;
        client.add_locations(&[counter]).await?;
        self.check_held()?;
        Ok(self.next_rank)
    }

    /// Fails if the lock's lease may have run out, as it does when the process is stopped for long.
    pub(crate) fn check_held(&self) -> Result<()> {
        if self.taken_at.elapsed() < LOCK_TTL - LOCK_MARGIN {
            return Ok(());
        }
        Err(Error::Setup(
            "joining took so long that another may have the same rank; join again".into(),
        ))
    }

    pub(crate) async fn release(self) {
        if let Err(error) = self.lease.release().await {
            tracing::warn!("others can join only once the lock's lease has run out: {error}");
        }
    }
}

/// Removes the counter of a communicator that nobody is in.
pub(crate) async fn remove_unused_counter(client: &Client, component: &str) -> Result<()> {
    let participants = client.get_locations(&[component_filter(component)]).await?;
    if !participants.is_empty() {
        return Ok(());
    }
    let lock = JoinLock::acquire(client, component).await?;
    if lock.others.is_empty() {
        client
            .delete_locations(&[component_filter(&counter_name(component))])
            .await?;
    }
    lock.release().await;
    Ok(())
}

/// Returns the lock's lease, and the earliest time at which that lease can have begun.
async fn wait_for_lock(client: &Client, component: &str) -> Result<(Lease, Instant)> {
    // The token makes this newcomer's location differ from every other newcomer's.
    let token = rand::random::<u64>().to_string();
    let location = placeholder_location(&format!("{component}#door"))?
        .with_ttl(LOCK_TTL)?
        .with(LocationField::SchemaVersion, &token)?;
    let started = Instant::now();
    let mut backoff = Backoff::up_to(MAX_BACKOFF);
    loop {
        let asked_at = Instant::now();
        let error = match client.hold_exclusive(location.clone()).await {
            Ok(lease) => return Ok((lease, asked_at)),
            Err(error) => error,
        };
        let is_held_by_another = error.refusal_kind() == Some(&RefusalKind::Conflict);
        if !is_held_by_another || started.elapsed() >= JOIN_TIMEOUT {
            return Err(error.into());
        }
        tokio::time::sleep(backoff.pause()).await;
    }
}

fn counter_name(component: &str) -> String {
    format!("{component}#ranks")
}

/// A location that only holds data, and that nobody is meant to connect to.
fn placeholder_location(name: &str) -> Result<Location> {
    Ok(Location::new(name, "localhost", 1, PROTOCOL)?)
}
