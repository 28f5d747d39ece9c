//! Sending a transfer, and collecting its receipts.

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

use super::arrivals::Arrivals;
use super::protocol::{Entry, Kind, Part, RECEIVER_LABEL, abort_message};
use super::receivers::Receivers;
use super::source::{self, Source};
use crate::output::{note, progress};

/// How long a peer behind a relay has to show that it sends receipts, once it has all the data.
const FIRST_RECEIPT_TIME: Duration = Duration::from_secs(2);
/// Time enough for the endpoint to go on without a receiver that holds up others.
const PASSING_OVER_TIME: Duration = Duration::from_secs(40);
/// How often to look for receivers that have left.
const CHECK_TIME: Duration = Duration::from_millis(100);
/// A receiver with no room for word of an abort has an unfinished transfer to tell it.
const ABORT_TIME: Duration = Duration::from_millis(200);

#[derive(Debug, Args)]
pub(crate) struct Sending {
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
    options: &'a Sending,
    endpoint: &'a Endpoint,
    channel: Option<&'a str>,
    /// Without one, it waits for its peers, and for the last of its receivers, as long as it takes.
    given_timeout: Option<Duration>,
    sources: Vec<Source>,
    receivers: RefCell<Receivers>,
    has_sent_all: Cell<bool>,
}

impl Sending {
    pub(super) fn has_files(&self) -> bool {
        !self.files.is_empty()
    }
}

impl<'a> Sender<'a> {
    pub(super) fn new(
        options: &'a Sending,
        endpoint: &'a Endpoint,
        channel: Option<&'a str>,
        given_timeout: Option<Duration>,
    ) -> Result<Self> {
        let stdin = ["-".into()];
        Ok(Self {
            options,
            endpoint,
            channel,
            given_timeout,
            sources: source::list(if options.has_files() {
                &options.files
            } else {
                &stdin
            })?,
            receivers: RefCell::default(),
            has_sent_all: Cell::new(false),
        })
    }

    /// Waits for `count` peers, or until the timeout, and sends to those that came.
    pub(super) async fn serve(
        &self,
        mut arrivals: Arrivals,
        count: usize,
        receipt_time: Duration,
    ) -> Result<()> {
        let mut urls = Vec::new();
        let all_have_come = async {
            while urls.len() < count {
                let (url, address) = arrivals.next().await?;
                self.add_receiver(&url, address);
                urls.push(url);
            }
            anyhow::Ok(())
        };
        let wait = self.given_timeout.unwrap_or(Duration::MAX);
        timeout(wait, all_have_come).await.unwrap_or(Ok(()))?;
        drop(arrivals);
        let present = self.present();
        for url in urls
            .iter()
            .filter(|url| self.is_for(url) && !present.contains(&***url))
        {
            self.receivers
                .borrow_mut()
                .fail(url, "it left before the transfer");
        }
        if urls.len() == count {
            return self.run(receipt_time).await;
        }
        let shortfall = format!("only {} of {count} peers came within {wait:?}", urls.len());
        ensure!(!urls.is_empty(), shortfall);
        note(format_args!("{shortfall}; sending to those"));
        self.run(receipt_time).await.context(shortfall.clone())?;
        Err(anyhow!(shortfall))
    }

    /// Sends everything. A receiver that then says nothing for `receipt_time` has failed.
    pub(super) async fn run(&self, receipt_time: Duration) -> Result<()> {
        // This also keeps a sender in a group from holding up the others with their unread messages.
        let take_receipts = async {
            while self.take_receipt(Timeout::Forever).await {}
            std::future::pending().await
        };
        let sent = tokio::select! {
            biased;
            sent = self.send_all() => sent,
            never = take_receipts => never,
        };
        if let Err(error) = sent {
            // The receivers may have said why they left.
            let present = self.present();
            while self.take_receipt(Timeout::Now).await {}
            let mut receivers = self.receivers.borrow_mut();
            receivers.fail_absent(&present, Instant::now(), None);
            return match receivers.check() {
                Err(summary) if receivers.have_all_failed() => Err(summary),
                Err(summary) => Err(error.context(summary)),
                Ok(()) => Err(error),
            };
        }
        self.await_receipts(receipt_time).await;
        let receivers = self.receivers.borrow();
        receivers.check()?;
        receivers.note_missing_receipts();
        Ok(())
    }

    /// Tells the receivers that can hear it why the rest will not come, if anything was left.
    pub(super) async fn abort(&self, cause: &anyhow::Error) {
        let (Ok(message), false) = (
            abort_message(&format!("{cause:#}")),
            self.has_sent_all.get(),
        ) else {
            return;
        };
        let hears = |url: &String| {
            label_of(self.endpoint, url).is_some_and(|label| label.starts_with(RECEIVER_LABEL))
        };
        let urls = self.present();
        let urls = urls.iter().filter(|url| self.is_for(url) && hears(url));
        let tell_all = urls.map(|url| self.endpoint.send_to(url, &message));
        drop(timeout(ABORT_TIME, futures_util::future::join_all(tell_all)).await);
    }

