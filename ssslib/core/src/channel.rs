//! The connection behind one handle, which several threads may use at once.
//!
//! A [`Connection`] can send or receive, but not both at once, so it is under a lock. These stay
//! true:
//!
//! - A receiver that is waiting for a message gives up the lock whenever a sender asks for it.
//! - Cancelling a receive loses nothing. After a send that was cancelled or failed, no other send
//!   is allowed, since a part of a message may be on the wire.
//! - Connections are closed by a background task, so that the peer can read all that was sent.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sss_net::refusal_in;
use sss_wire::Refusal;
use sss_wire::wire::{Connection, Identity, Wires};
use tokio::sync::{Mutex, Notify};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::failure::{Cause, Failure, Result};
use crate::text::to_text;

/// A send that is blocked keeps the receivers out, so it reads up to this much on their behalf.
const MAX_READ_AHEAD_BYTES: usize = 64 << 20;

/// The client at the other end of a server's connection.
pub(crate) struct Caller {
    pub(crate) address: SocketAddr,
    pub(crate) identity: Option<Identity>,
    /// These hold the access rules that the caller is checked against.
    pub(crate) wires: Wires,
}

pub(crate) struct Channel {
    /// `None` on a client's side.
    pub(crate) caller: Option<Caller>,
    /// `None` once the connection has failed or ended.
    connection: Mutex<Option<Connection>>,
    /// Lets only one receiver at a time compete for the connection.
    receive_lock: Mutex<()>,
    /// Asks that receiver to give up the connection for a sender.
    sender_waiting: Notify,
    closed: CancellationToken,
    /// Set while a send is under way, and left set if it is cut short. What has arrived can still
    /// be read then.
    is_send_incomplete: AtomicBool,
    closing_connections: TaskTracker,
}

impl Channel {
    pub(crate) fn new(
        caller: Option<Caller>,
        connection: Connection,
        closing_connections: TaskTracker,
    ) -> Self {
        let connection = Mutex::new(Some(connection.reading_ahead(MAX_READ_AHEAD_BYTES)));
        Self {
            caller,
            connection,
            receive_lock: Mutex::default(),
            sender_waiting: Notify::new(),
            closed: CancellationToken::new(),
            is_send_incomplete: false.into(),
            closing_connections,
        }
    }

    pub(crate) fn is_server(&self) -> bool {
        self.caller.is_some()
    }

    pub(crate) async fn send(&self, message: &[u8]) -> Result<()> {
        self.unless_closed(async {
            // Join the lock's queue before waking the receiver, or it could take the lock again.
            let wake_receiver = async { self.sender_waiting.notify_one() };
            let (mut slot, ()) = tokio::join!(biased; self.connection.lock(), wake_receiver);
            let connection = slot.as_mut().ok_or_else(ended_error)?;

            let was_incomplete = self.is_send_incomplete.swap(true, Relaxed);
            if was_incomplete {
                return Err(ended_error());
            }
            connection.send(message).await?;
            self.is_send_incomplete.store(false, Relaxed);

            // Some wires, such as HTTP/1.0, have the server close after its reply.
            if self.is_server() && connection.closes() {
                self.close_in_background(&mut slot);
            }
            Ok(())
        })
        .await
    }

    /// Waits for the next message. This is safe to cancel.
    ///
    /// A delivery of events from a caller who may not deliver is refused here, and the program
    /// never sees it.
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
            let _only_receiver = self.receive_lock.lock().await;
            loop {
                let mut slot = self.connection.lock().await;
                let connection = slot.as_mut().ok_or_else(ended_error)?;
                let received = tokio::select! {
                    received = connection.receive() => received,
                    () = self.sender_waiting.notified() => continue,
                };
                let failure = match received {
                    Ok(Some(message)) => return to_text(&message),
                    Ok(None) => Failure::new(Cause::Closed, "the peer closed the connection"),
                    Err(error) => {
                        if self.is_server()
                            && let Some(refusal) = refusal_in(&error)
                        {
                            connection.turn_away(refusal).await;
                        }
                        error.into()
                    }
                };
                self.close_in_background(&mut slot);
                return Err(failure);
            }
        })
        .await
    }

    fn close_in_background(&self, slot: &mut Option<Connection>) {
        if let Some(connection) = slot.take() {
            self.closing_connections.spawn(connection.close());
        }
    }

    /// Closes the connection, and ends the calls that wait on it. The peer can still read all that
    /// was sent.
    pub(crate) fn close(self: Arc<Self>) {
        self.closed.cancel();
        // The lock is taken in the background, since the caller may be a signal handler that has
        // interrupted the very call that holds it.
        self.closing_connections.clone().spawn(async move {
            let connection = self.connection.lock().await.take();
            if let Some(connection) = connection {
                connection.close().await;
            }
        });
    }

    async fn unless_closed<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        match self.closed.run_until_cancelled(work).await {
            Some(outcome) => outcome,
            None => Err(Failure::new(
                Cause::Closed,
                "another thread closed the handle",
            )),
        }
    }
}

fn ended_error() -> Failure {
    Failure::new(Cause::Closed, "the connection has ended; close its handle")
}
