//! A TCP connection until it carries a link: agreeing on security, and exchanging handshake
//! messages.
//!
//! The first message of each side, the *opening*, travels in the clear. The wire's own handshake
//! follows if one was agreed, and all later messages are frames.

use std::io;
use std::time::Duration;

use sss_net::connect;
use sss_net::tls::explain_tls;
use sss_wire::wire::Stream;
use sss_wire::wire::{Identity, MUNGE};
use sss_wire::{Location, LocationField};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::protocol::frame::{Decoder, Frame, Kind};
use crate::protocol::{Handshake, decode, encode};
use crate::url::Scheme;
use crate::{Correctness, Error, ErrorKind, Result, Session};

pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Starts each side's opening, and holds the version of the protocol.
const MAGIC: &[u8; 5] = b"SAGA1";
const MAX_OPENING_BYTES: usize = 1024;

/// An authenticated stream, and the frames that have been read ahead on it.
pub(crate) struct Connection {
    pub(crate) stream: Box<dyn Stream>,
    pub(crate) decoder: Decoder,
    /// What both sides agreed on before they authenticated.
    pub(crate) correctness: Correctness,
    /// Whether the connection was authenticated by the `munge` wire.
    pub(crate) is_on_munge: bool,
    /// On the server's side, who the client has proved to be.
    pub(crate) identity: Option<Identity>,
}

/// Where a client connects.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub(crate) scheme: Scheme,
    pub(crate) host: String,
    pub(crate) port: u16,
    /// The user who registered the server, if the directory says.
    pub(crate) user: Option<u32>,
}

impl Target {
    /// The target for a location from the directory.
    pub(crate) fn at(location: &Location) -> Self {
        Self {
            scheme: Scheme::Sss,
            host: location.host().into(),
            port: location.port(),
            user: location.user(),
        }
    }

    pub(crate) async fn dial(&self, session: &Session) -> Result<TcpStream> {
        let addresses = session.resolve(&self.host, self.port).await?;
        connect(&addresses).await.map_err(failed)
    }
}

impl Connection {
    /// Secures the client's side of a `socket` that leads to `target`.
    pub(crate) async fn connect(
        mut socket: TcpStream,
        target: &Target,
        wanted: Correctness,
        session: &Session,
    ) -> Result<Self> {
        socket.set_nodelay(true).map_err(failed)?;
        write_opening(&mut socket, &Handshake::Open(wanted)).await?;
        let (correctness, wire) = match read_opening(&mut socket).await? {
            Handshake::Secure { correctness, wire }
                if correctness.negotiate(wanted) == Ok(correctness) =>
            {
                (correctness, wire)
            }
            Handshake::Declined(error) => return Err(error.declined_by("the server")),
            _ => return Err(protocol_violation()),
        };
        // The server is not authenticated yet, so it may ask for more security than this side
        // would, but not for less.
        let own = wire_for(target.scheme, correctness, session)?;
        let required = own.as_deref().filter(|own| ["ssl", MUNGE].contains(own));
        let is_on_munge = wire.as_deref() == Some(MUNGE);
        // With no user to restrict it to, a credential would be made for the daemons' user.
        if is_on_munge && target.user.is_none() {
            return Err(unauthenticated(
                "the server asks for a MUNGE credential; connect to its sss:// name",
            ));
        }
        let stream: Box<dyn Stream> = match wire {
            Some(wire) if required.is_none_or(|required| wire == required) => {
                let mut location = Location::new("saga", &target.host, target.port, &wire)?;
                if let Some(uid) = target.user {
                    location = location.with(LocationField::User, &uid.to_string())?;
                }
                let wire = session
                    .client()?
                    .wires()
                    .get(&wire)
                    .map_err(unauthenticated)?;
                if own.is_some() && !wire.authenticates() {
                    return Err(unauthenticated(
                        "the server offers a wire that authenticates nobody",
                    ));
                }
                wire.connect(socket, &location)
                    .await
                    .map_err(failed)?
                    .into_stream()
            }
            None if own.is_none() => Box::new(socket),
            _ => {
                return Err(unauthenticated(
                    "the server offers less security than this endpoint needs",
                ));
            }
        };
        Ok(Self {
            stream,
            decoder: Decoder::new(true, 0),
            correctness,
            is_on_munge,
            identity: None,
        })
    }

