//! Subscriptions as `get-subscription` and `del-subscription` see them.

use std::borrow::Cow;
use std::sync::Arc;

use sss_daemon::search;
use sss_schemas::pattern::PatternSet;
use sss_schemas::{Field, Item, SubscriptionField};

use super::{Registry, SubscriptionId};
use crate::Seq;
use crate::record::{SavedSubscription, Selector, StreamKey};

/// A copy of one subscription, with its counters.
pub(crate) struct Listed {
    stream: StreamKey,
    saved: SavedSubscription,
    failures: u64,
    lag: u64,
}

impl Registry {
    /// The subscriptions that might match, unless there are more than `most`. `next` is the end of the log.
    pub(crate) fn candidates(
        &self,
        patterns: &PatternSet<SubscriptionField>,
        most: usize,
        next: Seq,
    ) -> Option<Vec<Listed>> {
        let indexes = [
            (SubscriptionField::Notify, &self.by_notify),
            (SubscriptionField::Data, &self.by_data),
        ];
        let all = self
            .subscriptions
            .iter()
            .map(|(id, _)| id as SubscriptionId);
        let list = |id: SubscriptionId| {
            let (stream, saved) = (
                &self.streams[self.subscriptions[id as usize].stream as usize],
                self.current(id),
            );
            let failures = stream.failures.saturating_sub(saved.earlier_failures);
            Listed {
                stream: stream.key.clone(),
                saved,
                failures,
                lag: next - stream.backlog.start().unwrap_or(next),
            }
        };
        Some(
            search::candidate_ids(patterns, &indexes, all, most)?
                .into_iter()
                .map(list)
                .collect(),
        )
    }
}

impl Listed {
    pub(crate) fn subscriber(&self) -> &str {
        &self.stream.subscriber
    }

    pub(crate) fn key(&self) -> (StreamKey, Arc<Selector>) {
        (self.stream.clone(), self.saved.selector.clone())
    }
}

impl Item for Listed {
    type Field = SubscriptionField;

    fn get(&self, field: SubscriptionField) -> Option<Cow<'_, str>> {
        use SubscriptionField::*;
        let (
            SavedSubscription {
                selector,
                matches,
                tally,
                ..
            },
            count,
        ) = (&self.saved, |n: u64| Some(n.to_string().into()));
        match field {
            Component | Msg | Data => Some(selector.values[field.index()].as_str().into()),
            Notify => Some(Cow::Borrowed(&self.stream.subscriber)),
            Stream => self.stream.name.as_deref().map(Cow::Borrowed),
            Matching => Some(selector.syntax.name().into()),
            Matches => count(matches + tally.replayed),
            Delivered => count(tally.delivered),
            Failures => count(self.failures),
            Lag => count(self.lag),
            Last => tally.last.map(|last| last.to_text().into()),
            _ => None,
        }
    }
}
