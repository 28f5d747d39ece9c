//! The receiving side: routes each message to its sender's [`Transfer`], and sends the receipts.
//!
//! The first failure ends the command, and every sender that is still at work is told why.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::FutureExt;
use saga_message::{Endpoint, ErrorKind, Message, MetricEvents, Select, Topology};
use tokio::task::unconstrained;

use super::protocol::{Entry, Kind, Part, Receipt, abort_cause, local_host_name};
use super::sink::Sink;
use super::transfer::Transfer;
use crate::output::note;

const MAX_TRANSFERS: usize = 512;
/// How often to look for senders that have left in the middle of a transfer.
const PEER_CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub(crate) struct ReceiveOptions {
    /// Save each file and folder in this folder, under its own name [default: write all to standard
    /// output]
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
    options: &'a ReceiveOptions,
    endpoint: &'a Endpoint,
    host: String,
    /// The transfers that have begun and not ended, by their sender's URL.
    transfers: HashMap<String, Transfer>,
    /// How many files are complete.
    files: u64,
    /// The error to end with, if a peer left between transfers and may have had more to send.
    possible_loss: Option<String>,
}

impl ReceiveOptions {
    pub(super) fn is_any_given(&self) -> bool {
        self.into.is_some() || self.count.is_some()
    }

    /// Checks that `--into` can be written to, before any peer is kept waiting.
    pub(super) fn check_folder(&self) -> Result<()> {
        self.sink().begin(&Entry::default())
    }

    /// Receives until the endpoint closes or `--count` is reached. In a mesh, a sender has failed
    /// if it is silent for `timeout` in the middle of a transfer.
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
            host: local_host_name(),
            transfers: HashMap::new(),
            files: 0,
            possible_loss: None,
        };
        let outcome = receiver.receive_all(channel, timeout).await;
        let cause = match &outcome {
            Ok(()) => format!("it stops after {} files", receiver.files),
            Err(error) => format!("{error:#}"),
        };
        for (sender, transfer) in &receiver.transfers {
            if transfer.wants_receipts {
                receiver
                    .send_receipt(sender, &Receipt::Failed(cause.clone()))
                    .await;
            }
        }
        outcome?;
        // With --count, it may have stopped inside a folder.
        for transfer in receiver.transfers.into_values() {
            transfer.finish()?;
        }
        Ok(())
    }

    fn sink(&self) -> Sink {
        Sink::new(self.into.as_deref(), self.replace)
    }
}

