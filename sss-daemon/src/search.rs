//! Searches that stall nobody else.
//!
//! Nobody knows beforehand how long a search takes, so each works against a [`Budget`] and moves on
//! when that is spent:
//!
//! 1. It is tried on the serving thread, for a fraction of a millisecond.
//! 2. It gets another thread in the *quick lane*, for a few hundredths of a second.
//! 3. It goes on in the *slow lane*, for up to the search time. If that is full, it starts again
//!    once there is room.
//!
//! Each lane runs a few searches at a time, and quick ones never wait behind slow ones.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;
use sss_schemas::message::Shape;
use sss_schemas::pattern::{Ids, Meter, PatternSet, Postings};
use sss_schemas::{Field, Item, Refusal, limits};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::table::Id;

const MAX_INLINE_STEPS: usize = 300_000;
/// The most items that are copied for a search on the serving thread.
const MAX_INLINE_ITEMS: usize = 256;
/// The most items that are copied one by one. Past this it is quicker to share a whole table.
const MAX_INDEXED_ITEMS: usize = 16_384;
const STEPS_BETWEEN_CLOCK_READINGS: usize = 500_000;
/// What one item costs beside its matching.
pub const ITEM_STEPS: usize = 50;
const QUICK_LANE_TIMEOUT: Duration = Duration::from_millis(25);

static QUICK_LANE: Semaphore = Semaphore::const_new(2);
static SLOW_LANE: Semaphore = Semaphore::const_new(2);

/// The items that matched, each with the shape of the first pattern that it matched.
pub type Matches<I> = Vec<(I, Shape<<I as Item>::Field>)>;

/// Most searches name one item, and then these take no allocation.
pub type CandidateIds<I> = SmallVec<[I; 4]>;

/// Why a search ended without a result.
#[derive(Debug)]
pub enum Stop {
    /// It needs a slower lane.
    OverBudget,
    /// It cannot be answered in any lane.
    Refused(Refusal),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// How long a search may go on where it runs now.
#[derive(Debug)]
pub struct Budget {
    steps_left: usize,
    /// `None` on the serving thread.
    lane: Option<Lane>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Speed {
    Quick,
    Slow,
}

/// A search's permit for one lane, and when its time there ends.
#[derive(Debug)]
struct Lane {
    speed: Speed,
    until: Instant,
    _permit: SemaphorePermit<'static>,
}

impl Budget {
    /// For a try on the serving thread.
    pub fn inline() -> Self {
        Self {
            steps_left: MAX_INLINE_STEPS,
            lane: None,
        }
    }

    /// Grants more steps if time is left, moving to the slow lane if need be.
    #[cold]
    fn renew(&mut self) -> Result<(), Stop> {
        let lane = self.lane.as_mut().ok_or(Stop::OverBudget)?;
        if Instant::now() > lane.until {
            if lane.speed == Speed::Slow {
                let message =
                    "matching these patterns takes more than 10 s; send fewer or simpler globs";
                return Err(Refusal::too_large(message).into());
            }
            let permit = SLOW_LANE.try_acquire().map_err(|_| Stop::OverBudget)?;
            *lane = Lane::new(Speed::Slow, permit);
        }
        self.steps_left = STEPS_BETWEEN_CLOCK_READINGS;
        Ok(())
    }
}

impl Meter for Budget {
    type Stop = Stop;

    #[inline]
    fn spend(&mut self, steps: usize) -> Result<(), Stop> {
        match self.steps_left.checked_sub(steps) {
            Some(left) => self.steps_left = left,
            None => self.renew()?,
        }
        Ok(())
    }
}

impl Lane {
    fn new(speed: Speed, permit: SemaphorePermit<'static>) -> Self {
        let time = match speed {
            Speed::Quick => QUICK_LANE_TIMEOUT,
            Speed::Slow => limits::SEARCH_TIME,
        };
        Self {
            speed,
            until: Instant::now() + time,
            _permit: permit,
        }
    }
}

/// Runs a search on another thread.
///
/// `prepare` copies what is to be searched. It is called when a lane has room, which bounds those
/// copies, and again if the search has to start anew.
pub async fn run<T, S>(prepare: impl Fn() -> S) -> Result<T, Refusal>
where
    T: Send + 'static,
    S: FnOnce(&mut Budget) -> Result<T, Stop> + Send + 'static,
{
    for (speed, lane) in [(Speed::Quick, &QUICK_LANE), (Speed::Slow, &SLOW_LANE)] {
        let waited = tokio::time::timeout(2 * limits::SEARCH_TIME, lane.acquire()).await;
        let Ok(Ok(permit)) = waited else { break };
        let search = prepare();
        let work = move || {
            search(&mut Budget {
                steps_left: STEPS_BETWEEN_CLOCK_READINGS,
                lane: Some(Lane::new(speed, permit)),
            })
        };
        match tokio::task::spawn_blocking(work).await {
            Ok(Ok(found)) => return Ok(found),
            Ok(Err(Stop::OverBudget)) => {}
            Ok(Err(Stop::Refused(refusal))) => return Err(refusal),
            Err(_) => return Err(Refusal::unavailable("the search was cut short")),
        }
    }
    Err(Refusal::unavailable(
        "too many long searches are running; retry shortly, or name a component",
    ))
}

/// The patterns that the items of a [`Source`] are matched against.
pub type Patterns<S> = PatternSet<<<S as Source>::Item as Item>::Field>;

/// Items that can be searched by pattern.
pub trait Source: Sync + 'static {
    /// A copy of one item.
    type Item: Item + Send + 'static;

