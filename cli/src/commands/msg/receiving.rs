//! From messages back to files.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::FutureExt;
use indicatif::ProgressBar;
use saga_message::{Endpoint, ErrorKind, Message, Select, Timeout, Topology};
use tokio::task::unconstrained;

use super::sink::Sink;
use super::{MORE, OFFSET, TOTAL};
use crate::output::note;
use crate::output::progress;

const MOST_UNFINISHED: usize = 512;
/// How often to look for senders that have left in mid-file.
const CHECK_TIME: Duration = Duration::from_millis(500);

#[derive(Debug, Args)]
pub(crate) struct Receiving {
    /// Save each file in this folder, under its own name [default: write all to standard output]
    #[arg(long, value_name = "DIR")]
    into: Option<PathBuf>,
    /// Stop after this many files [default: when the endpoint closes]
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

/// A file whose parts are arriving.
struct Transfer {
    name: String,
    sink: Sink,
    offset: u64,
    bar: Option<ProgressBar>,
    last_heard: Instant,
}

/// By sender, each of which sends one file at a time.
type Unfinished = HashMap<String, Transfer>;

impl Receiving {
    pub(super) fn is_asked_for(&self) -> bool {
        self.into.is_some() || self.count.is_some()
    }

    pub(super) fn check(&self) -> Result<()> {
        Sink::open(self.into.as_deref()).map(drop)
    }

    pub(super) async fn run(
        &self,
        endpoint: &Endpoint,
        channel: Option<&str>,
        patience: Duration,
    ) -> Result<()> {
        if let Some(channel) = channel {
            endpoint.join(channel).await?;
            note(format_args!("joined {channel:?}"));
        }
        let (mut unfinished, mut files) = (Unfinished::new(), 0);
        let (mut events, mut vanished) = (endpoint.metric_events(), None);
        while self.count.is_none_or(|count| files < count) {
            // On standard output, files must not mix.
            let only = unfinished
                .keys()
                .next()
                .filter(|_| self.into.is_none())
                .cloned()
                .unwrap_or_default();
            let lost = find_lost(&unfinished, endpoint, patience);
            let wait = if lost.is_some() {
                Timeout::Now
            } else {
                CHECK_TIME.into()
            };
            let received = endpoint.recv_matching(Select::sender(&only), wait).await;
            while let Some(Some(event)) = unconstrained(events.next()).now_or_never() {
                vanished = event
                    .ok()
                    .filter(|event| event.dropped)
                    .map(|event| event.value)
                    .or(vanished);
            }
            match received {
                Ok(message) if channel.is_some_and(|channel| message.channel() != channel) => {}
                Ok(message) => files += u64::from(self.take(message, &mut unfinished).await?),
                Err(error) if error.kind() == ErrorKind::Timeout => {
                    lost.map_or(Ok(()), |lost| Err(cut_short(&unfinished, &lost)))?
                }
                Err(error) if error.kind() == ErrorKind::IncorrectState => {
                    return self.conclude(&unfinished, files, vanished.as_deref());
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Says whether `message` ends a file.
    async fn take(&self, message: Message, unfinished: &mut Unfinished) -> Result<bool> {
        let number = |name| {
            message
                .attribute(name)
                .ok()
                .and_then(|value| value.parse::<u64>().ok())
        };
        let (offset, total, has_more) = (
            number(OFFSET).unwrap_or(0),
            number(TOTAL),
            message.attribute(MORE).is_ok(),
        );
        let (sender, name) = (message.sender()?.to_owned(), message.id().to_owned());
        let mut transfer = match unfinished.remove(&sender) {
            Some(transfer) if (&transfer.name, transfer.offset) == (&name, offset) => transfer,
            Some(transfer) => {
                bail!(
                    "a part of {:?} from {sender} is missing after {} bytes",
                    transfer.name,
                    transfer.offset
                )
            }
            None if offset > 0 => {
                bail!("the first {offset} bytes of {name:?} from {sender} are missing")
            }
            None => Transfer {
                name,
                sink: Sink::open(self.into.as_deref())?,
                offset,
                bar: None,
                last_heard: Instant::now(),
            },
        };
        transfer.offset += message.size() as u64;
        let write = move || transfer.sink.write(message.data()).map(|()| transfer);
        transfer = tokio::task::spawn_blocking(write).await??;
        if !has_more {
            drop(transfer.bar);
            let finish = move || {
                transfer
                    .sink
                    .finish(&transfer.name)
                    .with_context(|| format!("cannot save {:?}", transfer.name))
            };
            return tokio::task::spawn_blocking(finish).await?.map(|()| true);
        }
        // Two bars would overwrite each other.
        if transfer.offset >= progress::LARGE_BYTES
            && unfinished.values().all(|other| other.bar.is_none())
        {
            transfer
                .bar
                .get_or_insert_with(|| progress::bar(&transfer.name, total))
                .set_position(transfer.offset);
        }
        ensure!(
            unfinished.len() < MOST_UNFINISHED,
            "more than {MOST_UNFINISHED} files are arriving at once"
        );
        unfinished.insert(
            sender,
            Transfer {
                last_heard: Instant::now(),
                ..transfer
            },
        );
        Ok(false)
    }

    fn conclude(&self, unfinished: &Unfinished, files: u64, vanished: Option<&str>) -> Result<()> {
        if let Some(sender) = unfinished.keys().next() {
            return Err(cut_short(unfinished, sender));
        }
        if let Some(peer) = vanished {
            bail!("{peer} vanished after {files} files, and may have had more");
        }
        self.count.map_or(Ok(()), |count| {
            Err(anyhow!(
                "the endpoint closed after {files} of {count} files"
            ))
        })
    }
}

/// A sender that has left in mid-file. In a mesh only its silence shows that.
fn find_lost(unfinished: &Unfinished, endpoint: &Endpoint, patience: Duration) -> Option<String> {
    let is_mesh = endpoint.properties().topology == Topology::PeerToPeer;
    let peers = if unfinished.is_empty() {
        Vec::new()
    } else {
        endpoint.receivers().unwrap_or_default()
    };
    let is_lost = |(sender, transfer): &(&String, &Transfer)| {
        !peers.contains(sender) && (!is_mesh || transfer.last_heard.elapsed() > patience)
    };
    unfinished
        .iter()
        .find(is_lost)
        .map(|(sender, _)| sender.clone())
}

fn cut_short(unfinished: &Unfinished, sender: &str) -> anyhow::Error {
    let Transfer { name, offset, .. } = &unfinished[sender];
    anyhow!("{sender} left after {offset} bytes of {name:?}, so that file is incomplete")
}
