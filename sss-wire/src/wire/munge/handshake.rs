//! The exchange of credentials inside the tunnel.
//!
//! ```text
//! caller → server   a credential for "caller" and the binding, restricted to the server's user
//! server → caller   a credential for "server" and the binding, restricted to the caller's user
//!                   or else why there is none
//! ```
//!
//! Each item is one byte for its kind, two for its length, and then its text.
//!
//! The binding prevents relaying or replaying a credential, and the role prevents reflecting it
//! back. The restriction makes it useless at other users' services, which may ignore its payload.
//! To restrict its credential, the caller must know the server's user beforehand. The server learns
//! the caller's user from that credential.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Munge;
use super::message::{ANYBODY, Decoded, Failure, printable};
use super::munged::MungedError;
use super::tunnel::{Binding, Tunnel};
use crate::wire::Identity;
use crate::wire::stream::linger;
use crate::{Location, Refusal};

// The kinds of item.
const CREDENTIAL: u8 = b'C';
const REFUSED: u8 = b'R';
/// A refusal because the server does not run as the user that the caller expects.
const WRONG_USER: u8 = b'W';
const UNAVAILABLE: u8 = b'U';
/// A credential takes about 200 bytes.
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy)]
enum Role {
    Caller,
    Server,
}

/// Why one side ends the handshake.
#[derive(Debug)]
pub(super) enum HandshakeError {
    Refused(String),
    /// The credential is restricted to another user than the one who tried to decode it.
    WrongUser,
    /// munged or the user database is not answering, so a later attempt may work.
    Unavailable(String),
}

impl From<MungedError> for HandshakeError {
    fn from(error: MungedError) -> Self {
        match error {
            MungedError::Down(cause) => Self::Unavailable(cause),
            MungedError::Failed(failure) => match failure {
                Failure::Broken(_) => Self::Unavailable(failure.to_string()),
                Failure::WrongReader => Self::WrongUser,
                _ => Self::Refused(failure.to_string()),
            },
        }
    }
}

impl From<HandshakeError> for io::Error {
    fn from(error: HandshakeError) -> Self {
        match error {
            HandshakeError::Refused(cause) => Self::new(ErrorKind::PermissionDenied, cause),
            HandshakeError::WrongUser => Self::new(
                ErrorKind::PermissionDenied,
                Failure::WrongReader.to_string(),
            ),
            HandshakeError::Unavailable(cause) => Self::other(Refusal::unavailable(cause)),
        }
    }
}

/// The caller's side. `expected` is the user that the server at `location` must run as.
pub(super) async fn connect(
    munge: &Munge,
    tunnel: &mut Tunnel,
    binding: &Binding,
    location: &Location,
    expected: &ExpectedUser,
) -> io::Result<()> {
    let payload = payload(Role::Caller, binding);
    let credential = munge.0.munged.encode(expected.uid, &payload).await;
    write_item(
        tunnel,
        CREDENTIAL,
        &credential.map_err(HandshakeError::from)?,
    )
    .await?;

    let wrong_user = || HandshakeError::Refused(expected.describe_mismatch());
    let error = match read_item(tunnel).await? {
        (CREDENTIAL, credential) => {
            match verify_credential(munge, &credential, Role::Server, binding).await {
                Ok(server) if server.uid == expected.uid => return Ok(()),
                Ok(_) => wrong_user(),
                Err(error) => error,
            }
        }
        (WRONG_USER, _) => wrong_user(),
        (UNAVAILABLE, cause) => HandshakeError::Unavailable(format!(
            "on the machine of {location}, {}",
            printable(&cause)
        )),
        (_, cause) => HandshakeError::Refused(printable(&cause)),
    };
    Err(error.into())
}

