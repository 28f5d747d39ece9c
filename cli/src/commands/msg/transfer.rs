//! One sender's transfer at a receiver: checks that its parts come in order, and writes them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use saga_message::Message;
use tokio::task::spawn_blocking;

use super::protocol::{Entry, Part};
use super::sink::Sink;
use crate::output::progress;

/// How often a sender is told that its files are being written.
const RECEIPT_INTERVAL: Duration = Duration::from_millis(250);

/// The entries from one sender. If the sender wants no receipts, each file is a transfer of its
/// own.
pub(super) struct Transfer {
    /// `None` while a blocking thread writes to it, and after a write has failed.
    sink: Option<Sink>,
    pub(super) wants_receipts: bool,
    complete_entries: u64,
    partial: Option<PartialEntry>,
    bar: Option<ProgressBar>,
    pub(super) last_heard: Instant,
    last_receipt: Option<Instant>,
}

/// An entry whose parts are still arriving.
struct PartialEntry {
    entry: Entry,
    received_bytes: u64,
}

impl Transfer {
    pub(super) fn new(sink: Sink, first_part: &Part) -> Self {
        Self {
            sink: Some(sink),
            wants_receipts: first_part.index.is_some(),
            complete_entries: 0,
            partial: None,
            bar: None,
            last_heard: Instant::now(),
            last_receipt: None,
        }
    }

    pub(super) fn has_partial_entry(&self) -> bool {
        self.partial.is_some()
    }

    pub(super) fn has_bar(&self) -> bool {
        self.bar.is_some()
    }

    /// Fails unless `part` is the next one.
    pub(super) fn check_order(&self, part: &Part, sender: &str) -> Result<()> {
        let name = &part.entry.name;
        let offset = part.offset;
        let is_expected_entry = part
            .index
            .is_none_or(|index| index == self.complete_entries);
        let Some(PartialEntry {
            entry,
            received_bytes,
        }) = &self.partial
        else {
            ensure!(
                offset == 0,
                "the first {offset} bytes of {name:?} from {sender} are missing"
            );
            ensure!(
                is_expected_entry,
                "files from {sender} are missing before {name:?}"
            );
            return Ok(());
        };
        ensure!(
            is_expected_entry && entry.name == *name && *received_bytes == offset,
            "a part of {:?} from {sender} is missing after {received_bytes} bytes",
            entry.name
        );
        Ok(())
    }

    /// Returns whether a progress receipt is due, and if so counts it as sent.
    pub(super) fn take_due_receipt(&mut self) -> bool {
        let is_due = self.wants_receipts
            && self
                .last_receipt
                .is_none_or(|sent| sent.elapsed() >= RECEIPT_INTERVAL);
        if is_due {
            self.last_receipt = Some(Instant::now());
        }
        is_due
    }

    /// The error for a `sender` that has left before the end of this transfer.
    pub(super) fn incomplete_error(&self, sender: &str) -> anyhow::Error {
        match &self.partial {
            Some(PartialEntry {
                entry,
                received_bytes,
            }) => anyhow!(
                "{sender} left after {received_bytes} bytes of {:?}, so that file is incomplete",
                entry.name
            ),
            None => anyhow!(
                "{sender} left after {} files, so its transfer is incomplete",
                self.complete_entries
            ),
        }
    }

    /// Ends the transfer early, and syncs the folders that it was filling.
    pub(super) fn finish(self) -> Result<()> {
        match self.sink {
            Some(mut sink) => sink.finish(),
            None => Ok(()),
        }
    }

    /// Writes the data of `message`, which `part` describes.
    pub(super) async fn write(
        &mut self,
        part: Part,
        message: Message,
        may_show_bar: bool,
    ) -> Result<()> {
        let end = part.offset + message.size() as u64;
        let is_new = self.partial.is_none();
        // Only the first part says what the entry is.
        let entry = match self.partial.take() {
            Some(partial) => partial.entry,
            None => part.entry,
        };
        let mut sink = self.sink.take().context("an earlier write has failed")?;
        let write = move || {
            if is_new {
                sink.begin(&entry)?;
            }
            sink.write(message.data())?;
            if !part.has_more {
                sink.save(&entry)
                    .with_context(|| format!("cannot save {:?}", entry.name))?;
            }
            if part.ends_transfer && !part.has_more {
                sink.finish()?;
            }
            anyhow::Ok((sink, entry))
        };
        let (sink, entry) = spawn_blocking(write).await??;
        self.sink = Some(sink);
        self.last_heard = Instant::now();
        if !part.has_more {
            self.complete_entries += 1;
            self.bar = None;
            return Ok(());
        }
        if end >= progress::MIN_BYTES_FOR_BAR && may_show_bar {
            let new_bar = || progress::bar(&entry.name.to_string_lossy(), part.total);
            self.bar.get_or_insert_with(new_bar).set_position(end);
        }
        self.partial = Some(PartialEntry {
            entry,
            received_bytes: end,
        });
        Ok(())
    }
}
