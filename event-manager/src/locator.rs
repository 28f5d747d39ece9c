//! Looking up where subscribers listen, in the configuration and in the directory.
//!
//! Thousands of nodes may register under one name, and each of them subscribes. Fetching all those
//! locations for every request would swamp the directory. So the answer for a name with many
//! locations is cached, and a later request only checks that one of them is still registered.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use sss_daemon::Context;
use sss_schemas::{Field, Item, Location, LocationField, LocationFilter, Refusal, RefusalKind};
use sss_wire::internal::lacks_extension;
use sss_wire::{Client, Error};
use tokio::sync::Semaphore;

use crate::stored::{Locations, Name};

/// How long the directory may take to answer.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// Each look-up takes a thread, because its answer may be long to decode.
const MAX_CONCURRENT_LOOKUPS: usize = 8;
const MAX_NAMES_PER_REQUEST: usize = 1024;
const MAX_NAME_BYTES_PER_REQUEST: usize = 1 << 20;
/// This limit and the next bound what is stored for one subscriber, and how many locations a sender
/// tries in one round.
const MAX_LOCATIONS: usize = 1024;
const MAX_LOCATION_BYTES: usize = 256 << 10;
/// The answer for a name is cached if it has more locations than this.
const CACHING_THRESHOLD: usize = 16;
const MAX_CACHED_NAMES: usize = 256;

/// Finds the locations of subscribers. Clones share the cache, and the limit on look-ups.
#[derive(Clone, Debug)]
pub(crate) struct Locator {
    context: Context,
    client: Client,
    lookups: Arc<Semaphore>,
    cache: Arc<Mutex<HashMap<Name, Locations>>>,
}

/// Where one subscriber is.
#[derive(Default)]
pub(crate) struct Answer {
    /// Empty if the subscriber is not registered.
    pub(crate) locations: Locations,
    /// Whether the locations come from the cache, and so may be out of date.
    pub(crate) is_cached: bool,
}

/// Whether a look-up may be answered from the cache.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Freshness {
    Current,
    AllowCached,
}

impl Locator {
    pub(crate) fn new(context: &Context) -> Self {
        Self {
            context: context.clone(),
            client: context.client().with_timeout(LOOKUP_TIMEOUT),
            lookups: Arc::new(Semaphore::new(MAX_CONCURRENT_LOOKUPS)),
            cache: Arc::default(),
        }
    }

    /// Returns an answer for each of `names`, in the same order. The directory is not asked about a
    /// name that the configuration lists.
    pub(crate) async fn locate(
        &self,
        names: Arc<[Name]>,
        freshness: Freshness,
    ) -> Result<Vec<Answer>, Error> {
        let Ok(Ok(_permit)) = tokio::time::timeout(LOOKUP_TIMEOUT, self.lookups.acquire()).await
        else {
            return Err(Refusal::unavailable("too many look-ups are waiting for it").into());
        };
        let locator = self.clone();
        let lookup = async move { locator.answer(&names, freshness).await };
        self.context.off_thread(lookup).await?
    }

    async fn answer(&self, names: &[Name], freshness: Freshness) -> Result<Vec<Answer>, Error> {
        let config = self.client.wires().config();
        let mut answers = HashMap::<&str, Answer>::default();
        let mut unknown = Vec::new();
        for name in names {
            let listed: Vec<_> = config.locations_of(name).cloned().collect();
            if !listed.is_empty() {
                answers.insert(name, Answer::current(best_locations(listed)));
            } else if freshness == Freshness::AllowCached
                && let Some(locations) = self.confirm_cached(name).await?
            {
                answers.insert(name, Answer::cached(locations));
            } else {
                unknown.push(&**name);
            }
        }
        let mut found = self.ask_directory(&unknown).await?;
        let mut in_order = Vec::with_capacity(names.len());
        for name in names {
            if let Some(answer) = answers.remove(&**name) {
                in_order.push(answer);
            } else {
                let locations = best_locations(found.remove(&**name).unwrap_or_default());
                self.update_cache(name, &locations);
                in_order.push(Answer::current(locations));
            }
        }
        Ok(in_order)
    }

