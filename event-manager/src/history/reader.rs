//! Reading the history. Whatever is damaged or missing is a hole, and reading goes on after it.

use std::cell::Cell;
use std::sync::Arc;

use rusqlite::ErrorCode;
use sss_net::warn_throttled;
use sss_schemas::Refusal;

use super::file::{BlockRow, HistoryFile};
use super::folder::FileExtent;
use super::shared::History;
use crate::stored::{Archive, ArchivePart, Seq, Summary};

/// Reads blocks from the history, and keeps the last file open for the next read.
pub(crate) struct Reader {
    history: Arc<History>,
    /// The open file, and its first event.
    open: Option<(Seq, HistoryFile)>,
}

impl History {
    /// A reader blocks, so it must not be used on the serving thread.
    pub(crate) fn reader(self: &Arc<Self>) -> Reader {
        Reader {
            history: self.clone(),
            open: None,
        }
    }

    /// Does a short read on another thread.
    pub(crate) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&mut Reader) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let _permit = self.readers.acquire().await;
        let mut reader = self.reader();
        let done = tokio::task::spawn_blocking(move || read(&mut reader)).await;
        done.map_err(|_| Refusal::unavailable("reading the history was cut short"))?
    }
}

impl Reader {
    /// Runs a query on a file. Returns `None` if the file is damaged or gone.
    pub(super) fn query<T>(
        &mut self,
        extent: &FileExtent,
        query: impl FnOnce(&HistoryFile) -> rusqlite::Result<T>,
    ) -> Result<Option<T>, Refusal> {
        let kept = self.open.take().filter(|(first, _)| *first == extent.first);
        let file = kept.map_or_else(|| HistoryFile::open(&extent.path), |(_, file)| Ok(file));
        let outcome = file.and_then(|file| {
            let (_, file) = self.open.insert((extent.first, file));
            query(file)
        });
        let path = extent.path.display();
        match outcome {
            Ok(found) => Ok(Some(found)),
            // The file has expired just now.
            Err(_) if matches!(extent.path.try_exists(), Ok(false)) => Ok(None),
            Err(error) if is_transient(&error) => Err(Refusal::unavailable(format!(
                "cannot read {path} just now ({error}); retry shortly"
            ))),
            Err(error) => {
                warn_throttled!("{path} is damaged ({error}); readers are told of a gap");
                Ok(None)
            }
        }
    }

    /// Where the block with the event `seq` ends, according to its summary.
    fn end_of_block(&mut self, extent: &FileExtent, seq: Seq) -> Result<Option<Seq>, Refusal> {
        let mut found = None;
        self.query(extent, |file| {
            file.visit_summaries(seq, |end, _| {
                found = Some(end);
                false
            })
        })?;
        Ok(found)
    }
}

impl Archive for Reader {
    fn read(&mut self, seq: Seq) -> Result<ArchivePart, Refusal> {
        let extent = match self.history.folder.file_at(seq) {
            Some(extent) if extent.first <= seq => extent,
            later => {
                let end = later.map_or(Seq::MAX, |extent| extent.first);
                return Ok(ArchivePart::Hole { end });
            }
        };
        let file_end = extent.end.unwrap_or(Seq::MAX);
        let hole_end = match self.query(&extent, |file| file.block_at(seq))? {
            Some(BlockRow::Intact(block)) if block.seqs().contains(&seq) => {
                let end = block.seqs().end.min(file_end);
                return Ok(ArchivePart::Block { block, end });
            }
            Some(BlockRow::Intact(later)) => Some(later.seqs().start),
            Some(BlockRow::Damaged) => {
                let path = extent.path.display();
                warn_throttled!("a row of {path} fails its checksum; readers are told of a gap");
                self.end_of_block(&extent, seq)?
            }
            Some(BlockRow::Missing) => None,
            None => self.end_of_block(&extent, seq)?,
        };
        let end = hole_end.filter(|end| *end > seq).unwrap_or(Seq::MAX);
        Ok(ArchivePart::Hole {
            end: end.min(file_end),
        })
    }

    fn skip(
        &mut self,
        seq: Seq,
        can_skip: &mut dyn FnMut(&Summary<'_>) -> bool,
    ) -> Result<Seq, Refusal> {
        let Some(extent) = self.history.folder.file_at(seq) else {
            return Ok(seq);
        };
        let file_end = extent.end.unwrap_or(Seq::MAX);
        let reached = Cell::new(seq);
        let mut try_skip = |_, summary: Option<Summary<'_>>| match summary {
            Some(summary) if summary.first <= reached.get() && can_skip(&summary) => {
                reached.set(summary.end.min(file_end));
                summary.end < file_end
            }
            _ => false,
        };
        // On entering a file, first try to skip all of it.
        let is_open = self
            .open
            .as_ref()
            .is_some_and(|(first, _)| *first == extent.first);
        if !is_open {
            self.query(&extent, |file| file.visit_span(seq, &mut try_skip))?;
        }
        if reached.get() == seq {
            self.query(&extent, |file| file.visit_summaries(seq, try_skip))?;
        }
        Ok(reached.get().max(seq))
    }
}

/// Whether an error says nothing about what is stored, as when memory or file descriptors run out.
fn is_transient(error: &rusqlite::Error) -> bool {
    use ErrorCode::*;
    matches!(
        error.sqlite_error_code(),
        Some(
            CannotOpen | DatabaseBusy | DatabaseLocked | OutOfMemory | PermissionDenied | DiskFull
        )
    )
}
