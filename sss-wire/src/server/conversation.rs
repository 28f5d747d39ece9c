//! One connection, from its handshake to its close.

use std::convert::Infallible;
use std::future::{pending, poll_fn};
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use sss_schemas::limits;
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::credentials::{self, Admission};
use super::peers::{Peer, Seat};
use super::{Handler, Reply, Request, Shared};
use crate::Refusal;
use crate::wire::Connection;
use sss_net::refusal_in;
use sss_net::warn_throttled;

/// Why a conversation ends.
enum Ending {
    /// There is nothing that the peer still has to read.
    Done,
    /// The peer may still have a reply to read.
    Answered,
    Refused(Refusal),
    /// The server stops, or needs the place.
    Dismissed,
}

pub(super) async fn serve<H: Handler>(socket: TcpStream, seat: Seat, shared: Arc<Shared<H>>) {
    let (peer, service) = (seat.peer.address, &seat.peer.service);
    let handshake = async {
        let wire = service
            .wires
            .get(&service.wire_name)
            .map_err(io::Error::other)?;
        let accepting = Connection::accept(&*wire, socket, &service.components);
        let mut connection = service.wires.in_turns(&*wire, accepting).await?;
        if let Some(evidence) = connection.take_evidence() {
            let wire = Arc::downgrade(&wire);
            *seat.peer.admission.lock() = Some(Admission { evidence, wire });
            // A reload during the handshake has passed this peer over.
            if let Some(current) = service.wires.made(&service.wire_name) {
                credentials::review_one(&seat.peer, &current);
            }
        }
        io::Result::Ok(connection)
    };
    let mut connection = match seat.peer.leave.run_until_cancelled(handshake).await {
        Some(Ok(connection)) => connection,
        // Port probes end like this, and are no cause for a warning.
        Some(Err(error)) if is_departure(&error) => {
            return tracing::debug!(%peer, "left during the handshake");
        }
        Some(Err(error)) => {
            shared.peers.note_failed_handshake();
            return warn_throttled!(%peer, wire = service.wire_name, "handshake failed: {error}");
        }
        None => return,
    };
    let admitted = match connection.take_identity() {
        Some(identity) => seat.identify(identity),
        None => Ok(()),
    };
    connection = connection.on_budget(seat.peer.budget().clone());
    let ending = match admitted {
        Ok(()) => match answer_all(&mut connection, &seat, &shared.handler).await {
            Ok(ending) => ending,
            Err(error) => return tracing::debug!(%peer, "connection failed: {error}"),
        },
        Err(refusal) => Ending::Refused(refusal),
    };
    // Boxed, so that an idle connection does not carry room for this rare part.
    Box::pin(finish(
        connection,
        ending,
        &seat,
        shared.stop.is_cancelled(),
    ))
    .await;
}

async fn answer_all(
    connection: &mut Connection,
    seat: &Seat,
    handler: &impl Handler,
) -> io::Result<Ending> {
    let mut leave = pin!(seat.peer.leave.cancelled());
    loop {
        let received = tokio::select! {
            biased;
            () = &mut leave => return Ok(Ending::Dismissed),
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
        seat.note_request();
        let request_bytes = body.len();
        let request = Request {
            body,
            peer: seat.peer.clone(),
            principal: seat.peer.principal.lock().clone(),
            addressee: connection.addressee(),
        };
        let mut reply = {
            // Pinned first, or `select!` would copy these kilobytes twice for each request.
            let handling = pin!(handler.handle(request));
            tokio::select! {
                biased;
                reply = handling => reply,
                never = interrupt_on_departure(connection, &seat.peer, request_bytes) => match never {},
            }
        };
        seat.peer.is_waiting.store(false, Relaxed);
        if reply.hangs_up {
            return Ok(Ending::Answered);
        }
        if !connection.hold(reply.body.len()) && reply.repeatable {
            reply = Reply::from(Refusal::unavailable(
                "too many large replies are being sent at once; retry shortly",
            ));
            connection.hold(0);
        }
        send_in_time(connection, &reply.body).await?;
        connection.hold(0);
        if connection.closes() {
            return Ok(Ending::Answered);
        }
    }
}

async fn send_in_time(connection: &mut Connection, reply: &[u8]) -> io::Result<()> {
    // Nearly every reply goes out at once, and then the timer is never made.
    let time_is_up = async { sleep(limits::TRANSFER_TIME).await };
    tokio::select! {
        biased;
        sent = connection.send(reply) => sent,
        () = time_is_up => Err(io::ErrorKind::TimedOut.into()),
    }
}

/// Interrupts the request in hand if its handler has asked for that, and the peer goes away.
async fn interrupt_on_departure(
    connection: &mut Connection,
    peer: &Peer,
    request_bytes: usize,
) -> Infallible {
    // No waker is needed: the handler sets the flag in this task, just before this is polled.
    let is_waiting = || peer.is_waiting.load(Relaxed);
    poll_fn(|_| {
        if is_waiting() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    })
    .await;
    Box::pin(connection.departure(request_bytes)).await;
    peer.leave.cancel();
    pending().await
}

async fn finish(mut connection: Connection, ending: Ending, seat: &Seat, stopping: bool) {
    let idle = matches!(ending, Ending::Dismissed) && connection.is_idle();
    let refusal = match ending {
        Ending::Done => return,
        Ending::Dismissed if stopping && idle => return,
        Ending::Answered => None,
        Ending::Dismissed if stopping => Some(Refusal::unavailable(
            "the server is stopping; retry shortly",
        )),
        Ending::Dismissed if seat.peer.is_withdrawn.load(Relaxed) => Some(Refusal::unavailable(
            "the credentials of this connection are no longer accepted; connect again",
        )),
        Ending::Dismissed => Some(Refusal::unavailable(
            "the server has too many connections; connect again",
        )),
        Ending::Refused(refusal) => {
            warn_throttled!(peer = %seat.peer.address, "closing a connection: {refusal}");
            Some(refusal)
        }
    };
    if let Some(refusal) = refusal {
        connection.turn_away(&refusal).await;
    }
    // An idle peer has sent nothing that would reset the socket, and its place is needed now.
    if !idle {
        connection.close().await;
    }
}

fn is_departure(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(
        error.kind(),
        UnexpectedEof | ConnectionReset | BrokenPipe | NotConnected
    )
}
