//! Turning commands into journal records, or refusing them. This is the journal's *plan* step, and
//! has nothing to do with the delivery planner.
//!
//! The journal plans several commands before it writes and applies any of them. So each decision
//! also takes a [`Draft`] of what the earlier commands of that group will change.

use std::collections::BTreeMap;

use sss_daemon::{Account, Micros};
use sss_schemas::request::EventBatch;
use sss_schemas::{Refusal, Since, limits};

use super::Stored;
use super::producers::{Batches, ProducerId};
use super::record::{
    Locations, PartLinks, Publication, Record, StreamKey, StreamUpdate, SubscriptionKey, Uid,
};
use super::tables::weight_of;

/// What the records that are planned, and not yet applied, will change.
#[derive(Default)]
pub(crate) struct Draft {
    events: u64,
    producers: BTreeMap<ProducerId, Batches>,
    subscriptions: usize,
    weight: usize,
    units_by_user: BTreeMap<Uid, usize>,
    /// Whether the last planned part may have left a stream held. The next part must then be
    /// written even if it adds nothing, to release that stream.
    continues_in_next: bool,
}

/// Events to be stored.
pub(crate) struct Publish {
    pub(crate) events: EventBatch,
    pub(crate) batch: Option<NumberedBatch>,
    /// The user who sent the events, if a quota applies.
    pub(crate) user: Option<Uid>,
    pub(crate) at: Micros,
}

/// The producer and the batch number, which tell a repeated [`Publish`] from a new one.
pub(crate) struct NumberedBatch {
    pub(crate) producer: ProducerId,
    /// The same id without its owner.
    pub(crate) unowned: ProducerId,
    pub(crate) number: u64,
}

/// An `add-subscription`, or a part of a large one.
pub(crate) struct SubscribePart {
    pub(crate) requested: Vec<RequestedUpdate>,
    pub(crate) links: PartLinks,
    /// The user who sent the request, if a quota applies.
    pub(crate) account: Option<Account>,
    pub(crate) at: Micros,
}

/// A [`StreamUpdate`] whose `start` has yet to be worked out from `since`.
#[derive(Debug)]
pub(crate) struct RequestedUpdate {
    pub(crate) update: StreamUpdate,
    pub(crate) since: Option<Since>,
}

impl RequestedUpdate {
    /// An update that adds no subscription yet, and does not move the stream.
    pub(crate) fn empty(stream: StreamKey) -> Self {
        let update = StreamUpdate {
            stream,
            locations: Locations::default(),
            selectors: Vec::new(),
            start: None,
            moves: false,
        };
        Self {
            update,
            since: None,
        }
    }
}

impl Stored {
    /// Numbers the events. Returns `None` if their batch has been stored already.
    pub(crate) fn plan_publish(
        &self,
        publish: Publish,
        draft: &mut Draft,
    ) -> Result<Option<Publication>, Refusal> {
        let mut producer = None;
        if let Some(batch) = publish.batch {
            let admitted = self.producers.admit(
                batch.producer,
                batch.unowned,
                batch.number,
                &draft.producers,
            )?;
            let Some(batches) = admitted else {
                return Ok(None);
            };
            draft.producers.insert(batch.producer, batches);
            producer = Some((batch.producer, batches));
        }
        let first = self.log.next_seq() + draft.events;
        draft.events += publish.events.len() as u64;
        Ok(Some(Publication {
            first,
            received: publish.at,
            producer,
            events: publish.events,
        }))
    }

    /// Returns `None` if nothing would change. Components repeat their subscriptions all the time,
    /// and that should cost no write.
    pub(crate) fn plan_subscribe(
        &self,
        part: SubscribePart,
        draft: &mut Draft,
    ) -> Result<Option<Record>, Refusal> {
        let SubscribePart {
            requested,
            links,
            account,
            at,
        } = part;
        // A planned removal may take away a subscription that seems to exist now.
        let may_lose_some = self.planned_removals > 0;
        let mut has_effect = may_lose_some || draft.continues_in_next;
        let mut new_count = 0;
        let mut new_weight = 0;
        let mut new_units = 0;
        let mut updates = Vec::with_capacity(requested.len());
        for RequestedUpdate { mut update, since } in requested {
            let stream = self.tables.find_stream(&update.stream);
            // An existing stream that does not move ignores `since`, even an invalid one.
            let stays = stream.is_some() && !update.moves && !may_lose_some;
            update.start = match since.filter(|since| *since != Since::Now) {
                Some(Since::Time(_)) if stays => None,
                Some(since) => match self.log.resolve(since) {
                    Err(_) if stays => None,
                    resolved => Some(resolved?),
                },
                None => None,
            };
            for selector in &update.selectors {
                let existing = stream.and_then(|id| self.tables.find_subscription(id, selector));
                if existing.is_none() {
                    new_count += 1;
                    let weight = weight_of(&update.stream, selector);
                    new_weight += weight;
                    new_units += limits::quota_units(weight);
                }
            }
            has_effect |= update.moves;
            updates.push(update);
        }
        if new_count > 0 {
            let count = self.tables.subscription_count() + draft.subscriptions + new_count;
            let weight = self.tables.weight() + draft.weight + new_weight;
            check_capacity(count, weight, account.is_some())?;
            if let Some(account) = &account {
                self.take_from_quota(account, new_units, draft)?;
            }
        } else if !has_effect {
            return Ok(None);
        }
        draft.subscriptions += new_count;
        draft.weight += new_weight;
        draft.continues_in_next = links.continues_in_next;
        Ok(Some(match account {
            Some(account) => Record::UserSubscribe {
                user: account.user.uid(),
                at,
                updates,
                links,
            },
            None if links == PartLinks::default() => Record::Subscribe { at, updates },
            None => Record::SubscribePart { at, updates, links },
        }))
    }

