//! One `<events>` message for a subscriber. Long stretches point into the log and are not copied.

use std::ops::Range;
use std::sync::Arc;

use sss_daemon::Micros;
use sss_schemas::{EVENT_MANAGER, Event, xml};

use crate::planner::Delivery;
use crate::stored::{Log, Segment, Seq};

/// A shorter stretch is cheaper to copy than to point to.
const MIN_SHARED_BYTES: usize = 2 << 10;
/// Room for one ordinary event.
const USUAL_SPAN_BYTES: usize = 128;

pub(super) struct Payload {
    copied: String,
    shared: Vec<Stretch>,
}

/// A part of a segment's text.
struct Stretch {
    /// Where it goes in [`Payload::copied`].
    offset: usize,
    segment: Arc<Segment>,
    text: fn(&Segment) -> &str,
    range: Range<usize>,
}

impl Payload {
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
        self.copied.len()
            + self
                .shared
                .iter()
                .map(|stretch| stretch.range.len())
                .sum::<usize>()
    }

    /// The message, in pieces.
    pub(super) fn parts(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut written = 0;
        let interleaved = self.shared.iter().flat_map(move |stretch| {
            let before = &self.copied[written..stretch.offset];
            written = stretch.offset;
            [
                before,
                &(stretch.text)(&stretch.segment)[stretch.range.clone()],
            ]
        });
        let rest = &self.copied[self.shared.last().map_or(0, |stretch| stretch.offset)..];
        interleaved.chain([rest]).map(str::as_bytes)
    }

    /// On a named stream the notice has the number of the last event that is gone, to keep the order.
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
        self.shared.push(Stretch {
            offset: self.copied.len(),
            segment: segment.clone(),
            text,
            range,
        });
    }
}
