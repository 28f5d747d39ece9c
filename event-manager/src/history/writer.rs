//! Appending to the history, and removing what is too old or past the size limit. Every call
//! blocks.
//!
//! The writer tracks the history's [`HistoryExtent`]. Its caller passes that on to the log, which
//! then releases the segments that are safely on disk.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use sss_daemon::Micros;
use sss_schemas::Cursor;

use super::file::{EncodedBlock, HistoryFile};
use super::folder::{FileExtent, remove_empty_journal, remove_file};
use super::shared::History;
use crate::stored::{Block, HistoryExtent, Log, Seq, Summary, TimeRange};

/// The history is freed one file at a time, so each file covers at most the retention's age and
/// size divided by this.
const MIN_FILES: u32 = 16;
const MAX_FILES: u64 = 256;
const USUAL_FILE_BYTES: u64 = 64 << 20;
/// A file may grow past its size by one block, which is at most one large event.
const OVERSHOOT_BYTES: u64 = 2 << 20;

/// How much history is kept.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
}

pub(crate) struct Writer {
    history: Arc<History>,
    retention: Retention,
    extent: HistoryExtent,
    open: Option<OpenFile>,
}

struct OpenFile {
    file: HistoryFile,
    start: Cursor,
    bytes: u64,
    times: TimeRange,
    created: Instant,
}

/// What expiry needs to know of one block.
struct BlockExtent {
    first: Seq,
    end: Seq,
    times: TimeRange,
}

impl Writer {
    /// Opens the history of `log`, which has just been loaded. It reads only the oldest file.
    pub(crate) fn open(state_folder: &Path, retention: Retention, log: &Log) -> Result<Self> {
        let history = History::new(state_folder);
        let folder = &history.folder;
        let end = log.first_in_memory();
        folder
            .load(|start| log.has_cursor(start))
            .and_then(|()| folder.remove_from(end))
            .with_context(|| format!("cannot use {}", folder.path().display()))?;
        let mut writer = Self {
            history,
            retention,
            extent: log.extent_of_memory(),
            open: None,
        };
        if let Some(oldest) = writer.history.folder.file_at(0) {
            writer.extent = HistoryExtent::starting_at(oldest.first, None, end);
            if let Some(block) = writer.blocks_of(&oldest)?.first() {
                writer.extent =
                    HistoryExtent::starting_at(block.first, Some(block.times.earliest), end);
            }
        }
        Ok(writer)
    }

    /// Creates a new history that keeps everything, for a backup.
    pub(super) fn create(state_folder: &Path) -> Result<Self> {
        let history = History::new(state_folder);
        history.folder.load(|_| true)?;
        Ok(Self {
            history,
            retention: Retention {
                age: Duration::MAX,
                bytes: u64::from(MIN_FILES) * USUAL_FILE_BYTES,
            },
            extent: HistoryExtent::starting_at(1, None, 1),
            open: None,
        })
    }

    pub(crate) fn history(&self) -> &Arc<History> {
        &self.history
    }

    pub(crate) fn extent(&self) -> HistoryExtent {
        self.extent
    }

    /// Appends blocks, each with the cursor just before it, and syncs. After an error, some of the
    /// first blocks may have been added.
    pub(crate) fn append(&mut self, blocks: impl Iterator<Item = (Cursor, Block)>) -> Result<()> {
        let mut blocks = blocks
            .map(|(start, block)| (start, EncodedBlock::of(&block)))
            .peekable();
        while let Some((start, _)) = blocks.peek() {
            // The file is put back in `self.open` only on success. After an error its content is
            // unknown, so it is not used again.
            let mut open = self.file_for(*start)?;
            let mut batch = Vec::new();
            while let Some((_, block)) = blocks.next_if(|_| open.bytes < self.file_bytes()) {
                open.bytes += block.bytes();
                open.times.add(block.times.earliest);
                open.times.add(block.times.latest);
                batch.push(block);
            }
            let path = self.history.folder.path_of(open.start);
            let end = batch.last().map_or(self.extent.end, |last| last.end);
            let mut write = || -> Result<()> {
                open.file
                    .append(&batch, open.start.seq() + 1..end, open.times)?;
                self.history.folder.list(open.start)?;
                Ok(())
            };
            write().with_context(|| format!("cannot write {}", path.display()))?;
            self.extent.end = end;
            self.open = Some(open);
        }
        Ok(())
    }

    /// Removes the events that are too old at `now`.
    ///
    /// `unwritten` has the numbers and times of the events that have left the cache and are not yet
    /// on disk. Those can expire too.
    pub(crate) fn expire(
        &mut self,
        now: Micros,
        unwritten: impl Iterator<Item = (Seq, Micros)>,
    ) -> Result<()> {
        let cutoff = now.before(self.retention.age);
        let have_all_expired = self.expire_blocks(cutoff, now)?;
        if have_all_expired {
            for (seq, received) in unwritten.take_while(|(_, received)| *received < cutoff) {
                self.extent.forget_before(seq + 1, received);
            }
        }
        while let Some(oldest) = self.history.folder.file_at(0)
            && oldest.end.unwrap_or(self.extent.end) <= self.extent.first
        {
            self.remove(&oldest)?;
        }
        Ok(())
    }

