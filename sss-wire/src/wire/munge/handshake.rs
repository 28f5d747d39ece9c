//! The exchange of credentials inside the tunnel.
//!
//! ```text
//! caller → server   a credential for "caller" and the binding, restricted to the server's user
//! server → caller   a credential for "server" and the binding, restricted to the caller's user
//!                   or else why there is none
//! ```
//!
//! Each is one byte for its kind, two for its length, and then its text.
//!
//! The binding keeps a credential from being relayed or replayed, and the role from being reflected.
//! The restriction keeps it from the services of every other user, which may ignore its payload. So
//! the caller must know the server's user beforehand, and the server has proof of the caller's.

use std::io::{self, ErrorKind};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Munge;
use super::message::{ANYBODY, Decoded, Failure, printable};
use super::munged::MungedError;
use super::tunnel::{Binding, Tunnel};
use crate::identity::Identity;
use crate::wire::connection::linger;
use crate::{Location, Refusal};

const CREDENTIAL: u8 = b'C';
const REFUSED: u8 = b'R';
/// It is refused because the server does not run as the user that the caller expects.
const WRONG_USER: u8 = b'W';
const UNAVAILABLE: u8 = b'U';
/// A credential takes about 200.
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy)]
enum Role {
    Caller,
    Server,
}

/// Why a side does not go on.
#[derive(Debug)]
pub(super) enum Objection {
    Refused(String),
    WrongUser,
    /// It cannot decide just now.
    Unavailable(String),
}

impl From<MungedError> for Objection {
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

impl From<Objection> for io::Error {
    fn from(objection: Objection) -> Self {
        match objection {
            Objection::Refused(cause) => Self::new(ErrorKind::PermissionDenied, cause),
            Objection::WrongUser => Self::new(
                ErrorKind::PermissionDenied,
                Failure::WrongReader.to_string(),
            ),
            Objection::Unavailable(cause) => Self::other(Refusal::unavailable(cause)),
        }
    }
}

/// The caller's side. `expected` is the user that the server at `location` must run as.
pub(super) async fn call(
    munge: &Munge,
    tunnel: &mut Tunnel,
    binding: &Binding,
    location: &Location,
    expected: &Expected,
) -> io::Result<()> {
    let payload = payload(Role::Caller, binding);
    let credential = munge.0.munged.encode(expected.uid, &payload).await;
    write(tunnel, CREDENTIAL, &credential.map_err(Objection::from)?).await?;

    let wrong_user = || Objection::Refused(expected.describe_mismatch());
    let objection = match read(tunnel).await? {
        (CREDENTIAL, credential) => match check(munge, &credential, Role::Server, binding).await {
            Ok(server) if server.uid == expected.uid => return Ok(()),
            Ok(_) => wrong_user(),
            Err(objection) => objection,
        },
        (WRONG_USER, _) => wrong_user(),
        (UNAVAILABLE, cause) => Objection::Unavailable(format!(
            "on the machine of {location}, {}",
            printable(&cause)
        )),
        (_, cause) => Objection::Refused(printable(&cause)),
    };
    Err(objection.into())
}

/// The server's side, which gives the caller.
pub(super) async fn answer(
    munge: &Munge,
    tunnel: &mut Tunnel,
    binding: &Binding,
) -> io::Result<Identity> {
    let (kind, credential) = read(tunnel).await?;
    let admit = async {
        if kind != CREDENTIAL {
            return Err(Objection::Refused("the caller sent no credential".into()));
        }
        let caller = check(munge, &credential, Role::Caller, binding).await?;
        let identity = Identity::User {
            user: munge.user(caller.uid).await?,
            is_own: is_own(munge, &caller).await?,
        };
        let payload = payload(Role::Server, binding);
        Ok((identity, munge.0.munged.encode(caller.uid, &payload).await?))
    };
    let objection = match admit.await {
        Ok((identity, own)) => return write(tunnel, CREDENTIAL, &own).await.map(|()| identity),
        Err(objection) => objection,
    };
    let (kind, cause) = match &objection {
        Objection::Refused(cause) => (REFUSED, cause.as_str()),
        Objection::WrongUser => (WRONG_USER, ""),
        Objection::Unavailable(cause) => (UNAVAILABLE, cause.as_str()),
    };
    drop(write(tunnel, kind, cause.as_bytes()).await);
    linger(tunnel).await;
    Err(objection.into())
}

/// Whether the caller is the user of this process.
async fn is_own(munge: &Munge, caller: &Decoded) -> Result<bool, MungedError> {
    if caller.uid != caller.reader {
        return Ok(false);
    }
    // munged can be built to let root decode what is restricted to others.
    Ok(caller.uid == 0 || munge.0.munged.own_uid().await? == caller.uid)
}

/// The user that a server must run as.
pub(super) struct Expected {
    pub(super) uid: u32,
    /// Whether that is `daemon-user`, and not the user of its location.
    pub(super) is_daemon_user: bool,
}

impl Expected {
    fn describe_mismatch(&self) -> String {
        let reason = match self.is_daemon_user {
            true => "which is daemon-user here; that must be the same uid on every machine",
            false => "who is recorded as its user; another program may have taken its port",
        };
        format!("it does not run as uid {}, {reason}", self.uid)
    }
}

/// Decodes a credential that the peer must have made, in `role`, for this connection and this user.
async fn check(
    munge: &Munge,
    credential: &[u8],
    role: Role,
    binding: &Binding,
) -> Result<Decoded, Objection> {
    if credential.is_empty() {
        return Err(Objection::Refused("the MUNGE credential is empty".into()));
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
    Err(Objection::Refused(format!(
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

async fn write(tunnel: &mut Tunnel, kind: u8, text: &[u8]) -> io::Result<()> {
    let text = &text[..text.len().min(MAX_TEXT_BYTES)];
    let length = (text.len() as u16).to_be_bytes();
    tunnel
        .write_all(&[&[kind], &length[..], text].concat())
        .await?;
    tunnel.flush().await
}

async fn read(tunnel: &mut Tunnel) -> io::Result<(u8, Vec<u8>)> {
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
