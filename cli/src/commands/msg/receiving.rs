//! From messages back to files, with a receipt for each sender that wants one.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::FutureExt;
use indicatif::ProgressBar;
use saga_message::{Endpoint, ErrorKind, Message, Select, Topology};
use tokio::task::{spawn_blocking, unconstrained};

use super::protocol::{Entry, Kind, Part, Receipt, abort_cause, own_host};
use super::sink::Sink;
use crate::output::{note, progress};

const MAX_TRANSFERS: usize = 512;
/// How often to look for senders that have left before their end.
const CHECK_TIME: Duration = Duration::from_millis(500);
/// How often a sender hears that its files are being written.
const PROGRESS_TIME: Duration = Duration::from_millis(250);

#[derive(Debug, Args)]
pub(crate) struct Receiving {
    /// Save each file and folder in this folder, under its own name [default: write all to standard output]
    #[arg(long, value_name = "DIR")]
    into: Option<PathBuf>,
    /// Replace a file that has the same name, in one step [default: add a number to the new one's]
    #[arg(long, requires = "into")]
    replace: bool,
    /// Stop after this many files [default: when the endpoint closes]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

struct Receiver<'a> {
    options: &'a Receiving,
    endpoint: &'a Endpoint,
    host: String,
    /// Those that have begun and not ended, by sender.
    transfers: HashMap<String, Transfer>,
    files: u64,
    /// Why a peer that has gone may have had more to send.
    doubt: Option<String>,
}

/// One sender's entries. For a sender that wants no receipts, each file is a transfer.
struct Transfer {
    /// It is away while it is being written to.
    sink: Option<Sink>,
    wants_receipts: bool,
    /// How many entries are whole.
    entries: u64,
    /// The entry whose parts are arriving, and how many of its bytes have.
    unfinished: Option<(Entry, u64)>,
    bar: Option<ProgressBar>,
    last_heard: Instant,
    last_receipt: Option<Instant>,
}

impl Receiving {
    pub(super) fn is_asked_for(&self) -> bool {
        self.into.is_some() || self.count.is_some()
    }

    /// Finds a folder that cannot be written in before any peer is kept waiting.
    pub(super) fn check(&self) -> Result<()> {
        self.sink().begin(&Entry::default())
    }

    /// In a mesh, a sender that says nothing for `timeout` before its end has failed.
    pub(super) async fn run(
        &self,
        endpoint: &Endpoint,
        channel: Option<&str>,
        timeout: Duration,
    ) -> Result<()> {
        if let Some(channel) = channel {
            endpoint.join(channel).await?;
            note(format_args!("joined {channel:?}"));
        }
        let mut receiver = Receiver {
            options: self,
            endpoint,
            host: own_host(),
            transfers: HashMap::new(),
            files: 0,
            doubt: None,
        };
        let outcome = receiver.receive_all(channel, timeout).await;
        let cause = match &outcome {
            Ok(()) => format!("it stops after {} files", receiver.files),
            Err(error) => format!("{error:#}"),
        };
        for (sender, transfer) in &receiver.transfers {
            if transfer.wants_receipts {
                receiver.tell(sender, &Receipt::Failed(cause.clone())).await;
            }
        }
        outcome?;
        // With --count it may stop inside a folder.
        let mut sinks = receiver
            .transfers
            .into_values()
            .filter_map(|transfer| transfer.sink);
        sinks.try_for_each(|mut sink| sink.finish())
    }

    fn sink(&self) -> Sink {
        Sink::new(self.into.as_deref(), self.replace)
    }
}

