//! The task of a link over TCP. It moves the link's frames, notices when the connection breaks, and
//! resumes the link on a new connection.
//!
//! To resume, each end says how many frames it has received, and the other sends the rest again. So
//! no frame is lost or repeated. The task ends the link if that takes longer than the link timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crc32fast::Hasher;
use sss_net::Backoff;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::connection::{Connection, HANDSHAKE_TIMEOUT, Target, protocol_violation};
use crate::node::Link;
use crate::protocol::frame::{CHUNK_BYTES, Decoder, Frame, MAX_SMALL_BYTES};
use crate::protocol::{Handshake, LinkId};
use crate::shared::Shared;
use crate::{Correctness, Error, Properties, Result};

const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// After a write has failed, the reader gets this long to read the peer's last frames, such as a
/// goodbye.
const LAST_READ_TIMEOUT: Duration = Duration::from_millis(50);

/// A new connection for an existing link.
pub(crate) struct Reconnection {
    pub(crate) connection: Connection,
    /// How many frames the peer has received on the link.
    pub(crate) received: u64,
}

/// How a broken connection is replaced.
pub(crate) enum Resumption {
    /// The client connects again.
    Dial(Target),
    /// The server waits for its listener to hand over a connection.
    Await(mpsc::Receiver<Reconnection>),
}

/// Why a connection is no longer used.
enum Stop {
    /// The link has ended.
    Ended,
    /// The connection failed, and the link may be resumed.
    Broken(String),
    /// Nothing has arrived for half of the link timeout. The other half is left for resuming.
    Silent,
    /// The peer broke the protocol.
    Fatal(Error),
    /// The client has connected again, although this end had noticed no fault.
    Replaced(Box<Reconnection>),
}

struct Driver {
    shared: Arc<Shared>,
    id: LinkId,
    properties: Properties,
    /// Whether any byte has arrived since the last heartbeat.
    has_received: AtomicBool,
    /// Whether this end has stopped reading, in which case silence is not the fault of the peer.
    is_paused: AtomicBool,
}

/// Runs a link until it ends.
pub(crate) async fn run(
    shared: Arc<Shared>,
    id: LinkId,
    mut connection: Connection,
    mut resumption: Resumption,
) {
    let properties = shared.node().properties;
    let driver = Driver {
        shared,
        id,
        properties,
        has_received: false.into(),
        is_paused: false.into(),
    };
    let cause = loop {
        let mut reconnection = None;
        let mut time_left = driver.shared.settings.link_timeout;
        let cause = match driver.drive(connection, &mut resumption).await {
            Stop::Ended => return,
            Stop::Fatal(error) => break error.message().to_owned(),
            Stop::Broken(cause) => cause,
            Stop::Silent => {
                time_left /= 2;
                "it fell silent".into()
            }
            Stop::Replaced(next) => {
                reconnection = Some(*next);
                "the peer connected again".into()
            }
        };
        tracing::debug!("resuming a link: {cause}");
        let gone = driver.shared.wait(|node| {
            node.links
                .get(&id)
                .is_none_or(|link| link.is_leaving)
                .then_some(())
        });
        let resuming = timeout(time_left, driver.resume(&mut resumption, reconnection));
        connection = tokio::select! {
            biased;
            () = gone => break "it hung up".into(),
            resumed = resuming => match resumed {
                Ok(Ok(connection)) => connection,
                Ok(Err(error)) => break error.message().to_owned(),
                Err(_) => break format!("{cause}, and it did not come back within {time_left:?}"),
            },
        };
    };
    driver.shared.end_link(id, cause);
}

impl Driver {
    /// Uses one connection for as long as it works.
    async fn drive(&self, connection: Connection, resumption: &mut Resumption) -> Stop {
        let Connection {
            stream,
            mut decoder,
            ..
        } = connection;
        decoder.configure(self.is_verified(), self.shared.settings.max_message_bytes);
        let (reader, writer) = tokio::io::split(stream);
        let reconnection = async {
            match resumption {
                Resumption::Await(reconnections) => reconnections.recv().await,
                Resumption::Dial(_) => None,
            }
        };
        tokio::select! {
            biased;
            // Writing comes first, so that a release does not wait behind the reading of more
            // messages.
            stop = self.write(writer) => stop,
            stop = self.read(reader, decoder) => stop,
            stop = self.run_heartbeat() => stop,
            Some(reconnection) = reconnection => Stop::Replaced(reconnection.into()),
        }
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin, mut decoder: Decoder) -> Stop {
        let mut arrivals = Vec::new();
        loop {
            // The frames before a damaged one are still delivered.
            let damage = loop {
                let frame = match decoder.frame() {
                    Ok(Some(frame)) => frame,
                    Ok(None) => break None,
                    Err(cause) => break Some(cause),
                };
                match self.shared.decode_arrival(frame, self.properties) {
                    Ok(arrival) => arrivals.push(arrival),
                    Err(error) => return Stop::Fatal(error),
                }
            };
            if !arrivals.is_empty() {
                let has_large = arrivals
                    .iter()
                    .any(|arrival| arrival.frame.payload.len() > CHUNK_BYTES);
                let is_flooded = self.shared.update(|node| {
                    for arrival in arrivals.drain(..) {
                        node.receive(self.id, arrival)?;
                    }
                    Ok(node.links.get(&self.id).map(Link::is_flooded))
                });
                match is_flooded {
                    // Yielding lets the application free the large payload, so that the next one
                    // reuses its memory.
                    Ok(Some(false)) if has_large => tokio::task::yield_now().await,
                    Ok(Some(false)) => {}
                    Ok(Some(true)) => self.wait_until_drained().await,
                    Ok(None) => return Stop::Ended,
                    Err(error) => return Stop::Fatal(error),
                }
            }
            if let Some(cause) = damage {
                sss_net::warn_throttled!("{cause}; asking for it again");
                return Stop::Broken(cause.into());
            }
            match reader.read_buf(&mut decoder.space()).await {
                Ok(0) => return Stop::Broken("the connection was closed".into()),
                Ok(_) => self.has_received.store(true, Relaxed),
                Err(error) => return Stop::Broken(error.to_string()),
            }
        }
    }