/// The server's side. Returns who the caller is.
pub(super) async fn accept(
    munge: &Munge,
    tunnel: &mut Tunnel,
    binding: &Binding,
) -> io::Result<Identity> {
    let (kind, credential) = read_item(tunnel).await?;
    let admit = async {
        if kind != CREDENTIAL {
            return Err(HandshakeError::Refused(
                "the caller sent no credential".into(),
            ));
        }
        let caller = verify_credential(munge, &credential, Role::Caller, binding).await?;
        let identity = Identity::User {
            user: munge.user(caller.uid).await?,
            is_own: is_own(munge, &caller).await?,
        };
        let payload = payload(Role::Server, binding);
        Ok((identity, munge.0.munged.encode(caller.uid, &payload).await?))
    };
    let error = match admit.await {
        Ok((identity, own_credential)) => {
            write_item(tunnel, CREDENTIAL, &own_credential).await?;
            return Ok(identity);
        }
        Err(error) => error,
    };
    let (kind, cause) = match &error {
        HandshakeError::Refused(cause) => (REFUSED, cause.as_str()),
        HandshakeError::WrongUser => (WRONG_USER, ""),
        HandshakeError::Unavailable(cause) => (UNAVAILABLE, cause.as_str()),
    };
    drop(write_item(tunnel, kind, cause.as_bytes()).await);
    linger(tunnel).await;
    Err(error.into())
}

/// Whether the caller is the same user as this process.
async fn is_own(munge: &Munge, caller: &Decoded) -> Result<bool, MungedError> {
    if caller.uid != caller.reader {
        return Ok(false);
    }
    // munged can be built to let root decode what is restricted to others.
    Ok(caller.uid == 0 || munge.0.munged.own_uid().await? == caller.uid)
}

/// The user that a server must run as.
pub(super) struct ExpectedUser {
    pub(super) uid: u32,
    /// Whether the uid comes from `daemon-user`, rather than from the server's location.
    pub(super) is_daemon_user: bool,
}

impl ExpectedUser {
    fn describe_mismatch(&self) -> String {
        let reason = match self.is_daemon_user {
            true => "which is daemon-user here; that must be the same uid on every machine",
            false => "who is recorded as its user; another program may have taken its port",
        };
        format!("it does not run as uid {}, {reason}", self.uid)
    }
}

/// Decodes the peer's credential, and checks that it was made in `role`, for this connection, and
/// for one user only.
async fn verify_credential(
    munge: &Munge,
    credential: &[u8],
    role: Role,
    binding: &Binding,
) -> Result<Decoded, HandshakeError> {
    if credential.is_empty() {
        return Err(HandshakeError::Refused(
            "the MUNGE credential is empty".into(),
        ));
    }
    let decoded = munge.0.munged.decode(credential).await?;
    let problem = if decoded.payload != payload(role, binding) {
        "was not made for this end of this connection; something may be relaying it"
    } else if decoded.reader == ANYBODY {
        "is not restricted to one user"
    } else if decoded.uid == ANYBODY {
        "names no user"
    } else {
        return Ok(decoded);
    };
    Err(HandshakeError::Refused(format!(
        "the MUNGE credential {problem}"
    )))
}

fn payload(role: Role, binding: &Binding) -> Vec<u8> {
    let role: &[u8] = match role {
        Role::Caller => b"sss-munge/1 caller ",
        Role::Server => b"sss-munge/1 server ",
    };
    [role, binding].concat()
}

async fn write_item(tunnel: &mut Tunnel, kind: u8, text: &[u8]) -> io::Result<()> {
    let text = &text[..text.len().min(MAX_TEXT_BYTES)];
    let length = (text.len() as u16).to_be_bytes();
    tunnel
        .write_all(&[&[kind], &length[..], text].concat())
        .await?;
    tunnel.flush().await
}

async fn read_item(tunnel: &mut Tunnel) -> io::Result<(u8, Vec<u8>)> {
    let closed = |error: io::Error| match error.kind() {
        ErrorKind::UnexpectedEof => {
            io::Error::new(error.kind(), "the peer closed during the handshake")
        }
        _ => error,
    };
    let mut head = [0; 3];
    tunnel.read_exact(&mut head).await.map_err(closed)?;
    let length = usize::from(u16::from_be_bytes([head[1], head[2]]));
    if length > MAX_TEXT_BYTES {
        return Err(io::Error::new(
            ErrorKind::InvalidData,
            format!("the peer announced a credential of {length} bytes"),
        ));
    }
    let mut text = vec![0; length];
    tunnel.read_exact(&mut text).await.map_err(closed)?;
    Ok((head[0], text))
}
