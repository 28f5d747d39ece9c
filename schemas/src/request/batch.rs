//! Many events in two allocations.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{EventField, Item};

/// The events of one request, packed. This is also the form in which they are stored.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct EventBatch {
    text: String,
    /// One more than the bytes in `component`, `msg`, `data`, `time` and `body`. A 0 is no body, or for the others
    /// the value of the event before, which is what most of them are.
    lengths: Vec<[u32; 5]>,
    /// Where the last event's first four values are in `text`.
    #[serde(skip)]
    last: [Range<usize>; 4],
}

/// One event of an [`EventBatch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchedEvent<'a> {
    /// The component that published it.
    pub component: &'a str,
    /// The kind of event.
    pub msg: &'a str,
    /// What it is about.
    pub data: &'a str,
    /// When it happened.
    pub time: &'a str,
    /// Its free text.
    pub body: Option<&'a str>,
}

impl EventBatch {
    pub(super) fn for_request_of(bytes: usize) -> Self {
        Self {
            text: String::with_capacity(bytes / 4 + 64),
            lengths: Vec::with_capacity((bytes / 96).min(1024)),
            ..Self::default()
        }
    }

    /// Adds an event.
    #[inline]
    pub fn push(&mut self, event: &BatchedEvent<'_>) {
        let mut add = |value: &str, last: &mut Range<usize>| {
            if !value.is_empty() && self.text.as_bytes()[last.clone()] == *value.as_bytes() {
                return 0;
            }
            *last = self.text.len()..self.text.len() + value.len();
            self.text.push_str(value);
            value.len() as u32 + 1
        };
        let [component, msg, data, time] = &mut self.last;
        let (component, msg) = (add(event.component, component), add(event.msg, msg));
        let (data, time) = (add(event.data, data), add(event.time, time));
        let body = event.body.map_or(0, |body| add(body, &mut (0..0)));
        self.lengths.push([component, msg, data, time, body]);
    }

    /// How many events it has.
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Whether it has no event.
    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// Text that has each of its values at least once.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The events in order.
    pub fn iter(&self) -> impl Iterator<Item = BatchedEvent<'_>> {
        let mut rest = self.text.as_str();
        let mut last = BatchedEvent {
            component: "",
            msg: "",
            data: "",
            time: "",
            body: None,
        };
        self.lengths
            .iter()
            .map(move |&[component, msg, data, time, body]| {
                let mut take = |length: u32| {
                    let value;
                    (value, rest) = rest.split_at_checked(length.checked_sub(1)? as usize)?;
                    Some(value)
                };
                let (component, msg) = (
                    take(component).unwrap_or(last.component),
                    take(msg).unwrap_or(last.msg),
                );
                let (data, time) = (
                    take(data).unwrap_or(last.data),
                    take(time).unwrap_or(last.time),
                );
                last = BatchedEvent {
                    component,
                    msg,
                    data,
                    time,
                    body: take(body),
                };
                last
            })
    }
}

impl PartialEq for EventBatch {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Item for BatchedEvent<'_> {
    type Field = EventField;

    #[inline]
    fn get(&self, field: EventField) -> Option<Cow<'_, str>> {
        match field {
            EventField::Component => Some(self.component.into()),
            EventField::Msg => Some(self.msg.into()),
            EventField::Data => Some(self.data.into()),
            EventField::Time => Some(self.time.into()),
            EventField::Body => self.body.map(Into::into),
            EventField::Seq | EventField::Received => None,
        }
    }
}
