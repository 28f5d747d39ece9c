//! A component's standing request for events.

use std::borrow::Cow;

use compact_str::CompactString;

use crate::field::{check_value, fields, is_wildcard};
use crate::message::{Row, Shape, parse_flag, parse_number};
use crate::{EventField, EventFilter, Field, Item, Quoted, Refusal, Since, Syntax, xml};

fields! {
    /// The fields of a [`Subscription`] and its [`SubscriptionStatus`].
    SubscriptionField, "subscription" in "subscriptions";
    base {
        /// The publisher to match.
        Component = "component",
        /// The kind of event to match.
        Msg = "msg",
        /// The subject to match.
        Data = "data",
        /// The component that gets the events.
        Notify = "notify",
        /// How many events matched.
        Matches = "matches",
        /// How many of them were acknowledged.
        Delivered = "delivered",
        /// How many attempts to deliver failed.
        Failures = "failures",
        /// The time of the last delivery.
        Last = "last",
    }
    extensions {
        /// The named stream that it belongs to.
        Stream = "stream",
        /// Where a new stream starts.
        Since = "since",
        /// Whether `since` moves an existing stream.
        Move = "move",
        /// The subscription's own `syntax`. On a pattern, `syntax` describes the pattern.
        Matching = "matching",
        /// How far the oldest event that its stream has yet to deliver is from the end of the log.
        Lag = "lag",
    }

    fn normalize(self, value: &str) -> Cow<'_, str> {
        if is_wildcard(value) { "*".into() } else { value.into() }
    }

    fn is_instruction(self) -> bool {
        matches!(self, Self::Since | Self::Move)
    }
}

use SubscriptionField as F;

/// A component's standing request for the events that match a `component`, a `msg` and a `data`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscription {
    notify: CompactString,
    values: [CompactString; 3],
    syntax: Syntax,
    stream: Option<CompactString>,
    since: Option<Since>,
    moves: bool,
}

impl Subscription {
    /// The fields of an event that a subscription matches.
    #[doc(hidden)]
    pub const MATCHED: [EventField; 3] = [EventField::Component, EventField::Msg, EventField::Data];

    /// Sends the events that pass `filter` to the component `notify`.
    ///
    /// A subscription has one syntax for all three fields, so a [`Syntax::Exact`] filter that holds a plain `*`
    /// must give them all.
    pub fn new(notify: &str, filter: &EventFilter) -> Result<Self, Refusal> {
        let given = Self::MATCHED.map(|field| filter.value(field));
        let mut syntax = filter.syntax();
        if syntax == Syntax::Exact && given.contains(&None) {
            if given.into_iter().flatten().any(is_wildcard) {
                return Err(Refusal::invalid(
                    "a subscription to a plain * must give component, msg and data",
                ));
            }
            syntax = Syntax::Plain;
        }
        let values = given.map(|value| value.unwrap_or("*").into());
        Ok(Self {
            notify: notify.into(),
            values,
            syntax,
            stream: None,
            since: None,
            moves: false,
        })
    }

    /// Puts it on a named stream, which has its own position and outlasts its subscriber's restart.
    pub fn on_stream(self, stream: &str) -> Self {
        Self {
            stream: Some(stream.into()),
            ..self
        }
    }

    /// Sets where its named stream starts, if that stream is new.
    pub fn starting(self, since: Since) -> Self {
        Self {
            since: Some(since),
            moves: false,
            ..self
        }
    }

    /// Sets the position of its named stream, new or not.
    pub fn moving_to(self, since: Since) -> Self {
        Self {
            since: Some(since),
            moves: true,
            ..self
        }
    }

    /// The component that gets the events.
    pub fn notify(&self) -> &str {
        &self.notify
    }

    /// What it asks of `component`, `msg` and `data`.
    pub fn values(&self) -> [&str; 3] {
        self.values.each_ref().map(CompactString::as_str)
    }

    /// How those values are read.
    pub fn syntax(&self) -> Syntax {
        self.syntax
    }

    /// The name of its stream.
    pub fn stream(&self) -> Option<&str> {
        self.stream.as_deref()
    }

    /// Where its stream is to start.
    pub fn since(&self) -> Option<Since> {
        self.since
    }

    /// Whether [`Subscription::since`] applies to an existing stream too.
    pub fn moves(&self) -> bool {
        self.moves
    }

    pub(crate) fn write(&self, out: &mut String) -> Result<(), Refusal> {
        out.push_str("<subscription");
        for field in [
            F::Component,
            F::Msg,
            F::Data,
            F::Notify,
            F::Stream,
            F::Since,
            F::Move,
        ] {
            if let Some(value) = self.get(field) {
                check_value(field, &value)?;
                xml::write_attribute(out, field.name(), &value);
            }
        }
        self.syntax.write(out);
        out.push_str("/>");
        Ok(())
    }

