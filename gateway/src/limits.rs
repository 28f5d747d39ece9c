//! Every limit that a client of the gateway can run into. `docs/gateway.md` lists them for users.

use std::time::Duration;

use sss_wire::Event;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Bytes in a request's line and headers.
pub(crate) const MAX_HEAD_BYTES: usize = 32 * KIB;
/// Bytes in a request's body, before and after it is unpacked.
pub(crate) const MAX_BODY_BYTES: usize = 16 * MIB;
/// Bytes in all the bodies that are being read or stored.
pub(crate) const REQUEST_BUDGET: usize = 64 * MIB;
/// Bytes in all the replies that their clients have yet to take. Live streams have as much again.
pub(crate) const REPLY_BUDGET: usize = 128 * MIB;
/// A body or a reply up to this size takes nothing from those budgets, so large ones cannot shut it
/// out.
pub(crate) const SMALL_BYTES: usize = 16 * KIB;
/// Filters that the host lists of one query stand for.
pub(crate) const MAX_FILTERS: usize = 1000;
/// Events in one page.
pub(crate) const MAX_PAGE_EVENTS: u64 = 10_000;

/// Time for a TLS handshake, for a head, for the next part of a body, and between requests.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// Time for a whole body.
pub(crate) const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// Time for a client to take more of a reply.
pub(crate) const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// Time for a daemon to answer, after which the client is told to retry.
pub(crate) const DAEMON_TIMEOUT: Duration = Duration::from_secs(9);
/// The longest `wait`.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(300);

/// Bytes in a DNS message over UDP. So many cross any network in one packet.
pub(crate) const MAX_UDP_BYTES: u16 = 1232;
/// Answers of more than 512 bytes that one UDP socket gives in a second.
pub(crate) const MAX_LARGE_ANSWERS_PER_SECOND: u32 = 1000;

/// The bytes in an event's values, which is what the bounds on events count.
pub(crate) fn text_bytes(event: &Event) -> usize {
    let time = event.time().unwrap_or_default();
    event.component().len()
        + event.msg().len()
        + event.data().len()
        + time.len()
        + event.body().len()
}

/// How many of each may be open at once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenLimits {
    pub(crate) http_connections: usize,
    /// Live streams, and requests that wait for an event.
    pub(crate) streams: usize,
    pub(crate) dns_connections: usize,
    pub(crate) admin_connections: usize,
}

impl OpenLimits {
    /// Leaves some of the `descriptors` for files, and for connections to the daemons.
    pub(crate) fn within(descriptors: usize) -> Self {
        let http_connections = (descriptors / 4 * 3).min(16_384);
        Self {
            http_connections,
            streams: (http_connections / 2).min(4096),
            dns_connections: (descriptors / 16).min(256),
            admin_connections: (descriptors / 32).min(64),
        }
    }
}
