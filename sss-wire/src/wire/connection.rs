//! Sending and receiving whole messages over a session, on any wire.
//!
//! A [`Connection`] owns the buffers, and applies the timeouts and the memory budget, so that no
//! wire has to. Clients and servers both use it. Two things must stay true:
//!
//! - An idle connection holds next to no memory, since a server may have 250,000 of them.
//! - `receive` is safe to cancel, because all of its progress is stored in the connection.

use std::future::{pending, poll_fn};
use std::io::{self, ErrorKind};

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use sss_net::tls::explain_tls;
use sss_net::{Budget, Charge};
use sss_schemas::limits;
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::dial::{OnDrop, dial};
use super::framing::malformed;
use super::stream::{STEP_BYTES, linger, poll_read};
use super::{Evidence, Identity, Session, Wire, Wires};
use crate::{Error, Location, Refusal};

/// How much is read in one step while messages are short.
const SHORT_STEP_BYTES: usize = 2 << 10;
/// An idle connection keeps buffers up to this size.
const MAX_IDLE_BUFFER_BYTES: usize = 1 << 10;
/// Listings are sent whole, so the protocol sets no limit on a reply. This one guards against a
/// broken peer.
const MAX_REPLY_BYTES: usize = 2 << 30;
const TURN_AWAY_TIMEOUT: Duration = Duration::from_secs(1);
/// The delay before each byte that [`Connection::peer_gone`] sends.
const PROBE_DELAYS_MS: [u64; 6] = [0, 10, 100, 1000, 10_000, 60_000];

/// One end of a connection that has completed its handshake. It sends and receives whole messages.
///
/// Most programs leave connections to a [`Client`](crate::Client) or a
/// [`Server`](crate::server::Server). To hold one yourself, use
/// [`Client::connect`](crate::Client::connect) or [`Connection::open`].
pub struct Connection {
    session: Session,
    input: BytesMut,
    output: Vec<u8>,
    /// The size of the largest message that may be received.
    limit: usize,
    /// This connection's share of a memory budget, if it is on one.
    charge: Option<Charge>,
    /// When the message that has begun to arrive must be complete.
    message_deadline: Option<Instant>,
    /// How much input may be buffered while a write is blocked.
    read_ahead_bytes: usize,
    /// Whether the last read returned at least `SHORT_STEP_BYTES`, so that more is likely to
    /// follow.
    uses_long_reads: bool,
}

impl Connection {
    /// Connects to `location` and performs the handshake of its wire, all within `time`.
    pub async fn open(wires: &Wires, location: &Location, time: Duration) -> Result<Self, Error> {
        let session = dial(wires, location, time, OnDrop::Close).await?;
        Ok(Self::new(session, MAX_REPLY_BYTES))
    }

    /// Like [`Connection::open`], but dropping the connection resets it, which discards a request
    /// that is still on its way.
    ///
    /// After an ordinary close the kernel goes on sending for minutes. A change that was given up
    /// and repeated elsewhere could then arrive a second time, and undo a later one.
    #[doc(hidden)]
    pub async fn open_to_daemon(
        wires: &Wires,
        location: &Location,
        time: Duration,
    ) -> Result<Self, Error> {
        let session = dial(wires, location, time, OnDrop::Reset).await?;
        Ok(Self::new(session, MAX_REPLY_BYTES))
    }

