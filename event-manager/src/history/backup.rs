//! The history in a backup. The daemon sends each block as an attachment, and `sss-ctl` writes
//! those into a new history.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use serde::{Deserialize, Serialize};
use sss_daemon::backup::Attachments;
use sss_schemas::{Cursor, Refusal};

use super::shared::History;
use super::writer::Writer;
use crate::stored::{Archive, ArchivePart, Block, Lineage, Seq};

const BLOCKS_PER_SYNC: usize = 256;

#[derive(Serialize, Deserialize)]
enum Attachment {
    /// `log` is the log's id just before the block's first event.
    Block {
        log: u64,
        block: Block,
    },
    Hole(Range<Seq>),
}

/// How much of the history has gone into a backup.
#[derive(Default)]
pub(crate) struct BackupCounts {
    pub(crate) archived: u64,
    /// The events that were damaged, or expired during the backup.
    pub(crate) missing: u64,
}

/// The attachments for `events`, which are read as they are asked for.
pub(crate) fn attachments(
    history: &Arc<History>,
    mut events: Range<Seq>,
    lineage: Lineage,
) -> impl Iterator<Item = Result<Vec<u8>, Refusal>> + use<> {
    let mut reader = history.reader();
    std::iter::from_fn(move || {
        if events.is_empty() {
            return None;
        }
        let start = events.start;
        let attachment = match reader.read(start) {
            Ok(ArchivePart::Block { block, end }) => {
                events.start = end.min(events.end);
                Attachment::Block {
                    log: lineage.cursor_after(start - 1).log(),
                    block: block.cut_to(start..events.start),
                }
            }
            Ok(ArchivePart::Hole { end }) => {
                events.start = end.min(events.end);
                Attachment::Hole(start..events.start)
            }
            Err(refusal) => return Some(Err(refusal)),
        };
        let bytes = postcard::to_stdvec(&attachment).expect("blocks are plain data");
        Some(Ok(bytes))
    })
}

/// Writes the history of a backup, and reads it back to check it.
pub(crate) fn write_attachments(
    state_folder: &Path,
    attachments: Attachments<'_>,
) -> Result<BackupCounts> {
    let mut attachments = attachments.peekable();
    if attachments.peek().is_none() {
        return Ok(BackupCounts::default());
    }
    let mut writer = Writer::create(state_folder)?;
    let mut written: Vec<Range<Seq>> = Vec::new();
    let mut blocks = Vec::new();
    let mut missing = 0;
    for attachment in attachments {
        match postcard::from_bytes(&attachment?).context("a block of the history is unreadable")? {
            Attachment::Block { log, block } => {
                let seqs = block.seqs();
                blocks.push((Cursor::new(log, seqs.start.saturating_sub(1)), block));
                match written.last_mut().filter(|last| last.end == seqs.start) {
                    Some(last) => last.end = seqs.end,
                    None => written.push(seqs),
                }
            }
            Attachment::Hole(Range { start, end }) => {
                missing += end - start;
                tracing::warn!(
                    "the backup lacks the events {start} to {}, which are damaged or have just expired",
                    end - 1
                );
            }
        }
        if blocks.len() == BLOCKS_PER_SYNC {
            writer.append(blocks.drain(..))?;
        }
    }
    writer.append(blocks.into_iter())?;
    writer.close();

    let mut reader = writer.history().reader();
    for events in &written {
        let mut seq = events.start;
        while seq < events.end {
            let ArchivePart::Block { end, .. } = reader.read(seq)? else {
                bail!("the event {seq} cannot be read back");
            };
            seq = end;
        }
    }
    let archived = written.iter().map(|events| events.end - events.start).sum();
    Ok(BackupCounts { archived, missing })
}
