//! Wire protocols: how a connection is authenticated, and how messages are framed on it.
//!
//! A wire is a handshake that turns a socket into a [`Session`]: a stream and a [`Framing`]. To add one, implement
//! [`Wire`] and give it a name with [`Wires::with`].
//!
//! ```
//! use sss_wire::wire::{Handshake, LengthFraming, Session, Wire, Wires};
//! use sss_wire::{Client, Config, Location};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//! use tokio::net::TcpStream;
//!
//! /// As `basic`, after a version byte from the client.
//! struct Versioned;
//!
//! impl Wire for Versioned {
//!     fn authenticates(&self) -> bool {
//!         false
//!     }
//!
//!     fn connect<'a>(&'a self, mut socket: TcpStream, _: &'a Location) -> Handshake<'a> {
//!         Box::pin(async {
//!             socket.write_u8(1).await?;
//!             Ok(Session::new(socket, LengthFraming::default()))
//!         })
//!     }
//!
//!     fn accept<'a>(&'a self, mut socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
//!         Box::pin(async {
//!             socket.read_u8().await?;
//!             Ok(Session::new(socket, LengthFraming::default()))
//!         })
//!     }
//! }
//!
//! let config = Config::parse(b"<locations/>", "sss.conf")?;
//! let client = Client::with_wires(Wires::new(config).with("versioned", |_config| Ok(Versioned)));
//! # Ok::<(), sss_wire::Error>(())
//! ```

mod challenge;
pub(crate) mod connection;
mod http;
mod length;
pub(crate) mod munge;
mod quiet;
mod registry;
mod tls;
mod turns;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::SystemTime;

pub use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub use crate::identity::Identity;
pub use connection::Connection;
pub use http::HttpFraming;
pub use length::LengthFraming;
pub use munge::MUNGE;
pub use registry::Wires;

use self::munge::Munge;
use crate::{Location, Refusal};

/// A handshake under way. It fails with [`io::ErrorKind::PermissionDenied`] if credentials are refused.
pub type Handshake<'a> = Pin<Box<dyn Future<Output = io::Result<Session>> + Send + 'a>>;

/// One wire protocol. Its caller sets the deadline of each handshake.
pub trait Wire: Send + Sync + 'static {
    /// Whether a client that completes the handshake has proved that it belongs to the cluster.
    fn authenticates(&self) -> bool;

    /// The client's side of the handshake, on a socket connected to `location`.
    fn connect<'a>(&'a self, socket: TcpStream, location: &'a Location) -> Handshake<'a>;

    /// The server's side of the handshake, on a listener that serves `components`.
    fn accept<'a>(&'a self, socket: TcpStream, components: &'a [String]) -> Handshake<'a>;

    /// Whether a client that showed `evidence` to an earlier form of this wire would get in now.
    #[doc(hidden)]
    fn still_accepts(&self, _evidence: &Evidence) -> bool {
        true
    }

    /// The built-in `munge` wire is asked about users outside its handshakes too.
    #[doc(hidden)]
    fn as_munge(&self) -> Option<&Munge> {
        None
    }
}

/// What a client proved in its handshake with a built-in wire.
#[doc(hidden)]
#[derive(Clone)]
pub struct Evidence {
    /// A chain of certificates, or the digest of a secret.
    pub(crate) parts: Arc<[Vec<u8>]>,
    pub(crate) expires: Option<SystemTime>,
}

/// What a handshake leaves: a stream of bytes, and the way to cut it into messages.
pub struct Session {
    stream: Box<dyn Stream>,
    framing: Box<dyn Framing>,
    identity: Option<Identity>,
    evidence: Option<Evidence>,
}

impl Session {
    /// Joins a stream and a framing.
    pub fn new(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        framing: impl Framing,
    ) -> Self {
        Self {
            stream: Box::new(stream),
            framing: Box::new(framing),
            identity: None,
            evidence: None,
        }
    }