    /// Returns the cached locations of a name, if a random one of them is still registered.
    async fn confirm_cached(&self, name: &str) -> Result<Option<Locations>, Error> {
        let cached = self.cache.lock().get(name).cloned().unwrap_or_default();
        let Some(sample) = cached.choose(&mut rand::rng()) else {
            return Ok(None);
        };
        let filter = LocationFilter::all()
            .component(name)
            .host(sample.host())
            .port(sample.port())
            .exact();
        let is_there = !self.get_even_if_down(vec![filter]).await?.is_empty();
        Ok(is_there.then_some(cached))
    }

    /// Includes locations that are marked as down, because such a subscriber keeps its
    /// subscriptions. An older directory that has no marks is asked without them.
    async fn get_even_if_down(&self, filters: Vec<LocationFilter>) -> Result<Vec<Location>, Error> {
        let wider: Vec<_> = filters
            .iter()
            .cloned()
            .map(LocationFilter::including_down)
            .collect();
        match self.client.get_locations(&wider).await {
            Err(error) if lacks_extension(&error, "down") => {
                self.client.get_locations(&filters).await
            }
            outcome => outcome,
        }
    }

    fn update_cache(&self, name: &Name, locations: &Locations) {
        let mut cache = self.cache.lock();
        cache.remove(name);
        if locations.len() <= CACHING_THRESHOLD {
            return;
        }
        if cache.len() == MAX_CACHED_NAMES {
            cache.clear();
        }
        cache.insert(name.clone(), locations.clone());
    }

    /// Fetches the locations of many names, halving any batch whose request or reply is too large.
    async fn ask_directory<'n>(
        &self,
        names: &[&'n str],
    ) -> Result<HashMap<&'n str, Vec<Location>>, Error> {
        let mut found: HashMap<_, _> = names.iter().map(|name| (*name, Vec::new())).collect();
        let mut batches: Vec<_> = names.chunks(MAX_NAMES_PER_REQUEST).collect();
        while let Some(batch) = batches.pop() {
            let halves = <[_; 2]>::from(batch.split_at(batch.len() / 2));
            let can_split = batch.len() > 1;
            if can_split
                && batch.iter().map(|name| name.len()).sum::<usize>() > MAX_NAME_BYTES_PER_REQUEST
            {
                batches.extend(halves);
                continue;
            }
            let filter = |name: &&str| LocationFilter::all().component(name).exact();
            let filters: Vec<_> = batch.iter().map(filter).collect();
            match self.get_even_if_down(filters).await {
                Ok(locations) => {
                    for location in locations {
                        if let Some(own) = found.get_mut(location.component()) {
                            own.extend(for_delivery(&location));
                        }
                    }
                }
                Err(error) if can_split && error.refusal_kind() == Some(&RefusalKind::TooLarge) => {
                    batches.extend(halves);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }
}

impl Answer {
    fn current(locations: Locations) -> Self {
        Self {
            locations,
            is_cached: false,
        }
    }

    fn cached(locations: Locations) -> Self {
        Self {
            locations,
            is_cached: true,
        }
    }
}

/// Sorts the locations that are up first and then by tier, and keeps as many as the limits allow.
/// The order is total, so that the same answer always compares equal.
fn best_locations(mut locations: Vec<Location>) -> Locations {
    locations.sort_by_cached_key(|location| {
        (
            location.down().is_some(),
            location.tier(),
            location.to_xml(),
        )
    });
    locations.truncate(MAX_LOCATIONS);
    let mut bytes = 0;
    let mut count = 0;
    while count < locations.len() && bytes < MAX_LOCATION_BYTES {
        bytes += locations[count].size();
        count += 1;
    }
    locations.truncate(count);
    locations.into()
}

/// Copies only what delivery needs of a location. The rest, such as its `meta` and the reason for
/// its `down`, may be long.
fn for_delivery(location: &Location) -> Option<Location> {
    let fields = LocationField::BASE
        .iter()
        .chain(&[LocationField::Ttl, LocationField::User]);
    let values: Vec<_> = fields
        .filter_map(|field| Some((*field, location.get(*field)?)))
        .collect();
    let short = Location::from_fields(values.iter().map(|(field, value)| (*field, &**value)));
    short.ok()?.with_down(location.down().map(|_| "down")).ok()
}