    /// Secures the server's side of a `socket`.
    pub(crate) async fn accept(
        mut socket: TcpStream,
        scheme: Scheme,
        offered: Correctness,
        session: &Session,
    ) -> Result<Self> {
        socket.set_nodelay(true).map_err(failed)?;
        let Handshake::Open(wanted) = read_opening(&mut socket).await? else {
            return Err(protocol_violation());
        };
        let agreed = offered
            .negotiate(wanted)
            .and_then(|correctness| Ok((correctness, wire_for(scheme, correctness, session)?)));
        let answer = match agreed.clone() {
            Ok((correctness, wire)) => Handshake::Secure { correctness, wire },
            Err(error) => Handshake::Declined(error),
        };
        write_opening(&mut socket, &answer).await?;
        let (correctness, wire) = agreed?;
        let (stream, identity): (Box<dyn Stream>, _) = match &wire {
            Some(name) => {
                let wire = session.client()?.wires().get(name)?;
                let accepted = wire.accept(socket, &[]).await.map_err(failed)?;
                let identity = accepted.identity().cloned();
                (accepted.into_stream(), identity)
            }
            None => (Box::new(socket), None),
        };
        Ok(Self {
            stream,
            decoder: Decoder::new(true, 0),
            correctness,
            is_on_munge: wire.as_deref() == Some(MUNGE),
            identity,
        })
    }

    pub(crate) async fn send(&mut self, message: &Handshake) -> Result<()> {
        let mut bytes = Vec::new();
        Frame::new(Kind::Control, encode(message)).write(true, &mut bytes);
        self.stream.write_all(&bytes).await.map_err(failed)?;
        self.stream.flush().await.map_err(failed)
    }

    pub(crate) async fn receive(&mut self) -> Result<Handshake> {
        loop {
            if let Some(frame) = self.decoder.frame().map_err(Error::no_success)? {
                return decode(&frame.meta);
            }
            let read = self.stream.read_buf(&mut self.decoder.space()).await;
            if read.map_err(failed)? == 0 {
                return Err(Error::no_success("the peer closed the connection"));
            }
        }
    }
}

/// The wire whose handshake a link needs, if any.
pub(crate) fn wire_for(
    scheme: Scheme,
    correctness: Correctness,
    session: &Session,
) -> Result<Option<String>> {
    if correctness.needs_certificates() {
        return session.credentials().map(|_| Some("ssl".into()));
    }
    if scheme != Scheme::Sss {
        return Ok(None);
    }
    let wires = session.client()?.wires();
    let name = wires.default_wire().map_err(unauthenticated)?;
    // A cluster whose directory admits anyone has no credentials to check.
    Ok(wires.get(&name)?.authenticates().then_some(name))
}

pub(crate) fn protocol_violation() -> Error {
    Error::no_success("the peer does not follow the protocol")
}

/// The opening has its length first, so that nothing of the handshake after it is read by mistake.
async fn write_opening(socket: &mut (impl AsyncWrite + Unpin), message: &Handshake) -> Result<()> {
    let message = encode(message);
    let length = (message.len() as u16).to_le_bytes();
    let opening = [&MAGIC[..], &length, &message].concat();
    socket.write_all(&opening).await.map_err(failed)
}

async fn read_opening(socket: &mut (impl AsyncRead + Unpin)) -> Result<Handshake> {
    let mut start = [0; MAGIC.len() + 2];
    socket.read_exact(&mut start).await.map_err(failed)?;
    let [magic @ .., low, high] = start;
    let length = usize::from(u16::from_le_bytes([low, high]));
    if magic != *MAGIC || length > MAX_OPENING_BYTES {
        return Err(Error::no_success(
            "the peer is no SAGA endpoint of this version",
        ));
    }
    let mut message = vec![0; length];
    socket.read_exact(&mut message).await.map_err(failed)?;
    decode(&message)
}

/// A refusal by a wire has no OS error code, which tells it from a refusal by the kernel.
fn failed(error: io::Error) -> Error {
    let error = explain_tls(error);
    if error.kind() == io::ErrorKind::PermissionDenied && error.raw_os_error().is_none() {
        unauthenticated(error)
    } else {
        Error::no_success(error)
    }
}

fn unauthenticated(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::AuthenticationFailed, cause)
}
