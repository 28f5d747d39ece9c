//! Wire protocols: how a connection is authenticated, and how messages are framed on it.
//!
//! A *wire* is what the `protocol` of a [`Location`] names. It has two parts:
//!
//! - A [`Wire`] performs the handshake on a new TCP socket. The result is a [`Session`].
//! - The session's [`Framing`] cuts the byte stream into messages, and does no I/O itself.
//!
//! [`Wires`] maps names to wires. A [`Connection`] sends and receives whole messages over a
//! session, and applies the same size limits and timeouts to every wire.
//!
//! | Built-in wire | Authenticates with | Framing | Source, in `sss-wire/src/wire/` |
//! |---|---|---|---|
//! | `basic`, `memfrob` | nothing | [`LengthFraming`] | `length.rs` |
//! | `http`, `sssrmap` | nothing | [`HttpFraming`] | `http/` |
//! | `challenge` | a shared secret | [`LengthFraming`] | `challenge.rs` |
//! | `ssl` | certificates on both sides | [`LengthFraming`] | `tls.rs` |
//! | `munge` | MUNGE, inside TLS | [`LengthFraming`] | `munge/` |
//!
//! # Adding a wire in your own program
//!
//! 1. Implement [`Wire`]. Use one of the framings above, or implement [`Framing`] too.
//! 2. Give it a name with [`Wires::with`]. Its settings are the attributes of
//!    `<wire protocol="NAME"/>` in `sss.conf`, which [`Config::wire_option`] reads.
//! 3. To call on it, pass the wires to [`Client::with_wires`]. To serve on it, pass them to
//!    [`Listener::bind`], or give a component that [client] and the [wire's name].
//!
//! ```
//! use std::io::ErrorKind;
//!
//! use sss_wire::server::{Listener, Server};
//! use sss_wire::wire::{Handshake, LengthFraming, Session, Wire, Wires};
//! use sss_wire::{Client, Config, Location, Request};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//! use tokio::net::TcpStream;
//!
//! /// Like `basic`, but the client first sends a version byte.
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
//!             match socket.read_u8().await? {
//!                 1 => Ok(Session::new(socket, LengthFraming::default())),
//!                 _ => Err(ErrorKind::InvalidData.into()),
//!             }
//!         })
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let port = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
//! let clock = Location::new("clock", "127.0.0.1", port, "versioned")?;
//! let text = format!("<locations>{}</locations>", clock.to_xml());
//! let config = Config::parse(text.as_bytes(), "sss.conf")?;
//! let wires = Wires::new(config).with("versioned", |_config| Ok(Versioned));
//!
//! let listener = Listener::bind(&wires, "versioned", ([127, 0, 0, 1], port).into(), &["clock"])?;
//! let _server = Server::start([listener], |_: Request| async { "<noon/>" });
//!
//! let client = Client::with_wires(wires);
//! assert_eq!(client.call("clock", "<get-time/>").await?, "<noon/>");
//! # Ok(()) }
//! ```
//!
//! Only the programs that add such a wire can speak it. The service directory stores locations with
//! any wire's name, but the daemons, `sss-ctl` and the language bindings know only the built-in
//! wires. So the event manager cannot deliver to a component on your wire. That component can still
//! publish, and follow events with [`Client::watch`].
//!
//! For a wire with a setting and a framing of its own, see
//! `sss-wire/tests/wires/support/outside.rs`.
//!
//! # Adding a built-in wire
//!
//! Paths here start at the root of the repository.
//!
//! 1. Implement [`Wire`] in a new module of `sss-wire/src/wire/`. `challenge.rs` is a short model.
//!    - A wire with no handshake needs only a [`Framing`], wrapped in `NoHandshake` from
//!      `length.rs`. The tests and the fuzzer need the framing exported, which promises it for good.
//!    - A new framing should implement `write_early_byte`, which rustdoc hides. That is how a daemon
//!      notices that a client has abandoned a long poll. If your format has no byte to spare, leave
//!      it out, say so in `docs/protocol.md`, and treat the wire like `Case::Outside` in the test
//!      `a_request_that_waits_learns_that_its_client_has_closed`.
//! 2. Add a line to [`Wires::new`], in `registry.rs`. If the wire reads a secret or a key, use
//!    `with_files`, so that a changed file is read again. Every program that links this crate can
//!    now speak the wire, the daemons included.
//! 3. Add it to `BUILT_IN_WIRES` in `sss-conf/src/wire_options.rs`, and its settings to
//!    `schemas/xsd/sss-conf.xsd`. To have mistakes in its `<wire>` element reported, call
//!    `Config::check_wire_options` where step 2 makes the wire, as `munge` does. Leave
//!    `RESERVED_NAMES` alone, whose comment says why.
//! 4. Run the common test suite on it, by the steps at the top of
//!    `sss-wire/tests/wires/every_wire.rs`. A new framing also goes into `framings.rs` beside that,
//!    and into `fuzz/fuzz_targets/framing.rs`. CONTRIBUTING.md says how to check `fuzz/`, and what a
//!    new dependency needs.
//! 5. Update the other places that list wires, which `git grep memfrob` finds: the docs, the help
//!    of `--allow-unauthenticated`, and the list of wires that the tests in `tests/` run on.
//! 6. Teach `cli/src/commands/status/detect.rs` the new wire, or `sss-ctl status` may mistake it for
//!    another. If the server speaks first, its greeting belongs in `recognise_greeting`. Otherwise
//!    `recognise_answer` sees the first 16 bytes that it answers to an HTTP request, which on most
//!    wires is an `<error>`.
//! 7. If the wire authenticates, also read the code that `git grep -E '"(challenge|ssl)"'` finds.
//!    A few places tell the authenticating wires apart by name, such as the daemons' warning about
//!    wires without access rules, and the wire that a SAGA endpoint requires of its peers.
//!
//! [`Config::wire_option`]: crate::Config::wire_option
//! [`Client::with_wires`]: crate::Client::with_wires
//! [`Client::watch`]: crate::Client::watch
//! [`Listener::bind`]: crate::server::Listener::bind
//! [client]: crate::ComponentBuilder::client
//! [wire's name]: crate::ComponentBuilder::wire

