//! `add-event --stdin`: records are published as they come, together if they come together.

use std::io::{self, ErrorKind, Read};

use anyhow::{Context, Result, ensure};
use sss_daemon::Signals;
use sss_wire::{Client, Event};
use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_blocking;

use super::record::RecordReader;
use super::split::{Record, Splitter};
use super::spool::Spool;
use super::{Publish, print_count};
use crate::failure::even_if_unread;
use crate::globals::Globals;
use crate::output::{Format, Listing, note};
use crate::session::Session;
use crate::text;

const BATCH_BYTES: usize = 256 << 10;

/// The events of consecutive records.
#[derive(Default)]
struct Batch {
    events: Vec<Event>,
    bytes: usize,
    /// Where its first and its last record start.
    first_line: u64,
    last_line: u64,
}

/// How many records there were, and how many of those were wrong.
#[derive(Default)]
struct Tally {
    records: u64,
    wrong: u64,
}

struct Feed<'a> {
    client: Client,
    spool: Option<&'a Spool>,
    /// There is none for a table, which only gives the count.
    listing: Option<Listing<Event>>,
    published: u64,
    /// The first line that is not known to be published.
    next_line: u64,
}

pub(super) async fn run(arguments: Publish, globals: &Globals) -> Result<()> {
    let session = Session::new(globals)?;
    let mut stop = Stop {
        signals: Signals::listen()?,
        is_requested: false,
    };
    let reader = RecordReader {
        template: arguments.template(),
        is_json: arguments.json || arguments.msg.is_none(),
        each: arguments.each,
    };
    let (sender, mut batches) = mpsc::channel(1);
    let reading = spawn_blocking(move || read(&reader, &sender));
    let spool = arguments.spool.as_deref().map(Spool::open).transpose()?;
    let spooled = Notify::new();
    let mut feed = Feed {
        // It outlasts a restart of the event manager.
        client: session.client().with_patience(globals.timeout()),
        spool: spool.as_ref(),
        listing: (globals.format != Format::Table).then(|| Listing::feed(globals.format)),
        published: 0,
        next_line: 1,
    };
    let take_all = async {
        while let Some(batch) = stop.unless_requested(batches.recv()).await.flatten() {
            let published = stop.unless_repeated(feed.publish(batch)).await;
            published.with_context(|| format!("stopped {}", feed.position()))?;
            spooled.notify_one();
        }
        anyhow::Ok(())
    };
    match &spool {
        None => take_all.await?,
        // An event manager that hangs must not keep lines from reaching the disk.
        Some(spool) => {
            tokio::select! {
                taken = take_all => taken?,
                never = spool.keep_sending(session.client(), &spooled) => match never {},
            }
            let send_rest = async { spool.send_and_report(session.client()).await.map(drop) };
            stop.unless_repeated(send_rest).await?;
        }
    }
    let is_whole = !stop.is_requested;
    let position = feed.position();
    stop.unless_repeated(feed.finish()).await?;
    ensure!(is_whole, "stopped by a signal {position}");
    let Tally { records, wrong } = reading.await?.context("cannot read standard input")?;
    ensure!(
        wrong == 0,
        "{wrong} of {records} records were not published"
    );
    Ok(())
}

/// The first signal lets the events in hand be published, and a second one does not.
struct Stop {
    signals: Signals,
    is_requested: bool,
}

impl Stop {
    async fn unless_requested<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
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

    async fn unless_repeated(&mut self, work: impl Future<Output = Result<()>>) -> Result<()> {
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

impl Feed<'_> {
    async fn publish(&mut self, batch: Batch) -> Result<()> {
        self.next_line = batch.first_line;
        match &self.spool {
            Some(spool) => drop(spool.add(&batch.events)?),
            None => self.client.publish_all(&batch.events).await?,
        }
        self.published += batch.events.len() as u64;
        self.next_line = batch.last_line + 1;
        let Some(mut listing) = self.listing.take() else {
            return Ok(());
        };
        // A reader that has stalled must not keep signals from being noticed.
        let print = move || {
            let printed = batch
                .events
                .iter()
                .try_for_each(|event| listing.push(event));
            even_if_unread(printed.and_then(|()| listing.flush())).map(|()| listing)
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
        even_if_unread(spawn_blocking(print).await?)
    }

    /// An array may be all on one line, so the count is given too.
    fn position(&self) -> String {
        format!(
            "before line {}, after {} events",
            self.next_line, self.published
        )
    }
}

/// A wrong record is reported and passed over, since it should not end a feed that runs for months.
fn read(reader: &RecordReader, batches: &mpsc::Sender<Batch>) -> io::Result<Tally> {
    let mut input = text::standard_input()?;
    let mut splitter = Splitter::new(reader.is_json);
    let mut buffer = vec![0; BATCH_BYTES];
    let mut tally = Tally::default();
    loop {
        match input.read(&mut buffer) {
            Ok(0) => break,
            Ok(length) => hand_over(
                splitter.push(&buffer[..length]),
                reader,
                batches,
                &mut tally,
            )?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    hand_over(splitter.finish(), reader, batches, &mut tally)?;
    match splitter.open_array() {
        Some(line) => Err(io::Error::other(format!(
            "it ends within the array that starts on line {line}"
        ))),
        None => Ok(tally),
    }
}

fn hand_over(
    records: impl IntoIterator<Item = Record>,
    reader: &RecordReader,
    batches: &mpsc::Sender<Batch>,
    tally: &mut Tally,
) -> io::Result<()> {
    let send = |batch: Batch| match batch.events.is_empty() {
        true => Ok(()),
        false => batches.blocking_send(batch).map_err(io::Error::other),
    };
    let mut batch = Batch::default();
    for record in records {
        tally.records += 1;
        let (events, bytes) = match reader.events(&record) {
            Ok(read) => read,
            Err(error) => {
                note(format_args!(
                    "line {} was not published: {error:#}",
                    record.line
                ));
                tally.wrong += 1;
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