    /// Says which name the client has proved to have. The `<access>` rules of `sss.conf` then apply to it.
    pub fn with_peer_name(self, name: &str) -> Self {
        self.with_identity(Identity::Certificate(name.into()))
    }

    fn with_identity(self, identity: Identity) -> Self {
        Self {
            identity: Some(identity),
            ..self
        }
    }

    /// Who the client has proved to be, on the server's side.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    fn with_evidence(self, evidence: Evidence) -> Self {
        Self {
            evidence: Some(evidence),
            ..self
        }
    }

    /// The authenticated stream, for a protocol that brings its own framing.
    pub fn into_stream(self) -> Box<dyn Stream> {
        self.stream
    }
}

/// A stream of bytes in both directions.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// How one end of a connection finds and marks the bounds of messages. It does no I/O.
pub trait Framing: Send + 'static {
    /// Takes the next message, of at most `limit` bytes, off the front of `input`.
    ///
    /// An incomplete message stays in `input`, which is how the connection knows that one has begun and what it
    /// costs. After an error a server sends the refusal as its last message.
    fn decode(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal>;

    /// Shows the next message before it is written, to a framing whose head describes it.
    #[doc(hidden)]
    fn preview(&mut self, _parts: &mut dyn Iterator<Item = &[u8]>) {}

    /// Writes what comes before a message of `length` bytes.
    fn begin(&mut self, length: usize, output: &mut Vec<u8>);

    /// Writes the next part of the message.
    fn encode(&mut self, part: &[u8], output: &mut Vec<u8>) {
        output.extend_from_slice(part);
    }

    /// Writes what comes after the message.
    fn end(&mut self, _output: &mut Vec<u8>) {}

    /// Writes what the peer waits for before it sends the rest of an incomplete message.
    fn prompt(&mut self, _output: &mut Vec<u8>) {}

    /// Writes one byte of the next reply before that is known, if the framing has one to spare.
    #[doc(hidden)]
    fn write_early_byte(&mut self, _output: &mut Vec<u8>) {}

    /// Takes a message that the end of the stream completes.
    fn decode_last(&mut self, _input: &mut BytesMut) -> Option<Bytes> {
        None
    }

    /// Whether the connection must close once the current request has its reply.
    fn closes(&self) -> bool {
        false
    }

    /// Notes that the next message is the connection's last, for a framing that can tell the peer so.
    fn close_after_next(&mut self) {}

    /// Whether the last error was a server's word that it did not take the request at all.
    fn turned_away(&self) -> bool {
        false
    }

    /// Whether the last reply was a server's word that all is well and it has nothing to say.
    #[doc(hidden)]
    fn had_no_content(&self) -> bool {
        false
    }

    /// The position, among the listener's components, of the one that the last request was for.
    fn addressee(&self) -> usize {
        0
    }
}

/// White space and NUL between messages, counted so that it cannot go on for ever.
#[derive(Debug, Default)]
struct Padding(usize);

impl Padding {
    const MOST: usize = 64 << 10;

    #[inline]
    fn skip(&mut self, input: &mut BytesMut) -> Result<(), Refusal> {
        let length = input
            .iter()
            .take_while(|byte| byte.is_ascii_whitespace() || **byte == 0)
            .count();
        self.skip_bytes(input, length)
    }

    #[inline]
    fn skip_bytes(&mut self, input: &mut BytesMut, length: usize) -> Result<(), Refusal> {
        bytes::Buf::advance(input, length);
        self.0 += length;
        if self.0 > Self::MOST {
            Err(Refusal::too_large(
                "more than 64 KiB came between two messages",
            ))
        } else {
            Ok(())
        }
    }
}

fn malformed(message: impl Into<String>) -> Refusal {
    Refusal::new(crate::RefusalKind::Malformed, message)
}

fn past_limit(limit: usize) -> Refusal {
    Refusal::too_large(format!(
        "the message is longer than the limit of {limit} bytes; send it in parts"
    ))
}
