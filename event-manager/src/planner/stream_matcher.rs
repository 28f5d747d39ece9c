//! Deciding which events one stream is owed, by the rule in `stored/subscriptions.rs`.
//!
//! Scans use a [`StreamMatcher`]. It has its own copy of the stream's subscriptions, so it can work
//! on another thread. It is kept between the slices of a scan, and [`Edit`]s bring it up to date.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use sss_daemon::table::Rows;
use sss_schemas::EventField;
use sss_schemas::pattern::PatternIndex;

use super::matching::{EventMatching, StepBudget};
use crate::stored::{
    EventPattern, Generation, Lifespan, LoggedEvent, Seq, Stream, StreamId, Subscription,
    SubscriptionId, Tables,
};

/// The fixed cost of adding one pattern to the index.
const INDEXING_STEPS: usize = 1000;
/// The further cost for each byte of the pattern's values.
const INDEXING_STEPS_PER_BYTE: usize = 20;

/// A change to the stream's subscriptions.
pub(super) enum Edit {
    Add(Filter),
    Remove(SubscriptionId, Lifespan),
}

/// The matcher's copy of a present or a retired subscription.
pub(super) struct Filter {
    /// `None` for a retired subscription.
    subscription: Option<SubscriptionId>,
    pattern: Arc<EventPattern>,
    size: usize,
    lifespan: Lifespan,
}

pub(super) struct StreamMatcher {
    /// The subscriptions to start from, until [`StreamMatcher::prepare`] has turned them into
    /// edits.
    source: Option<Source>,
    edits: VecDeque<Edit>,
    all_owed_before: Seq,
    filters: Vec<Filter>,
    /// The index in `filters` of each present subscription.
    present: HashMap<SubscriptionId, u32>,
    index: PatternIndex<EventField>,
    matching: EventMatching,
    /// The event that `matching` is about.
    matching_seq: Seq,
}

/// A cheap copy of the rows that a new matcher is built from.
struct Source {
    stream: Stream,
    ids: Vec<SubscriptionId>,
    subscriptions: Rows<SubscriptionId, Subscription>,
}

impl Filter {
    pub(super) fn present(
        id: SubscriptionId,
        subscription: &Subscription,
        stream: &Stream,
    ) -> Self {
        Self {
            subscription: Some(id),
            pattern: subscription.pattern.clone(),
            size: subscription.selector.size(),
            lifespan: Lifespan {
                from: stream.start_of(subscription),
                until: Seq::MAX,
                added: subscription.added,
                removed: Generation::NEVER,
            },
        }
    }

    /// Whether the subscription was active when the event `seq` came, so that a match made it owed.
    fn was_active_for(&self, seq: Seq) -> bool {
        (self.lifespan.from..self.lifespan.until).contains(&seq)
    }
}

impl StreamMatcher {
    /// Takes a cheap copy of a stream's subscriptions. [`StreamMatcher::prepare`] does the real
    /// work.
    pub(super) fn new(tables: &Tables, id: StreamId) -> Self {
        let stream = tables.streams()[id].clone();
        Self {
            all_owed_before: stream.all_owed_before,
            source: Some(Source {
                stream,
                ids: tables.subscriptions_of(id).collect(),
                subscriptions: tables.subscriptions().clone(),
            }),
            edits: VecDeque::new(),
            filters: Vec::new(),
            present: HashMap::default(),
            index: PatternIndex::default(),
            matching: EventMatching::default(),
            matching_seq: 0,
        }
    }

    /// Roughly how many subscriptions the matcher has.
    pub(super) fn size(&self) -> usize {
        self.source
            .as_ref()
            .map_or(self.filters.len(), |source| source.ids.len())
    }

    pub(super) fn edit(&mut self, edits: Vec<Edit>) {
        self.edits.extend(edits);
    }

