//! The connection behind one handle, which several threads may use at once.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sss_net::refusal_in;
use sss_schemas::xml;
use sss_wire::Refusal;
use sss_wire::wire::Identity;
use sss_wire::wire::{Connection, Wires};
use tokio::sync::{Mutex, Notify};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::{Cause, Failure, Result};

/// A receiver has to wait while a send does, so the send reads for it.
const AHEAD_BYTES: usize = 64 << 20;

/// The client at the other end of a server's connection.
pub(crate) struct Caller {
    pub(crate) address: SocketAddr,
    pub(crate) identity: Option<Identity>,
    /// They have the access rules.
    pub(crate) wires: Wires,
}

pub(crate) struct Channel {
    /// `None` on a client's side.
    pub(crate) caller: Option<Caller>,
    /// `None` once it has failed or ended.
    connection: Mutex<Option<Connection>>,
    /// Lets only one receiver at a time hold the connection, and asks that one to make way for a sender.
    receiving: Mutex<()>,
    make_way: Notify,
    closed: CancellationToken,
    /// A send was cut short, so no other may follow. What has arrived can still be read.
    is_torn: AtomicBool,
    closings: TaskTracker,
}

impl Channel {
    pub(crate) fn new(
        caller: Option<Caller>,
        connection: Connection,
        closings: TaskTracker,
    ) -> Self {
        let connection = Mutex::new(Some(connection.reading_ahead(AHEAD_BYTES)));
        Self {
            caller,
            connection,
            receiving: Mutex::default(),
            make_way: Notify::new(),
            closed: CancellationToken::new(),
            is_torn: false.into(),
            closings,
        }
    }

    pub(crate) async fn send(&self, message: &[u8]) -> Result<()> {
        self.unless_closed(async {
            let (mut slot, ()) =
                tokio::join!(biased; self.connection.lock(), async { self.make_way.notify_one() });
            let connection = slot
                .as_mut()
                .filter(|_| !self.is_torn.swap(true, Relaxed))
                .ok_or_else(ended)?;
            connection.send(message).await?;
            self.is_torn.store(false, Relaxed);
            let finished = slot.take_if(|connection| self.caller.is_some() && connection.closes());
            finished.map(|connection| self.closings.spawn(connection.close()));
            Ok(())
        })
        .await
    }

    /// It is safe to cancel. A delivery from a caller who may not deliver is refused here, and the
    /// program never sees it.
    pub(crate) async fn receive(&self) -> Result<Vec<u8>> {
        loop {
            let message = self.receive_any().await?;
            match self.check_access(&message) {
                Ok(()) => return Ok(message),
                Err(refusal) => self.send(refusal.to_xml().as_bytes()).await?,
            }
        }
    }

    fn check_access(&self, message: &[u8]) -> Result<(), Refusal> {
        match &self.caller {
            Some(Caller {
                address,
                identity: Some(identity),
                wires,
            }) => identity.check_delivering(wires, *address, message),
            _ => Ok(()),
        }
    }

    async fn receive_any(&self) -> Result<Vec<u8>> {
        self.unless_closed(async {
            let _turn = self.receiving.lock().await;
            loop {
                let mut slot = self.connection.lock().await;
                let connection = slot.as_mut().ok_or_else(ended)?;
                let error = tokio::select! {
                    received = connection.receive() => match received {
                        Ok(Some(message)) => return as_text(&message),
                        other => other.err(),
                    },
                    () = self.make_way.notified() => continue,
                };
                if let Some(refusal) = error
                    .as_ref()
                    .and_then(refusal_in)
                    .filter(|_| self.caller.is_some())
                {
                    connection.turn_away(refusal).await;
                }
                slot.take()
                    .map(|connection| self.closings.spawn(connection.close()));
                return Err(error.map_or_else(
                    || Failure::new(Cause::Closed, "the peer closed the connection"),
                    Failure::from,
                ));
            }
        })
        .await
    }

    /// Ends the calls that wait on it. The peer can still read all that was sent.
    pub(crate) fn close(self: Arc<Self>) {
        self.closed.cancel();
        // In the background, since a signal handler may have interrupted the very call that holds the connection.
        self.closings.clone().spawn(async move {
            let connection = self.connection.lock().await.take();
            if let Some(connection) = connection {
                connection.close().await;
            }
        });
    }

    async fn unless_closed<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let closed = || {
            Err(Failure::new(
                Cause::Closed,
                "another thread closed the handle",
            ))
        };
        self.closed
            .run_until_cancelled(work)
            .await
            .unwrap_or_else(closed)
    }
}

fn ended() -> Failure {
    Failure::new(Cause::Closed, "the connection has ended; close its handle")
}

/// Bytes that a C string can hold. Real peers end a message with NUL, or send it in UTF-16.
fn as_text(message: &[u8]) -> Result<Vec<u8>> {
    let is_plain = str::from_utf8(message).is_ok() && !message.contains(&0);
    let text = (!is_plain)
        .then(|| xml::decode(message).ok())
        .flatten()
        .map_or_else(
            || message.to_vec(),
            |text| without_declaration(&text).into(),
        );
    if text.contains(&0) {
        Err(Failure::new(
            Cause::Other,
            "a message had a NUL byte inside, which a string cannot hold",
        ))
    } else {
        Ok(text)
    }
}

/// It would name an encoding that the text no longer has.
fn without_declaration(text: &str) -> &str {
    text.trim_start()
        .strip_prefix("<?xml ")
        .and_then(|rest| rest.split_once("?>"))
        .map_or(text, |(_, rest)| rest)
}
