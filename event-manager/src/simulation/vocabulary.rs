//! The names, events and filters that schedules are made of. There are few, so that they often
//! collide.

use std::sync::Arc;

use sss_schemas::{Location, LocationField, Syntax};

use crate::stored::{Locations, Selector, StreamKey};

pub(super) const SUBSCRIBERS: [&str; 2] = ["scheduler", "monitor"];
pub(super) const STREAMS: [Option<&str>; 3] = [None, Some("jobs"), Some("audit")];
/// One of these has to be escaped in XML.
pub(super) const COMPONENTS: [&str; 2] = ["node", "<probe>"];
pub(super) const MESSAGES: [&str; 2] = ["up", "down"];
pub(super) const DATA: [&str; 5] = ["n1", "n2", "n12", "gpu1", "gpu2"];
pub(super) const TIERS: usize = 2;

/// The `msg` and `data` of a glob subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Filter {
    msg: &'static str,
    data: &'static str,
}

pub(super) const FILTERS: [Filter; 9] = [
    Filter::new("*", "*"),
    Filter::new("up", "*"),
    Filter::new("down", "*"),
    Filter::new("*", "n1"),
    Filter::new("*", "n*"),
    Filter::new("*", "n?"),
    Filter::new("up", "n*"),
    Filter::new("*", "*1"),
    Filter::new("*", "*pu*"),
];

impl Filter {
    const fn new(msg: &'static str, data: &'static str) -> Self {
        Self { msg, data }
    }

    pub(super) fn selector(self) -> Arc<Selector> {
        Arc::new(Selector {
            component: "*".into(),
            msg: self.msg.into(),
            data: self.data.into(),
            syntax: Syntax::Glob,
        })
    }

    pub(super) fn of(selector: &Selector) -> Self {
        let is_it = |filter: &Self| selector.msg == filter.msg && selector.data == filter.data;
        FILTERS.into_iter().find(is_it).expect("a known filter")
    }

    /// Deliberately shares no code with the matching that is tested.
    pub(super) fn matches(self, msg: &str, data: &str) -> bool {
        glob(self.msg.as_bytes(), msg.as_bytes()) && glob(self.data.as_bytes(), data.as_bytes())
    }
}

fn glob(pattern: &[u8], text: &[u8]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        ([b'*', rest @ ..], _) => (0..=text.len()).any(|skipped| glob(rest, &text[skipped..])),
        ([wanted, rest @ ..], [byte, text @ ..]) => {
            (*wanted == b'?' || wanted == byte) && glob(rest, text)
        }
        (_, []) => false,
    }
}

pub(super) fn stream_key(subscriber: &str, name: Option<&str>) -> StreamKey {
    StreamKey {
        subscriber: subscriber.into(),
        name: name.map(Into::into),
    }
}

/// A location on each tier.
pub(super) fn locations_of(subscriber: &str) -> Locations {
    let on_tier = |tier: usize| {
        Location::new(subscriber, subscriber, 1000 + tier as u16, "basic")
            .and_then(|location| location.with(LocationField::Tier, &tier.to_string()))
            .expect("a valid location")
    };
    (0..TIERS).map(on_tier).collect()
}
