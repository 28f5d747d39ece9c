//! The `challenge` wire: the client proves that it knows the secret, and then it is `basic`.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use md5::{Digest, Md5};
use sss_conf::Secret;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::connection::linger;
use super::{Handshake, LengthFraming, Session, Wire};
use crate::{Config, Error, Location};

/// A server may not have the secret hashed with text of its choice, so only a short number is answered.
const MOST_DIGITS: usize = 64;
const ANSWER_BYTES: usize = 32;

pub(super) struct Challenge {
    secret: Secret,
    /// A server accepts this one too.
    second: Option<Secret>,
    secret_file: PathBuf,
}

impl Challenge {
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self {
            secret: config.secret()?,
            second: config.second_secret()?,
            secret_file: config.secret_file(),
        })
    }

    fn accepts(&self, number: &[u8], given: &[u8]) -> bool {
        let fits = |secret| given.ct_eq(answer(number, secret).as_bytes());
        self.second
            .iter()
            .fold(fits(&self.secret), |so_far, second| so_far | fits(second))
            .into()
    }
}

fn answer(number: &[u8], secret: &Secret) -> String {
    let digest = Md5::new()
        .chain_update(number)
        .chain_update(secret.expose())
        .finalize();
    format!("{:032x}", u128::from_be_bytes(digest.into()))
}

impl Wire for Challenge {
    fn authenticates(&self) -> bool {
        true
    }

    fn connect<'a>(&'a self, mut socket: TcpStream, _: &'a Location) -> Handshake<'a> {
        Box::pin(async move {
            let mut line = [0; MOST_DIGITS + 2];
            let number = read_line(&mut socket, &mut line).await?;
            if !(1..=MOST_DIGITS).contains(&number.len()) || !number.iter().all(u8::is_ascii_digit)
            {
                return Err(io::Error::new(
                    ErrorKind::InvalidData,
                    "it sent no decimal challenge; is this the right wire?",
                ));
            }
            socket
                .write_all((answer(number, &self.secret) + "\n").as_bytes())
                .await?;
            if socket.read_u8().await? != b'1' {
                let file = self.secret_file.display();
                let cause =
                    format!("it refused the secret in {file}; copy the cluster's secret there");
                return Err(io::Error::new(ErrorKind::PermissionDenied, cause));
            }
            Ok(Session::new(socket, LengthFraming::default()))
        })
    }

    fn accept<'a>(&'a self, mut socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async move {
            let number = rand::random::<u128>().to_string();
            socket.write_all(format!("{number}\n").as_bytes()).await?;
            // What follows the first byte of the line ending is left for the framing, which skips white space.
            let mut line = [0; ANSWER_BYTES + 1];
            if !self.accepts(number.as_bytes(), read_line(&mut socket, &mut line).await?) {
                socket.write_all(b"0").await?;
                linger(&mut socket).await;
                return Err(io::Error::new(
                    ErrorKind::PermissionDenied,
                    "wrong secret, or another wire",
                ));
            }
            socket.write_all(b"1").await?;
            Ok(Session::new(socket, LengthFraming::default()))
        })
    }
}

/// Reads until a line feed or until `buffer` is full, and drops the line ending.
async fn read_line<'b>(socket: &mut TcpStream, buffer: &'b mut [u8]) -> io::Result<&'b [u8]> {
    let mut filled = 0;
    while filled < buffer.len() && !buffer[..filled].contains(&b'\n') {
        match socket.read(&mut buffer[filled..]).await? {
            0 => {
                return Err(io::Error::new(
                    ErrorKind::UnexpectedEof,
                    "the peer closed during the handshake",
                ));
            }
            read => filled += read,
        }
    }
    Ok(buffer[..filled].trim_ascii_end())
}
