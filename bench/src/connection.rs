//! A bare socket, on which every system is driven the same way: write a request, and read until its
//! reply is whole.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use md5::{Digest, Md5};
use memchr::{memchr_iter, memmem};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::deployment::SECRET;

const ERROR_MARKERS: [&str; 3] = ["<error", "-ERR", "HTTP/1.1 5"];
/// How far into a reply the error markers are looked for.
const ERROR_BYTES: usize = 4096;

pub(crate) struct Exchange {
    pub(crate) request: Vec<u8>,
    pub(crate) reply: Reply,
}

/// How to know a whole and successful reply. Any other runs into the measurement's deadline, or
/// into an error marker.
pub(crate) enum Reply {
    /// The reply contains these two texts.
    Containing(String, &'static str),
    /// The reply contains all these parts.
    Binary(Vec<Vec<u8>>),
    /// The reply is long, so only its end is looked at.
    Ending(&'static str),
    /// The reply has at least this many lines.
    Lines(usize),
    /// The reply has at least this many bytes.
    Bytes(usize),
}

pub(crate) struct Connection {
    pub(crate) socket: TcpStream,
    pub(crate) received: Vec<u8>,
}

impl Exchange {
    pub(crate) fn new(
        request: impl Into<Vec<u8>>,
        text: impl Into<String>,
        ending: &'static str,
    ) -> Self {
        Self {
            request: request.into(),
            reply: Reply::Containing(text.into(), ending),
        }
    }
}

impl Connection {
    pub(crate) async fn connect(port: u16) -> Result<Self> {
        Self::new(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?)
    }

    pub(crate) fn new(socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self {
            socket,
            received: Vec::new(),
        })
    }

    /// The client's side of `challenge`.
    pub(crate) async fn answer_challenge(mut self) -> Result<Self> {
        self.ask(&Exchange {
            request: Vec::new(),
            reply: Reply::Lines(1),
        })
        .await?;
        let digest = Md5::new()
            .chain_update(self.received.trim_ascii_end())
            .chain_update(SECRET)
            .finalize();
        self.ask(&Exchange::new(
            format!("{:032x}\n", u128::from_be_bytes(digest.into())),
            "1",
            "",
        ))
        .await?;
        Ok(self)
    }

    pub(crate) async fn ask(&mut self, exchange: &Exchange) -> Result<()> {
        self.received.clear();
        self.socket.write_all(&exchange.request).await?;
        loop {
            self.read_more().await?;
            let has = |text: &str| memmem::find(&self.received, text.as_bytes()).is_some();
            let is_whole = match &exchange.reply {
                Reply::Containing(text, ending) => has(ending) && has(text),
                Reply::Binary(parts) => parts
                    .iter()
                    .all(|part| memmem::find(&self.received, part).is_some()),
                Reply::Ending(ending) => {
                    // NATS may send a ping of its own at any time.
                    let reply = self.received.strip_suffix(b"PING\r\n");
                    reply.unwrap_or(&self.received).ends_with(ending.as_bytes())
                }
                Reply::Lines(count) => {
                    self.received[0] != b'-' && memchr_iter(b'\n', &self.received).count() >= *count
                }
                Reply::Bytes(count) => self.received.len() >= *count,
            };
            if is_whole {
                return Ok(());
            }
            let start = &self.received[..self.received.len().min(ERROR_BYTES)];
            let is_error = |marker: &&str| memmem::find(start, marker.as_bytes()).is_some();
            ensure!(
                !ERROR_MARKERS.iter().any(is_error),
                "refused: {:.300}",
                String::from_utf8_lossy(&self.received)
            );
        }
    }

    /// Adds what arrives next to `received`.
    pub(crate) async fn read_more(&mut self) -> Result<()> {
        self.received
            .reserve(self.received.capacity().clamp(256, 1 << 16));
        ensure!(
            self.socket.read_buf(&mut self.received).await? > 0,
            "the connection was closed"
        );
        Ok(())
    }
}
