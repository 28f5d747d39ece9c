//! What arrives, from whom, and how.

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
    /// Within one process. It is used wherever it can be, and needs no asking for.
    Memory,
    /// In datagrams, which are repeated until they are acknowledged.
    Udp,
    /// The same, with a [`Grid::scatter`](crate::Grid::scatter) sent once to a multicast group.
    Multicast,
    /// Out by SMTP, and in by POP3.
    Mail,
}

/// A value from another participant.
#[derive(Clone, Debug)]
pub struct Message {
    sender: Rank,
    transport: Transport,
    /// `None` if it only marks a gap.
    encoded: Option<Bytes>,
    /// A decoded value may borrow from this, so it is kept.
    unpacked: OnceLock<Bytes>,
}

impl Message {
    /// Who sent it.
    pub fn sender(&self) -> Rank {
        self.sender
    }

    /// How it came.
    pub fn transport(&self) -> Transport {
        self.transport
    }

    /// Its value. It describes itself, so the wrong type is an error, after which another may be tried.
    pub fn decode<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        encoding::decode(self.plain()?).map_err(|error| {
            Error::Value(format!(
                "the message from rank {} is no {}: {error}",
                self.sender,
                std::any::type_name::<T>()
            ))
        })
    }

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

    /// Stands for messages that `sender` gave up on.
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

    pub(crate) fn unless_gap(self) -> Result<Self> {
        if self.is_gap() {
            return Err(Error::MissedMessages(self.sender));
        }
        Ok(self)
    }

    pub(crate) fn size(&self) -> usize {
        self.encoded.as_ref().map_or(0, Bytes::len)
    }
}
