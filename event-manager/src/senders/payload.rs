//! The bytes of one `<events>` message to a subscriber.
//!
//! The log already holds events as XML. Short pieces of it are copied into the message, and long
//! pieces are sent straight from the log's segments.

use std::ops::Range;
use std::sync::Arc;

use sss_daemon::Micros;
use sss_schemas::{EVENT_MANAGER, Event, xml};

use crate::planner::Delivery;
use crate::stored::{Log, Segment, Seq};

/// A shorter piece is cheaper to copy than to share.
const MIN_SHARED_BYTES: usize = 2 << 10;
/// The size of one ordinary event, as a guess at the buffer that is needed.
const USUAL_SPAN_BYTES: usize = 128;

pub(super) struct Payload {
    /// The message without its shared slices.
    copied: String,
    shared: Vec<SharedSlice>,
}

/// A part of a segment's text that is sent without being copied.
struct SharedSlice {
    /// Where the slice belongs in [`Payload::copied`].
    offset: usize,
    segment: Arc<Segment>,
    /// Selects the segment's elements or its bodies.
    text: fn(&Segment) -> &str,
    range: Range<usize>,
}

impl Payload {
    /// Encodes a delivery. Only a named stream gets the cursor, the epoch, and each event's `seq`
    /// and `body`.
    pub(super) fn of(delivery: &Delivery<'_>, log: &Log) -> Self {
        let Delivery {
            stream,
            lost,
            last_gone,
            events,
            receipt,
        } = delivery;
        let mut payload = Self {
            copied: String::with_capacity(USUAL_SPAN_BYTES * (1 + events.len())),
            shared: Vec::new(),
        };
        let root = &mut payload.copied;
        root.push_str("<events");
        if let Some(name) = &stream.name {
            xml::write_attribute(root, "stream", name);
            xml::write_attribute(root, "cursor", &log.cursor_before(receipt.end).to_string());
            xml::write_attribute(root, "epoch", &receipt.epoch.to_string());
            xml::write_attribute(root, "notify", &stream.subscriber);
        }
        root.push('>');
        if *lost > 0 {
            payload.add_loss(*lost, stream.name.is_some().then_some(*last_gone));
        }
        for (segment, span) in events {
            if stream.name.is_some() {
                payload.add_numbered(segment, span.clone());
            } else {
                payload.add(segment, Segment::elements, segment.element_range(span));
            }
        }
        payload.copied.push_str("</events>");
        payload
    }

    pub(super) fn len(&self) -> usize {
        let shared: usize = self.shared.iter().map(|slice| slice.range.len()).sum();
        self.copied.len() + shared
    }

    /// The message, in pieces.
    pub(super) fn parts(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut written = 0;
        let interleaved = self.shared.iter().flat_map(move |slice| {
            let before = &self.copied[written..slice.offset];
            written = slice.offset;
            [before, &(slice.text)(&slice.segment)[slice.range.clone()]]
        });
        let rest = &self.copied[self.shared.last().map_or(0, |slice| slice.offset)..];
        interleaved.chain([rest]).map(str::as_bytes)
    }

    /// Adds the event that reports a gap. On a named stream it carries the `seq` of the last event
    /// that is gone, so that numbers still rise.
    fn add_loss(&mut self, count: u64, seq: Option<Seq>) {
        let out = &mut self.copied;
        out.push_str("<event");
        xml::write_attribute(out, "component", EVENT_MANAGER);
        xml::write_attribute(out, "msg", Event::LOST);
        xml::write_attribute(out, "data", &count.to_string());
        xml::write_attribute(out, "time", &Micros::now().to_text());
        if let Some(seq) = seq {
            xml::write_attribute(out, "seq", &seq.to_string());
            xml::write_attribute(out, "body", "");
        }
        out.push_str("/>");
    }

    /// Adds events with their `seq` and `body`, as a named stream gets them.
    fn add_numbered(&mut self, segment: &Arc<Segment>, events: Range<Seq>) {
        for event in segment.events(events) {
            self.add(segment, Segment::elements, event.open_element());
            self.copied.extend([
                " seq=\"",
                itoa::Buffer::new().format(event.seq),
                "\" body=\"",
            ]);
            self.add(segment, Segment::bodies, event.body());
            self.copied.push_str("\"/>");
        }
    }

    #[inline]
    fn add(&mut self, segment: &Arc<Segment>, text: fn(&Segment) -> &str, range: Range<usize>) {
        if range.len() < MIN_SHARED_BYTES {
            self.copied.push_str(&text(segment)[range]);
            return;
        }
        self.shared.push(SharedSlice {
            offset: self.copied.len(),
            segment: segment.clone(),
            text,
            range,
        });
    }
}
