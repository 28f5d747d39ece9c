//! The layout of a datagram on `udp://`. Nothing here does I/O.
//!
//! ```text
//! link id u128 | kind u8 | content
//! ```

use crate::protocol::{Handshake, Hello, LinkId, decode, encode};

/// The size of the fields before the content.
pub(super) const HEADER_BYTES: usize = 17;

/// The content is a handshake message.
pub(super) const HANDSHAKE: u8 = 0;
/// The content is a fragment of a frame.
pub(super) const FRAGMENT: u8 = 1;
/// The content is the number of control frames that have arrived. This is also the heartbeat.
pub(super) const ACK: u8 = 2;

pub(crate) struct Packet<'a> {
    pub(crate) link: LinkId,
    pub(super) kind: u8,
    pub(super) content: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Returns `None` if the datagram is too short.
    pub(crate) fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (link, rest) = datagram.split_first_chunk()?;
        let (kind, content) = rest.split_first()?;
        Some(Self {
            link: LinkId::from_le_bytes(*link),
            kind: *kind,
            content,
        })
    }

    /// The hello in this packet, if it has one. The link id of the header replaces that of the
    /// hello.
    pub(crate) fn hello(&self) -> Option<Hello> {
        if self.kind != HANDSHAKE {
            return None;
        }
        match decode(self.content) {
            Ok(Handshake::Hello(hello)) => Some(Hello {
                link: self.link,
                ..hello
            }),
            _ => None,
        }
    }
}

pub(crate) fn handshake(link: LinkId, message: &Handshake) -> Vec<u8> {
    datagram(link, HANDSHAKE, &encode(message))
}

pub(super) fn fragment(link: LinkId, fragment: &[u8]) -> Vec<u8> {
    datagram(link, FRAGMENT, fragment)
}

pub(super) fn ack(link: LinkId, controls_received: u64) -> Vec<u8> {
    datagram(link, ACK, &controls_received.to_le_bytes())
}

fn datagram(link: LinkId, kind: u8, content: &[u8]) -> Vec<u8> {
    [&link.to_le_bytes()[..], &[kind], content].concat()
}
