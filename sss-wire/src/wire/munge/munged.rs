//! Asking this machine's munged, so that a slow or dead one delays only handshakes.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::message::{self, ANYBODY, Decoded, Failure, HEADER_BYTES, Operation};

/// munged has two threads by default, and Slurm needs them too.
const MAX_REQUESTS: usize = 8;
/// This is well within the handshake's timeout, so that the peer can be told the cause.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
const BUSY_RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// A client of munged. Clones share one limit on concurrent requests.
#[derive(Clone, Debug)]
pub(super) struct Munged(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    socket: PathBuf,
    permits: Semaphore,
    /// Notified when a request times out, so that the requests that wait for a permit fail too.
    timed_out: Notify,
}

/// Why munged gave no result.
#[derive(Debug)]
pub(super) enum MungedError {
    /// munged could not be reached, or did not answer.
    Down(String),
    /// munged answered with an error.
    Failed(Failure),
}

impl From<Failure> for MungedError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Munged {
    pub(super) fn new(socket: PathBuf) -> Self {
        Self(Arc::new(Shared {
            socket,
            permits: Semaphore::new(MAX_REQUESTS),
            timed_out: Notify::new(),
        }))
    }

    /// Makes a credential for this process's user, which only the user `reader` can decode.
    pub(super) async fn encode(&self, reader: u32, payload: &[u8]) -> Result<Vec<u8>, MungedError> {
        let request = message::encode_request(reader, payload);
        let reply = self.ask(Operation::Encode, request).await?;
        Ok(message::read_credential(&reply)?)
    }

    pub(super) async fn decode(&self, credential: &[u8]) -> Result<Decoded, MungedError> {
        let request = message::decode_request(credential);
        let reply = self.ask(Operation::Decode, request).await?;
        Ok(message::read_decoded(&reply)?)
    }

    /// The uid that munged takes this process to have.
    pub(super) async fn own_uid(&self) -> Result<u32, MungedError> {
        // Anybody could decode this one, but it never leaves the process.
        let credential = self.encode(ANYBODY, b"sss-munge/1 self").await?;
        Ok(self.decode(&credential).await?.uid)
    }

    /// Sends `request` from a task of its own, and returns the body of the reply.
    ///
    /// A connection occupies one of munged's threads until its request is written, so it must not
    /// be delayed by the limiter that the calling handshake runs under.
    async fn ask(&self, operation: Operation, request: Vec<u8>) -> Result<Vec<u8>, MungedError> {
        let shared = self.0.clone();
        let task = tokio::spawn(async move { shared.ask_with_permit(operation, &request).await });
        let outcome = AbortOnDropHandle::new(task).await;
        outcome.unwrap_or_else(|_| Err(MungedError::Down("this program is stopping".into())))
    }
}

impl Shared {
    async fn ask_with_permit(
        &self,
        operation: Operation,
        request: &[u8],
    ) -> Result<Vec<u8>, MungedError> {
        let socket = self.socket.display();
        let no_answer = || {
            MungedError::Down(format!(
                "munged does not answer at {socket}; restart it, or give it more threads"
            ))
        };
        let _permit = tokio::select! {
            biased;
            () = self.timed_out.notified() => return Err(no_answer()),
            permit = self.permits.acquire() => permit,
        };
        match timeout(REPLY_TIMEOUT, exchange(&self.socket, operation, request)).await {
            Ok(Ok(reply)) => Ok(reply?),
            Ok(Err(error)) => Err(MungedError::Down(match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                    format!("munged is not running at {socket}; start it")
                }
                _ => format!("cannot talk to munged at {socket}: {error}"),
            })),
            Err(_) => {
                self.timed_out.notify_waiters();
                Err(no_answer())
            }
        }
    }
}

async fn exchange(
    socket: &Path,
    operation: Operation,
    request: &[u8],
) -> io::Result<Result<Vec<u8>, Failure>> {
    let mut stream = loop {
        match UnixStream::connect(socket).await {
            // munged's backlog is full.
            Err(error) if error.kind() == ErrorKind::WouldBlock => sleep(BUSY_RETRY_INTERVAL).await,
            connected => break connected?,
        }
    };
    stream.write_all(request).await?;
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header).await?;
    let mut body = match message::body_length(operation, &header) {
        Ok(length) => vec![0; length],
        Err(failure) => return Ok(Err(failure)),
    };
    stream.read_exact(&mut body).await?;
    Ok(Ok(body))
}
