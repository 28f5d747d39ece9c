//! From an event to the subscriptions that it matches.
//!
//! Subscriptions with the same selector share a *route*, which is matched once however many there are.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use slab::Slab;
use smallvec::SmallVec;
use sss_schemas::pattern::{Pattern, PatternIndex};
use sss_schemas::{EventField, Item, Refusal, Subscription, Syntax};

use super::{StreamId, SubscriptionId};
use crate::record::Selector;

pub(super) type RouteId = u32;

#[derive(Default)]
pub(super) struct Router {
    routes: Slab<Route>,
    ids: HashMap<Arc<Selector>, RouteId>,
    index: PatternIndex<EventField>,
    scratch: Vec<RouteId>,
}

pub(super) struct Route {
    selector: Arc<Selector>,
    pattern: Pattern<EventField>,
    pub(super) members: SmallVec<[Member; 2]>,
    /// How many published events it has matched.
    pub(super) matched: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) subscription: SubscriptionId,
    pub(super) stream: StreamId,
}

impl Router {
    pub(super) fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    pub(super) fn find(&self, selector: &Selector) -> Option<RouteId> {
        self.ids.get(&*selector.normal()).copied()
    }

    pub(super) fn matched(&self, route: RouteId) -> u64 {
        self.routes[route as usize].matched
    }

    /// Returns the route, and the member's place in it.
    pub(super) fn join(
        &mut self,
        selector: &Arc<Selector>,
        member: Member,
    ) -> Result<(RouteId, usize), Refusal> {
        let id = match self.find(selector) {
            Some(id) => id,
            None => self.open(selector)?,
        };
        let members = &mut self.routes[id as usize].members;
        members.push(member);
        Ok((id, members.len() - 1))
    }

    /// Returns the subscription that has taken over `place`.
    pub(super) fn leave(&mut self, id: RouteId, place: usize) -> Option<SubscriptionId> {
        let members = &mut self.routes[id as usize].members;
        members.swap_remove(place);
        if !members.is_empty() {
            return members.get(place).map(|member| member.subscription);
        }
        let route = self.routes.remove(id as usize);
        self.index.remove(&route.pattern, id);
        self.ids.remove(&route.selector);
        None
    }

    /// Calls `each` with every route that `event` matches.
    #[inline]
    pub(super) fn route(
        &mut self,
        event: &impl Item<Field = EventField>,
        mut each: impl FnMut(RouteId, &mut Route),
    ) {
        self.index.candidates(event, &mut self.scratch);
        for id in &self.scratch {
            let route = &mut self.routes[*id as usize];
            if route.pattern.matches(event) {
                each(*id, route);
            }
        }
    }

    fn open(&mut self, selector: &Arc<Selector>) -> Result<RouteId, Refusal> {
        let (id, pattern) = (self.routes.vacant_key() as RouteId, selector.pattern()?);
        let selector = match selector.normal() {
            Cow::Borrowed(_) => selector.clone(),
            Cow::Owned(normal) => Arc::new(normal),
        };
        self.index.insert(&pattern, id);
        self.ids.insert(selector.clone(), id);
        self.routes.insert(Route {
            selector,
            pattern,
            members: SmallVec::new(),
            matched: 0,
        });
        Ok(id)
    }
}

impl Selector {
    /// Refuses a glob that is past the limits, alone or with the `weight` of those before it in its request.
    pub(crate) fn of(subscription: &Subscription, weight: &mut usize) -> Result<Self, Refusal> {
        let selector = Self {
            values: subscription.values().map(Into::into),
            syntax: subscription.syntax(),
        };
        selector.pattern()?.weigh(weight).map(|()| selector)
    }

    fn pattern(&self) -> Result<Pattern<EventField>, Refusal> {
        Pattern::new(
            Subscription::MATCHED
                .into_iter()
                .zip(self.values.iter().map(AsRef::as_ref)),
            self.syntax,
        )
    }

    /// The same with each wildcard spelled `*`.
    fn normal(&self) -> Cow<'_, Self> {
        if self.syntax == Syntax::Exact || !self.values.iter().any(|value| value == "**") {
            return Cow::Borrowed(self);
        }
        Cow::Owned(Self {
            values: self
                .values
                .clone()
                .map(|value| if value == "**" { "*".into() } else { value }),
            ..*self
        })
    }
}
