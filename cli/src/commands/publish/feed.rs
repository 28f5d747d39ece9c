//! `add-event --stdin`: lines are published as they come, together if they come together.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use sss_daemon::Signals;
use sss_wire::Event;
use tokio::sync::mpsc;

use super::line::LineReader;
use super::{Publish, print_count};
use crate::failure::even_if_unread;
use crate::globals::Globals;
use crate::output::{Format, Listing, note};
use crate::session::Session;

/// Room for the largest event, even with every character escaped.
const LINE_BYTES: u64 = 8 << 20;
const BATCH_BYTES: usize = 256 << 10;

/// The events of consecutive lines.
#[derive(Default)]
struct Batch {
    events: Vec<Event>,
    bytes: usize,
    /// How many lines have been read up to its end, and how many of all those were wrong.
    lines: u64,
    wrong: u64,
}

pub(super) async fn run(arguments: Publish, globals: &Globals) -> Result<()> {
    let (session, mut signals) = (Session::new(globals)?, Signals::listen()?);
    let reader = LineReader {
        template: arguments.template(),
        is_json: arguments.json || arguments.msg.is_none(),
        each: arguments.each,
    };
    let (sender, mut batches) = mpsc::channel(1);
    let reading = tokio::task::spawn_blocking(move || read(&reader, &sender));
    // A feed outlasts a restart of the event manager.
    let client = session.client().with_patience(globals.timeout);
    let mut listing = (globals.format != Format::Table).then(|| Listing::feed(globals.format));
    let (mut published, mut lines, mut wrong) = (0, 0, 0);
    let is_whole = loop {
        let batch: Batch = tokio::select! {
            biased;
            () = signals.stop() => break false,
            batch = batches.recv() => match batch {
                Some(batch) => batch,
                None => break true,
            },
        };
        client
            .publish_all(&batch.events)
            .await
            .with_context(|| format!("stopped before line {}", lines + 1))?;
        (published, lines, wrong) = (
            published + batch.events.len() as u64,
            batch.lines,
            batch.wrong,
        );
        if let Some(listing) = &mut listing {
            even_if_unread(
                batch
                    .events
                    .iter()
                    .try_for_each(|event| listing.push(event))
                    .and_then(|()| listing.flush()),
            )?;
        }
    };
    even_if_unread(listing.map_or_else(|| print_count(published), Listing::finish))?;
    ensure!(is_whole, "stopped by a signal before line {}", lines + 1);
    reading.await?.context("cannot read standard input")?;
    ensure!(wrong == 0, "{wrong} of {lines} lines were not published");
    Ok(())
}

/// A wrong line is reported and passed over, since it should not end a feed that runs for months.
fn read(reader: &LineReader, batches: &mpsc::Sender<Batch>) -> io::Result<()> {
    let text = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(io::stdin());
    let (mut input, mut line, mut batch) = (
        BufReader::with_capacity(BATCH_BYTES, text),
        Vec::new(),
        Batch::default(),
    );
    let hand_over = |batch: &mut Batch| {
        let next = Batch {
            lines: batch.lines,
            wrong: batch.wrong,
            ..Batch::default()
        };
        batches
            .blocking_send(std::mem::replace(batch, next))
            .map_err(io::Error::other)
    };
    while (&mut input).take(LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        let outcome =
            if line.pop_if(|byte| *byte == b'\n').is_none() && line.len() as u64 == LINE_BYTES {
                input.skip_until(b'\n')?;
                Err(anyhow!("it is longer than 8 MiB"))
            } else {
                reader.events(line.strip_suffix(b"\r").unwrap_or(&line))
            };
        match outcome {
            Ok((events, bytes)) => {
                if batch.bytes + bytes > BATCH_BYTES {
                    hand_over(&mut batch)?;
                }
                batch.events.extend(events);
                batch.bytes += bytes;
            }
            Err(error) => {
                note(format_args!(
                    "line {} was not published: {error:#}",
                    batch.lines + 1
                ));
                batch.wrong += 1;
            }
        }
        batch.lines += 1;
        line.clear();
        if !input.buffer().contains(&b'\n') {
            hand_over(&mut batch)?;
        }
    }
    Ok(())
}