impl Receiver<'_> {
    async fn receive_all(&mut self, channel: Option<&str>, timeout: Duration) -> Result<()> {
        let mut events = self.endpoint.metric_events();
        while self.options.count.is_none_or(|count| self.files < count) {
            // On standard output, files must not mix.
            let mut transfers = self
                .transfers
                .iter()
                .filter(|_| self.options.into.is_none());
            let writing = transfers.find(|(_, transfer)| transfer.unfinished.is_some());
            let only = writing
                .map(|(sender, _)| sender.clone())
                .unwrap_or_default();
            // It must have left before the inbox is found empty.
            let absent = self.find_absent(&only, timeout);
            let received = self
                .endpoint
                .recv_matching(Select::sender(&only), CHECK_TIME)
                .await;
            while let Some(Some(event)) = unconstrained(events.next()).now_or_never() {
                if let Some(event) = event.ok().filter(|event| event.dropped) {
                    let (peer, files) = (event.value, self.files);
                    self.doubt = Some(format!(
                        "{peer} vanished after {files} files, and may have had more"
                    ));
                }
            }
            match (received, absent) {
                (Ok(message), _) if channel.is_some_and(|channel| message.channel() != channel) => {
                }
                (Ok(message), _) => self.take(message).await?,
                (Err(error), None) if error.kind() == ErrorKind::Timeout => {}
                (Err(error), Some(sender)) if error.kind() == ErrorKind::Timeout => {
                    return Err(self.cut_short(&sender));
                }
                (Err(error), _) if error.kind() == ErrorKind::IncorrectState => {
                    return self.conclude();
                }
                (Err(error), _) => return Err(error.into()),
            }
        }
        Ok(())
    }

    async fn take(&mut self, message: Message) -> Result<()> {
        let sender = message.sender()?.to_owned();
        if let Some(cause) = abort_cause(&message) {
            let cause = format!("{sender} gave up: {cause:.300}");
            if self.transfers.contains_key(&sender) {
                return Err(anyhow!(cause).context(self.cut_short(&sender)));
            }
            self.doubt = Some(cause);
            return Ok(());
        }
        let part = Part::of(&message);
        // Two bars would overwrite each other.
        let may_show_bar = self
            .transfers
            .iter()
            .all(|(other, transfer)| *other == sender || transfer.bar.is_none());
        let count = self.transfers.len();
        let new = || Transfer::new(self.options.sink(), part.index.is_some());
        let transfer = self.transfers.entry(sender.clone()).or_insert_with(new);
        ensure!(
            count <= MAX_TRANSFERS,
            "more than {MAX_TRANSFERS} senders are at work at once"
        );
        transfer.check_order(&part, &sender)?;
        if transfer.is_receipt_due() {
            self.tell(&sender, &Receipt::Progress).await;
        }

        let ends_transfer = part.ends_transfer || part.index.is_none();
        let (is_whole, is_file) = (!part.has_more, part.entry.kind == Kind::File);
        let transfer = self
            .transfers
            .get_mut(&sender)
            .context("the transfer has ended")?;
        transfer.write(part, message, may_show_bar).await?;
        self.files += u64::from(is_whole && is_file);
        if is_whole
            && ends_transfer
            && self
                .transfers
                .remove(&sender)
                .is_some_and(|transfer| transfer.wants_receipts)
        {
            self.tell(&sender, &Receipt::Done).await;
        }
        Ok(())
    }

    /// A sender that cannot be told fails by itself, or has long gone and is being replayed.
    async fn tell(&self, sender: &str, receipt: &Receipt) {
        if let Ok(message) = receipt.to_message(&self.host) {
            drop(self.endpoint.send_to(sender, message).await);
        }
    }

    fn conclude(&self) -> Result<()> {
        if let Some(sender) = self.transfers.keys().next() {
            return Err(self.cut_short(sender));
        }
        if let Some(doubt) = &self.doubt {
            bail!("{doubt}");
        }
        match self.options.count {
            Some(count) => bail!("the endpoint closed after {} of {count} files", self.files),
            None => Ok(()),
        }
    }

    /// A sender, `only` that one unless it is empty, that has left before its end. In a mesh only its silence shows that.
    fn find_absent(&self, only: &str, timeout: Duration) -> Option<String> {
        let is_mesh = self.endpoint.properties().topology == Topology::PeerToPeer;
        let mut peers = None;
        let is_absent = |(sender, transfer): &(&String, &Transfer)| {
            let silence = transfer.last_heard.elapsed();
            (only.is_empty() || only == *sender)
                && silence > if is_mesh { timeout } else { CHECK_TIME }
                && !peers
                    .get_or_insert_with(|| self.endpoint.receivers().unwrap_or_default())
                    .contains(*sender)
        };
        self.transfers
            .iter()
            .find(is_absent)
            .map(|(sender, _)| sender.clone())
    }

    fn cut_short(&self, sender: &str) -> anyhow::Error {
        let transfer = &self.transfers[sender];
        match &transfer.unfinished {
            Some((Entry { name, .. }, bytes)) => {
                anyhow!("{sender} left after {bytes} bytes of {name:?}, so that file is incomplete")
            }
            None => anyhow!(
                "{sender} left after {} files, so its transfer is incomplete",
                transfer.entries
            ),
        }
    }
}

impl Transfer {
    fn new(sink: Sink, wants_receipts: bool) -> Self {
        Self {
            sink: Some(sink),
            wants_receipts,
            entries: 0,
            unfinished: None,
            bar: None,
            last_heard: Instant::now(),
            last_receipt: None,
        }
    }

    fn check_order(&self, part: &Part, sender: &str) -> Result<()> {
        let Part { entry, offset, .. } = part;
        let name = &entry.name;
        let is_next = part.index.is_none_or(|index| index == self.entries);
        match &self.unfinished {
            Some((own, bytes)) if !is_next || (&own.name, bytes) != (name, offset) => {
                bail!(
                    "a part of {:?} from {sender} is missing after {bytes} bytes",
                    own.name
                )
            }
            None if *offset > 0 => {
                bail!("the first {offset} bytes of {name:?} from {sender} are missing")
            }
            None if !is_next => bail!("files from {sender} are missing before {name:?}"),
            _ => Ok(()),
        }
    }

    fn is_receipt_due(&mut self) -> bool {
        let is_due = self.wants_receipts
            && self
                .last_receipt
                .is_none_or(|at| at.elapsed() >= PROGRESS_TIME);
        if is_due {
            self.last_receipt = Some(Instant::now());
        }
        is_due
    }

    async fn write(&mut self, part: Part, message: Message, may_show_bar: bool) -> Result<()> {
        let end = part.offset + message.size() as u64;
        // The first part says what the entry is.
        let (entry, is_new) = match self.unfinished.take() {
            Some((entry, _)) => (entry, false),
            None => (part.entry, true),
        };
        let mut sink = self.sink.take().context("an earlier write has failed")?;
        let write = move || {
            let unsaved = || format!("cannot save {:?}", entry.name);
            if is_new {
                sink.begin(&entry)?;
            }
            sink.write(message.data())?;
            if !part.has_more {
                sink.save(&entry).with_context(unsaved)?;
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
            self.entries += 1;
            self.bar = None;
            return Ok(());
        }
        if end >= progress::LARGE_BYTES && may_show_bar {
            let new = || progress::bar(&entry.name.to_string_lossy(), part.total);
            self.bar.get_or_insert_with(new).set_position(end);
        }
        self.unfinished = Some((entry, end));
        Ok(())
    }
}
