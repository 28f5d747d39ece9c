//! Requests that are too large to carry out in one go.
//!
//! Such a request comes in parts, and each group commit takes it one part further, so that other
//! changes go on meanwhile. It is still all or nothing. First every part is planned and *staged*,
//! which stores it and changes nothing. Then each is applied by a *step*. Once the first step is
//! stored the request counts, and whoever writes the journal next finishes it.

use std::collections::VecDeque;

use sss_schemas::Refusal;
use tokio::sync::oneshot;

use super::entry::{Format, Item, Position};
use super::error::outcome_unknown;
use super::machine::Machine;

/// How much of a request goes into one part.
#[derive(Clone, Copy, Debug)]
pub struct PartSize {
    /// The most items.
    pub items: usize,
    /// A part is closed once it has this many bytes.
    pub bytes: usize,
}

impl PartSize {
    /// A part of this size takes a few milliseconds to apply.
    pub const USUAL: Self = Self {
        items: 1024,
        bytes: 256 << 10,
    };

    /// The size for a journal of this format. [`Format::FIRST`] cannot store parts, so there a
    /// request stays whole.
    pub fn of(format: Format) -> Self {
        if format > Format::FIRST {
            return Self::USUAL;
        }
        Self {
            items: usize::MAX,
            bytes: usize::MAX,
        }
    }

    /// Cuts `items` into parts, as they are asked for.
    pub fn split<T>(
        self,
        items: impl IntoIterator<Item = T>,
        bytes_of: impl Fn(&T) -> usize,
    ) -> impl Iterator<Item = Vec<T>> {
        let mut items = items.into_iter();
        std::iter::from_fn(move || {
            let mut part = Vec::with_capacity(items.size_hint().0.min(self.items));
            let mut bytes = 0;
            while part.len() < self.items
                && bytes < self.bytes
                && let Some(item) = items.next()
            {
                bytes += bytes_of(&item);
                part.push(item);
            }
            (!part.is_empty()).then_some(part)
        })
    }
}

pub(super) type LargeAnswer<M> = oneshot::Sender<Result<Vec<<M as Machine>::Outcome>, Refusal>>;

/// A large request on its way through the committer.
pub(super) struct LargeRequest<M: Machine> {
    unplanned: VecDeque<M::Command>,
    /// One draft lasts for all the parts, so each is planned knowing those before it.
    draft: M::Draft,
    /// The records that are planned and not yet applied.
    staged: VecDeque<M::Record>,
    /// For each planned part that has no outcome yet, whether it has a record.
    has_record: VecDeque<bool>,
    outcomes: Vec<M::Outcome>,
    /// Whether the first step is stored, after which the request cannot be given up.
    is_committed: bool,
    answer: Option<LargeAnswer<M>>,
}

/// What one group commit does for a large request.
pub(super) enum LargeAction {
    Stage,
    Step,
    Nothing,
}

impl<M: Machine> LargeRequest<M> {
    pub(super) fn new(parts: Vec<M::Command>, answer: Option<LargeAnswer<M>>) -> Self {
        Self {
            unplanned: parts.into(),
            draft: M::Draft::default(),
            staged: VecDeque::new(),
            has_record: VecDeque::new(),
            outcomes: Vec::new(),
            is_committed: false,
            answer,
        }
    }

    /// The rest of a request that an earlier writer committed.
    pub(super) fn resume(staged: VecDeque<M::Record>) -> Self {
        Self {
            staged,
            is_committed: true,
            ..Self::new(Vec::new(), None)
        }
    }

    pub(super) fn is_committed(&self) -> bool {
        self.is_committed
    }

    /// Whether any of it is staged.
    pub(super) fn has_begun(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Plans the next part, if one is left.
    pub(super) fn plan(&mut self, machine: &mut M) -> LargeAction {
        let Some(command) = self.unplanned.pop_front() else {
            return if self.staged.is_empty() {
                LargeAction::Nothing
            } else {
                LargeAction::Step
            };
        };
        match machine.plan(command, &mut self.draft) {
            Ok(record) => {
                let has_record = record.is_some();
                self.has_record.push_back(has_record);
                self.staged.extend(record);
                if has_record {
                    LargeAction::Stage
                } else {
                    LargeAction::Nothing
                }
            }
            Err(refusal) => {
                self.fail(machine, refusal);
                LargeAction::Nothing
            }
        }
    }

    /// What to write for `action`.
    pub(super) fn item(&self, action: &LargeAction) -> Option<Item<&M::Record>> {
        match action {
            LargeAction::Stage => Some(Item::Staged {
                is_first: self.staged.len() == 1,
                record: self.staged.back()?,
            }),
            LargeAction::Step => Some(Item::Step),
            LargeAction::Nothing => None,
        }
    }

    /// Carries out a step that was stored at `position`.
    pub(super) fn step(&mut self, machine: &mut M, position: Position) {
        self.is_committed = true;
        while self.has_record.pop_front() == Some(false) {
            self.outcomes.push(M::Outcome::default());
        }
        if let Some(record) = self.staged.pop_front() {
            self.outcomes.push(machine.apply(record, position));
        }
    }

    /// Answers with `refusal`, and gives the request up. If it is committed already, the client
    /// hears that the outcome is unknown, and the steps go on once the store works again.
    pub(super) fn fail(&mut self, machine: &mut M, mut refusal: Refusal) {
        if self.is_committed {
            refusal = outcome_unknown(refusal.message());
        } else {
            self.unplanned.clear();
            for record in self.staged.drain(..) {
                machine.abandon(record);
            }
        }
        if let Some(answer) = self.answer.take() {
            drop(answer.send(Err(refusal)));
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.unplanned.is_empty() && self.staged.is_empty()
    }

    /// Answers a request that is finished, with an outcome for each part.
    pub(super) fn answer(mut self) {
        let parts = self.outcomes.len() + self.has_record.len();
        self.outcomes.resize_with(parts, M::Outcome::default);
        if let Some(answer) = self.answer {
            drop(answer.send(Ok(self.outcomes)));
        }
    }
}
