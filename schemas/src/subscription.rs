//! A subscription: a component's standing request for events.

use std::borrow::Cow;

use compact_str::CompactString;

use self::SubscriptionField::{
    Component, Data, Delivered, Failures, Lag, Last, Matches, Matching, Move, Msg, Notify, Stream,
};
use crate::field::{check_value, fields, is_wildcard};
use crate::filter::filter_setters;
use crate::message::{Row, Shape, parse_flag, parse_number};
use crate::{EventField, EventFilter, Field, Filter, Item, Quoted, Refusal, Since, Syntax, xml};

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
        /// How many of the matching events the subscriber acknowledged.
        Delivered = "delivered",
        /// How many attempts to deliver failed.
        Failures = "failures",
        /// The time of the last delivery.
        Last = "last",
    }
    extensions {
        /// The named stream that the subscription belongs to.
        Stream = "stream",
        /// Where a new stream starts.
        Since = "since",
        /// Whether `since` moves an existing stream.
        Move = "move",
        /// The [`Syntax`] of the subscription's values, in a listing. It needs a name of its own,
        /// since `syntax` on a pattern describes the pattern.
        Matching = "matching",
        /// How many events were published since the oldest one that the stream has yet to deliver.
        Lag = "lag",
    }

    fn normalize(self, value: &str) -> Cow<'_, str> {
        if is_wildcard(value) { "*".into() } else { value.into() }
    }

    fn is_instruction(self) -> bool {
        matches!(self, Self::Since | Self::Move)
    }
}

/// Selects subscriptions. See [`Filter`].
pub type SubscriptionFilter = Filter<SubscriptionField>;

filter_setters! {
    SubscriptionField:
    component = Component,
    msg = Msg,
    data = Data,
    notify = Notify,
    stream = Stream,
    matching = Matching,
}

/// A component's standing request for the events that match a `component`, a `msg` and a `data`.
///
/// The event manager looks the subscriber up in the directory, and delivers the events to it.
///
/// ```
/// # use sss_schemas::{EventFilter, Since, Subscription};
/// let subscription = Subscription::new("scheduler", &EventFilter::all().msg("node-down"))?
///     .on_stream("health")
///     .starting(Since::Start);
/// # Ok::<(), sss_schemas::Refusal>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subscription {
    notify: CompactString,
    /// In the order of [`Subscription::MATCHED`].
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

    /// Creates a subscription that sends the events which pass `filter` to the component `notify`.
    ///
    /// A subscription has one syntax for all three fields. So a [`Syntax::Exact`] filter that holds
    /// a literal `*` must give all three, and is refused otherwise.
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

    /// Puts the subscription on a named stream. Such a stream has its own position in the log, and
    /// outlasts a restart of its subscriber.
    pub fn on_stream(self, stream: &str) -> Self {
        Self {
            stream: Some(stream.into()),
            ..self
        }
    }

    /// Sets where the named stream starts if it is new. An existing stream keeps its position.
    pub fn starting(self, since: Since) -> Self {
        Self {
            since: Some(since),
            moves: false,
            ..self
        }
    }

    /// Sets the position of the named stream, even if the stream already exists.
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

    /// The values that an event's `component`, `msg` and `data` must match, in that order.
    pub fn values(&self) -> [&str; 3] {
        self.values.each_ref().map(CompactString::as_str)
    }

    /// How the [values](Subscription::values) are read.
    pub fn syntax(&self) -> Syntax {
        self.syntax
    }

    /// The name of the stream, or `None` for a plain subscription.
    pub fn stream(&self) -> Option<&str> {
        self.stream.as_deref()
    }

    /// Where the named stream is to start.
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
            Component,
            Msg,
            Data,
            Notify,
            Stream,
            SubscriptionField::Since,
            Move,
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
    pub(crate) fn from_request(
        row: &Row<'_, SubscriptionField>,
    ) -> Result<(Self, Shape<SubscriptionField>), Refusal> {
        let subscription = Self::from_row(row, row.syntax.unwrap_or_default())?;
        subscription.check_request(row).map_err(Refusal::invalid)?;
        Ok((subscription, row.given))
    }

    /// Checks what only a new subscription must satisfy. `row` is what it was read from.
    fn check_request(&self, row: &Row<'_, SubscriptionField>) -> Result<(), String> {
        let is_name = |text: &str| !text.is_empty() && !is_wildcard(text);
        if !is_name(&self.notify) {
            return Err(format!(
                "notify must name one component, not {}",
                Quoted(&self.notify)
            ));
        }
        if let Some(stream) = self.stream()
            && !is_name(stream)
        {
            return Err(format!(
                "stream must be a name, not {}; leave it out for a plain subscription",
                Quoted(stream)
            ));
        }
        row.check_absent([Matching, Lag])?;
        for field in row.unmatched.fields() {
            if !matches!(field, Component | Msg | Data) {
                return Err(format!("{} cannot be a wildcard", field.name()));
            }
        }
        if self.syntax == Syntax::Exact && !row.unmatched.is_empty() {
            return Err("a subscription with syntax=\"exact\" cannot have a wildcard".into());
        }
        if self.since.is_some() && self.stream.is_none() {
            return Err("since needs a named stream; add stream=\"NAME\"".into());
        }
        if self.moves && self.since.is_none() {
            return Err("move needs since, to say where the stream goes".into());
        }
        Ok(())
    }

    fn from_row(row: &Row<'_, SubscriptionField>, syntax: Syntax) -> Result<Self, Refusal> {
        Ok(Self {
            values: [
                row.required(Component)?,
                row.required(Msg)?,
                row.required(Data)?,
            ]
            .map(Into::into),
            notify: row.required(Notify)?.into(),
            syntax,
            stream: row.value(Stream).map(Into::into),
            since: row
                .value(SubscriptionField::Since)
                .map(str::parse)
                .transpose()?,
            moves: parse_flag("move", row.value(Move), false)?,
        })
    }
}

