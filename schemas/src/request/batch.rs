//! Many events in two allocations.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::{EventField, Item};

/// The events of one request, packed. This is also the form in which they are stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventBatch {
    text: String,
    /// The bytes in `component`, `msg`, `data`, `time` and `body`. The last is one more, with 0 for no body.
    lengths: Vec<[u32; 5]>,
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
        Self { text: String::with_capacity(bytes), lengths: Vec::with_capacity((bytes / 96).min(1024)) }
    }

    /// Adds an event.
    #[inline]
    pub fn push(&mut self, event: &BatchedEvent<'_>) {
        let mut lengths =
            [event.component, event.msg, event.data, event.time, event.body.unwrap_or_default()].map(|value| {
                self.text.push_str(value);
                value.len() as u32
            });
        lengths[4] += u32::from(event.body.is_some());
        self.lengths.push(lengths);
    }

    /// How many events it has.
    pub fn len(&self) -> usize {
        self.lengths.len()
    }

    /// Whether it has no event.
    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// All its values, joined.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The events in order.
    pub fn iter(&self) -> impl Iterator<Item = BatchedEvent<'_>> {
        let mut rest = self.text.as_str();
        self.lengths.iter().map_while(move |&[component, msg, data, time, body]| {
            let mut take = |length: u32| {
                let value;
                (value, rest) = rest.split_at_checked(length as usize)?;
                Some(value)
            };
            let (component, msg, data, time) = (take(component)?, take(msg)?, take(data)?, take(time)?);
            Some(BatchedEvent { component, msg, data, time, body: body.checked_sub(1).and_then(take) })
        })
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
