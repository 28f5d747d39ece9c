//! Asking the directory where subscribers are.
//!
//! Thousands of nodes may share one name, and each of them subscribes. So the answer for such a
//! *crowded* name is kept, and a request only checks that one of its locations is still there.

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
const TIMEOUT: Duration = Duration::from_secs(5);
/// Each takes a thread, since an answer may be long.
const MAX_LOOKUPS: usize = 8;
const NAMES_A_REQUEST: usize = 1024;
const NAME_BYTES_A_REQUEST: usize = 1 << 20;
/// These two bound what is stored of a subscriber, and one round of attempts.
const MAX_LOCATIONS: usize = 1024;
const MAX_LOCATION_BYTES: usize = 256 << 10;
/// A name with more locations than this is crowded.
const CROWD: usize = 16;
const MAX_CROWDS: usize = 256;

/// Clones share their threads and what they have kept.
#[derive(Clone, Debug)]
pub(crate) struct Locator {
    context: Context,
    client: Client,
    lookups: Arc<Semaphore>,
    crowds: Arc<Mutex<HashMap<Name, Locations>>>,
}

/// Where one subscriber is.
#[derive(Default)]
pub(crate) struct Answer {
    /// Empty if it is not registered.
    pub(crate) locations: Locations,
    /// Whether they are those of an earlier answer.
    pub(crate) is_kept: bool,
}

/// Whether the answer for a crowded name must list its locations as they are now.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Freshness {
    Current,
    Kept,
}

impl Locator {
    pub(crate) fn new(context: &Context) -> Self {
        Self {
            context: context.clone(),
            client: context.client().with_timeout(TIMEOUT),
            lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            crowds: Arc::default(),
        }
    }

    /// An answer for each of `names`, in their order. The configuration comes before the directory.
    pub(crate) async fn locate(
        &self,
        names: Arc<[Name]>,
        freshness: Freshness,
    ) -> Result<Vec<Answer>, Error> {
        let Ok(Ok(_permit)) = tokio::time::timeout(TIMEOUT, self.lookups.acquire()).await else {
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
                answers.insert(
                    name,
                    Answer {
                        locations: best(listed),
                        is_kept: false,
                    },
                );
            } else if freshness == Freshness::Kept
                && let Some(locations) = self.confirm_crowd(name).await?
            {
                answers.insert(
                    name,
                    Answer {
                        locations,
                        is_kept: true,
                    },
                );
            } else {
                unknown.push(&**name);
            }
        }
        let mut found = self.ask_directory(&unknown).await?;
        let answer = |name: &Name| {
            answers.remove(&**name).unwrap_or_else(|| {
                let locations = best(found.remove(&**name).unwrap_or_default());
                self.keep_if_crowded(name, &locations);
                Answer {
                    locations,
                    is_kept: false,
                }
            })
        };
        Ok(names.iter().map(answer).collect())
    }

    /// The kept locations of a crowded name, if the directory still has one of them.
    async fn confirm_crowd(&self, name: &str) -> Result<Option<Locations>, Error> {
        let kept = self.crowds.lock().get(name).cloned().unwrap_or_default();
        let Some(sample) = kept.choose(&mut rand::rng()) else {
            return Ok(None);
        };
        let filter = LocationFilter::all()
            .component(name)
            .host(sample.host())
            .port(sample.port())
            .exact();
        let is_there = !self.get_even_if_down(vec![filter]).await?.is_empty();
        Ok(is_there.then_some(kept))
    }

    /// A subscriber that is down is still registered, and keeps its subscriptions.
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

    fn keep_if_crowded(&self, name: &Name, locations: &Locations) {
        let mut crowds = self.crowds.lock();
        crowds.remove(name);
        if locations.len() <= CROWD {
            return;
        }
        if crowds.len() == MAX_CROWDS {
            crowds.clear();
        }
        crowds.insert(name.clone(), locations.clone());
    }

    async fn ask_directory<'n>(
        &self,
        names: &[&'n str],
    ) -> Result<HashMap<&'n str, Vec<Location>>, Error> {
        let mut found: HashMap<_, _> = names.iter().map(|name| (*name, Vec::new())).collect();
        let mut batches: Vec<_> = names.chunks(NAMES_A_REQUEST).collect();
        while let Some(batch) = batches.pop() {
            let halves = <[_; 2]>::from(batch.split_at(batch.len() / 2));
            let can_split = batch.len() > 1;
            if can_split
                && batch.iter().map(|name| name.len()).sum::<usize>() > NAME_BYTES_A_REQUEST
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
                            own.extend(without_meta(&location));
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

/// Those that are up and have the lowest tiers, in a fixed order so that the same answer compares equal.
fn best(mut locations: Vec<Location>) -> Locations {
    locations.sort_by_cached_key(|location| {
        (
            location.down().is_some(),
            location.tier(),
            location.to_xml(),
        )
    });
    let mut bytes = 0;
    let has_room = |location: &Location| {
        let had_room = bytes < MAX_LOCATION_BYTES;
        bytes += location.size();
        had_room
    };
    locations
        .into_iter()
        .take(MAX_LOCATIONS)
        .take_while(has_room)
        .collect()
}

/// Delivery has no use for `meta` or for the reason of a `down`, which may be long.
fn without_meta(location: &Location) -> Option<Location> {
    let fields = LocationField::BASE
        .iter()
        .chain(&[LocationField::Ttl, LocationField::User]);
    let values: Vec<_> = fields
        .filter_map(|field| Some((*field, location.get(*field)?)))
        .collect();
    let short = Location::from_fields(values.iter().map(|(field, value)| (*field, &**value)));
    short.ok()?.with_down(location.down().map(|_| "down")).ok()
}
