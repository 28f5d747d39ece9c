//! `add-event --stdin`: publishes records as they arrive.
//!
//! A blocking thread reads and parses the input, and puts the records that arrived together into a
//! [`Batch`]. The async side publishes one batch at a time. The channel between them holds one
//! batch, so a slow event manager slows the reading down.

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sss_daemon::Signals;
use sss_wire::{Client, Event};
use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_blocking;

use super::record::{Parsed, RecordParser};
use super::split::{Record, Splitter};
use super::spool::Spool;
use super::summary::print_count;
use crate::failure::ignore_closed_output;
use crate::globals::Globals;
use crate::input;
use crate::output::{Format, Listing, note};
use crate::session::Session;

/// The size of one read, and the most XML in a batch of several records.
const BATCH_BYTES: usize = 256 << 10;

/// The events of consecutive records.
#[derive(Default)]
struct Batch {
    events: Vec<Event>,
    bytes: usize,
    /// The lines on which its first and its last record start.
    first_line: u64,
    last_line: u64,
}

/// How many records were read, and how many of those were invalid.
#[derive(Default)]
struct RecordCounts {
    records: u64,
    invalid: u64,
}

/// Publishes or spools batches, and prints what it has published.
struct Publisher<'a> {
    client: Client,
    spool: Option<&'a Spool>,
    /// `None` for `-o table`, which prints only a count at the end.
    listing: Option<Listing<Event>>,
    published: u64,
    /// The first line that is not known to be published.
    next_line: u64,
}

pub(super) async fn run(
    parser: RecordParser,
    spool_folder: Option<&Path>,
    globals: &Globals,
) -> Result<()> {
    let session = Session::new(globals)?;
    let mut stop = StopSignals {
        signals: Signals::listen()?,
        is_requested: false,
    };
    let (sender, mut batches) = mpsc::channel(1);
    let reading = spawn_blocking(move || read_batches(&parser, &sender));
    let spool = spool_folder.map(Spool::open).transpose()?;
    let spooled = Notify::new();
    let mut publisher = Publisher {
        // Retrying for this long lets the command outlast a restart of the event manager.
        client: session.client().with_patience(globals.timeout()),
        spool: spool.as_ref(),
        listing: (globals.format != Format::Table).then(|| Listing::live(globals.format)),
        published: 0,
        next_line: 1,
    };
    let publish_all_batches = async {
        loop {
            let next = stop.until_first_signal(batches.recv()).await;
            let Some(batch) = next.flatten() else { break };
            let published = stop.until_second_signal(publisher.publish(batch)).await;
            published.with_context(|| format!("stopped {}", publisher.position()))?;
            spooled.notify_one();
        }
        anyhow::Ok(())
    };
    match &spool {
        None => publish_all_batches.await?,
        // Sending runs beside spooling, so that a hung event manager cannot keep lines from the
        // disk.
        Some(spool) => {
            tokio::select! {
                outcome = publish_all_batches => outcome?,
                never = spool.keep_sending(session.client(), &spooled) => match never {},
            }
            let send_rest = async { spool.send_and_report(session.client()).await.map(drop) };
            stop.until_second_signal(send_rest).await?;
        }
    }
    let is_complete = !stop.is_requested;
    let position = publisher.position();
    stop.until_second_signal(publisher.finish()).await?;
    ensure!(is_complete, "stopped by a signal {position}");
    let RecordCounts { records, invalid } = reading.await?.context("cannot read standard input")?;
    ensure!(
        invalid == 0,
        "{invalid} of {records} records were not published"
    );
    Ok(())
}

/// The first signal stops the reading, but lets the current batch finish. The second stops at once.
struct StopSignals {
    signals: Signals,
    is_requested: bool,
}

