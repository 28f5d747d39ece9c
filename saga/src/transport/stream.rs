//! A link over TCP: moving its frames, noticing that its connection broke, and resuming it on another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crc32fast::Hasher;
use sss_wire::internal::Backoff;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::frame::{Decoder, Frame, SMALL_BYTES, STEP_BYTES};
use super::pipe::{Pipe, Target, out_of_turn};
use super::{BEATS, HANDSHAKE_TIME};
use crate::core::Core;
use crate::node::Link;
use crate::protocol::{Greeting, LinkId};
use crate::{Correctness, Error, Properties, Result};

const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A client that has connected again, and how many frames it has had.
pub(super) type Comeback = (Pipe, u64);

/// How a broken connection is replaced.
pub(super) enum Mending {
    Dial(Target),
    Await(mpsc::Receiver<Comeback>),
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
    Replaced(Box<Comeback>),
}

struct Driver {
    core: Arc<Core>,
    id: LinkId,
    properties: Properties,
    /// Whether any byte has come since the last beat, or reading has paused of its own accord.
    heard: AtomicBool,
    paused: AtomicBool,
}

/// Runs a link until it ends.
pub(super) async fn run(core: Arc<Core>, id: LinkId, mut pipe: Pipe, mut mending: Mending) {
    let properties = core.node().properties;
    let driver = Driver {
        core,
        id,
        properties,
        heard: false.into(),
        paused: false.into(),
    };
    let cause = loop {
        let (mut comeback, mut patience) = (None, driver.core.settings.link_timeout);
        let cause = match driver.drive(pipe, &mut mending).await {
            Stop::Ended => return,
            Stop::Fatal(error) => break error.message().to_owned(),
            Stop::Broken(cause) => cause,
            Stop::Silent => {
                patience /= 2;
                "it fell silent".into()
            }
            Stop::Replaced(next) => {
                comeback = Some(*next);
                "the peer connected again".into()
            }
        };
        tracing::debug!("resuming a link: {cause}");
        let gone = driver.core.wait(|node| {
            node.links
                .get(&id)
                .is_none_or(|link| link.is_leaving)
                .then_some(())
        });
        pipe = tokio::select! {
            biased;
            () = gone => break "it hung up".into(),
            mended = timeout(patience, driver.mend(&mut mending, comeback)) => match mended {
                Ok(Ok(pipe)) => pipe,
                Ok(Err(error)) => break error.message().to_owned(),
                Err(_) => break format!("{cause}, and it did not come back within {patience:?}"),
            },
        };
    };
    driver.core.end_link(id, cause);
}

impl Driver {
    async fn drive(
        &self,
        Pipe {
            stream,
            mut decoder,
            ..
        }: Pipe,
        mending: &mut Mending,
    ) -> Stop {
        decoder.configure(self.is_verified(), self.core.settings.most_message_bytes);
        let (reader, writer) = tokio::io::split(stream);
        let comeback = async {
            match mending {
                Mending::Await(comebacks) => comebacks.recv().await,
                Mending::Dial(_) => None,
            }
        };
        tokio::select! {
            biased;
            stop = self.read(reader, decoder) => stop,
            stop = self.write(writer) => stop,
            stop = self.beat() => stop,
            Some(comeback) = comeback => Stop::Replaced(comeback.into()),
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
                match self.core.examine(frame, self.properties) {
                    Ok(arrival) => arrivals.push(arrival),
                    Err(error) => return Stop::Fatal(error),
                }
            }
            if !arrivals.is_empty() {
                let is_flooded = self.core.update(|node| {
                    arrivals
                        .drain(..)
                        .try_for_each(|arrival| node.receive(self.id, arrival))?;
                    Ok(node.links.get(&self.id).map(Link::is_flooded))
                });
                match is_flooded {
                    Ok(Some(false)) => {}
                    Ok(Some(true)) => self.pause().await,
                    Ok(None) => return Stop::Ended,
                    Err(error) => return Stop::Fatal(error),
                }
            }
            if let Some(cause) = damage {
                sss_wire::warn_throttled!("{cause}; asking for it again");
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
        self.core
            .wait(|node| (!node.links.get(&self.id).is_some_and(Link::is_flooded)).then_some(()))
            .await;
        self.paused.store(false, Relaxed);
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> Stop {
        let (mut batch, mut buffer) = (Vec::new(), Vec::new());
        let Some(bell) = self
            .core
            .node()
            .links
            .get(&self.id)
            .map(|link| link.bell.clone())
        else {
            return Stop::Ended;
        };
        loop {
            if self
                .core
                .node()
                .links
                .get_mut(&self.id)
                .map(|link| link.next_batch(&mut batch))
                .is_none()
            {
                return Stop::Ended;
            }
            if batch.is_empty() {
                bell.notified().await;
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
        let (patience, mut silent) = (self.core.settings.link_timeout, 0);
        // The peer may have a shorter timeout, so a beat is never more than a second away.
        let pause = (patience / BEATS).min(Duration::from_secs(1));
        while pause * silent < patience / 2 {
            sleep(pause).await;
            silent = if self.heard.swap(false, Relaxed) || self.paused.load(Relaxed) {
                0
            } else {
                silent + 1
            };
            let exists = self.core.update(|node| {
                node.close_gaps(Instant::now(), 2 * patience);
                node.links.get_mut(&self.id).map(Link::beat).is_some()
            });
            if !exists {
                return Stop::Ended;
            }
        }
        Stop::Silent
    }

    async fn mend(&self, mending: &mut Mending, mut comeback: Option<Comeback>) -> Result<Pipe> {
        let mut backoff = Backoff::up_to(LONGEST_PAUSE);
        self.paused.store(false, Relaxed);
        let gone = || Error::no_success("the link has ended");
        let received = self
            .core
            .node()
            .links
            .get(&self.id)
            .ok_or_else(gone)?
            .received;
        let (pipe, count) = loop {
            match mending {
                Mending::Await(comebacks) => {
                    let (mut pipe, count) = match comeback.take() {
                        Some(comeback) => comeback,
                        None => comebacks.recv().await.ok_or_else(gone)?,
                    };
                    if pipe.correctness == self.properties.correctness
                        && pipe.say(&Greeting::Resumed(received)).await.is_ok()
                    {
                        break (pipe, count);
                    }
                }
                Mending::Dial(target) => {
                    match timeout(HANDSHAKE_TIME, self.redial(target, received)).await {
                        Ok(Ok((pipe, Greeting::Resumed(count)))) => break (pipe, count),
                        Ok(Ok((_, Greeting::Declined(error)))) => return Err(error.told_by("it")),
                        Ok(Ok(_)) => return Err(out_of_turn()),
                        _ => sleep(backoff.pause()).await,
                    }
                }
            }
        };
        self.core
            .node()
            .links
            .get_mut(&self.id)
            .ok_or_else(gone)?
            .rewind(count)
            .map_err(Error::no_success)?;
        Ok(pipe)
    }

    async fn redial(&self, target: &Target, received: u64) -> Result<(Pipe, Greeting)> {
        let mut pipe = Pipe::connect(
            target,
            self.properties.correctness,
            &self.core.settings.session,
        )
        .await?;
        pipe.say(&Greeting::Resume(self.id, received)).await?;
        pipe.hear().await.map(|answer| (pipe, answer))
    }

    /// TLS has its own check, which is the stronger one.
    fn is_verified(&self) -> bool {
        self.properties.correctness == Correctness::Verified
    }
}
