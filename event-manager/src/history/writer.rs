//! Adding to the history, and removing what is too old or too much. All of it blocks.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use sss_daemon::Micros;
use sss_schemas::Cursor;

use super::file::{Encoded, HistoryFile};
use super::folder::{Part, remove_empty_journal, remove_file};
use super::{History, Retention};
use crate::stored::{Block, HistoryExtent, Log, Seq, Summary, Times};

/// The history is freed a file at a time, so each has only this share of its age and its size.
const MIN_FILES: u32 = 16;
const MAX_FILES: u64 = 256;
const USUAL_FILE_BYTES: u64 = 64 << 20;
/// A file may grow past its size by one block, which is at most one large event.
const OVERSHOOT_BYTES: u64 = 2 << 20;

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
    times: Times,
    created: Instant,
}

/// What expiry needs to know of one block.
struct Dated {
    first: Seq,
    end: Seq,
    times: Times,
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
        if let Some(oldest) = writer.history.folder.part_at(0) {
            writer.extent = HistoryExtent::starting_at(oldest.first, None, end);
            if let Some(block) = writer.blocks_of(&oldest)?.first() {
                writer.extent =
                    HistoryExtent::starting_at(block.first, Some(block.times.earliest), end);
            }
        }
        Ok(writer)
    }

    /// For a folder that has no history, and is to keep all that it is given.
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

    /// Adds blocks, each with the cursor before it, and syncs. On an error, the first may have been added.
    pub(crate) fn append(&mut self, blocks: impl Iterator<Item = (Cursor, Block)>) -> Result<()> {
        let mut blocks = blocks
            .map(|(start, block)| (start, Encoded::of(&block)))
            .peekable();
        while let Some((start, _)) = blocks.peek() {
            // After an error the file is not used again, since there is no telling what it has.
            let mut open = self.file_for(*start)?;
            let mut some = Vec::new();
            while let Some((_, block)) = blocks.next_if(|_| open.bytes < self.file_bytes()) {
                open.bytes += block.bytes();
                open.times.add(block.times.earliest);
                open.times.add(block.times.latest);
                some.push(block);
            }
            let path = self.history.folder.path_of(open.start);
            let end = some.last().map_or(self.extent.end, |last| last.end);
            let written = open
                .file
                .append(&some, open.start.seq() + 1..end, open.times)
                .map_err(anyhow::Error::from);
            written
                .and_then(|()| Ok(self.history.folder.list(open.start)?))
                .with_context(|| format!("cannot write {}", path.display()))?;
            self.extent.end = end;
            self.open = Some(open);
        }
        Ok(())
    }

    /// Frees the disk of what is too old at `now`.
    ///
    /// `unwritten` has the numbers and times of the events that have left the cache, and are not on disk.
    pub(crate) fn expire(
        &mut self,
        now: Micros,
        unwritten: impl Iterator<Item = (Seq, Micros)>,
    ) -> Result<()> {
        let cutoff = now.before(self.retention.age);
        if self.expire_blocks(cutoff, now)? {
            for (seq, received) in unwritten.take_while(|(_, received)| *received < cutoff) {
                self.extent.forget_before(seq + 1, received);
            }
        }
        while let Some(oldest) = self.history.folder.part_at(0)
            && oldest.end.unwrap_or(self.extent.end) <= self.extent.first
        {
            self.remove(&oldest)?;
        }
        Ok(())
    }

    /// Frees the disk of what is past the limit in bytes.
    pub(crate) fn shrink(&mut self) -> Result<()> {
        while let Some(excess @ 1..) = self.history.bytes().checked_sub(self.retention.bytes)
            && let Some(oldest) = self.history.folder.part_at(0)
        {
            let blocks = self.blocks_of(&oldest)?;
            let first_kept = self.cut_down(&oldest, excess);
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

    /// Ends the newest file.
    pub(crate) fn close(&mut self) {
        if let Some(OpenFile { file, start, .. }) = self.open.take() {
            drop(file);
            remove_empty_journal(&self.history.folder.path_of(start));
        }
    }

    fn file_bytes(&self) -> u64 {
        let largest = USUAL_FILE_BYTES.max(self.retention.bytes / MAX_FILES);
        (self.retention.bytes / u64::from(MIN_FILES)).clamp(1, largest)
    }

    fn file_for(&mut self, start: Cursor) -> Result<OpenFile> {
        let (max_bytes, max_age) = (self.file_bytes(), self.retention.age / MIN_FILES);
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
            times: Times::NONE,
            created: Instant::now(),
        })
    }

    /// Gives up the blocks from before `cutoff`, and says whether no later one is left.
    fn expire_blocks(&mut self, cutoff: Micros, now: Micros) -> Result<bool> {
        let mut next = Some(self.extent.first);
        while let Some(part) = next.and_then(|seq| self.history.folder.part_at(seq)) {
            for block in self.blocks_of(&part)? {
                // One that is damaged, or was stamped by a clock that ran ahead, goes with the next.
                if block.times.latest < cutoff {
                    self.extent.forget_before(block.end, block.times.latest);
                } else if block.times.latest <= now {
                    return Ok(false);
                }
            }
            next = part.end;
        }
        Ok(self.extent.first >= self.extent.end)
    }

    /// The blocks of a file that still count, less those whose summaries are damaged.
    fn blocks_of(&self, part: &Part) -> Result<Vec<Dated>> {
        let part_end = part.end.unwrap_or(self.extent.end);
        let mut blocks = Vec::new();
        let note = |_, summary: Option<Summary<'_>>| {
            let dated = summary.map(|summary| Dated {
                first: summary.first,
                end: summary.end.min(part_end),
                times: summary.times,
            });
            blocks.extend(dated.filter(|block| block.first < part_end));
            true
        };
        let from = self.extent.first;
        let mut reader = self.history.reader();
        reader.query(part, |file| file.visit_summaries(from, note))?;
        Ok(blocks)
    }

    /// Frees `excess` bytes within a file that was written under a much higher limit, and returns
    /// its first event. `None` means that the whole file has to go.
    fn cut_down(&self, part: &Part, excess: u64) -> Option<Seq> {
        let room = part.bytes.checked_sub(excess)?;
        if part.bytes < 2 * self.file_bytes() + OVERSHOOT_BYTES {
            return None;
        }
        // The rest is for summaries, and for pages that are not full.
        let shrunk =
            HistoryFile::open(&part.path).and_then(|mut file| file.shrink_to(room / 8 * 7));
        shrunk.ok()?;
        self.history.folder.refresh(part).ok()?;
        let is_smaller = self.history.folder.part_at(part.first)?.bytes < part.bytes;
        let blocks = self.blocks_of(part).ok()?;
        blocks
            .first()
            .map(|block| block.first)
            .filter(|_| is_smaller)
    }

    fn remove(&mut self, part: &Part) -> Result<()> {
        if self
            .open
            .as_ref()
            .is_some_and(|open| open.start.seq() + 1 == part.first)
        {
            self.close();
        }
        let removed = self.history.folder.remove(part);
        removed.with_context(|| format!("cannot remove {}", part.path.display()))
    }
}
