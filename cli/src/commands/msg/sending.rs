//! The sending side: sends the entries of a transfer, and collects the receipts.
//!
//! A receiver that fails does not stop the others. The failures are reported together at the end.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use saga_message::internal::label_of;
use saga_message::{Endpoint, ErrorKind, Message, Reliability, Timeout, Topology};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::arrivals::{Arrival, Arrivals};
use super::protocol::{Entry, Kind, Part, RECEIVER_LABEL, abort_message};
use super::receivers::Receivers;
use super::source::{self, Source};
use crate::output::{note, progress};

/// How long a peer behind a relay has to show that it sends receipts, once it has all the data.
const FIRST_RECEIPT_TIMEOUT: Duration = Duration::from_secs(2);
/// Added to `--timeout` for each send, so that the endpoint first has time to drop a receiver that
/// holds up the others.
const SEND_TIMEOUT_MARGIN: Duration = Duration::from_secs(40);
/// How often to look for receivers that have left.
const PEER_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How long to try to announce an abort. A receiver that misses it still sees an unfinished
/// transfer.
const ABORT_TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Debug, Args)]
pub(crate) struct SendOptions {
    /// The files and folders to send; - is standard input
    files: Vec<PathBuf>,
    /// The most bytes in one message; a larger file goes in parts
    #[arg(long, value_name = "BYTES", default_value = "4194304", value_parser = clap::value_parser!(u64).range(1..))]
    part_size: u64,
    /// Send to this peer alone
    #[arg(long, value_name = "URL", conflicts_with = "channel")]
    to: Option<String>,
}

/// One transfer, from its start to its last receipt.
pub(super) struct Sender<'a> {
    options: &'a SendOptions,
    endpoint: &'a Endpoint,
    channel: Option<&'a str>,
    /// The value of `--timeout`. Without it, there is no limit on waiting for peers or on a send.
    given_timeout: Option<Duration>,
    sources: Vec<Source>,
    receivers: RefCell<Receivers>,
    has_sent_all: Cell<bool>,
}

impl SendOptions {
    pub(super) fn has_files(&self) -> bool {
        !self.files.is_empty()
    }
}

impl<'a> Sender<'a> {
    pub(super) fn new(
        options: &'a SendOptions,
        endpoint: &'a Endpoint,
        channel: Option<&'a str>,
        given_timeout: Option<Duration>,
    ) -> Result<Self> {
        let stdin = ["-".into()];
        let paths: &[PathBuf] = if options.has_files() {
            &options.files
        } else {
            &stdin
        };
        Ok(Self {
            options,
            endpoint,
            channel,
            given_timeout,
            sources: source::list(paths)?,
            receivers: RefCell::default(),
            has_sent_all: Cell::new(false),
        })
    }

    /// Waits for `count` peers, or until the timeout, and sends to those that came.
    pub(super) async fn serve(
        &self,
        mut arrivals: Arrivals,
        count: usize,
        receipt_timeout: Duration,
    ) -> Result<()> {
        let mut urls = Vec::new();
        let wait_for_peers = async {
            while urls.len() < count {
                let Arrival { url, address } = arrivals.next().await?;
                self.add_receiver(&url, address);
                urls.push(url);
            }
            anyhow::Ok(())
        };
        let wait = self.given_timeout.unwrap_or(Duration::MAX);
        timeout(wait, wait_for_peers).await.unwrap_or(Ok(()))?;
        drop(arrivals);
        let present = self.present_peers();
        for url in &urls {
            if self.is_addressed(url) && !present.contains(&**url) {
                self.fail_receiver(url, "it left before the transfer");
            }
        }
        if urls.len() == count {
            return self.run(receipt_timeout).await;
        }
        let shortfall = format!("only {} of {count} peers came within {wait:?}", urls.len());
        ensure!(!urls.is_empty(), shortfall);
        note(format_args!("{shortfall}; sending to those"));
        self.run(receipt_timeout).await.context(shortfall.clone())?;
        Err(anyhow!(shortfall))
    }