// What all wires share.
mod connection;
mod dial;
mod framing;
mod handshake_limiter;
mod identity;
mod no_sigpipe;
mod registry;
mod stream;

// The built-in wires.
mod challenge;
mod http;
mod length;
pub(crate) mod munge;
mod tls;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use self::munge::Munge;
use crate::Location;

pub use bytes::{Bytes, BytesMut};
pub use connection::Connection;
pub use framing::Framing;
pub use http::HttpFraming;
pub use identity::Identity;
pub use length::LengthFraming;
pub use munge::MUNGE;
pub use registry::Wires;
pub use stream::Stream;

/// A handshake in progress. Make one with `Box::pin(async { ... })`.
///
/// If either side refuses the other's credentials, fail with [`io::ErrorKind::PermissionDenied`],
/// which a client reports as [`Error::Authentication`](crate::Error::Authentication). Other errors
/// count as an unreachable location.
pub type Handshake<'a> = Pin<Box<dyn Future<Output = io::Result<Session>> + Send + 'a>>;

/// One wire protocol: the two sides of its handshake. See the [module's guide](self) to adding one.
///
/// One value serves all of a process's connections on that wire. The caller gives each handshake
/// ten seconds, so an implementation needs no timeout of its own. Messages may follow the handshake
/// at once, so read no further than its end, or else put the buffered reader into the [`Session`].
pub trait Wire: Send + Sync + 'static {
    /// Whether a client that completes the handshake has proved that it belongs to the cluster.
    ///
    /// Handlers see this as [`Request::is_authenticated`](crate::Request::is_authenticated).
    fn authenticates(&self) -> bool;

    /// Performs the client's side of the handshake, on a socket that is connected to `location`.
    fn connect<'a>(&'a self, socket: TcpStream, location: &'a Location) -> Handshake<'a>;

    /// Performs the server's side of the handshake. `components` are the names that the listener
    /// serves.
    fn accept<'a>(&'a self, socket: TcpStream, components: &'a [String]) -> Handshake<'a>;

    /// Whether a client that showed `evidence` before this wire's credentials were reloaded would
    /// still be accepted. If not, the server closes that client's connection.
    #[doc(hidden)]
    fn still_accepts(&self, _evidence: &Evidence) -> bool {
        true
    }

    /// Downcasts to the built-in `munge` wire, which also answers questions about users.
    #[doc(hidden)]
    fn as_munge(&self) -> Option<&Munge> {
        None
    }
}

/// The credential that a client showed to a built-in wire, kept so that the server can check it
/// again.
#[doc(hidden)]
#[derive(Clone)]
pub struct Evidence {
    /// A chain of certificates, or the digest of a secret.
    pub(crate) parts: Arc<[Vec<u8>]>,
    pub(crate) expires: Option<SystemTime>,
}

/// The result of a handshake: a byte stream, and the [`Framing`] that cuts it into messages.
pub struct Session {
    stream: Box<dyn Stream>,
    framing: Box<dyn Framing>,
    identity: Option<Identity>,
    evidence: Option<Evidence>,
}

impl Session {
    /// Creates a session. `stream` is the socket itself, or a layer on top of it such as TLS.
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

    /// Records the name that the client has proved, on the server's side.
    ///
    /// The `<access>` rules of `sss.conf` then apply to that name as to a certificate's. No rules
    /// apply to a client without a name.
    pub fn with_peer_name(self, name: &str) -> Self {
        self.with_identity(Identity::Certificate(name.into()))
    }

    fn with_identity(self, identity: Identity) -> Self {
        Self {
            identity: Some(identity),
            ..self
        }
    }

    /// Who the client has proved to be. It is `None` on the client's side, and on wires without
    /// names.
    pub fn identity(&self) -> Option<&Identity> {
        self.identity.as_ref()
    }

    fn with_evidence(self, evidence: Evidence) -> Self {
        Self {
            evidence: Some(evidence),
            ..self
        }
    }

    /// Gives up the framing and returns the authenticated stream, for a protocol that brings its
    /// own.
    pub fn into_stream(self) -> Box<dyn Stream> {
        self.stream
    }
}
