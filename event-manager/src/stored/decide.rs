//! Turning requests into records, or refusing them.
//!
//! The journal plans several requests before it applies any, so each decision also takes a
//! [`Draft`] of what the earlier ones will change.

use std::collections::BTreeMap;

use sss_daemon::{Account, Micros};
use sss_schemas::request::EventBatch;
use sss_schemas::{Refusal, Since, limits};

use super::apply::Stored;
use super::producers::{Batches, ProducerId};
use super::record::{
    Enrolment, Links, Locations, Publication, Record, StreamKey, SubscriptionKey, Uid,
};
use super::tables::weight_of;

/// What records that are planned and not yet applied will change.
#[derive(Default)]
pub(crate) struct Draft {
    events: u64,
    producers: BTreeMap<ProducerId, Batches>,
    subscriptions: usize,
    weight: usize,
    units_by_user: BTreeMap<Uid, usize>,
    /// The last part may have left a stream held, so the next must be written to release it.
    is_continued: bool,
}

/// Events to be stored.
pub(crate) struct Publish {
    pub(crate) events: EventBatch,
    pub(crate) batch: Option<NumberedBatch>,
    /// Their sender, if that is a user with a quota.
    pub(crate) user: Option<Uid>,
    pub(crate) at: Micros,
}

/// What tells a repeated [`Publish`] from a new one.
pub(crate) struct NumberedBatch {
    pub(crate) producer: ProducerId,
    /// The same id without its owner.
    pub(crate) unowned: ProducerId,
    pub(crate) number: u64,
}

/// An `add-subscription`, or a part of a large one.
pub(crate) struct SubscribePart {
    pub(crate) wanted: Vec<Wanted>,
    pub(crate) links: Links,
    /// Its sender, if that is a user with a quota.
    pub(crate) account: Option<Account>,
    pub(crate) at: Micros,
}

/// An enrolment whose `start` is still to be worked out from `since`.
#[derive(Debug)]
pub(crate) struct Wanted {
    pub(crate) enrolment: Enrolment,
    pub(crate) since: Option<Since>,
}

impl Wanted {
    /// For a stream that gets no subscription yet, and stays where it is.
    pub(crate) fn empty(stream: StreamKey) -> Self {
        let enrolment = Enrolment {
            stream,
            locations: Locations::default(),
            selectors: Vec::new(),
            start: None,
            moves: false,
        };
        Self {
            enrolment,
            since: None,
        }
    }
}

impl Stored {
    /// Returns `None` for a batch that is stored already.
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
        let first = self.log.next() + draft.events;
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
            wanted,
            links,
            account,
            at,
        } = part;
        let may_lose_some = self.planned_removals > 0;
        let mut has_effect = may_lose_some || draft.is_continued;
        let mut new_count = 0;
        let mut new_weight = 0;
        let mut new_units = 0;
        let mut enrolments = Vec::with_capacity(wanted.len());
        for Wanted {
            mut enrolment,
            since,
        } in wanted
        {
            let stream = self.tables.find_stream(&enrolment.stream);
            // A stream that is there and does not move has no use for a start.
            let stays = stream.is_some() && !enrolment.moves && !may_lose_some;
            enrolment.start = match since.filter(|since| *since != Since::Now) {
                Some(Since::Time(_)) if stays => None,
                Some(since) => match self.log.resolve(since) {
                    Err(_) if stays => None,
                    resolved => Some(resolved?),
                },
                None => None,
            };
            for selector in &enrolment.selectors {
                if stream
                    .and_then(|id| self.tables.find_subscription(id, selector))
                    .is_none()
                {
                    new_count += 1;
                    let weight = weight_of(&enrolment.stream, selector);
                    new_weight += weight;
                    new_units += limits::quota_units(weight);
                }
            }
            has_effect |= enrolment.moves;
            enrolments.push(enrolment);
        }
        if new_count > 0 {
            let count = self.tables.subscription_count() + draft.subscriptions + new_count;
            let weight = self.tables.weight() + draft.weight + new_weight;
            check_room(count, weight, account.is_some())?;
            if let Some(account) = &account {
                self.take_from_quota(account, new_units, draft)?;
            }
        } else if !has_effect {
            return Ok(None);
        }
        draft.subscriptions += new_count;
        draft.weight += new_weight;
        draft.is_continued = links.is_continued;
        Ok(Some(match account {
            Some(account) => Record::UserSubscribe {
                user: account.user.uid(),
                at,
                enrolments,
                links,
            },
            None if links == Links::default() => Record::Subscribe { at, enrolments },
            None => Record::SubscribePart {
                at,
                enrolments,
                links,
            },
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

    fn take_from_quota(
        &self,
        account: &Account,
        units: usize,
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let (uid, limit) = (account.user.uid(), account.quota.subscriptions);
        let planned = draft.units_by_user.entry(uid).or_default();
        if self.tables.units_of(uid) + *planned + units > limit {
            return Err(account.past_limit("subscriptions", limit));
        }
        *planned += units;
        Ok(())
    }
}

/// Refuses to have so many subscriptions in all.
fn check_room(count: usize, weight: usize, has_quota: bool) -> Result<(), Refusal> {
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
            let enrolment = Enrolment {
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
                wanted: vec![Wanted {
                    enrolment,
                    since: None,
                }],
                links: Links::default(),
                account: None,
                at: Micros(0),
            };
            match stored.plan_subscribe(part, &mut draft()) {
                Ok(Some(record)) => drop(stored.apply(record, 0, &mut |_, _| {})),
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
