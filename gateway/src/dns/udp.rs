//! DNS over UDP.
//!
//! A head node has several addresses, and a resolver drops an answer from any but the one that it
//! asked. `quinn-udp` tells which one that was, and takes many queries in one system call.

use std::io::{self, IoSliceMut};
use std::time::{Duration, Instant};

use quinn_udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use sss_daemon::log::warn_throttled;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::answer::{PLAIN_UDP_BYTES, Responder, Transport};
use crate::limits::{MAX_LARGE_ANSWERS_PER_SECOND, MAX_UDP_BYTES};

/// The kernel may join up to 64 datagrams of one sender, so this is far more than one query has.
const BUFFER_BYTES: usize = 64 << 10;
/// Room for the queries of a whole cluster that starts at once. The system may grant less.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

pub(super) struct UdpServer {
    socket: UdpSocket,
    state: UdpSocketState,
}

/// Limits the large answers in each second, since those make a server worth sending forged queries
/// to.
struct LargeAnswerLimit {
    since: Instant,
    used: u32,
}

impl UdpServer {
    pub(super) fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        state.set_recv_buffer_size((&socket).into(), SOCKET_BUFFER_BYTES)?;
        let socket = UdpSocket::from_std(socket)?;
        Ok(Self { socket, state })
    }

    pub(super) async fn serve(&self, responder: &Responder) {
        let mut memory = vec![0; BATCH_SIZE * BUFFER_BYTES];
        let mut buffers: Vec<_> = memory
            .chunks_mut(BUFFER_BYTES)
            .map(IoSliceMut::new)
            .collect();
        let mut metadata = [RecvMeta::default(); BATCH_SIZE];
        let mut answer = Vec::new();
        let mut large_answers = LargeAnswerLimit {
            since: Instant::now(),
            used: 0,
        };
        loop {
            let receive = || {
                self.state
                    .recv((&self.socket).into(), &mut buffers, &mut metadata)
            };
            let count = match self.socket.async_io(Interest::READABLE, receive).await {
                Ok(count) => count,
                Err(error) => {
                    warn_throttled!("cannot receive a DNS query: {error}");
                    continue;
                }
            };
            for (buffer, received) in buffers.iter().zip(&metadata).take(count) {
                for query in buffer[..received.len].chunks(received.stride.max(1)) {
                    if responder.answer(
                        query,
                        Transport::Udp(large_answers.max_bytes()),
                        &mut answer,
                    ) {
                        large_answers.note(answer.len());
                        self.send(&answer, received);
                    }
                }
            }
        }
    }

    /// An answer that cannot go at once is dropped, and the client asks again.
    fn send(&self, answer: &[u8], received: &RecvMeta) {
        let transmit = Transmit {
            destination: received.addr,
            src_ip: received.dst_ip,
            contents: answer,
            ecn: None,
            segment_size: None,
        };
        if let Err(error) = self.state.try_send((&self.socket).into(), &transmit) {
            tracing::debug!(peer = %received.addr, "cannot send a DNS answer: {error}");
        }
    }
}

impl LargeAnswerLimit {
    fn max_bytes(&mut self) -> u16 {
        if self.used > 0 && self.since.elapsed() >= Duration::from_secs(1) {
            self.used = 0;
        }
        if self.used < MAX_LARGE_ANSWERS_PER_SECOND {
            MAX_UDP_BYTES
        } else {
            PLAIN_UDP_BYTES
        }
    }

    fn note(&mut self, bytes: usize) {
        if bytes <= PLAIN_UDP_BYTES.into() {
            return;
        }
        if self.used == 0 {
            self.since = Instant::now();
        }
        self.used += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_answers_a_second_are_large() {
        let mut large_answers = LargeAnswerLimit {
            since: Instant::now(),
            used: 0,
        };
        for _ in 0..MAX_LARGE_ANSWERS_PER_SECOND {
            assert_eq!(large_answers.max_bytes(), MAX_UDP_BYTES);
            large_answers.note(512);
            large_answers.note(513);
            // However long this takes, it is all within the same second.
            large_answers.since = Instant::now() + Duration::from_secs(3600);
        }
        assert_eq!(large_answers.max_bytes(), PLAIN_UDP_BYTES);
        large_answers.since = Instant::now() - Duration::from_secs(1);
        assert_eq!(large_answers.max_bytes(), MAX_UDP_BYTES);
    }
}
