//! Whole messages over one session, on any wire.

use std::future::{pending, poll_fn};
use std::io::{self, ErrorKind};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use socket2::SockRef;
use sss_net::tls::explain_tls;
use sss_net::{connect, is_refused_credential, keep_alive, refusal_in};
use sss_schemas::limits;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{Evidence, Session, Stream, Wire, Wires};
use crate::identity::Identity;
use crate::{Attempt, Error, Location, Refusal};
use sss_net::{Budget, Charge};

/// The most that is read or written in one step.
const STEP_BYTES: usize = 64 << 10;
/// What is read in one step while messages are short.
const SHORT_STEP_BYTES: usize = 2 << 10;
/// An idle connection keeps buffers up to this size.
const KEPT_BYTES: usize = 1 << 10;
/// A listing is whole, so a reply has no limit of its own. This one only guards against a broken peer.
const REPLY_BYTES: usize = 2 << 30;
const LINGER_TIME: Duration = Duration::from_secs(2);
/// The milliseconds before each byte that tests whether a peer is still there to read.
const PROBE_PAUSES: [u64; 6] = [0, 10, 100, 1000, 10_000, 60_000];

/// One end of an authenticated connection.
pub struct Connection {
    session: Session,
    input: BytesMut,
    output: Vec<u8>,
    limit: usize,
    charge: Option<Charge>,
    /// When the message that has begun to arrive must be complete.
    due: Option<Instant>,
    /// How much may be read while a write waits.
    ahead_bytes: usize,
    /// Whether the last read would have filled a short step.
    reads_much: bool,
}

impl Connection {
    /// Connects to `location` on its wire, within `time`.
    pub async fn open(wires: &Wires, location: &Location, time: Duration) -> Result<Self, Error> {
        Self::open_with(wires, location, time, None).await
    }

    /// The same for requests to a daemon. Dropping the connection resets it, which withdraws a
    /// request that is still on its way.
    ///
    /// After an ordinary close the kernel goes on sending for minutes. A change that was given up
    /// and repeated elsewhere could then arrive a second time, and undo a later one.
    #[doc(hidden)]
    pub async fn open_to_daemon(
        wires: &Wires,
        location: &Location,
        time: Duration,
    ) -> Result<Self, Error> {
        Self::open_with(wires, location, time, Some(Duration::ZERO)).await
    }

    async fn open_with(
        wires: &Wires,
        location: &Location,
        time: Duration,
        linger: Option<Duration>,
    ) -> Result<Self, Error> {
        let wire = wires.get(&location.protocol())?;
        let mut silence = "the name server does not answer";
        let open = async {
            let host = location.host();
            let addresses = wires.resolver().resolve(&host, location.port()).await?;
            silence = "no answer to the connection";
            let connect = async {
                let socket = connect(&addresses).await?;
                socket.set_nodelay(true)?;
                keep_alive(SockRef::from(&socket), Duration::from_secs(10))?;
                if linger.is_some() {
                    SockRef::from(&socket).set_linger(linger)?;
                }
                silence = "no answer to the handshake; is this the right wire?";
                wires.in_turns(&*wire, wire.connect(socket, location)).await
            };
            // Name servers that fail one after the other may take longer than a handshake may.
            io::Result::Ok(timeout(limits::HANDSHAKE_TIME, connect).await)
        };
        let outcome = match timeout(time, open).await {
            Ok(Ok(Ok(opened))) => opened,
            Ok(Err(unresolved)) => Err(unresolved),
            Ok(Ok(Err(_))) | Err(_) => Err(io::Error::new(ErrorKind::TimedOut, silence)),
        };
        match outcome {
            Ok(session) => Ok(Self::new(session, REPLY_BYTES)),
            Err(error) if is_refused_credential(&error) => {
                Err(Error::Authentication(Attempt::new(location, error)))
            }
            Err(error) => Err(match refusal_in(&error) {
                // The peer is there, and the cause says all.
                Some(refusal) => refusal.clone().into(),
                None => Error::Unreachable {
                    component: location.component().into(),
                    attempts: vec![Attempt::new(location, error)],
                },
            }),
        }
    }

