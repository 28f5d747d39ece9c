//! The events of one request.

use sss_wire::Event;

use crate::limits::{MAX_BODY_BYTES, text_bytes};
use crate::problem::Problem;

/// What the XML around an event's values takes, at least.
const MARKUP_BYTES: usize = 36;

/// One field of a request may go into each of its events, so a small body can stand for much text.
#[derive(Default)]
pub(super) struct Batch {
    events: Vec<Event>,
    bytes: usize,
}

impl Batch {
    pub(super) fn push(&mut self, event: Event) -> Result<(), Problem> {
        self.bytes += MARKUP_BYTES + text_bytes(&event);
        if self.bytes > MAX_BODY_BYTES {
            return Err(Problem::too_large(
                "these events have more than 16 MiB together; send them in parts",
            ));
        }
        self.events.push(event);
        Ok(())
    }

    pub(super) fn into_events(self) -> Vec<Event> {
        self.events
    }
}

/// Sets the time and the body, where the sender gave them.
pub(super) fn with_time_and_body(
    mut event: Event,
    time: Option<String>,
    body: Option<String>,
) -> Event {
    if let Some(time) = time {
        event = event.with_time(time);
    }
    if let Some(body) = body {
        event = event.with_body(body);
    }
    event
}
