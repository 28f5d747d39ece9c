//! A journal in memory. Records go through their serialised form, as they do on a disk.

use std::sync::Arc;
use std::time::Instant;

use sss_daemon::journal::{Origin, Position};

use super::history::History;
use crate::core::Core;
use crate::stored::record::Record;

/// Cloning a disk is like copying the state folder.
#[derive(Clone, Default)]
pub(super) struct Disk {
    /// The last snapshot, and the position of the last record that it covers.
    snapshot: Option<(Position, Arc<[u8]>)>,
    records: Vec<Written>,
    last: Position,
    pub(super) history: History,
}

#[derive(Clone)]
struct Written {
    position: Position,
    has_events: bool,
    bytes: Arc<[u8]>,
}

impl Disk {
    pub(super) fn write(&mut self, record: &Record) -> Position {
        self.last += 1;
        self.records.push(Written {
            position: self.last,
            has_events: record.publication().is_some(),
            bytes: encode(record),
        });
        self.last
    }

    /// Takes a snapshot, and deletes the records that it replaces.
    pub(super) fn compact(&mut self, core: &Core) {
        self.snapshot = Some((self.last, core.snapshot()().into()));
        let oldest = core.stored.log().oldest_position().unwrap_or(Position::MAX);
        self.records
            .retain(|record| record.has_events && record.position >= oldest);
    }

    /// What `sss-ctl backup` would write.
    pub(super) fn image(&self, core: &Core) -> Self {
        let mut copy = Self {
            history: self.history.clone(),
            ..Self::default()
        };
        for entry in core.stored.log().clone().into_entries() {
            let mut rest = &entry[..];
            while let Ok((record, after)) = postcard::take_from_bytes(rest) {
                copy.write(&record);
                rest = after;
            }
        }
        copy.snapshot = Some((copy.last, core.snapshot_at(Some(Origin::BACKUP))().into()));
        copy
    }

    /// Fills a new core.
    pub(super) fn replay(&self, core: &mut Core, now: Instant) {
        let covered = self.snapshot.as_ref().map_or(0, |(position, _)| *position);
        let (kept, later) = self.records.split_at(
            self.records
                .partition_point(|record| record.position <= covered),
        );
        let read = |record: &Written| (record.position, decode(&record.bytes));
        if let Some((_, snapshot)) = &self.snapshot {
            core.restore(snapshot, kept.iter().map(read), now)
                .expect("the snapshot opens");
        }
        for (position, record) in later.iter().map(read) {
            core.apply(record, position, now, |_, _| {});
        }
    }
}

pub(super) fn encode(record: &Record) -> Arc<[u8]> {
    postcard::to_stdvec(record)
        .expect("records are plain data")
        .into()
}

pub(super) fn decode(bytes: &[u8]) -> Record {
    postcard::from_bytes(bytes).expect("a record")
}
