//! A received message, and the transport by which it came.

use std::sync::OnceLock;

use bytes::Bytes;
use serde::Deserialize;

use crate::encoding;
use crate::error::{Error, Result};
use crate::participant::Rank;

/// How a message travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// Directly, within one process. This is chosen automatically wherever it is possible.
    Memory,
    /// In datagrams, which are retransmitted until they are acknowledged.
    Udp,
    /// Like UDP, but a [`Grid::scatter`](crate::Grid::scatter) is sent once to a multicast group.
    Multicast,
    /// Out by SMTP, and in by POP3.
    Mail,
}

/// A value from another participant.
#[derive(Clone, Debug)]
pub struct Message {
    sender: Rank,
    transport: Transport,
    /// `None` if this message only marks a gap.
    encoded: Option<Bytes>,
    /// The unpacked form of `encoded`, which is kept because a decoded value may borrow from it.
    unpacked: OnceLock<Bytes>,
}

impl Message {
    /// The rank that sent the message.
    pub fn sender(&self) -> Rank {
        self.sender
    }

    /// The transport by which the message came.
    pub fn transport(&self) -> Transport {
        self.transport
    }

    /// Decodes the message's value.
    ///
    /// The encoding describes itself, so asking for the wrong type is an error, after which another
    /// type may be tried.
    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        encoding::decode(self.plain()?).map_err(|error| {
            Error::Value(format!(
                "the message from rank {} is no {}: {error}",
                self.sender,
                std::any::type_name::<T>()
            ))
        })
    }

    /// The value as MessagePack, unpacked on first use.
    fn plain(&self) -> Result<&[u8]> {
        let Some(encoded) = &self.encoded else {
            return Err(Error::MissedMessages(self.sender));
        };
        if !encoding::is_packed(encoded) {
            return Ok(encoded);
        }
        if let Some(plain) = self.unpacked.get() {
            return Ok(plain);
        }
        let plain = encoding::unpack(encoded)?;
        Ok(self.unpacked.get_or_init(|| plain.into()))
    }

    pub(crate) fn new(sender: Rank, transport: Transport, encoded: Bytes) -> Self {
        Self {
            encoded: Some(encoded),
            ..Self::gap(sender, transport)
        }
    }

    /// Creates a marker for messages whose sending timed out.
    pub(crate) fn gap(sender: Rank, transport: Transport) -> Self {
        Self {
            sender,
            transport,
            encoded: None,
            unpacked: OnceLock::new(),
        }
    }

    pub(crate) fn is_gap(&self) -> bool {
        self.encoded.is_none()
    }

    /// Turns a gap into its error.
    pub(crate) fn into_result(self) -> Result<Self> {
        if self.is_gap() {
            return Err(Error::MissedMessages(self.sender));
        }
        Ok(self)
    }

    pub(crate) fn size(&self) -> usize {
        self.encoded.as_ref().map_or(0, Bytes::len)
    }
}