    /// Sends everything. A receiver that then says nothing for `receipt_timeout` has failed.
    pub(super) async fn run(&self, receipt_timeout: Duration) -> Result<()> {
        // Receiving also drains the messages of other senders in a group, which would otherwise
        // block.
        let receive_receipts = async {
            while self.receive_receipt(Timeout::Forever).await {}
            std::future::pending().await
        };
        let sent = tokio::select! {
            biased;
            sent = self.send_all() => sent,
            never = receive_receipts => never,
        };
        if let Err(error) = sent {
            // The receivers may have said why they left.
            let present = self.present_peers();
            self.receive_pending_receipts().await;
            let mut receivers = self.receivers.borrow_mut();
            receivers.fail_absent(&present, Instant::now(), None);
            return match receivers.check() {
                Err(summary) if receivers.have_all_failed() => Err(summary),
                Err(summary) => Err(error.context(summary)),
                Ok(()) => Err(error),
            };
        }
        self.await_receipts(receipt_timeout).await;
        let receivers = self.receivers.borrow();
        receivers.check()?;
        receivers.note_missing_receipts();
        Ok(())
    }

    /// Tells the receivers why the rest of the transfer will not come, unless all of it was sent.
    pub(super) async fn abort(&self, cause: &anyhow::Error) {
        if self.has_sent_all.get() {
            return;
        }
        let Ok(message) = abort_message(&format!("{cause:#}")) else {
            return;
        };
        // Any other receiver would save the message as a file.
        let understands_abort = |url: &String| {
            label_of(self.endpoint, url).is_some_and(|label| label.starts_with(RECEIVER_LABEL))
        };
        let urls = self.present_peers();
        let sends = urls
            .iter()
            .filter(|url| self.is_addressed(url) && understands_abort(url))
            .map(|url| self.endpoint.send_to(url, &message));
        drop(timeout(ABORT_TIMEOUT, futures_util::future::join_all(sends)).await);
    }

    /// Whether `--to` includes this peer.
    fn is_addressed(&self, url: &str) -> bool {
        self.options.to.as_ref().is_none_or(|to| to == url)
    }

    fn add_receiver(&self, url: &str, address: Option<String>) {
        if self.is_addressed(url) {
            self.receivers
                .borrow_mut()
                .add(self.endpoint, url, address, self.channel);
        }
    }

    fn fail_receiver(&self, url: &str, cause: &str) {
        self.receivers.borrow_mut().fail(url, cause);
    }

    fn add_present_receivers(&self) {
        for url in self.present_peers() {
            self.add_receiver(&url, None);
        }
    }

    fn present_peers(&self) -> BTreeSet<String> {
        self.endpoint.receivers().into_iter().flatten().collect()
    }

    /// Receives one message. Returns false if none came in time, or the endpoint has closed.
    async fn receive_receipt(&self, wait: Timeout) -> bool {
        match self.endpoint.recv(wait).await {
            Ok(message) => {
                self.receivers.borrow_mut().record_receipt(&message);
                true
            }
            Err(error) => !matches!(error.kind(), ErrorKind::Timeout | ErrorKind::IncorrectState),
        }
    }

    async fn receive_pending_receipts(&self) {
        while self.receive_receipt(Timeout::Now).await {}
    }

    /// Waits until every receiver has finished or failed.
    async fn await_receipts(&self, receipt_timeout: Duration) {
        let start = Instant::now();
        let properties = self.endpoint.properties();
        let is_mesh = properties.topology == Topology::PeerToPeer;
        // A single receiver may take any time, like the reader of a pipe, if its death would be
        // noticed.
        let notices_departures = !is_mesh && properties.reliability != Reliability::UnReliable;
        let is_alone = notices_departures && self.receivers.borrow().len() == 1;
        let timeout = if is_alone {
            None
        } else {
            Some(receipt_timeout)
        };
        loop {
            // The peers are listed first, so that the last receipt of one that has left is counted.
            let present = self.present_peers();
            self.receive_pending_receipts().await;
            let is_over = {
                let mut receivers = self.receivers.borrow_mut();
                receivers.fail_absent(&present, start, timeout);
                let may_have_more =
                    (is_mesh || receivers.may_any_still_answer()) && !present.is_empty();
                !receivers.are_any_working()
                    && (!may_have_more || start.elapsed() >= FIRST_RECEIPT_TIMEOUT)
            };
            if is_over {
                return;
            }
            let has_received = self.receive_receipt(PEER_CHECK_INTERVAL.into()).await;
            if !has_received && present.is_empty() {
                tokio::time::sleep(PEER_CHECK_INTERVAL).await;
            }
        }
    }