    /// The items that might match, unless there are more than `max`.
    fn candidates(&self, patterns: &Patterns<Self>, max: usize) -> Option<Vec<Self::Item>>;

    /// The bytes of an item's values.
    fn size(item: &Self::Item) -> usize;

    /// Quickly takes hold of all items. The result copies them out, on another thread.
    fn all(&self) -> Box<dyn FnOnce() -> Vec<Self::Item> + Send>;
}

/// Matches `patterns` against the items of `source`, and gives the result to `finish`.
pub async fn select<S: Source, T: Send + 'static>(
    source: &S,
    patterns: impl Borrow<Patterns<S>> + Into<Arc<Patterns<S>>>,
    finish: impl Fn(Matches<S::Item>) -> T + Clone + Send + 'static,
) -> Result<T, Refusal> {
    if let Some(items) = source.candidates(patterns.borrow(), MAX_INLINE_ITEMS)
        && let Ok(found) = matches::<S>(patterns.borrow(), items, &mut Budget::inline())
    {
        return Ok(finish(found));
    }
    let patterns: Arc<Patterns<S>> = patterns.into();
    let prepare = || {
        let items = match source.candidates(&patterns, MAX_INDEXED_ITEMS) {
            Some(items) => Box::new(|| items),
            None => source.all(),
        };
        let patterns = patterns.clone();
        let finish = finish.clone();
        move |budget: &mut Budget| matches::<S>(&patterns, items(), budget).map(finish)
    };
    Box::pin(run(prepare)).await
}

/// The ids of the items that might match, unless there are more than `max`.
///
/// Each index files items under the normal form of one field. `all` lists the `count` items that
/// there are, for a pattern that no index helps.
pub fn candidate_ids<F: Field, I: Id>(
    patterns: &PatternSet<F>,
    indexes: &[(F, &Postings)],
    (count, all): (usize, impl Iterator<Item = I>),
    max: usize,
) -> Option<CandidateIds<I>> {
    if count == 0 {
        return Some(SmallVec::new());
    }
    if patterns.patterns().len() > max {
        return None;
    }
    let mut ids = CandidateIds::new();
    let mut seen = BTreeSet::new();
    for pattern in patterns.patterns() {
        let usable = indexes.iter().filter_map(|(field, index)| {
            let value = pattern.exact(*field)?;
            Some(index.get(index.hash(value)))
        });
        let Some(smallest) = usable.min_by_key(|filed| filed.map_or(0, Ids::count)) else {
            return (count <= max).then(|| all.take(count).collect());
        };
        let Some(filed) = smallest else { continue };
        // Many patterns may lead to the same large set.
        if filed.count() > 1 && !seen.insert(std::ptr::from_ref(filed)) {
            continue;
        }
        if ids.len() + filed.count() > max {
            return None;
        }
        filed.append_to(&mut ids);
    }
    ids.sort_unstable();
    ids.dedup();
    Some(ids.into_iter().map(I::from).collect())
}

/// The reply that lists `matches`.
pub fn list<I: Item>(matches: Matches<I>) -> String {
    sss_schemas::message::write_list(matches.iter().map(|(item, shape)| (item, *shape)))
}

/// The items of `matches`, each turned into something else.
pub fn map_items<I: Item, T>(matches: &Matches<I>, map: fn(&I) -> T) -> impl Iterator<Item = T> {
    matches.iter().map(move |(item, _)| map(item))
}

/// Those of a delete's `matches` that were still there to be `removed`.
pub fn only_removed<I: Item>(mut matches: Matches<I>, removed: &[bool]) -> Matches<I> {
    let mut removed = removed.iter();
    matches.retain(|_| removed.next() == Some(&true));
    matches
}

/// The reply that lists `matches`, written on another thread if it is long.
pub async fn list_off_thread<I: Item + Send + 'static>(
    matches: Matches<I>,
) -> Result<String, Refusal> {
    if matches.len() <= 8 {
        return Ok(list(matches));
    }
    let written = tokio::task::spawn_blocking(|| list(matches)).await;
    written.map_err(|_| Refusal::unavailable("the reply was cut short"))
}

fn matches<S: Source>(
    patterns: &Patterns<S>,
    items: Vec<S::Item>,
    budget: &mut Budget,
) -> Result<Matches<S::Item>, Stop> {
    let mut found = Vec::with_capacity(items.len().min(MAX_INLINE_ITEMS));
    for item in items {
        budget.spend(ITEM_STEPS)?;
        if let Some(shape) = patterns.first_match_metered(&item, budget)? {
            // The reply repeats the item, which may be long.
            budget.spend(S::size(&item))?;
            found.push((item, shape));
        }
    }
    Ok(found)
}
