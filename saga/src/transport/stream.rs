//! A link over TCP: moving its frames, noticing that its connection broke, and resuming it on another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crc32fast::Hasher;
use sss_net::Backoff;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::pipe::{HANDSHAKE_TIME, Pipe, Target, out_of_turn};
use crate::node::Link;
use crate::protocol::frame::{Decoder, Frame, SMALL_BYTES, STEP_BYTES};
use crate::protocol::{Greeting, LinkId};
use crate::shared::Shared;
use crate::{Correctness, Error, Properties, Result};

const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// A client that has connected again, and how many frames it has had.
pub(crate) type Reconnection = (Pipe, u64);

/// How a broken connection is replaced.
pub(crate) enum Resumption {
    Dial(Target),
    Await(mpsc::Receiver<Reconnection>),
}

enum Stop {
    /// The link is no more.
    Ended,
    /// The connection failed, and another may do.
    Broken(String),
    /// The same, and half of the link's timeout is used up.
    Silent,
    /// The peer itself is broken.
    Fatal(Error),
    Replaced(Box<Reconnection>),
}

struct Driver {
    shared: Arc<Shared>,
    id: LinkId,
    properties: Properties,
    /// Whether any byte has come since the last beat, or reading has paused of its own accord.
    heard: AtomicBool,
    paused: AtomicBool,
}