    /// Takes a socket through the server's side of `wire`, for a listener that serves `components`.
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
            session = wire.accept(socket, components) => Ok(Self::new(session?, limits::MESSAGE_BYTES)),
        }
    }

    fn new(session: Session, limit: usize) -> Self {
        Self {
            session,
            input: BytesMut::new(),
            output: Vec::new(),
            limit,
            charge: None,
            due: None,
            ahead_bytes: 0,
            reads_much: false,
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

    /// Reads up to `bytes` while a send waits, for a peer that answers before it has read everything.
    #[doc(hidden)]
    pub fn reading_ahead(self, bytes: usize) -> Self {
        Self {
            ahead_bytes: bytes,
            ..self
        }
    }

    /// Sends one message. If this is cancelled, the connection is of no more use.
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
                let step;
                (step, part) = part.split_at(STEP_BYTES.saturating_sub(self.output.len()));
                self.session.framing.encode(step, &mut self.output);
                self.write_output().await?;
            }
            self.session.framing.encode(part, &mut self.output);
        }
        self.session.framing.end(&mut self.output);
        self.write_output().await?;
        if self.output.capacity() > KEPT_BYTES {
            self.output = Vec::new();
        }
        Ok(())
    }

    /// The next message, or `None` if the peer closed between messages. It is safe to cancel.
    ///
    /// A message that has begun must be complete within a minute.
    pub async fn receive(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            if let Some(message) = self.decode()? {
                return Ok(Some(message));
            }
            let read = match self.due {
                None => poll_fn(|context| self.poll_fill(context)).await?,
                Some(due) => timeout_at(due, self.prompt_and_fill())
                    .await
                    .map_err(|_| {
                        refuse(Refusal::too_large(
                            "the message took more than 60 s to arrive; send it without pauses",
                        ))
                    })??,
            };
            if read == 0 && self.input.is_empty() {
                return Ok(None);
            }
            if read == 0 {
                let cut = || {
                    refuse(super::malformed(
                        "the connection ended before the announced length had arrived",
                    ))
                };
                return self
                    .session
                    .framing
                    .decode_last(&mut self.input)
                    .map(Some)
                    .ok_or_else(cut);
            }
        }
    }

    /// Sends a request and waits for its reply.
    pub async fn call(&mut self, request: &[u8]) -> io::Result<Bytes> {
        self.send(request).await?;
        self.reply().await
    }

    /// Waits for the reply to a request that was sent.
    pub async fn reply(&mut self) -> io::Result<Bytes> {
        let reply = self.receive().await?;
        self.hold(0);
        reply.ok_or_else(|| io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection"))
    }

    /// Whether the peer has, as far as is known, neither closed nor sent anything since the last message.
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

    /// Closes in a way that lets the peer read all that was sent.
    pub async fn close(mut self) {
        self.input = BytesMut::new();
        self.hold(0);
        linger(&mut self.session.stream).await;
    }

    /// Completes if the peer turns out to be gone while a request of `request_bytes` is in hand.
    /// It is safe to cancel.
    ///
    /// A peer that has only half-closed still gets its reply, but the end of its input looks the
    /// same as a close. So the first bytes of the reply go out early, one at a time: a closed
    /// socket answers with a reset, which fails the next write.
    pub(crate) async fn departure(&mut self, request_bytes: usize) {
        loop {
            if self.input.len() > STEP_BYTES || !self.hold(request_bytes) {
                return pending().await;
            }
            match poll_fn(|context| self.poll_fill(context)).await {
                Ok(0) => break,
                Ok(_) => {}
                Err(_) => return,
            }
        }
        for pause in PROBE_PAUSES {
            sleep(Duration::from_millis(pause)).await;
            self.session.framing.write_early_byte(&mut self.output);
            if self.write_output().await.is_err() {
                return;
            }
        }
        pending().await
    }

    /// Who the client has proved to be, on the server's side.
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

    /// Whether the wire wants it closed once the current request has its reply, as plain HTTP/1.0 does.
    #[doc(hidden)]
    pub fn closes(&self) -> bool {
        self.session.framing.closes()
    }

    /// Sends a refusal as its last message, if the peer takes that at once.
    #[doc(hidden)]
    pub async fn turn_away(&mut self, refusal: &Refusal) {
        self.session.framing.close_after_next();
        drop(
            timeout(
                Duration::from_secs(1),
                self.send(refusal.to_xml().as_bytes()),
            )
            .await,
        );
    }

    pub(crate) fn turned_away(&self) -> bool {
        self.session.framing.turned_away()
    }

    pub(crate) fn addressee(&self) -> usize {
        self.session.framing.addressee()
    }

    /// Charges the budget for a message of `bytes` beside the buffered input, and says whether there is room.
    pub(crate) fn hold(&mut self, bytes: usize) -> bool {
        self.charge
            .as_mut()
            .is_none_or(|charge| charge.set(self.input.len() + bytes))
    }

    fn decode(&mut self) -> io::Result<Option<Bytes>> {
        if self.input.is_empty() {
            return Ok(None);
        }
        let buffered = self.input.len();
        let message = self
            .session
            .framing
            .decode(&mut self.input, self.limit)
            .map_err(refuse)?;
        if message.is_some() || self.input.is_empty() {
            self.due = None;
            if buffered > KEPT_BYTES && self.input.len() <= KEPT_BYTES {
                // What is left would keep the whole allocation alive.
                self.input = BytesMut::from(&self.input[..]);
            }
            self.hold(message.as_ref().map_or(0, Bytes::len));
            return Ok(message);
        }
        if !self.hold(0) {
            return Err(refuse(Refusal::unavailable(
                "too many large messages are arriving at once; retry shortly",
            )));
        }
        self.due
            .get_or_insert_with(|| Instant::now() + limits::TRANSFER_TIME);
        self.session.framing.prompt(&mut self.output);
        Ok(None)
    }

    async fn prompt_and_fill(&mut self) -> io::Result<usize> {
        if !self.output.is_empty() {
            self.write_output().await?;
        }
        poll_fn(|context| self.poll_fill(context)).await
    }

    /// Reading onto the stack means that a connection holds only the bytes that have really arrived.
    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let stream = &mut self.session.stream;
        let keep = |bytes: &[u8]| self.input.extend_from_slice(bytes);
        // Each page of a large buffer on the stack is touched on every call, even if nothing has arrived.
        let read = ready!(match self.reads_much {
            true => poll_read::<STEP_BYTES>(stream, context, keep),
            false => poll_read::<SHORT_STEP_BYTES>(stream, context, keep),
        })?;
        self.reads_much = read >= SHORT_STEP_BYTES;
        Poll::Ready(Ok(read))
    }

    async fn write_output(&mut self) -> io::Result<()> {
        while !self.output.is_empty() {
            match poll_fn(|context| self.poll_drain(context))
                .await
                .map_err(explain_tls)?
            {
                0 => return Err(ErrorKind::WriteZero.into()),
                written => drop(self.output.drain(..written)),
            }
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

    #[inline]
    fn read_ahead<T>(&mut self, written: Poll<T>, context: &mut Context<'_>) -> Poll<T> {
        while written.is_pending()
            && self.input.len() < self.ahead_bytes
            && matches!(self.poll_fill(context), Poll::Ready(Ok(1..)))
        {}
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

// Inlined, the largest buffer would be on the stack of every caller.
#[inline(never)]
fn poll_read<const BYTES: usize>(
    stream: &mut (impl AsyncRead + Unpin),
    context: &mut Context<'_>,
    take: impl FnOnce(&[u8]),
) -> Poll<io::Result<usize>> {
    let mut scratch = [MaybeUninit::uninit(); BYTES];
    let mut scratch = ReadBuf::uninit(&mut scratch);
    match ready!(Pin::new(stream).poll_read(context, &mut scratch)) {
        // TLS peers often close with no close_notify. The framing shows whether anything was cut.
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
            return Poll::Ready(Err(explain_tls(error)));
        }
        _ => take(scratch.filled()),
    }
    Poll::Ready(Ok(scratch.filled().len()))
}

/// Closing a socket that has unread input resets it, and a reset can destroy the last reply. So read on for a while.
pub(super) async fn linger(stream: &mut impl Stream) {
    let drain = async {
        stream.shutdown().await?;
        while poll_fn(|context| poll_read::<STEP_BYTES>(stream, context, |_| {})).await? > 0 {}
        io::Result::Ok(())
    };
    drop(timeout(LINGER_TIME, drain).await);
}

fn refuse(refusal: Refusal) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, refusal)
}
