//! The task that serves one connection: its handshake, its requests in order, and its close.
//!
//! The future of [`serve`] exists once for each open connection, so its size is the memory that an
//! idle connection costs. Large parts that rarely run are boxed.

use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use sss_net::{refusal_in, warn_throttled};
use sss_schemas::limits;
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::credential_review;
use super::peers::{Admission, Peer, PeerGuard};
use super::{Handler, Reply, Request, Shared};
use crate::Refusal;
use crate::wire::Connection;

/// Why a connection ends.
enum Ending {
    /// The client has closed, and has nothing left to read.
    Done,
    /// The server closes, and the client may still have a reply to read.
    Answered,
    /// The client has broken a rule or a limit, and is told so.
    Refused(Refusal),
    /// The server is stopping, needs room, or no longer accepts the client's credentials.
    Interrupted,
}

pub(super) async fn serve<H: Handler>(socket: TcpStream, guard: PeerGuard, shared: Arc<Shared<H>>) {
    let peer = guard.peer.address;
    let handshake = handshake(socket, &guard.peer);
    let mut connection = match guard.peer.interrupt.run_until_cancelled(handshake).await {
        Some(Ok(connection)) => connection,
        // Port probes end like this, and are no cause for a warning.
        Some(Err(error)) if is_disconnect(&error) => {
            tracing::debug!(%peer, "left during the handshake");
            return;
        }
        Some(Err(error)) => {
            shared.peers.record_failed_handshake();
            let wire = &guard.peer.service.wire_name;
            warn_throttled!(%peer, wire, "handshake failed: {error}");
            return;
        }
        None => return,
    };
    let admitted = match connection.take_identity() {
        Some(identity) => guard.identify(identity),
        None => Ok(()),
    };
    connection = connection.on_budget(guard.peer.budget().clone());
    let ending = match admitted {
        Ok(()) => match answer_all(&mut connection, &guard, &shared.handler).await {
            Ok(ending) => ending,
            Err(error) => {
                tracing::debug!(%peer, "connection failed: {error}");
                return;
            }
        },
        Err(refusal) => Ending::Refused(refusal),
    };
    // Boxed, so that an idle connection's future has no room for this rare part.
    Box::pin(finish(
        connection,
        ending,
        &guard,
        shared.stop.is_cancelled(),
    ))
    .await;
}

async fn handshake(socket: TcpStream, peer: &Peer) -> io::Result<Connection> {
    let service = &peer.service;
    let wire = service
        .wires
        .get(&service.wire_name)
        .map_err(io::Error::other)?;
    let accepting = Connection::accept(&*wire, socket, &service.components);
    let mut connection = service.wires.run_handshake(&*wire, accepting).await?;
    if let Some(evidence) = connection.take_evidence() {
        let wire = Arc::downgrade(&wire);
        *peer.admission.lock() = Some(Admission { evidence, wire });
        // If the credentials were reloaded during the handshake, the review of that reload missed
        // this peer.
        if let Some(current) = service.wires.made(&service.wire_name) {
            credential_review::review_peer(peer, &current);
        }
    }
    Ok(connection)
}

/// Answers requests one after another, until the connection must end.
async fn answer_all(
    connection: &mut Connection,
    guard: &PeerGuard,
    handler: &impl Handler,
) -> io::Result<Ending> {
    let mut interrupt = pin!(guard.peer.interrupt.cancelled());
    loop {
        let received = tokio::select! {
            biased;
            () = &mut interrupt => return Ok(Ending::Interrupted),
            received = connection.receive() => received,
        };
        let body = match received {
            Ok(Some(body)) => body,
            Ok(None) => return Ok(Ending::Done),
            Err(error) => {
                return refusal_in(&error)
                    .cloned()
                    .map(Ending::Refused)
                    .ok_or(error);
            }
        };
        guard.record_request();
        let request_bytes = body.len();
        let request = Request {
            body,
            peer: guard.peer.clone(),
            forwarded_client: guard.peer.forwarded_client.lock().clone(),
            addressee: connection.addressee(),
        };
        let mut reply = {
            // Pinned first, or `select!` would copy these kilobytes twice for each request.
            let handling = pin!(handler.handle(request));
            tokio::select! {
                biased;
                reply = handling => reply,
                never = interrupt_if_abandoned(connection, &guard.peer, request_bytes) => {
                    match never {}
                }
            }
        };
        guard.peer.is_long_polling.store(false, Relaxed);
        if reply.hangs_up {
            return Ok(Ending::Answered);
        }
        let fits_budget = connection.set_charge(reply.body.len());
        if !fits_budget && reply.repeatable {
            reply = Reply::from(Refusal::unavailable(
                "too many large replies are being sent at once; retry shortly",
            ));
            connection.set_charge(0);
        }
        send_in_time(connection, &reply.body).await?;
        connection.set_charge(0);
        if connection.closes() {
            return Ok(Ending::Answered);
        }
    }
}

async fn send_in_time(connection: &mut Connection, reply: &[u8]) -> io::Result<()> {
    // The async block defers making the timer, which nearly every reply is sent too quickly to
    // need.
    let timer = async { sleep(limits::TRANSFER_TIME).await };
    tokio::select! {
        biased;
        sent = connection.send(reply) => sent,
        () = timer => Err(io::ErrorKind::TimedOut.into()),
    }
}

/// Interrupts the current request if it is a long poll and the client goes away. It never
/// completes.
async fn interrupt_if_abandoned(
    connection: &mut Connection,
    peer: &Peer,
    request_bytes: usize,
) -> Infallible {
    // No waker is needed: the handler sets the flag in this task, just before this is polled.
    let is_long_polling = || peer.is_long_polling.load(Relaxed);
    poll_fn(|_| {
        if is_long_polling() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
    Box::pin(connection.peer_gone(request_bytes)).await;
    peer.interrupt.cancel();
    pending().await
}

/// Tells the client why the connection ends, where that is of use, and closes it.
async fn finish(mut connection: Connection, ending: Ending, guard: &PeerGuard, stopping: bool) {
    let idle = matches!(ending, Ending::Interrupted) && connection.is_idle();
    let refusal = match ending {
        Ending::Done => return,
        Ending::Interrupted if stopping && idle => return,
        Ending::Answered => None,
        Ending::Interrupted if stopping => Some(Refusal::unavailable(
            "the server is stopping; retry shortly",
        )),
        Ending::Interrupted if guard.peer.is_revoked.load(Relaxed) => Some(Refusal::unavailable(
            "the credentials of this connection are no longer accepted; connect again",
        )),
        Ending::Interrupted => Some(Refusal::unavailable(
            "the server has too many connections; connect again",
        )),
        Ending::Refused(refusal) => {
            warn_throttled!(peer = %guard.peer.address, "closing a connection: {refusal}");
            Some(refusal)
        }
    };
    if let Some(refusal) = refusal {
        connection.turn_away(&refusal).await;
    }
    // A graceful close takes time, and its slot is needed now. An idle client has no unread input
    // that would cause a reset.
    if !idle {
        connection.close().await;
    }
}

fn is_disconnect(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(
        error.kind(),
        UnexpectedEof | ConnectionReset | BrokenPipe | NotConnected
    )
}
