//! The events that have left the cache and are still the newest of their pairs, in order.
//!
//! They are kept in chunks that clones share, so a search or a snapshot can copy them all cheaply.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use sss_daemon::Micros;
use sss_schemas::request::BatchedEvent;

use super::kind::Kind;
use crate::stored::block::ArchivedEvent;
use crate::stored::segment::{LoggedEvent, Seq};

const CHUNK_ROWS: usize = 256;
/// A smaller chunk is merged into the previous one, if that has room.
const MERGE_THRESHOLD: usize = 32;
/// The memory that a survivor takes on top of its text, here and in the indexes.
const OVERHEAD_BYTES: usize = 128;

#[derive(Clone)]
pub(super) struct Survivor {
    pub(super) seq: Seq,
    received: Micros,
    pub(super) kind: Arc<Kind>,
    /// The event's `data`, `time` and `body`, back to back.
    text: Arc<str>,
    time_start: u32,
    body_start: u32,
    has_body: bool,
}

#[derive(Clone, Default)]
pub(super) struct Survivors {
    /// Each key is at most the lowest event number in its chunk.
    chunks: BTreeMap<Seq, Arc<VecDeque<Survivor>>>,
}

impl Survivor {
    pub(super) fn new(
        kind: Arc<Kind>,
        values: &BatchedEvent<'_>,
        event: &impl LoggedEvent,
    ) -> Self {
        let text = [values.data, values.time, values.body.unwrap_or_default()].concat();
        Self {
            seq: event.seq(),
            received: event.received(),
            kind,
            text: text.into(),
            time_start: values.data.len() as u32,
            body_start: (values.data.len() + values.time.len()) as u32,
            has_body: values.body.is_some(),
        }
    }

    /// How many bytes the survivor counts against the limit.
    pub(super) fn bytes(&self) -> usize {
        OVERHEAD_BYTES + self.text.len()
    }

    #[inline]
    pub(super) fn event(&self) -> ArchivedEvent<'_> {
        let (rest, body) = self.text.split_at(self.body_start as usize);
        let (data, time) = rest.split_at(self.time_start as usize);
        ArchivedEvent {
            seq: self.seq,
            received: self.received,
            values: BatchedEvent {
                component: &self.kind.component,
                msg: &self.kind.msg,
                data,
                time,
                body: self.has_body.then_some(body),
            },
        }
    }
}

impl Survivors {
    /// Adds a survivor, which must be newer than all others.
    pub(super) fn push(&mut self, survivor: Survivor) {
        let last = self.chunks.values_mut().next_back();
        match last.filter(|chunk| chunk.len() < CHUNK_ROWS) {
            Some(chunk) => Arc::make_mut(chunk).push_back(survivor),
            None => {
                self.chunks
                    .insert(survivor.seq, Arc::new([survivor].into()));
            }
        }
    }

    pub(super) fn remove(&mut self, seq: Seq) -> Option<Survivor> {
        let mut earlier = self.chunks.range_mut(..=seq);
        let (&key, chunk) = earlier.next_back()?;
        let index = match chunk.front()?.seq {
            oldest if oldest == seq => 0,
            _ => chunk.binary_search_by_key(&seq, |row| row.seq).ok()?,
        };
        let rows = Arc::make_mut(chunk);
        let removed = rows.remove(index);
        if rows.len() < MERGE_THRESHOLD
            && let Some((_, before)) = earlier.next_back()
            && before.len() + rows.len() <= CHUNK_ROWS
        {
            Arc::make_mut(before).append(rows);
        }
        if rows.is_empty() {
            self.chunks.remove(&key);
        } else if rows.len() * 4 < rows.capacity() {
            rows.shrink_to_fit();
        }
        removed
    }

    pub(super) fn starting_at(&self, from: Seq) -> impl Iterator<Item = &Survivor> {
        let first_key = self.chunks.range(..=from).next_back();
        let chunks = self.chunks.range(first_key.map_or(0, |(key, _)| *key)..);
        chunks
            .flat_map(|(_, chunk)| chunk.iter())
            .skip_while(move |row| row.seq < from)
    }
}