    fn is_for(&self, url: &str) -> bool {
        self.options.to.as_ref().is_none_or(|to| to == url)
    }

    fn add_receiver(&self, url: &str, address: Option<String>) {
        if self.is_for(url) {
            let is_meant = self.channel.is_none();
            self.receivers
                .borrow_mut()
                .add(self.endpoint, url, address, is_meant);
        }
    }

    fn add_present_receivers(&self) {
        for url in self.present() {
            self.add_receiver(&url, None);
        }
    }

    fn present(&self) -> BTreeSet<String> {
        self.endpoint.receivers().into_iter().flatten().collect()
    }

    /// Says whether more may come without waiting longer.
    async fn take_receipt(&self, wait: Timeout) -> bool {
        match self.endpoint.recv(wait).await {
            Ok(message) => self.receivers.borrow_mut().take(&message),
            Err(error) => {
                return !matches!(error.kind(), ErrorKind::Timeout | ErrorKind::IncorrectState);
            }
        }
        true
    }

    async fn await_receipts(&self, receipt_time: Duration) {
        let start = Instant::now();
        let properties = self.endpoint.properties();
        let is_mesh = properties.topology == Topology::PeerToPeer;
        // A lone receiver may take its time, as the reader of a pipe may, so long as it lives.
        let is_watched = !is_mesh && properties.reliability != Reliability::UnReliable;
        let is_alone = is_watched && self.receivers.borrow().len() == 1;
        loop {
            let present = self.present();
            while self.take_receipt(Timeout::Now).await {}
            let is_over = {
                let mut receivers = self.receivers.borrow_mut();
                receivers.fail_absent(&present, start, Some(receipt_time).filter(|_| !is_alone));
                let may_have_more = (is_mesh || receivers.may_have_more()) && !present.is_empty();
                !receivers.owe_receipts()
                    && (!may_have_more || start.elapsed() >= FIRST_RECEIPT_TIME)
            };
            if is_over {
                return;
            }
            if !self.take_receipt(CHECK_TIME.into()).await && present.is_empty() {
                tokio::time::sleep(CHECK_TIME).await;
            }
        }
    }

    async fn send_all(&self) -> Result<()> {
        self.add_present_receivers();
        if self.endpoint.properties().topology == Topology::PublishSubscriber {
            // By then the server has named the other members.
            self.note_losses(self.endpoint.flush().await)?;
            self.add_present_receivers();
        }
        if self
            .sources
            .iter()
            .any(|source| source.entry.kind == Kind::Folder)
        {
            self.drop_silent_receivers().await;
        }
        for (index, source) in self.sources.iter().enumerate() {
            let sent = self.send_entry(index, source).await;
            sent.with_context(|| format!("cannot send {}", source.describe()))?;
        }
        self.has_sent_all.set(true);
        self.note_losses(self.endpoint.flush().await)
    }

    /// The first release would spill a folder's files side by side, for everyone to read.
    async fn drop_silent_receivers(&self) {
        let silent = self.receivers.borrow().silent();
        for url in silent {
            let cause = "it sends no receipts, and an older sss-ctl cannot take a folder";
            self.receivers.borrow_mut().fail(&url, cause);
            drop(self.endpoint.close_peer(&url).await);
        }
    }

    /// One that sends no receipts has surely failed if it is gone before the last part.
    fn fail_silent_leavers(&self) {
        let present = self.present();
        let mut receivers = self.receivers.borrow_mut();
        for url in receivers
            .silent()
            .iter()
            .filter(|url| !present.contains(*url))
        {
            receivers.fail(url, "it left before it had everything");
        }
    }

    async fn send_entry(&self, index: usize, source: &Source) -> Result<()> {
        let part_size = self.options.part_size;
        let opened = source.clone();
        let mut reader = spawn_blocking(move || opened.open()).await??;
        let mut offset = 0;
        let mut bar = None;
        loop {
            let data;
            (data, reader) =
                spawn_blocking(move || (reader.read(offset, part_size), reader)).await?;
            let data = data?;
            let end = offset + data.len() as u64;
            let has_more = reader.total.map_or(end > offset, |total| end < total);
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
                self.fail_silent_leavers();
            }
            self.send(part.to_message(data)?).await?;
            if !has_more {
                return Ok(());
            }
            if end >= progress::LARGE_BYTES {
                let new = || progress::bar(&source.entry.name.to_string_lossy(), reader.total);
                bar.get_or_insert_with(new).set_position(end);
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
            .map_or(Duration::MAX, |given| given + PASSING_OVER_TIME);
        let sent = timeout(limit, send).await;
        self.note_losses(sent.map_err(|_| anyhow!("no receiver has taken anything for {limit:?}"))?)
    }

    /// An error that names peers concerns those alone.
    fn note_losses(&self, outcome: saga_message::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if !error.peers().is_empty() => {
                for url in error.peers() {
                    self.receivers
                        .borrow_mut()
                        .fail(url, "it died, left or took nothing");
                }
                Ok(())
            }
            outcome => Ok(outcome?),
        }
    }
}