    async fn send_all(&self) -> Result<()> {
        self.add_present_receivers();
        if self.endpoint.properties().topology == Topology::PublishSubscriber {
            // After a flush, the server has named the other members.
            self.record_lost_peers(self.endpoint.flush().await)?;
            self.add_present_receivers();
        }
        let has_folder = self
            .sources
            .iter()
            .any(|source| source.entry.kind == Kind::Folder);
        if has_folder {
            self.drop_receivers_without_receipts().await;
        }
        for (index, source) in self.sources.iter().enumerate() {
            let sent = self.send_entry(index, source).await;
            sent.with_context(|| format!("cannot send {}", source.describe()))?;
        }
        self.has_sent_all.set(true);
        self.record_lost_peers(self.endpoint.flush().await)
    }

    /// Disconnects the receivers that may be of the first release, which would save a folder's
    /// files side by side and without their modes.
    async fn drop_receivers_without_receipts(&self) {
        let urls = self.receivers.borrow().without_receipts();
        for url in urls {
            let cause = "it sends no receipts, and an older sss-ctl cannot take a folder";
            self.fail_receiver(&url, cause);
            drop(self.endpoint.close_peer(&url).await);
        }
    }

    /// Fails the receivers that send no receipts and are gone. This is called before the last part.
    fn fail_departed_without_receipts(&self) {
        let present = self.present_peers();
        let mut receivers = self.receivers.borrow_mut();
        for url in receivers.without_receipts() {
            if !present.contains(&url) {
                receivers.fail(&url, "it left before it had everything");
            }
        }
    }

    async fn send_entry(&self, index: usize, source: &Source) -> Result<()> {
        let part_size = self.options.part_size;
        let opened = source.clone();
        let mut reader = spawn_blocking(move || opened.open()).await??;
        let mut offset = 0;
        let mut bar = None;
        loop {
            let read = move || {
                let data = reader.read(offset, part_size)?;
                anyhow::Ok((reader, data))
            };
            let (returned_reader, data) = spawn_blocking(read).await??;
            reader = returned_reader;
            let end = offset + data.len() as u64;
            let has_more = match reader.total {
                Some(total) => end < total,
                // A stream ends with an empty part.
                None => !data.is_empty(),
            };
            let part = Part {
                entry: Entry {
                    mode: reader.mode,
                    ..source.entry.clone()
                },
                index: Some(index as u64),
                offset,
                total: reader.total,
                has_more,
                ends_transfer: !has_more && index + 1 == self.sources.len(),
            };
            if part.ends_transfer {
                self.fail_departed_without_receipts();
            }
            self.send(part.to_message(data)?).await?;
            if !has_more {
                return Ok(());
            }
            if end >= progress::MIN_BYTES_FOR_BAR {
                let new_bar = || progress::bar(&source.entry.name.to_string_lossy(), reader.total);
                bar.get_or_insert_with(new_bar).set_position(end);
            }
            offset = end;
        }
    }

    async fn send(&self, message: Message) -> Result<()> {
        // With no peer a message would be discarded.
        let has_peer = self
            .endpoint
            .receivers()
            .is_ok_and(|peers| !peers.is_empty());
        ensure!(
            has_peer && !self.receivers.borrow().have_all_failed(),
            "its receivers have left"
        );
        let to = self.options.to.as_deref().unwrap_or_default();
        let send = async {
            match self.channel {
                Some(channel) => self.endpoint.send_on(channel, message).await,
                None => self.endpoint.send_to(to, message).await,
            }
        };
        let limit = self
            .given_timeout
            .map_or(Duration::MAX, |given| given + SEND_TIMEOUT_MARGIN);
        let sent = timeout(limit, send).await;
        let sent = sent.map_err(|_| anyhow!("no receiver has taken anything for {limit:?}"))?;
        self.record_lost_peers(sent)
    }

    /// If an error names peers, fails only those, so that the transfer goes on for the others.
    fn record_lost_peers(&self, outcome: saga_message::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if !error.peers().is_empty() => {
                for url in error.peers() {
                    self.fail_receiver(url, "it died, left or took nothing");
                }
                Ok(())
            }
            outcome => Ok(outcome?),
        }
    }
}
