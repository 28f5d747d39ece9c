//! Giving out ranks, to one newcomer at a time.
//!
//! Beside `grid/NAME`, the directory has a lock `grid/NAME#door` while someone joins, and a counter `grid/NAME#ranks`.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use sss_wire::internal::Backoff;
use sss_wire::{Client, Lease, Location, LocationField, LocationFilter, RefusalKind};

use crate::participant::PROTOCOL;
use crate::{Error, Participant, Rank, Result};

const LOCK_SECONDS: u64 = 10;
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// The lock, and what was read under it.
pub(crate) struct Door {
    lock: Lease,
    taken: Instant,
    /// New each time that the communicator starts from empty, so that nothing of an earlier one is mistaken for its own.
    pub(crate) group: u64,
    /// Each with the user who registered it.
    pub(crate) others: Vec<(Participant, Option<u32>)>,
    /// Where they hand out the key, if they do, and as which users.
    pub(crate) key_servers: Vec<(SocketAddr, Option<u32>)>,
    next: Rank,
}

impl Door {
    pub(crate) async fn open(client: &Client, component: &str) -> Result<Self> {
        let lock = marker(component, "door")?.with_ttl(Duration::from_secs(LOCK_SECONDS))?;
        let lock = lock.with(
            LocationField::SchemaVersion,
            &rand::random::<u64>().to_string(),
        )?;
        let (started, mut backoff) = (Instant::now(), Backoff::up_to(Duration::from_millis(500)));
        let (taken, lock) = loop {
            match (Instant::now(), client.hold_exclusive(lock.clone()).await) {
                (_, Err(error))
                    if error.refusal_kind() == Some(&RefusalKind::Conflict)
                        && started.elapsed() < LONGEST_WAIT =>
                {
                    tokio::time::sleep(backoff.pause()).await;
                }
                (taken, held) => break (taken, held?),
            }
        };
        let found = client
            .get_locations(&[named(component), named(&format!("{component}#ranks"))])
            .await?;
        let members: Vec<_> = found
            .iter()
            .filter_map(|location| Some((Participant::from_location(location)?, location)))
            .collect();
        let group = members
            .first()
            .map_or_else(rand::random, |((group, _), _)| *group);
        let mut others = Vec::new();
        let mut key_servers = Vec::new();
        for ((_, other), location) in members.into_iter().filter(|((own, _), _)| *own == group) {
            let server = Participant::key_server_of(location);
            key_servers.extend(server.map(|server| (server, location.user())));
            others.push((other, location.user()));
        }
        let counted = found
            .iter()
            .filter(|location| location.component() != component)
            .filter_map(|counter| counter.meta()?.parse().ok());
        let past_others = others.iter().map(|(other, _)| other.rank.saturating_add(1));
        let next = if others.is_empty() {
            0
        } else {
            counted.chain(past_others).max().unwrap_or(0)
        };
        Ok(Self {
            lock,
            taken,
            group,
            others,
            key_servers,
            next,
        })
    }

    /// Uses up the next rank.
    pub(crate) async fn take_rank(&self, client: &Client, component: &str) -> Result<Rank> {
        let after = self
            .next
            .checked_add(1)
            .ok_or_else(|| Error::Setup("this communicator has used up its ranks".into()))?;
        self.check()?;
        client
            .add_locations(&[
                marker(component, "ranks")?.with(LocationField::Meta, &after.to_string())?
            ])
            .await?;
        self.check().map(|()| self.next)
    }

    /// A process that was stopped for long may have lost the lock unawares.
    pub(crate) fn check(&self) -> Result<()> {
        if self.taken.elapsed().as_secs() < LOCK_SECONDS - 1 {
            return Ok(());
        }
        Err(Error::Setup(
            "joining took so long that another may have the same rank; join again".into(),
        ))
    }

    pub(crate) async fn close(self) {
        if let Err(error) = self.lock.release().await {
            tracing::warn!("others can join only once the lock's lease has run out: {error}");
        }
    }

    /// Removes the counter of a communicator that nobody is in.
    pub(crate) async fn tidy(client: &Client, component: &str) -> Result<()> {
        if !client.get_locations(&[named(component)]).await?.is_empty() {
            return Ok(());
        }
        let door = Self::open(client, component).await?;
        if door.others.is_empty() {
            client
                .delete_locations(&[named(&format!("{component}#ranks"))])
                .await?;
        }
        door.close().await;
        Ok(())
    }
}

pub(crate) fn named(component: &str) -> LocationFilter {
    LocationFilter::all().exact().component(component)
}

/// A location that only holds a place in the directory.
fn marker(component: &str, purpose: &str) -> Result<Location> {
    Ok(Location::new(
        &format!("{component}#{purpose}"),
        "localhost",
        1,
        PROTOCOL,
    )?)
}