    /// Removes the oldest events until the history is within its size limit.
    pub(crate) fn shrink(&mut self) -> Result<()> {
        while let Some(excess @ 1..) = self.history.bytes().checked_sub(self.retention.bytes)
            && let Some(oldest) = self.history.folder.file_at(0)
        {
            let blocks = self.blocks_of(&oldest)?;
            let first_kept = self.truncate_front(&oldest, excess);
            let end = first_kept.or(oldest.end).unwrap_or(self.extent.end);
            let gone = blocks.iter().filter(|block| block.first < end);
            let latest = gone.map(|block| block.times.latest).max();
            self.extent
                .forget_before(end, latest.unwrap_or_else(Micros::now));
            if first_kept.is_none() {
                self.remove(&oldest)?;
            }
        }
        Ok(())
    }

    /// Closes the newest file. The next append starts another.
    pub(crate) fn close(&mut self) {
        if let Some(OpenFile { file, start, .. }) = self.open.take() {
            drop(file);
            remove_empty_journal(&self.history.folder.path_of(start));
        }
    }

    /// The size at which a file is closed.
    fn file_bytes(&self) -> u64 {
        let largest = USUAL_FILE_BYTES.max(self.retention.bytes / MAX_FILES);
        (self.retention.bytes / u64::from(MIN_FILES)).clamp(1, largest)
    }

    /// Takes the open file, or creates one that begins after `start` if the open one is too large
    /// or too old.
    fn file_for(&mut self, start: Cursor) -> Result<OpenFile> {
        let max_bytes = self.file_bytes();
        let max_age = self.retention.age / MIN_FILES;
        let has_room =
            |open: &mut OpenFile| open.bytes < max_bytes && open.created.elapsed() < max_age;
        if let Some(open) = self.open.take_if(has_room) {
            return Ok(open);
        }
        self.close();
        let path = self.history.folder.path_of(start);
        let create = || {
            remove_file(&path)?;
            HistoryFile::create(&path)
        };
        Ok(OpenFile {
            file: create().with_context(|| format!("cannot write {}", path.display()))?,
            start,
            bytes: 0,
            times: TimeRange::NONE,
            created: Instant::now(),
        })
    }

    /// Marks the blocks from before `cutoff` as expired. Returns whether that was all of them.
    fn expire_blocks(&mut self, cutoff: Micros, now: Micros) -> Result<bool> {
        let mut next = Some(self.extent.first);
        while let Some(extent) = next.and_then(|seq| self.history.folder.file_at(seq)) {
            for block in self.blocks_of(&extent)? {
                // A block that is damaged, or was stamped by a clock that ran ahead, expires
                // together with the next good one.
                if block.times.latest < cutoff {
                    self.extent.forget_before(block.end, block.times.latest);
                } else if block.times.latest <= now {
                    return Ok(false);
                }
            }
            next = extent.end;
        }
        Ok(self.extent.first >= self.extent.end)
    }

    /// The blocks of a file that have not expired, leaving out any whose summary is damaged.
    fn blocks_of(&self, extent: &FileExtent) -> Result<Vec<BlockExtent>> {
        let file_end = extent.end.unwrap_or(self.extent.end);
        let mut blocks = Vec::new();
        let collect = |_, summary: Option<Summary<'_>>| {
            let block = summary.map(|summary| BlockExtent {
                first: summary.first,
                end: summary.end.min(file_end),
                times: summary.times,
            });
            blocks.extend(block.filter(|block| block.first < file_end));
            true
        };
        let from = self.extent.first;
        let mut reader = self.history.reader();
        reader.query(extent, |file| file.visit_summaries(from, collect))?;
        Ok(blocks)
    }

    /// Frees `excess` bytes at the front of a file that was written under a much higher limit, and
    /// returns its new first event. Returns `None` if the whole file should be removed instead.
    fn truncate_front(&self, extent: &FileExtent, excess: u64) -> Option<Seq> {
        let room = extent.bytes.checked_sub(excess)?;
        if extent.bytes < 2 * self.file_bytes() + OVERSHOOT_BYTES {
            return None;
        }
        // Leave an eighth for the summaries, and for pages that are not full.
        let shrunk =
            HistoryFile::open(&extent.path).and_then(|mut file| file.shrink_to(room / 8 * 7));
        shrunk.ok()?;
        self.history.folder.refresh(extent).ok()?;
        let is_smaller = self.history.folder.file_at(extent.first)?.bytes < extent.bytes;
        let blocks = self.blocks_of(extent).ok()?;
        blocks
            .first()
            .map(|block| block.first)
            .filter(|_| is_smaller)
    }

    fn remove(&mut self, extent: &FileExtent) -> Result<()> {
        if self
            .open
            .as_ref()
            .is_some_and(|open| open.start.seq() + 1 == extent.first)
        {
            self.close();
        }
        let removed = self.history.folder.remove(extent);
        removed.with_context(|| format!("cannot remove {}", extent.path.display()))
    }
}
