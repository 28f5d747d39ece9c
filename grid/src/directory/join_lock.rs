//! Giving out ranks, to one newcomer at a time.
//!
//! Beside `grid/NAME`, the directory has a lock `grid/NAME#door` while someone joins, and a counter
//! `grid/NAME#ranks`. A newcomer registers before it lets go of the lock, so ranks appear in order.

use std::time::{Duration, Instant};

use sss_net::Backoff;
use sss_wire::{Client, Lease, Location, LocationField, RefusalKind};

use super::listing::named;
use super::registration::{PROTOCOL, Registration};
use crate::error::{Error, Result};
use crate::participant::Rank;

pub(crate) const LOCK_LEASE: Duration = Duration::from_secs(10);
pub(crate) const JOIN_TIMEOUT: Duration = Duration::from_secs(120);
/// The lock counts as lost this long before its lease could run out.
const LOCK_MARGIN: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// The lock, and what was read under it.
pub(crate) struct JoinLock {
    lease: Lease,
    taken_at: Instant,
    /// New each time that the communicator starts from empty, so that nothing of an earlier one is
    /// mistaken for its own.
    pub(crate) group: u64,
    pub(crate) others: Vec<Registration>,
    next_rank: Rank,
}

impl JoinLock {
    pub(crate) async fn acquire(client: &Client, component: &str) -> Result<Self> {
        let (lease, taken_at) = wait_for_lock(client, component).await?;
        let filters = [named(component), named(&counter_name(component))];
        let found = client.get_locations(&filters).await?;
        let mut others: Vec<_> = found
            .iter()
            .filter_map(Registration::from_location)
            .collect();
        let group = others
            .first()
            .map_or_else(rand::random, |first| first.group);
        others.retain(|other| other.group == group);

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

    /// Uses up the next rank.
    pub(crate) async fn take_rank(&self, client: &Client, component: &str) -> Result<Rank> {
        let Some(after) = self.next_rank.checked_add(1) else {
            return Err(Error::Setup(
                "this communicator has used up its ranks".into(),
            ));
        };
        let counter = marker(&counter_name(component))?;
        let counter = counter.with(LocationField::Meta, &after.to_string())?;
        self.check_held()?;
        client.add_locations(&[counter]).await?;
        self.check_held()?;
        Ok(self.next_rank)
    }

    /// A process that was stopped for long may have lost the lock unawares.
    pub(crate) fn check_held(&self) -> Result<()> {
        if self.taken_at.elapsed() < LOCK_LEASE - LOCK_MARGIN {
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
    if !client.get_locations(&[named(component)]).await?.is_empty() {
        return Ok(());
    }
    let lock = JoinLock::acquire(client, component).await?;
    if lock.others.is_empty() {
        client
            .delete_locations(&[named(&counter_name(component))])
            .await?;
    }
    lock.release().await;
    Ok(())
}

/// Returns the lock's lease, and when it began at the earliest.
async fn wait_for_lock(client: &Client, component: &str) -> Result<(Lease, Instant)> {
    let token = rand::random::<u64>().to_string();
    let location = marker(&format!("{component}#door"))?
        .with_ttl(LOCK_LEASE)?
        .with(LocationField::SchemaVersion, &token)?;
    let started = Instant::now();
    let mut backoff = Backoff::up_to(MAX_BACKOFF);
    loop {
        let asked_at = Instant::now();
        let error = match client.hold_exclusive(location.clone()).await {
            Ok(lease) => return Ok((lease, asked_at)),
            Err(error) => error,
        };
        if error.refusal_kind() != Some(&RefusalKind::Conflict) || started.elapsed() >= JOIN_TIMEOUT
        {
            return Err(error.into());
        }
        tokio::time::sleep(backoff.pause()).await;
    }
}

fn counter_name(component: &str) -> String {
    format!("{component}#ranks")
}

/// A location that nobody is meant to call.
fn marker(name: &str) -> Result<Location> {
    Ok(Location::new(name, "localhost", 1, PROTOCOL)?)
}
