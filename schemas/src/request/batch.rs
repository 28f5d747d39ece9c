//! The events of one `add-event`, packed so that any number of them take two allocations.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{EventField, Item};

/// The events of one request. The event manager's journal stores a batch as it is, so its
/// serialized form is part of the stored format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct EventBatch {
    /// The values of all events, end to end.
    text: String,
    /// For each event, the length in bytes of its `component`, `msg`, `data`, `time` and `body`,
    /// each plus one. A 0 means that the event has no body, or that another field repeats the value
    /// of the previous event.
    lengths: Vec<[u32; 5]>,
    /// Where the previous event's `component`, `msg`, `data` and `time` are in `text`.
    #[serde(skip)]
    previous: [Range<usize>; 4],
}

/// One event of an [`EventBatch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchedEvent<'a> {
    /// The component that published the event.
    pub component: &'a str,
    /// The kind of event.
    pub msg: &'a str,
    /// What the event is about.
    pub data: &'a str,
    /// When the event happened.
    pub time: &'a str,
    /// The event's free text.
    pub body: Option<&'a str>,
}

impl EventBatch {
    pub(super) fn with_capacity_for_request(bytes: usize) -> Self {
        Self {
            text: String::with_capacity(bytes / 4 + 64),
            lengths: Vec::with_capacity((bytes / 96).min(1024)),
            ..Self::default()
        }
    }

    /// Adds an event.
    #[inline]
    pub fn push(&mut self, event: &BatchedEvent<'_>) {
        let mut add = |value: &str, previous: &mut Range<usize>| {
            if !value.is_empty() && self.text.as_bytes()[previous.clone()] == *value.as_bytes() {
                return 0;
            }
            *previous = self.text.len()..self.text.len() + value.len();
            self.text.push_str(value);
            value.len() as u32 + 1
        };
        let [component, msg, data, time] = &mut self.previous;
        self.lengths.push([
            add(event.component, component),
            add(event.msg, msg),
            add(event.data, data),
            add(event.time, time),
            // A body never counts as a repeat.
            event.body.map_or(0, |body| add(body, &mut (0..0))),
        ]);
    }

    /// The number of events.
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Whether the batch has no events.
    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// The packed text, in which every value of every event occurs at least once.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The events in order.
    pub fn iter(&self) -> impl Iterator<Item = BatchedEvent<'_>> {
        let mut rest = self.text.as_str();
        let mut previous = BatchedEvent {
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
                    let bytes = length.checked_sub(1)? as usize;
                    let (value, after) = rest.split_at_checked(bytes)?;
                    rest = after;
                    Some(value)
                };
                previous = BatchedEvent {
                    component: take(component).unwrap_or(previous.component),
                    msg: take(msg).unwrap_or(previous.msg),
                    data: take(data).unwrap_or(previous.data),
                    time: take(time).unwrap_or(previous.time),
                    body: take(body),
                };
                previous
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
