//! Long searches run on their own threads, a few at a time, so that they stall nobody else.

use std::time::Instant;

use sss_schemas::message::Shape;
use sss_schemas::pattern::{Ids, PatternSet, Postings};
use sss_schemas::{Field, Item, Refusal, limits};
use tokio::sync::{Semaphore, SemaphorePermit};

/// Up to this many items are searched on the spot.
const QUICK_ITEMS: usize = 256;

static TURNS: Semaphore = Semaphore::const_new(2);

/// The items that matched, each with the shape of the first pattern that it matched.
pub type Matches<I> = Vec<(I, Shape<<I as Item>::Field>)>;

/// Matches `patterns` against the items from `candidates`, and gives the result to `finish`.
///
/// `candidates` gets the most items that it may return, and answers `None` if there are more.
pub async fn select<I: Item + Send + 'static, T: Send + 'static>(
    patterns: PatternSet<I::Field>,
    candidates: impl Fn(&PatternSet<I::Field>, usize) -> Option<Vec<I>>,
    finish: impl FnOnce(Matches<I>) -> T + Send + 'static,
) -> Result<T, Refusal> {
    if let Some(items) = patterns
        .is_cheap()
        .then(|| candidates(&patterns, QUICK_ITEMS))
        .flatten()
    {
        return matches(&patterns, items, Deadline::NONE).map(finish);
    }
    Box::pin(async move {
        let turn = Turn::take().await?;
        let items = candidates(&patterns, usize::MAX).unwrap_or_default();
        turn.run(move |deadline| matches(&patterns, items, deadline).map(finish))
            .await
    })
    .await
}

/// The ids of the items that might match, unless there are more than `most`.
///
/// Each index files items under the normal form of one field. `all` is for a pattern that none of them helps.
pub fn candidate_ids<F: Field>(
    patterns: &PatternSet<F>,
    indexes: &[(F, &Postings)],
    all: impl ExactSizeIterator<Item = u32>,
    most: usize,
) -> Option<Vec<u32>> {
    let (mut ids, mut seen) = (Vec::new(), std::collections::BTreeSet::new());
    for pattern in patterns.patterns() {
        let usable = indexes.iter().filter_map(|(field, index)| {
            pattern
                .exact(*field)
                .map(|value| index.get(index.hash(value)))
        });
        match usable.min_by_key(|filed| filed.map_or(0, Ids::count)) {
            None => return (all.len() <= most).then(|| all.collect()),
            Some(Some(filed)) if ids.len() + filed.count() > most => return None,
            // Many patterns may lead to the same large set.
            Some(Some(filed)) if filed.count() == 1 || seen.insert(std::ptr::from_ref(filed)) => {
                filed.append_to(&mut ids)
            }
            Some(_) => {}
        }
    }
    ids.sort_unstable();
    ids.dedup();
    Some(ids)
}

/// Those of a delete's `matches` that were still there to be `removed`.
pub fn only_removed<I: Item>(matches: Matches<I>, removed: &[bool]) -> Matches<I> {
    matches
        .into_iter()
        .zip(removed)
        .filter_map(|(found, removed)| removed.then_some(found))
        .collect()
}

/// The reply that lists `matches`.
pub fn list<I: Item>(matches: Matches<I>) -> String {
    sss_schemas::message::write_list(matches.iter().map(|(item, shape)| (item, *shape)))
}

fn matches<I: Item>(
    patterns: &PatternSet<I::Field>,
    items: Vec<I>,
    mut deadline: Deadline,
) -> Result<Matches<I>, Refusal> {
    let mut found = Vec::with_capacity(items.len().min(QUICK_ITEMS));
    for item in items {
        deadline.check()?;
        found.extend(patterns.first_match(&item).map(|shape| (item, shape)));
    }
    Ok(found)
}

/// The right to run one long search. Take it before copying what is to be searched, which bounds those copies.
#[derive(Debug)]
pub struct Turn(SemaphorePermit<'static>);

impl Turn {
    /// Waits for a turn.
    pub async fn take() -> Result<Self, Refusal> {
        match tokio::time::timeout(2 * limits::SEARCH_TIME, TURNS.acquire()).await {
            Ok(Ok(permit)) => Ok(Self(permit)),
            _ => Err(Refusal::unavailable(
                "too many long searches are running; retry shortly, or name a component",
            )),
        }
    }

    /// Runs `search` on another thread.
    pub async fn run<T: Send + 'static>(
        self,
        search: impl FnOnce(Deadline) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let work = move || {
            let _turn = self.0;
            search(Deadline {
                at: Some(Instant::now() + limits::SEARCH_TIME),
                checks: 0,
            })
        };
        tokio::task::spawn_blocking(work)
            .await
            .unwrap_or_else(|_| Err(Refusal::unavailable("the search was cut short")))
    }
}

/// When a search must give up.
#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    at: Option<Instant>,
    checks: u32,
}

impl Deadline {
    /// For a search that is known to be short.
    pub const NONE: Self = Self {
        at: None,
        checks: 0,
    };

    /// Call this for each item. It reads the clock only now and then.
    #[inline]
    pub fn check(&mut self) -> Result<(), Refusal> {
        self.checks = self.checks.wrapping_add(1);
        if self.checks.is_multiple_of(16) && self.at.is_some_and(|at| Instant::now() > at) {
            return Err(Refusal::too_large(
                "matching these patterns takes more than 10 s; send fewer or simpler globs",
            ));
        }
        Ok(())
    }
}
