//! Something that happened.

use std::borrow::Cow;

use compact_str::CompactString;

use crate::field::{check_value, fields};
use crate::message::{Row, parse_number};
use crate::{EVENT_MANAGER, Field, Item, Refusal, RefusalKind, limits, xml};

fields! {
    /// The fields of an [`Event`].
    EventField, "event" in "events";
    base {
        /// The component that published it.
        Component = "component",
        /// The kind of event.
        Msg = "msg",
        /// What it is about, such as a host or a job.
        Data = "data",
        /// When it happened, in the sender's own words.
        Time = "time",
    }
    extensions {
        /// Free text.
        Body = "body",
        /// Its number in the event manager's total order.
        Seq = "seq",
        /// When the event manager took it.
        Received = "received",
    }

    #[inline]
    fn limit(self) -> usize {
        if self == Self::Body { limits::BODY_BYTES } else { limits::FIELD_BYTES }
    }
}

/// Something that happened.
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
    /// The `msg` of the event that stands in for events that were lost. Its `data` is an upper bound on their number.
    pub const LOST: &str = "events-lost";
    /// The `msg` with which the event manager says that it dropped the subscriber named in `data`.
    pub const SUBSCRIBER_DROPPED: &str = "subscriber-dropped";
    /// The `msg` with which the directory announces a new location of the component named in `data`.
    pub const LOCATION_ADDED: &str = "location-added";
    /// The same for a location that was replaced.
    pub const LOCATION_CHANGED: &str = "location-changed";
    /// The same for a location that was deleted.
    pub const LOCATION_REMOVED: &str = "location-removed";
    /// The same for a location whose lease ran out.
    pub const LOCATION_EXPIRED: &str = "location-expired";
    /// The same for a location that has gone down, or is down for another reason than before.
    pub const LOCATION_DOWN: &str = "location-down";
    /// The same for a location that is no longer down.
    pub const LOCATION_UP: &str = "location-up";

    /// An event from `component`, of the kind `msg`, about `data`.
    pub fn new(component: impl AsRef<str>, msg: impl AsRef<str>, data: impl AsRef<str>) -> Self {
        let (component, msg, data) = (
            component.as_ref().into(),
            msg.as_ref().into(),
            data.as_ref().into(),
        );
        Self {
            component,
            msg,
            data,
            time: None,
            body: None,
            seq: None,
            received: None,
        }
    }

    /// Sets when it happened. Without this the event manager fills in the time of arrival.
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

    /// The component that published it.
    pub fn component(&self) -> &str {
        &self.component
    }

    /// The kind of event.
    pub fn msg(&self) -> &str {
        &self.msg
    }

    /// What it is about.
    pub fn data(&self) -> &str {
        &self.data
    }

    /// When it happened. Every event that was read back has a time.
    pub fn time(&self) -> Option<&str> {
        self.time.as_deref()
    }

    /// Its free text, which is empty if it has none.
    pub fn body(&self) -> &str {
        self.body.as_deref().unwrap_or_default()
    }

    /// Its number in the total order, once the event manager has given it one.
    pub fn seq(&self) -> Option<u64> {
        self.seq
    }

    /// When the event manager took it (RFC 3339), if it was read with `get-event`.
    pub fn received(&self) -> Option<&str> {
        self.received.as_deref()
    }

    /// If this is the event manager's notice of lost events, the most that were lost.
    pub fn lost_count(&self) -> Option<u64> {
        (self.component == EVENT_MANAGER && self.msg == Self::LOST)
            .then(|| self.data.parse().ok())?
    }

    /// Appends the `<event>` element that publishes it. On an error, part of it may have been appended.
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

#[inline]
pub(crate) fn check_publisher(component: &str) -> Result<(), Refusal> {
    if component != EVENT_MANAGER {
        return Ok(());
    }
    let message =
        "only the event manager may publish as event-manager; use your own component's name";
    Err(Refusal::new(RefusalKind::Forbidden, message))
}

/// A time as the daemons write it: RFC 3339, in UTC, to the millisecond.
pub fn format_time(time: jiff::Timestamp) -> String {
    format!("{time:.3}")
}