    async fn wait_until_drained(&self) {
        self.is_paused.store(true, Relaxed);
        self.shared
            .wait(|node| (!node.links.get(&self.id).is_some_and(Link::is_flooded)).then_some(()))
            .await;
        self.is_paused.store(false, Relaxed);
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> Stop {
        let mut batch = Vec::new();
        let mut buffer = Vec::new();
        let Some(wakeup) = self.shared.with_link(self.id, |link| link.wakeup.clone()) else {
            return Stop::Ended;
        };
        loop {
            let Some(()) = self
                .shared
                .with_link(self.id, |link| link.next_batch(&mut batch))
            else {
                return Stop::Ended;
            };
            if batch.is_empty() {
                wakeup.notified().await;
            } else if let Err(error) = self.write_batch(&mut writer, &mut batch, &mut buffer).await
            {
                sleep(LAST_READ_TIMEOUT).await;
                return Stop::Broken(error.to_string());
            }
        }
    }

    async fn write_batch(
        &self,
        writer: &mut (impl AsyncWrite + Unpin),
        batch: &mut Vec<Frame>,
        buffer: &mut Vec<u8>,
    ) -> std::io::Result<()> {
        buffer.clear();
        for frame in batch.drain(..) {
            if frame.payload.len() <= MAX_SMALL_BYTES {
                frame.write(self.is_verified(), buffer);
                continue;
            }
            frame.write_start(buffer);
            writer.write_all(buffer).await?;
            let mut crc = Hasher::new();
            crc.update(&frame.meta);
            for chunk in frame.payload.chunks(CHUNK_BYTES) {
                writer.write_all(chunk).await?;
                if self.is_verified() {
                    crc.update(chunk);
                }
            }
            buffer.clear();
            buffer.extend(crc.finalize().to_le_bytes());
        }
        writer.write_all(buffer).await?;
        writer.flush().await
    }

    /// Sends heartbeats, and watches for silence. It counts heartbeats instead of time, so that a
    /// pause of this process is not held against the peer.
    async fn run_heartbeat(&self) -> Stop {
        let interval = self.shared.settings.heartbeat_interval();
        let mut silent_intervals = 0;
        while interval * silent_intervals < self.shared.settings.link_timeout / 2 {
            sleep(interval).await;
            if self.has_received.swap(false, Relaxed) || self.is_paused.load(Relaxed) {
                silent_intervals = 0;
            } else {
                silent_intervals += 1;
            }
            let Some(()) = self.shared.with_link(self.id, Link::send_heartbeat) else {
                return Stop::Ended;
            };
        }
        Stop::Silent
    }

    /// Gets a new connection, and rewinds the link to the first frame that the peer lacks.
    async fn resume(
        &self,
        resumption: &mut Resumption,
        mut reconnection: Option<Reconnection>,
    ) -> Result<Connection> {
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        self.is_paused.store(false, Relaxed);
        let gone = || Error::no_success("the link has ended");
        let received = self
            .shared
            .with_link(self.id, |link| link.received)
            .ok_or_else(gone)?;
        let resumed = loop {
            match resumption {
                Resumption::Await(reconnections) => {
                    let mut next = match reconnection.take() {
                        Some(reconnection) => reconnection,
                        None => reconnections.recv().await.ok_or_else(gone)?,
                    };
                    if next.connection.correctness == self.properties.correctness
                        && next
                            .connection
                            .send(&Handshake::Resumed { received })
                            .await
                            .is_ok()
                    {
                        break next;
                    }
                }
                Resumption::Dial(target) => {
                    match timeout(HANDSHAKE_TIMEOUT, self.redial(target, received)).await {
                        Ok(Ok((connection, Handshake::Resumed { received }))) => {
                            break Reconnection {
                                connection,
                                received,
                            };
                        }
                        Ok(Ok((_, Handshake::Declined(error)))) => {
                            return Err(error.declined_by("it"));
                        }
                        Ok(Ok(_)) => return Err(protocol_violation()),
                        _ => sleep(backoff.pause()).await,
                    }
                }
            }
        };
        let rewound = self
            .shared
            .with_link(self.id, |link| link.rewind(resumed.received));
        rewound.ok_or_else(gone)?.map_err(Error::no_success)?;
        Ok(resumed.connection)
    }

    async fn redial(&self, target: &Target, received: u64) -> Result<(Connection, Handshake)> {
        let session = &self.shared.settings.session;
        let socket = target.dial(session).await?;
        let mut connection =
            Connection::connect(socket, target, self.properties.correctness, session).await?;
        connection
            .send(&Handshake::Resume {
                link: self.id,
                received,
            })
            .await?;
        let answer = connection.receive().await?;
        Ok((connection, answer))
    }

    /// Whether checksums cover payloads. The levels above `Verified` use TLS, whose own check is
    /// stronger.
    fn is_verified(&self) -> bool {
        self.properties.correctness == Correctness::Verified
    }
}
