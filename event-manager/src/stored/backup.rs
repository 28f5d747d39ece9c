//! The cached events in a backup. Their records are rebuilt from the segments, so the journal's
//! store does not have to be read.

use sss_daemon::journal::encode_records;
use sss_schemas::request::EventBatch;

use super::log::Log;
use super::record::{Publication, Record};
use super::segment::{LoggedEvent, Segment};

impl Log {
    /// The journal entries that would load this log. Each segment is freed once it is encoded.
    pub(crate) fn into_entries(self) -> impl ExactSizeIterator<Item = Vec<u8>> {
        let segments = self.into_segments().into_iter();
        segments.map(|segment| encode_records(&records_of(&segment)))
    }
}

/// One record for each run of events that were received together.
fn records_of(segment: &Segment) -> Vec<Record> {
    let mut publications: Vec<Publication> = Vec::new();
    for event in segment.events(segment.seqs()) {
        let same = publications.pop_if(|last| last.received == event.received());
        let mut publication = same.unwrap_or_else(|| Publication {
            first: event.seq,
            received: event.received(),
            // The snapshot has the producers.
            producer: None,
            events: EventBatch::default(),
        });
        event.with_values(|values| publication.events.push(values));
        publications.push(publication);
    }
    publications.into_iter().map(Record::Publish).collect()
}