    /// Applies pending edits. Returns `false` if the budget runs out before they are all applied.
    pub(super) fn prepare(&mut self, budget: &mut StepBudget) -> bool {
        if let Some(source) = self.source.take() {
            for filter in source.filters() {
                self.edits.push_front(Edit::Add(filter));
            }
        }
        while !budget.is_spent()
            && let Some(edit) = self.edits.pop_front()
        {
            match edit {
                Edit::Add(filter) => self.add(filter, budget),
                Edit::Remove(id, lifespan) => {
                    if let Some(index) = self.present.remove(&id) {
                        let filter = &mut self.filters[index as usize];
                        filter.subscription = None;
                        filter.lifespan = lifespan;
                    }
                }
            }
        }
        self.edits.is_empty()
    }

    /// If the stream has just one subscription, and that is owed every event from `seq` on, returns
    /// it. A scan then needs to read no event at all.
    pub(super) fn wants_everything(&self, seq: Seq) -> Option<SubscriptionId> {
        match &self.filters[..] {
            [only] if only.pattern.worst_cost() == 0 && only.was_active_for(seq) => {
                only.subscription
            }
            _ => None,
        }
    }

    /// The subscriptions for which `event` is owed, or `None` if the budget runs out first.
    #[inline]
    pub(super) fn owed_for(
        &mut self,
        event: &impl LoggedEvent,
        budget: &mut StepBudget,
    ) -> Option<impl Iterator<Item = SubscriptionId>> {
        let seq = event.seq();
        if self.matching_seq != seq {
            self.matching_seq = seq;
            self.matching.reset();
        }
        let filters = &self.filters;
        let pattern_of = |index: u32| Some(&*filters[index as usize].pattern);
        let matched = self
            .matching
            .advance(event, &self.index, pattern_of, budget)?;
        let filter = move |index: &u32| &filters[*index as usize];

        // The usual case: a present subscription matches, and was active when the event came.
        let is_direct =
            move |filter: &Filter| filter.subscription.is_some() && filter.was_active_for(seq);
        // Otherwise a newer subscription may have inherited the event from a retired one.
        let mut is_inherited = false;
        if !matched.is_empty() && !matched.iter().map(filter).any(is_direct) {
            if seq < self.all_owed_before {
                is_inherited = true;
            } else {
                matched.sort_unstable_by_key(|index| filter(index).lifespan.added);
                is_inherited = is_still_owed(matched.iter().map(filter), seq);
            }
        }
        let owed = matched
            .iter()
            .map(filter)
            .filter(move |filter| is_inherited || is_direct(filter));
        Some(owed.filter_map(|filter| filter.subscription))
    }

    fn add(&mut self, filter: Filter, budget: &mut StepBudget) {
        budget.charge(INDEXING_STEPS + INDEXING_STEPS_PER_BYTE * filter.size);
        let index = self.filters.len() as u32;
        self.index.insert(&filter.pattern, index);
        self.matching.also_try(index);
        if let Some(id) = filter.subscription {
            self.present.insert(id, index);
        }
        self.filters.push(filter);
    }
}

impl Source {
    fn filters(&self) -> impl Iterator<Item = Filter> {
        let present = self
            .ids
            .iter()
            .map(|id| Filter::present(*id, &self.subscriptions[*id], &self.stream));
        let retired = self.stream.retired.iter().flat_map(|all| all.iter());
        present.chain(retired.map(|retired| Filter {
            subscription: None,
            pattern: retired.pattern.clone(),
            size: retired.selector.size(),
            lifespan: retired.lifespan,
        }))
    }
}

/// Whether the event `seq` became owed, and has matched at least one subscription at every moment
/// since. `matched` has the filters that match it, oldest first.
fn is_still_owed<'a>(matched: impl Iterator<Item = &'a Filter> + Clone, seq: Seq) -> bool {
    let first_owners = matched.clone().filter(|filter| filter.was_active_for(seq));
    let Some(mut owed_until) = first_owners.map(|filter| filter.lifespan.removed).max() else {
        return false;
    };
    cov_mark::hit!(event_is_handed_down);
    for filter in matched {
        if filter.lifespan.added < owed_until {
            owed_until = owed_until.max(filter.lifespan.removed);
        }
    }
    owed_until == Generation::NEVER
}
