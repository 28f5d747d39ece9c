//! Asks the directory where subscribers are, and drops those that are gone.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use sss_daemon::Micros;
use sss_daemon::journal::Journal;
use sss_schemas::{Field, Item, Location, LocationField, LocationFilter, Quoted};
use sss_wire::{Client, Error, warn_throttled};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout_at};

use crate::Name;
use crate::record::Locations;
use crate::registry::{Cause, Verdict};
use crate::state::{Command, State};

/// Bounds what is stored of a subscriber, and one round of attempts.
const MOST_LOCATIONS: usize = 1024;
const NAMES_A_REQUEST: usize = 1024;
const NAME_BYTES_A_REQUEST: usize = 1 << 20;
/// Lets inquiries gather, when many subscribers fail at once.
const GATHER: Duration = Duration::from_millis(20);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// The locations of each of `names`, in their order: from the configuration, or fresh from the directory.
pub(crate) async fn locate(client: &Client, names: &[Name]) -> Result<Vec<Locations>, Error> {
    let mut found: HashMap<&str, Vec<Location>> = names
        .iter()
        .map(|name| {
            (
                &**name,
                client
                    .wires()
                    .config()
                    .locations_of(name)
                    .cloned()
                    .collect(),
            )
        })
        .collect();
    let mut unlisted: Vec<&str> = found
        .iter()
        .filter(|(_, fixed)| fixed.is_empty())
        .map(|(name, _)| *name)
        .collect();
    while !unlisted.is_empty() {
        let (mut filters, mut bytes) = (Vec::new(), 0);
        while let Some(name) =
            unlisted.pop_if(|_| filters.len() < NAMES_A_REQUEST && bytes < NAME_BYTES_A_REQUEST)
        {
            bytes += name.len();
            filters.push(LocationFilter::all().component(name).exact());
        }
        for location in client.get_locations(&filters).await? {
            found
                .get_mut(location.component())
                .into_iter()
                .for_each(|all| all.extend(without_extensions(&location)));
        }
    }
    let best = |name: &Name| {
        let mut locations = found.remove(&**name).unwrap_or_default();
        // A fixed order, so that the same answer compares equal.
        locations.sort_by_cached_key(|location| (location.tier(), location.to_xml()));
        locations.truncate(MOST_LOCATIONS);
        Locations::from(locations)
    };
    Ok(names.iter().map(best).collect())
}

/// Delivery has no use for a lease or for `meta`, which may be long.
fn without_extensions(location: &Location) -> Option<Location> {
    let values: Vec<_> = LocationField::BASE
        .iter()
        .filter_map(|field| Some((*field, location.get(*field)?)))
        .collect();
    Location::from_fields(values.iter().map(|(field, value)| (*field, &**value))).ok()
}

/// Answers the registry's inquiries, and now and then checks on every subscriber.
pub(crate) async fn keep_track(journal: Journal<State>, client: Client, timeout: Duration) {
    let bell = journal.state().registry.presence.bell.clone();
    let between_sweeps = (timeout / 40).clamp(Duration::from_millis(250), Duration::from_secs(60));
    let mut next_sweep = Instant::now();
    loop {
        let mut verdicts = Vec::new();
        if Instant::now() >= next_sweep {
            verdicts = journal.state().registry.sweep(Instant::now(), timeout);
            next_sweep = Instant::now() + between_sweeps;
        }
        let inquiries = journal.state().registry.take_inquiries();
        let names: Vec<Name> = inquiries
            .iter()
            .map(|inquiry| inquiry.subscriber.clone())
            .collect();
        let mut settled = match locate(&client, &names).await {
            Ok(answers) => {
                let registry = &mut journal.state().registry;
                let answered = inquiries.into_iter().zip(answers);
                verdicts.extend(answered.filter_map(|(inquiry, found)| {
                    registry.settle(inquiry, found, Instant::now(), timeout)
                }));
                true
            }
            Err(error) => {
                warn_throttled!(
                    "cannot look up subscribers, so their last known locations stay in use: {error}"
                );
                let presence = &mut journal.state().registry.presence;
                inquiries
                    .iter()
                    .for_each(|inquiry| presence.repeat(inquiry));
                false
            }
        };
        // Side by side, so that they share their syncs.
        let drops: JoinSet<bool> = verdicts
            .into_iter()
            .map(|verdict| carry_out(journal.clone(), verdict))
            .collect();
        settled &= drops.join_all().await.into_iter().all(|done| done);
        sleep(if settled { GATHER } else { RETRY_PAUSE }).await;
        drop(timeout_at(next_sweep.into(), bell.notified()).await);
    }
}

async fn carry_out(journal: Journal<State>, verdict: Verdict) -> bool {
    let subscriber = Quoted(&verdict.inquiry.subscriber);
    match journal
        .submit(Command::Drop {
            verdict: verdict.clone(),
            at: Micros::now(),
        })
        .await
    {
        Ok(dropped) if dropped.is_empty() => {}
        Ok(_) if verdict.cause == Cause::Deregistered => {
            tracing::debug!(%subscriber, "plain subscriptions went with the last location")
        }
        Ok(_) => {
            warn_throttled!(%subscriber, cause = ?verdict.cause, "dropped a subscriber after the subscriber timeout")
        }
        Err(_) => {
            journal.state().registry.presence.repeat(&verdict.inquiry);
            return false;
        }
    }
    true
}