    /// Reads the subscription of an `add-subscription`, and the shape in which to echo it.
    pub(crate) fn from_request(row: &Row<'_, F>) -> Result<(Self, Shape<F>), Refusal> {
        let new = Self::from_row(row, row.syntax.unwrap_or_default())?;
        let unmatched_instruction = row
            .unmatched
            .fields()
            .find(|field| field.index() > F::Data.index());
        let problem = if new.notify.is_empty() || is_wildcard(&new.notify) {
            format!(
                "notify must name one component, not {}",
                Quoted(&new.notify)
            )
        } else if let Some(stream) = new
            .stream()
            .filter(|stream| stream.is_empty() || is_wildcard(stream))
        {
            format!(
                "stream must be a name, not {}; leave it out for a plain subscription",
                Quoted(stream)
            )
        } else if let Some(field) = [F::Matching, F::Lag]
            .into_iter()
            .find(|field| row.given.has(*field))
        {
            format!("{} is set by the event manager; leave it out", field.name())
        } else if let Some(field) = unmatched_instruction {
            format!("{} cannot be a wildcard", field.name())
        } else if new.syntax == Syntax::Exact && !row.unmatched.is_empty() {
            "a subscription with syntax=\"exact\" cannot have a wildcard".to_owned()
        } else if new.since.is_some() && new.stream.is_none() {
            "since needs a named stream; add stream=\"NAME\"".to_owned()
        } else if new.moves && new.since.is_none() {
            "move needs since, to say where the stream goes".to_owned()
        } else {
            return Ok((new, row.given));
        };
        Err(Refusal::invalid(problem))
    }

    fn from_row(row: &Row<'_, F>, syntax: Syntax) -> Result<Self, Refusal> {
        Ok(Self {
            values: [
                row.required(F::Component)?,
                row.required(F::Msg)?,
                row.required(F::Data)?,
            ]
            .map(Into::into),
            notify: row.required(F::Notify)?.into(),
            syntax,
            stream: row.value(F::Stream).map(Into::into),
            since: row.value(F::Since).map(str::parse).transpose()?,
            moves: parse_flag("move", row.value(F::Move), false)?,
        })
    }
}

impl Item for Subscription {
    type Field = F;

    fn get(&self, field: F) -> Option<Cow<'_, str>> {
        match field {
            F::Component | F::Msg | F::Data => Some(self.values()[field.index()].into()),
            F::Notify => Some(self.notify().into()),
            F::Stream => self.stream().map(Into::into),
            F::Since => self.since.map(|since| since.to_string().into()),
            F::Move => self.moves.then_some("true".into()),
            F::Matching => Some(self.syntax.name().into()),
            F::Matches | F::Delivered | F::Failures | F::Last | F::Lag => None,
        }
    }
}

/// A subscription as the event manager holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriptionStatus {
    /// What was asked for.
    pub subscription: Subscription,
    /// How many events matched.
    pub matches: u64,
    /// How many of them were acknowledged.
    pub delivered: u64,
    /// How many attempts to deliver failed.
    pub failures: u64,
    /// The time of the last delivery (RFC 3339).
    pub last: Option<String>,
    /// How far the oldest event that its stream has yet to deliver is from the end of the log.
    pub lag: u64,
}

impl SubscriptionStatus {
    pub(crate) fn from_row(row: &Row<'_, F>) -> Result<Self, Refusal> {
        let count = |field: F| {
            row.value(field)
                .map_or(Ok(0), |value| parse_number(field.name(), value, "a number"))
        };
        let syntax = row
            .value(F::Matching)
            .map(str::parse)
            .transpose()?
            .unwrap_or_default();
        Ok(Self {
            subscription: Subscription::from_row(row, syntax)?,
            matches: count(F::Matches)?,
            delivered: count(F::Delivered)?,
            failures: count(F::Failures)?,
            last: row.value(F::Last).map(Into::into),
            lag: count(F::Lag)?,
        })
    }
}

impl Item for SubscriptionStatus {
    type Field = F;

    fn get(&self, field: F) -> Option<Cow<'_, str>> {
        let count = |count: u64| Some(count.to_string().into());
        match field {
            F::Matches => count(self.matches),
            F::Delivered => count(self.delivered),
            F::Failures => count(self.failures),
            F::Lag => count(self.lag),
            F::Last => self.last.as_deref().map(Into::into),
            _ => self.subscription.get(field),
        }
    }
}
