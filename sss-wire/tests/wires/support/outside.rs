//! A wire as another crate would add it, with a setting, a handshake and a framing of its own.

use std::io::ErrorKind;

use sss_wire::wire::{Bytes, BytesMut, Framing, Handshake, Session, Wire};
use sss_wire::{Config, Error, Location, Refusal};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// A wire whose client starts by sending the password from `sss.conf`. A real wire should neither
/// send a secret in the clear nor compare it with `==`.
pub(super) struct Outside {
    password: Vec<u8>,
}

impl Outside {
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self {
            password: config.wire_option("Outside", "password").unwrap().into(),
        })
    }
}

impl Wire for Outside {
    fn authenticates(&self) -> bool {
        true
    }

    fn connect<'a>(&'a self, mut socket: TcpStream, _: &'a Location) -> Handshake<'a> {
        Box::pin(async {
            socket.write_all(&self.password).await?;
            Ok(Session::new(socket, BinaryFraming))
        })
    }

    fn accept<'a>(&'a self, mut socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async {
            let mut given = vec![0; self.password.len()];
            socket.read_exact(&mut given).await?;
            if given == self.password {
                Ok(Session::new(socket, BinaryFraming))
            } else {
                Err(ErrorKind::PermissionDenied.into())
            }
        })
    }
}

/// A length in four bytes, and the message.
pub(crate) struct BinaryFraming;

impl Framing for BinaryFraming {
    fn decode(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal> {
        match input
            .first_chunk()
            .map(|length| u32::from_be_bytes(*length) as usize)
        {
            Some(length) if length > limit => Err(Refusal::too_large("too long")),
            Some(length) if input.len() >= 4 + length => {
                Ok(Some(input.split_to(4 + length).freeze().slice(4..)))
            }
            _ => Ok(None),
        }
    }

    fn begin(&mut self, length: usize, output: &mut Vec<u8>) {
        output.extend((length as u32).to_be_bytes());
    }
}
