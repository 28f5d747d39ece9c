//! Reading the history. Whatever is damaged or missing is a hole, and reading goes on after it.

use std::cell::Cell;
use std::sync::Arc;

use rusqlite::ErrorCode;
use sss_net::warn_throttled;
use sss_schemas::Refusal;

use super::History;
use super::file::HistoryFile;
use super::folder::Part;
use crate::stored::{Archive, Seq, Stretch, Summary};

/// It keeps the file open that it has read last.
pub(crate) struct Reader {
    history: Arc<History>,
    /// With the first event of that file.
    open: Option<(Seq, HistoryFile)>,
}

impl Reader {
    pub(super) fn new(history: Arc<History>) -> Self {
        Self {
            history,
            open: None,
        }
    }

    /// `None` means that the file is damaged or gone.
    pub(super) fn query<T>(
        &mut self,
        part: &Part,
        query: impl FnOnce(&HistoryFile) -> rusqlite::Result<T>,
    ) -> Result<Option<T>, Refusal> {
        let kept = self.open.take().filter(|(first, _)| *first == part.first);
        let file = kept.map_or_else(|| HistoryFile::open(&part.path), |(_, file)| Ok(file));
        let outcome = file.and_then(|file| query(&self.open.insert((part.first, file)).1));
        let path = part.path.display();
        match outcome {
            Ok(found) => Ok(Some(found)),
            // It has expired just now.
            Err(_) if matches!(part.path.try_exists(), Ok(false)) => Ok(None),
            Err(error) if will_pass(&error) => Err(Refusal::unavailable(format!(
                "cannot read {path} just now ({error}); retry shortly"
            ))),
            Err(error) => {
                warn_throttled!("{path} is damaged ({error}); readers are told of a gap");
                Ok(None)
            }
        }
    }

    /// Where the block with the event `seq` ends, according to its summary.
    fn end_of_block(&mut self, part: &Part, seq: Seq) -> Result<Option<Seq>, Refusal> {
        let mut found = None;
        self.query(part, |file| {
            file.visit_summaries(seq, |end, _| {
                found = Some(end);
                false
            })
        })?;
        Ok(found)
    }
}

impl Archive for Reader {
    fn read(&mut self, seq: Seq) -> Result<Stretch, Refusal> {
        let part = match self.history.folder.part_at(seq) {
            Some(part) if part.first <= seq => part,
            later => {
                let end = later.map_or(Seq::MAX, |part| part.first);
                return Ok(Stretch::Hole { end });
            }
        };
        let part_end = part.end.unwrap_or(Seq::MAX);
        let hole_end = match self.query(&part, |file| file.block_at(seq))? {
            Some(Some((_, Some(block)))) if block.seqs().contains(&seq) => {
                let end = block.seqs().end.min(part_end);
                return Ok(Stretch::Block { block, end });
            }
            Some(Some((_, Some(later)))) => Some(later.seqs().start),
            Some(Some((_, None))) => {
                let path = part.path.display();
                warn_throttled!("a row of {path} fails its checksum; readers are told of a gap");
                self.end_of_block(&part, seq)?
            }
            Some(None) => None,
            None => self.end_of_block(&part, seq)?,
        };
        let end = hole_end.filter(|end| *end > seq).unwrap_or(Seq::MAX);
        Ok(Stretch::Hole {
            end: end.min(part_end),
        })
    }

    fn skip(
        &mut self,
        seq: Seq,
        is_needless: &mut dyn FnMut(&Summary<'_>) -> bool,
    ) -> Result<Seq, Refusal> {
        let Some(part) = self.history.folder.part_at(seq) else {
            return Ok(seq);
        };
        let part_end = part.end.unwrap_or(Seq::MAX);
        let reached = Cell::new(seq);
        let mut pass_over = |_, summary: Option<Summary<'_>>| match summary {
            Some(summary) if summary.first <= reached.get() && is_needless(&summary) => {
                reached.set(summary.end.min(part_end));
                summary.end < part_end
            }
            _ => false,
        };
        if self
            .open
            .as_ref()
            .is_none_or(|(first, _)| *first != part.first)
        {
            self.query(&part, |file| file.visit_span(seq, &mut pass_over))?;
        }
        if reached.get() == seq {
            self.query(&part, |file| file.visit_summaries(seq, pass_over))?;
        }
        Ok(reached.get().max(seq))
    }
}

/// Running out of memory or open files says nothing about what is stored.
fn will_pass(error: &rusqlite::Error) -> bool {
    use ErrorCode::*;
    matches!(
        error.sqlite_error_code(),
        Some(
            CannotOpen | DatabaseBusy | DatabaseLocked | OutOfMemory | PermissionDenied | DiskFull
        )
    )
}
