//! What arrives, from whom, and how.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// A participant's number. All participants agree on it, and it is not given again while the communicator has any.
pub type Rank = u32;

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
    pub(crate) sender: Rank,
    pub(crate) transport: Transport,
    pub(crate) bytes: Bytes,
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
        let mut reader = rmp_serde::Deserializer::from_read_ref(&self.bytes);
        reader.set_max_depth(128);
        T::deserialize(&mut reader).map_err(|error| {
            Error::Value(format!(
                "the message from rank {} is no {}: {error}",
                self.sender,
                std::any::type_name::<T>()
            ))
        })
    }
}

pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> Result<Bytes> {
    rmp_serde::to_vec_named(value)
        .map(Bytes::from)
        .map_err(|error| Error::Value(format!("cannot serialise the message: {error}")))
}
