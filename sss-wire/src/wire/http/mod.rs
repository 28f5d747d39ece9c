//! The `http` and `sssrmap` wires. Neither has a handshake, so all the work is in `framing`.
//!
//! Heads are parsed by httparse, the parser under hyper. Bodies are parsed by `body`, because real
//! SSSRMAP peers end theirs in ways that hyper rightly refuses.

mod body;
mod charset;
mod framing;
mod head;
mod paths;

use tokio::net::TcpStream;

use super::{Handshake, Session, Wire};
use crate::{EVENT_MANAGER, Location, SERVICE_DIRECTORY};

pub use framing::HttpFraming;

pub(super) enum Http {
    Plain,
    Sssrmap { chunked: bool },
}

impl Wire for Http {
    fn authenticates(&self) -> bool {
        false
    }

    fn connect<'a>(&'a self, socket: TcpStream, location: &'a Location) -> Handshake<'a> {
        let framing = match self {
            Self::Plain => HttpFraming::client(location),
            Self::Sssrmap { chunked } => HttpFraming::sssrmap_client(location, *chunked),
        };
        Box::pin(async { Ok(Session::new(socket, framing)) })
    }

    fn accept<'a>(&'a self, socket: TcpStream, components: &'a [String]) -> Handshake<'a> {
        let mut framing = match self {
            Self::Plain => HttpFraming::server(components),
            Self::Sssrmap { .. } => HttpFraming::sssrmap_server(),
        };
        framing.serves_daemon =
            matches!(components, [only] if [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&&**only));
        Box::pin(async { Ok(Session::new(socket, framing)) })
    }
}
