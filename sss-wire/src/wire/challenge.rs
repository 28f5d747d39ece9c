//! The `challenge` wire: the client proves that it knows the cluster's secret, and the rest is
//! `basic`.
//!
//! ```text
//! server → client   a random decimal number, and a line feed
//! client → server   the MD5 digest of that number and the secret in hex, and a line feed
//! server → client   "1" if the digest is right, or else "0"
//! ```

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use md5::{Digest, Md5};
use sss_conf::Secret;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::stream::linger;
use super::{Evidence, Handshake, LengthFraming, Session, Wire};
use crate::{Config, Error, Location};

/// A client answers only a short number, so that a server cannot have the secret hashed with text
/// of its choice.
const MAX_DIGITS: usize = 64;
const ANSWER_BYTES: usize = 32;

pub(super) struct Challenge {
    /// The secret that this process proves as a client.
    secret: Secret,
    /// The secrets that it accepts as a server. There are two while the secret is being changed.
    accepted: Vec<(Secret, Evidence)>,
    secret_file: PathBuf,
}

impl Challenge {
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        let secret = config.secret()?;
        let with_evidence = |secret: Secret| {
            let evidence = Evidence {
                parts: [Md5::digest(secret.expose()).to_vec()].into(),
                expires: None,
            };
            (secret, evidence)
        };
        let accepted = [secret.clone()].into_iter().chain(config.second_secret()?);
        Ok(Self {
            secret,
            accepted: accepted.map(with_evidence).collect(),
            secret_file: config.secret_file(),
        })
    }

    pub(super) fn files(config: &Config) -> Vec<PathBuf> {
        vec![config.secret_file(), config.second_secret_file()]
    }

    /// Returns the evidence for the secret that the answer `given` proves, if any. Every secret is
    /// tried, so that the timing reveals nothing.
    fn check(&self, number: &[u8], given: &[u8]) -> Option<&Evidence> {
        let mut proven = None;
        for (secret, evidence) in &self.accepted {
            if bool::from(given.ct_eq(answer(number, secret).as_bytes())) {
                proven = Some(evidence);
            }
        }
        proven
    }
}

impl Wire for Challenge {
    fn authenticates(&self) -> bool {
        true
    }

    fn connect<'a>(&'a self, mut socket: TcpStream, _: &'a Location) -> Handshake<'a> {
        Box::pin(async move {
            let mut line = [0; MAX_DIGITS + 2];
            let number = read_line(&mut socket, &mut line).await?;
            if !(1..=MAX_DIGITS).contains(&number.len()) || !number.iter().all(u8::is_ascii_digit) {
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
                let suspicious_content = self
                    .secret
                    .suspicious_content()
                    .map(|suspicious_content| format!(", which {suspicious_content}"));
                let cause = format!(
                    "it refused the secret in {file}{}; copy the cluster's secret there",
                    suspicious_content.unwrap_or_default()
                );
                return Err(io::Error::new(ErrorKind::PermissionDenied, cause));
            }
            Ok(Session::new(socket, LengthFraming::default()))
        })
    }

    fn accept<'a>(&'a self, mut socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async move {
            let number = rand::random::<u128>().to_string();
            socket.write_all(format!("{number}\n").as_bytes()).await?;
            // The buffer has room for one byte of the line ending. Any more is left for the
            // framing, which skips white space.
            let mut line = [0; ANSWER_BYTES + 1];
            let given = read_line(&mut socket, &mut line).await?;
            let Some(evidence) = self.check(number.as_bytes(), given) else {
                socket.write_all(b"0").await?;
                linger(&mut socket).await;
                return Err(io::Error::new(
                    ErrorKind::PermissionDenied,
                    "wrong secret, or another wire",
                ));
            };
            socket.write_all(b"1").await?;
            Ok(Session::new(socket, LengthFraming::default()).with_evidence(evidence.clone()))
        })
    }

    fn still_accepts(&self, evidence: &Evidence) -> bool {
        self.accepted
            .iter()
            .any(|(_, accepted)| accepted.parts == evidence.parts)
    }
}

fn answer(number: &[u8], secret: &Secret) -> String {
    let digest = Md5::new()
        .chain_update(number)
        .chain_update(secret.expose())
        .finalize();
    format!("{:032x}", u128::from_be_bytes(digest.into()))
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