impl StopSignals {
    /// Runs `work`, or returns `None` as soon as there has been a signal.
    async fn until_first_signal<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        if self.is_requested {
            return None;
        }
        tokio::select! {
            biased;
            () = self.signals.stop() => {
                self.is_requested = true;
                None
            }
            outcome = work => Some(outcome),
        }
    }

    /// Runs `work` through a first signal, and fails at a second.
    async fn until_second_signal(&mut self, work: impl Future<Output = Result<()>>) -> Result<()> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return outcome,
                () = self.signals.stop() => {}
            }
            ensure!(
                !self.is_requested,
                "a second signal came, so the events in hand may or may not be stored"
            );
            self.is_requested = true;
        }
    }
}

impl Publisher<'_> {
    async fn publish(&mut self, batch: Batch) -> Result<()> {
        self.next_line = batch.first_line;
        match &self.spool {
            Some(spool) => {
                spool.add(&batch.events)?;
            }
            None => self.client.publish_all(&batch.events).await?,
        }
        self.published += batch.events.len() as u64;
        self.next_line = batch.last_line + 1;
        let Some(mut listing) = self.listing.take() else {
            return Ok(());
        };
        // Printing gets its own thread, so that signals are noticed while the reader is stalled.
        let print = move || {
            ignore_closed_output(print_events(&mut listing, &batch.events))?;
            anyhow::Ok(listing)
        };
        self.listing = Some(spawn_blocking(print).await??);
        Ok(())
    }

    async fn finish(self) -> Result<()> {
        let count = self.spool.map_or(self.published, Spool::published);
        let listing = self.listing;
        let print = move || match listing {
            Some(listing) => listing.finish(),
            None => print_count(count),
        };
        ignore_closed_output(spawn_blocking(print).await?)
    }

    /// Says how far the input is published. An array may be all on one line, so this counts events
    /// too.
    fn position(&self) -> String {
        format!(
            "before line {}, after {} events",
            self.next_line, self.published
        )
    }
}

fn print_events(listing: &mut Listing<Event>, events: &[Event]) -> Result<()> {
    for event in events {
        listing.push(event)?;
    }
    listing.flush()
}

/// Reads standard input to its end. An invalid record is reported and skipped, since it should not
/// end a pipeline that runs for months.
fn read_batches(parser: &RecordParser, batches: &mpsc::Sender<Batch>) -> io::Result<RecordCounts> {
    let mut input = input::standard_input()?;
    let mut splitter = Splitter::new(parser.is_json);
    let mut buffer = vec![0; BATCH_BYTES];
    let mut counts = RecordCounts::default();
    loop {
        match input.read(&mut buffer) {
            Ok(0) => break,
            Ok(length) => send_in_batches(
                splitter.push(&buffer[..length]),
                parser,
                batches,
                &mut counts,
            )?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    send_in_batches(splitter.finish(), parser, batches, &mut counts)?;
    match splitter.open_array() {
        Some(line) => Err(io::Error::other(format!(
            "it ends within the array that starts on line {line}"
        ))),
        None => Ok(counts),
    }
}

fn send_in_batches(
    records: impl IntoIterator<Item = Record>,
    parser: &RecordParser,
    batches: &mpsc::Sender<Batch>,
    counts: &mut RecordCounts,
) -> io::Result<()> {
    let send = |batch: Batch| {
        if batch.events.is_empty() {
            return Ok(());
        }
        batches.blocking_send(batch).map_err(io::Error::other)
    };
    let mut batch = Batch::default();
    for record in records {
        counts.records += 1;
        let Parsed { events, bytes } = match parser.parse(&record) {
            Ok(parsed) => parsed,
            Err(error) => {
                note(format_args!(
                    "line {} was not published: {error:#}",
                    record.line
                ));
                counts.invalid += 1;
                continue;
            }
        };
        if batch.bytes + bytes > BATCH_BYTES {
            send(std::mem::take(&mut batch))?;
        }
        if batch.events.is_empty() {
            batch.first_line = record.line;
        }
        batch.last_line = record.line;
        batch.events.extend(events);
        batch.bytes += bytes;
    }
    send(batch)
}