impl Item for Subscription {
    type Field = SubscriptionField;

    fn get(&self, field: SubscriptionField) -> Option<Cow<'_, str>> {
        match field {
            Component | Msg | Data => Some(self.values()[field.index()].into()),
            Notify => Some(self.notify().into()),
            Stream => self.stream().map(Into::into),
            SubscriptionField::Since => self.since.map(|since| since.to_string().into()),
            Move => self.moves.then_some("true".into()),
            Matching => Some(self.syntax.name().into()),
            Matches | Delivered | Failures | Last | Lag => None,
        }
    }
}

/// A subscription as the event manager lists it, with the statistics of its deliveries.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriptionStatus {
    /// The subscription itself.
    pub subscription: Subscription,
    /// How many events matched.
    pub matches: u64,
    /// How many of the matching events the subscriber acknowledged.
    pub delivered: u64,
    /// How many attempts to deliver failed.
    pub failures: u64,
    /// The time of the last delivery (RFC 3339).
    pub last: Option<String>,
    /// How many events were published since the oldest one that the stream has yet to deliver.
    pub lag: u64,
}

impl SubscriptionStatus {
    pub(crate) fn from_row(row: &Row<'_, SubscriptionField>) -> Result<Self, Refusal> {
        let count = |field: SubscriptionField| {
            row.value(field)
                .map_or(Ok(0), |value| parse_number(field.name(), value, "a number"))
        };
        let syntax = row
            .value(Matching)
            .map(str::parse)
            .transpose()?
            .unwrap_or_default();
        Ok(Self {
            subscription: Subscription::from_row(row, syntax)?,
            matches: count(Matches)?,
            delivered: count(Delivered)?,
            failures: count(Failures)?,
            last: row.value(Last).map(Into::into),
            lag: count(Lag)?,
        })
    }
}

impl Item for SubscriptionStatus {
    type Field = SubscriptionField;

    fn get(&self, field: SubscriptionField) -> Option<Cow<'_, str>> {
        let count = |count: u64| Some(count.to_string().into());
        match field {
            Matches => count(self.matches),
            Delivered => count(self.delivered),
            Failures => count(self.failures),
            Lag => count(self.lag),
            Last => self.last.as_deref().map(Into::into),
            _ => self.subscription.get(field),
        }
    }
}
