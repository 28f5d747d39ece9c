//! Decides which events one stream is owed, by the rule in `stored::subscriptions`.
//!
//! A matcher has its own copy of the stream's subscriptions, so it can work on another thread. It
//! is kept between the slices of a scan, and brought up to date with [`Edit`]s.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use sss_daemon::table::Rows;
use sss_schemas::EventField;
use sss_schemas::pattern::PatternIndex;

use super::matching::{Allowance, Trial};
use crate::stored::{
    EventPattern, Generation, Life, LoggedEvent, Seq, Stream, StreamId, Subscription,
    SubscriptionId, Tables,
};

/// What it costs to file one pattern.
const FILING_STEPS: usize = 1000;
/// The same for each byte of its values.
const FILING_STEPS_A_BYTE: usize = 20;

/// A change to the stream's subscriptions.
pub(super) enum Edit {
    Add(Filter),
    Remove(SubscriptionId, Life),
}

/// A present or a retired subscription.
pub(super) struct Filter {
    /// `None` once it is retired.
    subscription: Option<SubscriptionId>,
    pattern: Arc<EventPattern>,
    size: usize,
    life: Life,
}

pub(super) struct Matcher {
    /// What it starts from, until that has been copied.
    source: Option<Source>,
    edits: VecDeque<Edit>,
    all_owed_before: Seq,
    filters: Vec<Filter>,
    /// The index in `filters` of each present subscription.
    present: HashMap<SubscriptionId, u32>,
    index: PatternIndex<EventField>,
    trial: Trial,
    /// The event that `trial` is about.
    trial_seq: Seq,
}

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
            life: Life {
                from: stream.start_of(subscription),
                until: Seq::MAX,
                added: subscription.added,
                removed: Generation::NEVER,
            },
        }
    }

    /// Whether a match with this event made it owed.
    fn was_there_for(&self, seq: Seq) -> bool {
        (self.life.from..self.life.until).contains(&seq)
    }
}

impl Matcher {
    /// Takes hold of a stream's subscriptions. The work is left to [`Matcher::prepare`].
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
            trial: Trial::default(),
            trial_seq: 0,
        }
    }

    /// About how many subscriptions it has.
    pub(super) fn size(&self) -> usize {
        self.source
            .as_ref()
            .map_or(self.filters.len(), |source| source.ids.len())
    }

    pub(super) fn edit(&mut self, edits: Vec<Edit>) {
        self.edits.extend(edits);
    }

    /// Catches up with the subscriptions, and says whether it has.
    pub(super) fn prepare(&mut self, allowance: &mut Allowance) -> bool {
        if let Some(source) = self.source.take() {
            for filter in source.filters() {
                self.edits.push_front(Edit::Add(filter));
            }
        }
        while !allowance.is_spent()
            && let Some(edit) = self.edits.pop_front()
        {
            match edit {
                Edit::Add(filter) => self.add(filter, allowance),
                Edit::Remove(id, life) => {
                    if let Some(index) = self.present.remove(&id) {
                        let filter = &mut self.filters[index as usize];
                        filter.subscription = None;
                        filter.life = life;
                    }
                }
            }
        }
        self.edits.is_empty()
    }

    /// The stream's only subscription, if it is owed every event from `seq` on.
    pub(super) fn wants_everything(&self, seq: Seq) -> Option<SubscriptionId> {
        match &self.filters[..] {
            [only] if only.pattern.worst_cost() == 0 && only.was_there_for(seq) => {
                only.subscription
            }
            _ => None,
        }
    }

    /// The subscriptions for which `event` is owed, or `None` if the allowance is spent first.
    #[inline]
    pub(super) fn owed_for(
        &mut self,
        event: &impl LoggedEvent,
        allowance: &mut Allowance,
    ) -> Option<impl Iterator<Item = SubscriptionId>> {
        let seq = event.seq();
        if self.trial_seq != seq {
            self.trial_seq = seq;
            self.trial.reset();
        }
        let filters = &self.filters;
        let pattern_of = |index: u32| Some(&*filters[index as usize].pattern);
        let matched = self
            .trial
            .advance(event, &self.index, pattern_of, allowance)?;
        let filter = move |index: &u32| &filters[*index as usize];

        let is_direct =
            move |filter: &Filter| filter.subscription.is_some() && filter.was_there_for(seq);
        let is_inherited = !matched.is_empty()
            && !matched.iter().map(filter).any(is_direct)
            && (seq < self.all_owed_before || {
                matched.sort_unstable_by_key(|index| filter(index).life.added);
                is_handed_down(matched.iter().map(filter), seq)
            });
        let owed = matched
            .iter()
            .map(filter)
            .filter(move |filter| is_inherited || is_direct(filter));
        Some(owed.filter_map(|filter| filter.subscription))
    }

    fn add(&mut self, filter: Filter, allowance: &mut Allowance) {
        allowance.charge(FILING_STEPS + FILING_STEPS_A_BYTE * filter.size);
        let index = self.filters.len() as u32;
        self.index.insert(&filter.pattern, index);
        self.trial.also_try(index);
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
            life: retired.life,
        }))
    }
}

/// Whether the event `seq` became owed, and has matched some subscription ever since. `matched`
/// has the filters that it matches, oldest first.
fn is_handed_down<'a>(matched: impl Iterator<Item = &'a Filter> + Clone, seq: Seq) -> bool {
    let first_owners = matched.clone().filter(|filter| filter.was_there_for(seq));
    let Some(mut owed_until) = first_owners.map(|filter| filter.life.removed).max() else {
        return false;
    };
    cov_mark::hit!(event_is_handed_down);
    for filter in matched {
        if filter.life.added < owed_until {
            owed_until = owed_until.max(filter.life.removed);
        }
    }
    owed_until == Generation::NEVER
}