impl Receiver<'_> {
    async fn receive_all(&mut self, channel: Option<&str>, timeout: Duration) -> Result<()> {
        let mut events = self.endpoint.metric_events();
        while self.options.count.is_none_or(|count| self.files < count) {
            let required_sender = self.sender_using_stdout().unwrap_or_default();
            // This comes before the receive. A transfer is cut short only if its sender had already
            // left when the inbox was found empty.
            let absent = self.find_absent_sender(&required_sender, timeout);
            let received = self
                .endpoint
                .recv_matching(Select::sender(&required_sender), PEER_CHECK_INTERVAL)
                .await;
            self.record_dropped_peers(&mut events);
            match received {
                Ok(message) => {
                    if channel.is_none_or(|channel| message.channel() == channel) {
                        self.handle_message(message).await?;
                    }
                }
                Err(error) if error.kind() == ErrorKind::Timeout => {
                    if let Some(sender) = absent {
                        return Err(self.transfers[&sender].incomplete_error(&sender));
                    }
                }
                Err(error) if error.kind() == ErrorKind::IncorrectState => {
                    return self.outcome_after_close();
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// The sender that is in the middle of a file on standard output, where files must not mix.
    fn sender_using_stdout(&self) -> Option<String> {
        if self.options.into.is_some() {
            return None;
        }
        self.transfers
            .iter()
            .find(|(_, transfer)| transfer.has_partial_entry())
            .map(|(sender, _)| sender.clone())
    }

    /// Reads the endpoint's pending events, without waiting for more.
    fn record_dropped_peers(&mut self, events: &mut MetricEvents) {
        // Without `unconstrained`, tokio's budget could hide an event that is ready.
        while let Some(Some(event)) = unconstrained(events.next()).now_or_never() {
            if let Ok(event) = event
                && event.dropped
            {
                self.possible_loss = Some(format!(
                    "{} vanished after {} files, and may have had more",
                    event.value, self.files
                ));
            }
        }
    }

    async fn handle_message(&mut self, message: Message) -> Result<()> {
        let sender = message.sender()?.to_owned();
        if let Some(cause) = abort_cause(&message) {
            let cause = format!("{sender} gave up: {cause:.300}");
            if let Some(transfer) = self.transfers.get(&sender) {
                return Err(anyhow!(cause).context(transfer.incomplete_error(&sender)));
            }
            self.possible_loss = Some(cause);
            return Ok(());
        }
        let part = Part::from_message(&message);
        // Two bars would overwrite each other.
        let may_show_bar = self
            .transfers
            .iter()
            .all(|(other, transfer)| *other == sender || !transfer.has_bar());
        let count = self.transfers.len();
        let new_transfer = || Transfer::new(self.options.sink(), &part);
        let transfer = self
            .transfers
            .entry(sender.clone())
            .or_insert_with(new_transfer);
        ensure!(
            count <= MAX_TRANSFERS,
            "more than {MAX_TRANSFERS} senders are at work at once"
        );
        transfer.check_order(&part, &sender)?;
        if transfer.take_due_receipt() {
            self.send_receipt(&sender, &Receipt::Progress).await;
        }

        let ends_transfer = part.ends_transfer || part.index.is_none();
        let ends_entry = !part.has_more;
        let is_file = part.entry.kind == Kind::File;
        let transfer = self
            .transfers
            .get_mut(&sender)
            .context("the transfer has ended")?;
        transfer.write(part, message, may_show_bar).await?;
        if ends_entry && is_file {
            self.files += 1;
        }
        if ends_entry && ends_transfer {
            let wants_receipts = transfer.wants_receipts;
            self.transfers.remove(&sender);
            if wants_receipts {
                self.send_receipt(&sender, &Receipt::Done).await;
            }
        }
        Ok(())
    }

    /// Errors are ignored. A sender that misses a receipt reports that itself, and the sender of a
    /// replayed message may be long gone.
    async fn send_receipt(&self, sender: &str, receipt: &Receipt) {
        if let Ok(message) = receipt.to_message(&self.host) {
            drop(self.endpoint.send_to(sender, message).await);
        }
    }

    fn outcome_after_close(&self) -> Result<()> {
        if let Some((sender, transfer)) = self.transfers.iter().next() {
            return Err(transfer.incomplete_error(sender));
        }
        if let Some(possible_loss) = &self.possible_loss {
            bail!("{possible_loss}");
        }
        match self.options.count {
            Some(count) => bail!("the endpoint closed after {} of {count} files", self.files),
            None => Ok(()),
        }
    }

    /// Finds a sender that has left in the middle of its transfer. Unless `required_sender` is
    /// empty, only that one is considered.
    fn find_absent_sender(&self, required_sender: &str, timeout: Duration) -> Option<String> {
        // In a mesh the sender need not be a direct peer, so only a long silence shows that it
        // left.
        let is_mesh = self.endpoint.properties().topology == Topology::PeerToPeer;
        let max_silence = if is_mesh {
            timeout
        } else {
            PEER_CHECK_INTERVAL
        };
        // This runs for every message, so the peers are listed only when that is needed.
        let mut peers = None;
        for (sender, transfer) in &self.transfers {
            let is_considered = required_sender.is_empty() || required_sender == sender;
            if !is_considered || transfer.last_heard.elapsed() <= max_silence {
                continue;
            }
            let peers = peers.get_or_insert_with(|| self.endpoint.receivers().unwrap_or_default());
            if !peers.contains(sender) {
                return Some(sender.clone());
            }
        }
        None
    }
}