    pub(crate) fn plan_unsubscribe(&mut self, keys: Vec<SubscriptionKey>) -> Record {
        self.planned_removals += 1;
        Record::Unsubscribe(keys)
    }

    pub(crate) fn plan_drop(
        &mut self,
        streams: Vec<StreamKey>,
        notice: Option<Publication>,
    ) -> Record {
        self.planned_removals += 1;
        Record::Drop { streams, notice }
    }

    /// Stops counting a record as planned, because it is being applied or could not be written.
    pub(crate) fn finish_planned(&mut self, record: &Record) {
        if matches!(record, Record::Unsubscribe(_) | Record::Drop { .. }) {
            // A replayed record was planned by another process, and so was never counted here.
            self.planned_removals = self.planned_removals.saturating_sub(1);
        }
    }

    fn take_from_quota(
        &self,
        account: &Account,
        units: usize,
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let uid = account.user.uid();
        let limit = account.quota.subscriptions;
        let planned = draft.units_by_user.entry(uid).or_default();
        if self.tables.units_of(uid) + *planned + units > limit {
            return Err(account.past_limit("subscriptions", limit));
        }
        *planned += units;
        Ok(())
    }
}

/// Refuses a total of `count` subscriptions of `weight` bytes, if that is past the limits.
fn check_capacity(count: usize, weight: usize, has_quota: bool) -> Result<(), Refusal> {
    let is_nearly_full = count > limits::open_to_users(limits::SUBSCRIPTIONS)
        || weight > limits::open_to_users(limits::SUBSCRIPTION_BYTES);
    let message = if has_quota && is_nearly_full {
        "the event manager is nearly full of subscriptions, and keeps its last tenth for the system; delete some"
    } else if count > limits::SUBSCRIPTIONS {
        "the event manager holds at most 1,000,000 subscriptions; use globs or host ranges"
    } else if weight > limits::SUBSCRIPTION_BYTES {
        "the event manager holds at most 512 MiB of subscriptions; delete some, or use shorter values"
    } else {
        return Ok(());
    };
    Err(Refusal::too_large(message))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use sss_schemas::{RefusalKind, Syntax};

    use super::*;
    use crate::stored::selector::Selector;
    use crate::stored::{CacheLimits, Log};

    /// Subscribes three times, the last like the first, beside what `draft` has planned.
    fn refusals(draft: impl Fn() -> Draft) -> [Option<RefusalKind>; 3] {
        let mut stored = Stored::new(Log::new(1, CacheLimits::of(10, 1000)));
        ["last", "one more", "last"].map(|data| {
            let selector = Selector {
                component: "*".into(),
                msg: "*".into(),
                data: data.into(),
                syntax: Syntax::Plain,
            };
            let update = StreamUpdate {
                stream: StreamKey {
                    subscriber: "qm".into(),
                    name: None,
                },
                locations: Arc::default(),
                selectors: vec![Arc::new(selector)],
                start: None,
                moves: false,
            };
            let part = SubscribePart {
                requested: vec![RequestedUpdate {
                    update,
                    since: None,
                }],
                links: PartLinks::default(),
                account: None,
                at: Micros(0),
            };
            match stored.plan_subscribe(part, &mut draft()) {
                Ok(Some(record)) => {
                    stored.apply(record, 0, &mut |_, _| {});
                }
                Ok(None) => {}
                Err(refusal) => return Some(refusal.kind().clone()),
            }
            None
        })
    }

    #[test]
    fn a_full_table_refuses_new_subscriptions_and_still_takes_known_ones() {
        let by_count = || Draft {
            subscriptions: limits::SUBSCRIPTIONS - 1,
            ..Draft::default()
        };
        assert_eq!(
            refusals(by_count),
            [None, Some(RefusalKind::TooLarge), None]
        );
        let by_bytes = || Draft {
            weight: limits::SUBSCRIPTION_BYTES - 20,
            ..Draft::default()
        };
        assert_eq!(
            refusals(by_bytes),
            [None, Some(RefusalKind::TooLarge), None]
        );
    }
}