/// Runs a link until it ends.
pub(crate) async fn run(
    shared: Arc<Shared>,
    id: LinkId,
    mut pipe: Pipe,
    mut resumption: Resumption,
) {
    let properties = shared.node().properties;
    let driver = Driver {
        shared,
        id,
        properties,
        heard: false.into(),
        paused: false.into(),
    };
    let cause = loop {
        let mut reconnection = None;
        let mut time_left = driver.shared.settings.link_timeout;
        let cause = match driver.drive(pipe, &mut resumption).await {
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
        pipe = tokio::select! {
            biased;
            () = gone => break "it hung up".into(),
            resumed = timeout(time_left, driver.resume(&mut resumption, reconnection)) => match resumed {
                Ok(Ok(pipe)) => pipe,
                Ok(Err(error)) => break error.message().to_owned(),
                Err(_) => break format!("{cause}, and it did not come back within {time_left:?}"),
            },
        };
    };
    driver.shared.end_link(id, cause);
}

impl Driver {
    async fn drive(
        &self,
        Pipe {
            stream,
            mut decoder,
            ..
        }: Pipe,
        resumption: &mut Resumption,
    ) -> Stop {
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
            // A release must not wait behind the reading of the messages that it makes room after.
            stop = self.write(writer) => stop,
            stop = self.read(reader, decoder) => stop,
            stop = self.beat() => stop,
            Some(reconnection) = reconnection => Stop::Replaced(reconnection.into()),
        }
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin, mut decoder: Decoder) -> Stop {
        let mut arrivals = Vec::new();
        loop {
            let mut damage = None;
            while let Some(frame) = decoder
                .frame()
                .map_err(|cause| damage = Some(cause))
                .ok()
                .flatten()
            {
                match self.shared.examine(frame, self.properties) {
                    Ok(arrival) => arrivals.push(arrival),
                    Err(error) => return Stop::Fatal(error),
                }
            }
            if !arrivals.is_empty() {
                let has_large = arrivals
                    .iter()
                    .any(|one| one.frame.payload.len() > STEP_BYTES);
                let is_flooded = self.shared.update(|node| {
                    arrivals
                        .drain(..)
                        .try_for_each(|arrival| node.receive(self.id, arrival))?;
                    Ok(node.links.get(&self.id).map(Link::is_flooded))
                });
                match is_flooded {
                    // The application can then free it, and the next one has the same memory.
                    Ok(Some(false)) if has_large => tokio::task::yield_now().await,
                    Ok(Some(false)) => {}
                    Ok(Some(true)) => self.pause().await,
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
                Ok(_) => self.heard.store(true, Relaxed),
                Err(error) => return Stop::Broken(error.to_string()),
            }
        }
    }

    async fn pause(&self) {
        self.paused.store(true, Relaxed);
        self.shared
            .wait(|node| (!node.links.get(&self.id).is_some_and(Link::is_flooded)).then_some(()))
            .await;
        self.paused.store(false, Relaxed);
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> Stop {
        let (mut batch, mut buffer) = (Vec::new(), Vec::new());
        let Some(wakeup) = self
            .shared
            .node()
            .links
            .get(&self.id)
            .map(|link| link.wakeup.clone())
        else {
            return Stop::Ended;
        };
        loop {
            if self
                .shared
                .node()
                .links
                .get_mut(&self.id)
                .map(|link| link.next_batch(&mut batch))
                .is_none()
            {
                return Stop::Ended;
            }
            if batch.is_empty() {
                wakeup.notified().await;
            } else if let Err(error) = self.write_batch(&mut writer, &mut batch, &mut buffer).await
            {
                // What the peer said last, such as goodbye, may still be there to read.
                sleep(Duration::from_millis(50)).await;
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
            if frame.payload.len() <= SMALL_BYTES {
                frame.write(self.is_verified(), buffer);
                continue;
            }
            frame.write_start(buffer);
            writer.write_all(buffer).await?;
            let mut crc = Hasher::new();
            crc.update(&frame.meta);
            for step in frame.payload.chunks(STEP_BYTES) {
                writer.write_all(step).await?;
                if self.is_verified() {
                    crc.update(step);
                }
            }
            buffer.clear();
            buffer.extend(crc.finalize().to_le_bytes());
        }
        writer.write_all(buffer).await?;
        writer.flush().await
    }

    /// Counting beats, and not time, keeps this process's own stall from being held against the peer.
    async fn beat(&self) -> Stop {
        let pause = self.shared.settings.beat_time();
        let mut silent = 0;
        while pause * silent < self.shared.settings.link_timeout / 2 {
            sleep(pause).await;
            silent = if self.heard.swap(false, Relaxed) || self.paused.load(Relaxed) {
                0
            } else {
                silent + 1
            };
            match self.shared.node().links.get_mut(&self.id) {
                Some(link) => link.beat(),
                None => return Stop::Ended,
            }
        }
        Stop::Silent
    }

    async fn resume(
        &self,
        resumption: &mut Resumption,
        mut reconnection: Option<Reconnection>,
    ) -> Result<Pipe> {
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        self.paused.store(false, Relaxed);
        let gone = || Error::no_success("the link has ended");
        let received = self
            .shared
            .node()
            .links
            .get(&self.id)
            .ok_or_else(gone)?
            .received;
        let (pipe, count) = loop {
            match resumption {
                Resumption::Await(reconnections) => {
                    let (mut pipe, count) = match reconnection.take() {
                        Some(reconnection) => reconnection,
                        None => reconnections.recv().await.ok_or_else(gone)?,
                    };
                    if pipe.correctness == self.properties.correctness
                        && pipe.say(&Greeting::Resumed(received)).await.is_ok()
                    {
                        break (pipe, count);
                    }
                }
                Resumption::Dial(target) => {
                    match timeout(HANDSHAKE_TIME, self.redial(target, received)).await {
                        Ok(Ok((pipe, Greeting::Resumed(count)))) => break (pipe, count),
                        Ok(Ok((_, Greeting::Declined(error)))) => return Err(error.told_by("it")),
                        Ok(Ok(_)) => return Err(out_of_turn()),
                        _ => sleep(backoff.pause()).await,
                    }
                }
            }
        };
        self.shared
            .node()
            .links
            .get_mut(&self.id)
            .ok_or_else(gone)?
            .rewind(count)
            .map_err(Error::no_success)?;
        Ok(pipe)
    }

    async fn redial(&self, target: &Target, received: u64) -> Result<(Pipe, Greeting)> {
        let session = &self.shared.settings.session;
        let socket = target.dial(session).await?;
        let mut pipe = Pipe::connect(socket, target, self.properties.correctness, session).await?;
        pipe.say(&Greeting::Resume(self.id, received)).await?;
        pipe.hear().await.map(|answer| (pipe, answer))
    }

    /// TLS has its own check, which is the stronger one.
    fn is_verified(&self) -> bool {
        self.properties.correctness == Correctness::Verified
    }
}
