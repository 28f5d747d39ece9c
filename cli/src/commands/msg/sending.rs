//! From files and standard input to messages.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use saga_message::{Endpoint, ErrorKind, Message, Timeout};

use super::{MORE, OFFSET, TOTAL};
use crate::output::note;
use crate::output::progress;

/// The most that one read of a pipe gives.
const STREAM_BYTES: u64 = 1 << 20;

#[derive(Debug, Args)]
pub(crate) struct Sending {
    /// The files to send; - is standard input
    files: Vec<PathBuf>,
    /// The most bytes in one message; a larger file goes in parts
    #[arg(long, value_name = "BYTES", default_value = "4194304", value_parser = clap::value_parser!(u64).range(1..))]
    part_size: u64,
    /// Send to this peer alone
    #[arg(long, value_name = "URL", conflicts_with = "channel")]
    to: Option<String>,
}

/// A file that is being read.
struct Source {
    reader: Box<dyn Read + Send>,
    /// Empty for standard input.
    name: String,
    /// `None` for a stream, whose bytes are sent as they come.
    total: Option<u64>,
}

impl Sending {
    pub(super) fn has_files(&self) -> bool {
        !self.files.is_empty()
    }

    /// Finds a mistyped name before any peer is kept waiting.
    pub(super) fn check(&self) -> Result<()> {
        for path in self.files.iter().filter(|path| !is_stdin(path)) {
            let metadata = path
                .metadata()
                .with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(
                !metadata.is_dir(),
                "{} is a folder; pipe it through tar",
                path.display()
            );
        }
        Ok(())
    }

    pub(super) async fn run(&self, endpoint: &Endpoint, channel: Option<&str>) -> Result<()> {
        // A sender is a member too, and would hold up the others by leaving their messages unread.
        let discard = async {
            while !endpoint
                .recv(Timeout::Forever)
                .await
                .is_err_and(|error| error.kind() == ErrorKind::IncorrectState)
            {}
            std::future::pending().await
        };
        tokio::select! {
            biased;
            sent = self.send_all(endpoint, channel) => sent,
            never = discard => never,
        }
    }

    async fn send_all(&self, endpoint: &Endpoint, channel: Option<&str>) -> Result<()> {
        for path in if self.has_files() {
            self.files.clone()
        } else {
            vec!["-".into()]
        } {
            let sent = async {
                self.send(Source::open(path.clone()).await?, endpoint, channel)
                    .await
            };
            let name = if is_stdin(&path) {
                "standard input".into()
            } else {
                path.to_string_lossy()
            };
            sent.await.with_context(|| format!("cannot send {name}"))?;
        }
        Ok(endpoint.flush().await?)
    }

    async fn send(
        &self,
        mut source: Source,
        endpoint: &Endpoint,
        channel: Option<&str>,
    ) -> Result<()> {
        let (part_size, mut offset, mut bar) = (self.part_size, 0, None);
        loop {
            let part;
            (part, source) =
                tokio::task::spawn_blocking(move || (source.read(offset, part_size), source))
                    .await?;
            let mut message = Message::new(part?).with_id(&source.name);
            let end = offset + message.size() as u64;
            let has_more = source.total.map_or(end > offset, |total| end < total);
            if has_more || offset > 0 {
                message.set_attribute(OFFSET, offset.to_string())?;
                source
                    .total
                    .map(|total| message.set_attribute(TOTAL, total.to_string()))
                    .transpose()?;
                has_more
                    .then(|| message.set_attribute(MORE, "true"))
                    .transpose()?;
            }
            // With no peer a message would be discarded.
            ensure!(
                !endpoint.receivers().unwrap_or_default().is_empty(),
                "its receivers have left"
            );
            match channel {
                Some(channel) => endpoint.send_on(channel, message).await?,
                None => {
                    endpoint
                        .send_to(self.to.as_deref().unwrap_or_default(), message)
                        .await?
                }
            }
            if !has_more {
                return Ok(());
            }
            if end >= progress::LARGE_BYTES {
                bar.get_or_insert_with(|| progress::bar(&source.name, source.total))
                    .set_position(end);
            }
            offset = end;
        }
    }
}

impl Source {
    async fn open(path: PathBuf) -> Result<Self> {
        if is_stdin(&path) {
            if io::stdin().is_terminal() {
                note("type what to send, and end it with Ctrl-D");
            }
            return Ok(Self {
                reader: Box::new(io::stdin()),
                name: String::new(),
                total: None,
            });
        }
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into();
        // Opening a named pipe waits for its writer.
        let file = tokio::task::spawn_blocking(|| File::open(path)).await??;
        // The files in /proc claim to be empty.
        let total =
            Some(file.metadata()?).filter(|metadata| metadata.is_file() && metadata.len() > 0);
        Ok(Self {
            reader: Box::new(file),
            name,
            total: total.map(|metadata| metadata.len()),
        })
    }

    fn read(&mut self, offset: u64, part_size: u64) -> Result<Vec<u8>> {
        let Some(total) = self.total else {
            let mut part = vec![0; part_size.min(STREAM_BYTES) as usize];
            let length = self.reader.read(&mut part)?;
            return Ok(part[..length].to_vec());
        };
        let (size, mut part) = (part_size.min(total - offset), Vec::new());
        part.try_reserve_exact(size as usize)
            .context("insufficient memory; lower --part-size")?;
        ensure!(
            (&mut self.reader).take(size).read_to_end(&mut part)? as u64 == size,
            "it shrank while it was being read"
        );
        Ok(part)
    }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}