    /// Performs the server's side of `wire`'s handshake on `socket`, within ten seconds.
    /// `components` are the names that the listener serves.
    pub async fn accept(
        wire: &dyn Wire,
        socket: TcpStream,
        components: &[String],
    ) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        tokio::select! {
            // An overloaded server must spend nothing on a handshake whose time is over.
            biased;
            () = tokio::time::sleep(limits::HANDSHAKE_TIME) => Err(io::Error::new(
                ErrorKind::TimedOut,
                "the handshake took more than 10 s",
            )),
            session = wire.accept(socket, components) => {
                Ok(Self::new(session?, limits::MESSAGE_BYTES))
            }
        }
    }

    fn new(session: Session, limit: usize) -> Self {
        Self {
            session,
            input: BytesMut::new(),
            output: Vec::new(),
            limit,
            charge: None,
            message_deadline: None,
            read_ahead_bytes: 0,
            uses_long_reads: false,
        }
    }

    /// Limits incoming messages to the size of a request, and charges them to `budget`.
    #[doc(hidden)]
    pub fn on_budget(self, budget: Arc<Budget>) -> Self {
        Self {
            limit: limits::MESSAGE_BYTES,
            charge: Some(Charge::new(budget)),
            ..self
        }
    }

    /// Reads up to `bytes` while a send waits, for a peer that answers before it has read
    /// everything.
    #[doc(hidden)]
    pub fn reading_ahead(self, bytes: usize) -> Self {
        Self {
            read_ahead_bytes: bytes,
            ..self
        }
    }

    /// Sends one message. If this future is cancelled, the connection must not be used again.
    pub async fn send(&mut self, message: &[u8]) -> io::Result<()> {
        self.send_parts([message].into_iter()).await
    }

    /// Sends one message that is the concatenation of `parts`.
    pub async fn send_parts<'p>(
        &mut self,
        parts: impl Iterator<Item = &'p [u8]> + Clone,
    ) -> io::Result<()> {
        let length = parts.clone().map(<[u8]>::len).sum::<usize>();
        self.output.reserve(length.min(STEP_BYTES) + 32);
        self.session
            .framing
            .preview(&mut parts.clone().map(|part| -> &[u8] { part }));
        self.session.framing.begin(length, &mut self.output);
        for mut part in parts {
            while self.output.len() + part.len() > STEP_BYTES {
                let (step, rest) = part.split_at(STEP_BYTES.saturating_sub(self.output.len()));
                part = rest;
                self.session.framing.encode(step, &mut self.output);
                self.write_output().await?;
            }
            self.session.framing.encode(part, &mut self.output);
        }
        self.session.framing.end(&mut self.output);
        self.write_output().await?;
        if self.output.capacity() > MAX_IDLE_BUFFER_BYTES {
            self.output = Vec::new();
        }
        Ok(())
    }

    /// Waits for the next message. Returns `None` if the peer has closed between messages.
    ///
    /// It is safe to cancel. It waits for ever for a message to begin, but then the message must be
    /// complete within a minute.
    pub async fn receive(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            if let Some(message) = self.decode()? {
                return Ok(Some(message));
            }
            let read = match self.message_deadline {
                None => poll_fn(|context| self.poll_fill(context)).await?,
                Some(deadline) => timeout_at(deadline, self.prompt_and_fill())
                    .await
                    .map_err(|_| message_too_slow())??,
            };
            if read == 0 {
                return self.decode_at_end_of_stream();
            }
        }
    }

    /// Sends a request and waits for its reply.
    pub async fn call(&mut self, request: &[u8]) -> io::Result<Bytes> {
        self.send(request).await?;
        self.reply().await
    }

    /// Waits for the reply to a request that has been sent. Unlike [`Connection::receive`], it
    /// treats a close as an error.
    pub async fn reply(&mut self) -> io::Result<Bytes> {
        let reply = self.receive().await?;
        self.set_charge(0);
        reply.ok_or_else(|| io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"))
    }

    /// Whether the connection can take a new request: as far as is known without waiting, the peer
    /// has neither closed nor sent anything since the last message.
    #[doc(hidden)]
    pub fn is_idle(&mut self) -> bool {
        while !self.session.framing.closes()
            && matches!(self.decode(), Ok(None))
            && self.input.is_empty()
        {
            match self.poll_fill(&mut Context::from_waker(Waker::noop())) {
                Poll::Pending => return true,
                Poll::Ready(Ok(1..)) => {}
                Poll::Ready(_) => break,
            }
        }
        false
    }

    /// Closes gracefully, so that the peer can read all that was sent. It takes up to two seconds.
    pub async fn close(mut self) {
        self.input = BytesMut::new();
        self.set_charge(0);
        linger(&mut self.session.stream).await;
    }

    /// Completes if the client goes away while its request of `request_bytes` is being handled. It
    /// is safe to cancel.
    ///
    /// A client that has only half-closed must still get its reply, but to a reader that looks the
    /// same as a full close. So once the input ends, the first bytes of the reply are sent early,
    /// one at a time. A fully closed socket answers with a reset, which fails the next write.
    pub(crate) async fn peer_gone(&mut self, request_bytes: usize) {
        loop {
            if self.input.len() > STEP_BYTES || !self.set_charge(request_bytes) {
                return pending().await;
            }
            match poll_fn(|context| self.poll_fill(context)).await {
                Ok(0) => break,
                Ok(_) => {}
                Err(_) => return,
            }
        }
        for pause in PROBE_DELAYS_MS {
            sleep(Duration::from_millis(pause)).await;
            self.session.framing.write_early_byte(&mut self.output);
            if self.write_output().await.is_err() {
                return;
            }
        }
        pending().await
    }

    /// Takes the identity that the client has proved, on the server's side.
    #[doc(hidden)]
    pub fn take_identity(&mut self) -> Option<Identity> {
        self.session.identity.take()
    }

    pub(crate) fn take_evidence(&mut self) -> Option<Evidence> {
        self.session.evidence.take()
    }

    /// Whether the last reply was empty on purpose, as with HTTP's status 204.
    #[doc(hidden)]
    pub fn had_no_content(&self) -> bool {
        self.session.framing.had_no_content()
    }

    /// Whether the connection must close once the current request has its reply, as in plain
    /// HTTP/1.0.
    #[doc(hidden)]
    pub fn closes(&self) -> bool {
        self.session.framing.closes()
    }

    /// Sends `refusal` as the connection's last message. It gives up after a second.
    #[doc(hidden)]
    pub async fn turn_away(&mut self, refusal: &Refusal) {
        self.session.framing.close_after_next();
        let message = refusal.to_xml();
        drop(timeout(TURN_AWAY_TIMEOUT, self.send(message.as_bytes())).await);
    }

    pub(crate) fn turned_away(&self) -> bool {
        self.session.framing.turned_away()
    }

    pub(crate) fn addressee(&self) -> usize {
        self.session.framing.addressee()
    }

    /// Charges the budget for the buffered input plus a message of `bytes`, in place of the
    /// previous charge. Returns whether the budget has room for them.
    pub(crate) fn set_charge(&mut self, bytes: usize) -> bool {
        self.charge
            .as_mut()
            .is_none_or(|charge| charge.set(self.input.len() + bytes))
    }

    /// Takes a complete message from the input, if there is one, and updates the deadline and the
    /// charge.
    fn decode(&mut self) -> io::Result<Option<Bytes>> {
        if self.input.is_empty() {
            return Ok(None);
        }
        let buffered = self.input.len();
        let message = self
            .session
            .framing
            .decode(&mut self.input, self.limit)
            .map_err(to_io_error)?;
        if message.is_some() || self.input.is_empty() {
            self.message_deadline = None;
            if buffered > MAX_IDLE_BUFFER_BYTES && self.input.len() <= MAX_IDLE_BUFFER_BYTES {
                // Copy the remainder, or it would keep the whole large allocation alive.
                self.input = BytesMut::from(&self.input[..]);
            }
            self.set_charge(message.as_ref().map_or(0, Bytes::len));
            return Ok(message);
        }
        if !self.set_charge(0) {
            return Err(to_io_error(Refusal::unavailable(
                "too many large messages are arriving at once; retry shortly",
            )));
        }
        self.message_deadline
            .get_or_insert_with(|| Instant::now() + limits::TRANSFER_TIME);
        self.session.framing.prompt(&mut self.output);
        Ok(None)
    }

    fn decode_at_end_of_stream(&mut self) -> io::Result<Option<Bytes>> {
        if self.input.is_empty() {
            return Ok(None);
        }
        match self.session.framing.decode_last(&mut self.input) {
            Some(message) => Ok(Some(message)),
            None => Err(to_io_error(malformed(
                "the connection ended before the announced length had arrived",
            ))),
        }
    }

    async fn prompt_and_fill(&mut self) -> io::Result<usize> {
        if !self.output.is_empty() {
            self.write_output().await?;
        }
        poll_fn(|context| self.poll_fill(context)).await
    }

    /// Appends to the input whatever has arrived, and returns its length, which is 0 at the end of
    /// the stream.
    ///
    /// It reads onto the stack, so the connection allocates only for bytes that have really
    /// arrived.
    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let stream = &mut self.session.stream;
        let keep = |bytes: &[u8]| self.input.extend_from_slice(bytes);
        // A large stack buffer costs time on every call, even when nothing has arrived.
        let read = ready!(match self.uses_long_reads {
            true => poll_read::<STEP_BYTES>(stream, context, keep),
            false => poll_read::<SHORT_STEP_BYTES>(stream, context, keep),
        })?;
        self.uses_long_reads = read >= SHORT_STEP_BYTES;
        Poll::Ready(Ok(read))
    }

    async fn write_output(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            let written = poll_fn(|context| self.poll_drain(context))
                .await
                .map_err(explain_tls)?;
            if written == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            self.output.drain(..written);
        }
        poll_fn(|context| {
            let flushed = Pin::new(&mut self.session.stream).poll_flush(context);
            self.read_ahead(flushed, context)
        })
        .await
    }

    fn poll_drain(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.session.stream).poll_write(context, &self.output);
        self.read_ahead(written, context)
    }

    /// Reads while the write that gave `written` is blocked, so that two peers that both write
    /// cannot deadlock.
    #[inline]
    fn read_ahead<T>(&mut self, written: Poll<T>, context: &mut Context<'_>) -> Poll<T> {
        while written.is_pending() && self.input.len() < self.read_ahead_bytes {
            let Poll::Ready(Ok(1..)) = self.poll_fill(context) else {
                break;
            };
        }
        written
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Connection")
            .field("buffered", &self.input.len())
            .finish_non_exhaustive()
    }
}

fn message_too_slow() -> io::Error {
    to_io_error(Refusal::too_large(
        "the message took more than 60 s to arrive; send it without pauses",
    ))
}

/// Wraps `refusal` so that [`sss_net::refusal_in`] can find it again.
fn to_io_error(refusal: Refusal) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, refusal)
}
