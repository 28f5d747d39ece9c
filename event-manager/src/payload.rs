//! One `<events>` message for a subscriber. Long stretches point into the log and are not copied.

use std::ops::Range;
use std::sync::Arc;

use sss_daemon::Micros;
use sss_schemas::{EVENT_MANAGER, Epoch, Event, xml};

use crate::Seq;
use crate::log::{Log, Segment, Stored};
use crate::registry::Backlog;

/// A payload is closed at this size. It bounds what a stalled subscriber holds, and what a retry repeats.
const PAYLOAD_BYTES: usize = 256 << 10;
/// A shorter stretch is cheaper to copy than to point to.
const SHARED_BYTES: usize = 2 << 10;

#[derive(Default)]
pub(crate) struct Payload {
    /// The root's start tag, which is written last, since it says where the payload ends.
    root: String,
    copied: String,
    /// Each goes in at its offset in `copied`.
    shared: Vec<(usize, Shared)>,
    shared_bytes: usize,
    /// How many events it reports as lost.
    pub(crate) lost: u64,
}

struct Shared {
    segment: Arc<Segment>,
    text: fn(&Segment) -> &str,
    range: Range<usize>,
}

impl Payload {
    /// The start of a backlog, and the number after the last event that it covers.
    pub(crate) fn build(
        log: &Log,
        backlog: &Backlog,
        named: Option<(&str, Epoch)>,
    ) -> Option<(Self, Seq)> {
        let (mut payload, mut end) = (Self::default(), None);
        let gone = backlog
            .ranges()
            .take_while(|events| events.start < log.first());
        let lost: u64 = gone
            .map(|events| events.end.min(log.first()) - events.start)
            .sum();
        if lost > 0 {
            payload.add_loss(lost, named.map(|_| log.first() - 1));
            end = Some(log.first());
        }
        for events in backlog.ranges() {
            end = if named.is_some() {
                payload.add_numbered(log, events)
            } else {
                payload.add_plain(log, events)
            }
            .or(end);
            if payload.is_full() {
                break;
            }
        }
        let end = end?;
        payload.root.push_str("<events");
        if let Some((stream, epoch)) = named {
            xml::write_attribute(&mut payload.root, "stream", stream);
            xml::write_attribute(
                &mut payload.root,
                "cursor",
                &log.cursor_before(end).to_string(),
            );
            xml::write_attribute(&mut payload.root, "epoch", &epoch.to_string());
        }
        payload.root.push('>');
        payload.copied.push_str("</events>");
        Some((payload, end))
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut written = 0;
        let interleaved = self.shared.iter().flat_map(move |(at, shared)| {
            [
                &self.copied[std::mem::replace(&mut written, *at)..*at],
                &(shared.text)(&shared.segment)[shared.range.clone()],
            ]
        });
        let rest = &self.copied[self.shared.last().map_or(0, |(at, _)| *at)..];
        std::iter::once(self.root.as_str())
            .chain(interleaved)
            .chain([rest])
            .map(str::as_bytes)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.copied.len() + self.shared_bytes >= PAYLOAD_BYTES
    }

    /// On a named stream the notice takes the number of the last event that is gone, which keeps the order.
    fn add_loss(&mut self, count: u64, seq: Option<Seq>) {
        self.lost = count;
        let (msg, time) = (Event::LOST, Micros::now().to_text());
        let numbered = seq
            .map(|seq| format!(r#" seq="{seq}" body="""#))
            .unwrap_or_default();
        self.copied += &format!(
            r#"<event component="{EVENT_MANAGER}" msg="{msg}" data="{count}" time="{time}"{numbered}/>"#
        );
    }

    fn add_plain(&mut self, log: &Log, events: Range<Seq>) -> Option<Seq> {
        let mut end = None;
        for (segment, span) in log.spans(events) {
            self.add(
                segment,
                |segment| &segment.elements,
                segment.element_range(&span),
            );
            end = Some(span.end);
            if self.is_full() {
                break;
            }
        }
        end
    }

    fn add_numbered(&mut self, log: &Log, events: Range<Seq>) -> Option<Seq> {
        let mut end = None;
        for event @ Stored { seq, segment, .. } in log.events(events) {
            self.add(segment, |segment| &segment.elements, event.open_element());
            self.copied
                .extend([" seq=\"", itoa::Buffer::new().format(seq), "\" body=\""]);
            self.add(segment, |segment| &segment.bodies, event.body());
            self.copied.push_str("\"/>");
            end = Some(seq + 1);
            if self.is_full() {
                break;
            }
        }
        end
    }

    #[inline]
    fn add(&mut self, segment: &Arc<Segment>, text: fn(&Segment) -> &str, range: Range<usize>) {
        if range.len() < SHARED_BYTES {
            return self.copied.push_str(&text(segment)[range]);
        }
        self.shared_bytes += range.len();
        self.shared.push((
            self.copied.len(),
            Shared {
                segment: segment.clone(),
                text,
                range,
            },
        ));
    }
}
