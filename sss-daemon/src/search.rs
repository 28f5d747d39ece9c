//! Long searches run on their own threads, a few at a time, so that they stall nobody else.

use std::time::Instant;

use sss_schemas::message::Shape;
use sss_schemas::pattern::PatternSet;
use sss_schemas::{Item, Refusal, limits};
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
    if let Some(items) = patterns.is_cheap().then(|| candidates(&patterns, QUICK_ITEMS)).flatten() {
        return matches(&patterns, items, Deadline::NONE).map(finish);
    }
    Box::pin(async move {
        let turn = Turn::take().await?;
        let items = candidates(&patterns, usize::MAX).unwrap_or_default();
        turn.run(move |deadline| matches(&patterns, items, deadline).map(finish)).await
    })
    .await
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
            _ => Err(Refusal::unavailable("too many long searches are running; retry shortly, or name a component")),
        }
    }

    /// Runs `search` on another thread.
    pub async fn run<T: Send + 'static>(
        self,
        search: impl FnOnce(Deadline) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let work = move || {
            let _turn = self.0;
            search(Deadline { at: Some(Instant::now() + limits::SEARCH_TIME), checks: 0 })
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
    pub const NONE: Self = Self { at: None, checks: 0 };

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
