//! An event as clients publish and receive it.
//!
//! The event manager does not build an [`Event`] for what it is sent. It reads a request straight
//! into an [`EventBatch`](crate::request::EventBatch).

use std::borrow::Cow;

use compact_str::CompactString;

use crate::field::{check_value, fields};
use crate::filter::filter_setters;
use crate::message::{Row, parse_number};
use crate::{EVENT_MANAGER, Field, Filter, Item, Matcher, Refusal, RefusalKind, limits, xml};

fields! {
    /// The fields of an [`Event`].
    EventField, "event" in "events";
    base {
        /// The component that published the event.
        Component = "component",
        /// The kind of event.
        Msg = "msg",
        /// What the event is about, such as a host or a job.
        Data = "data",
        /// When the event happened, in whatever form its publisher chose.
        Time = "time",
    }
    extensions {
        /// Free text.
        Body = "body",
        /// The event's number in the event manager's total order.
        Seq = "seq",
        /// When the event manager received the event.
        Received = "received",
    }

    #[inline]
    fn limit(self) -> usize {
        if self == Self::Body { limits::BODY_BYTES } else { limits::FIELD_BYTES }
    }
}

/// Selects events. See [`Filter`].
pub type EventFilter = Filter<EventField>;
/// Tests events against filters in this process. See [`Matcher`].
pub type EventMatcher = Matcher<EventField>;

filter_setters! {
    EventField:
    component = Component,
    msg = Msg,
    data = Data,
}

/// Something that happened, as a component reports it to the event manager.
///
/// Subscriptions match on three fields: `component` is who reports it, `msg` is the kind of event,
/// and `data` is what it is about. The values are checked when the event is published.
///
/// ```
/// # use sss_schemas::Event;
/// let event = Event::new("monitor", "node-down", "node17").with_body("no answer for 30 s");
/// assert_eq!(event.data(), "node17");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    component: CompactString,
    msg: CompactString,
    data: CompactString,
    time: Option<CompactString>,
    body: Option<String>,
    seq: Option<u64>,
    received: Option<CompactString>,
}

impl Event {
    /// The `msg` of the event that stands in for events that were lost. Its `data` is an upper
    /// bound on their number.
    pub const LOST: &str = "events-lost";
    /// The `msg` with which the event manager says that it dropped the subscriber named in `data`.
    pub const SUBSCRIBER_DROPPED: &str = "subscriber-dropped";
    /// The `msg` with which the directory announces a new location of the component named in
    /// `data`.
    pub const LOCATION_ADDED: &str = "location-added";
    /// The `msg` with which the directory announces that a location was replaced.
    pub const LOCATION_CHANGED: &str = "location-changed";
    /// The `msg` with which the directory announces that a location was deleted.
    pub const LOCATION_REMOVED: &str = "location-removed";
    /// The `msg` with which the directory announces that a location's lease ran out.
    pub const LOCATION_EXPIRED: &str = "location-expired";
    /// The `msg` with which the directory announces that a location has gone down, or is down for a
    /// new reason.
    pub const LOCATION_DOWN: &str = "location-down";
    /// The `msg` with which the directory announces that a location is no longer down.
    pub const LOCATION_UP: &str = "location-up";

    /// Creates an event from `component`, of the kind `msg`, about `data`.
    pub fn new(component: impl AsRef<str>, msg: impl AsRef<str>, data: impl AsRef<str>) -> Self {
        Self {
            component: component.as_ref().into(),
            msg: msg.as_ref().into(),
            data: data.as_ref().into(),
            time: None,
            body: None,
            seq: None,
            received: None,
        }
    }

    /// Sets when the event happened, in any form. By default the event manager fills in the time of
    /// arrival.
    pub fn with_time(self, time: impl AsRef<str>) -> Self {
        Self {
            time: Some(time.as_ref().into()),
            ..self
        }
    }

    /// Attaches free text of up to 1 MiB.
    pub fn with_body(self, body: impl Into<String>) -> Self {
        Self {
            body: Some(body.into()),
            ..self
        }
    }

    /// The component that published the event.
    pub fn component(&self) -> &str {
        &self.component
    }

    /// The kind of event.
    pub fn msg(&self) -> &str {
        &self.msg
    }

    /// What the event is about, such as a host or a job.
    pub fn data(&self) -> &str {
        &self.data
    }

    /// When the event happened. Every event that comes from the event manager has a time.
    pub fn time(&self) -> Option<&str> {
        self.time.as_deref()
    }

    /// The event's free text, or `""` if it has none.
    pub fn body(&self) -> &str {
        self.body.as_deref().unwrap_or_default()
    }

    /// The event's number in the total order, once the event manager has given it one.
    pub fn seq(&self) -> Option<u64> {
        self.seq
    }

    /// When the event manager received the event (RFC 3339). Only events that were read with
    /// `get-event` have this.
    pub fn received(&self) -> Option<&str> {
        self.received.as_deref()
    }

    /// If this is the event manager's notice of lost events, returns an upper bound on their
    /// number.
    pub fn lost_count(&self) -> Option<u64> {
        if self.component != EVENT_MANAGER || self.msg != Self::LOST {
            return None;
        }
        self.data.parse().ok()
    }

    /// Appends the `<event>` element for an `add-event`. After an error, `out` may hold a part of
    /// it.
    #[doc(hidden)]
    pub fn write(&self, out: &mut String) -> Result<(), Refusal> {
        use EventField::*;
        check_publisher(&self.component)?;
        out.push_str("<event");
        for field in [Component, Msg, Data, Time, Body] {
            if let Some(value) = self.get(field) {
                check_value(field, &value)?;
                xml::write_attribute(out, field.name(), &value);
            }
        }
        out.push_str("/>");
        Ok(())
    }

    pub(crate) fn from_row(row: &Row<'_, EventField>) -> Result<Self, Refusal> {
        use EventField::*;
        Ok(Self {
            time: row.value(Time).map(Into::into),
            body: row
                .value(Body)
                .filter(|body| !body.is_empty())
                .map(Into::into),
            seq: row
                .value(Seq)
                .map(|seq| parse_number("seq", seq, "a number"))
                .transpose()?,
            received: row.value(Received).map(Into::into),
            ..Self::new(
                row.required(Component)?,
                row.required(Msg)?,
                row.required(Data)?,
            )
        })
    }
}

impl Item for Event {
    type Field = EventField;

    #[inline]
    fn get(&self, field: EventField) -> Option<Cow<'_, str>> {
        match field {
            EventField::Component => Some(self.component().into()),
            EventField::Msg => Some(self.msg().into()),
            EventField::Data => Some(self.data().into()),
            EventField::Time => self.time().map(Into::into),
            EventField::Body => self.body.as_deref().map(Into::into),
            EventField::Seq => self.seq.map(|seq| seq.to_string().into()),
            EventField::Received => self.received().map(Into::into),
        }
    }
}

/// Refuses an event that claims to come from the event manager, whose notices subscribers trust.
#[inline]
pub(crate) fn check_publisher(component: &str) -> Result<(), Refusal> {
    if component != EVENT_MANAGER {
        return Ok(());
    }
    let message =
        "only the event manager may publish as event-manager; use your own component's name";
    Err(Refusal::new(RefusalKind::Forbidden, message))
}

/// Formats a time as the daemons write it: RFC 3339, in UTC, to the millisecond.
pub fn format_time(time: jiff::Timestamp) -> String {
    format!("{time:.3}")
}
