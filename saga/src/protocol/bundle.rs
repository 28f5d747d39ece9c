//! Many short messages in one frame, which share its header, its checksum, and its place in every queue.
//!
//! The frame's meta has a byte for the size of each message, and its payload has their data end to end.

use bytes::{Buf, Bytes};

use super::frame::{Frame, Kind, SMALL_BYTES};

/// The longest message that goes in a bundle.
pub(crate) const BUNDLED_BYTES: usize = u8::MAX as usize;

/// A bundle that is being filled.
#[derive(Debug, Default)]
pub(crate) struct Packer {
    sizes: Vec<u8>,
    data: Vec<u8>,
}

impl Packer {
    /// Adds a message of at most [`BUNDLED_BYTES`], and says whether the next might not fit.
    #[inline]
    pub(crate) fn add(&mut self, message: &[u8]) -> bool {
        self.sizes.push(message.len() as u8);
        self.data.extend_from_slice(message);
        self.sizes.len() + self.data.len() + BUNDLED_BYTES >= SMALL_BYTES
    }

    #[inline]
    pub(crate) fn messages(&self) -> usize {
        self.sizes.len()
    }

    /// Empties it.
    pub(crate) fn take(&mut self) -> Frame {
        let copy = |bytes: &mut Vec<u8>| Bytes::copy_from_slice(bytes.drain(..).as_slice());
        Frame {
            payload: copy(&mut self.data),
            ..Frame::new(Kind::Bundle, copy(&mut self.sizes))
        }
    }
}

/// The messages of a bundle that has arrived. Each is a copy, so that keeping one does not keep the others.
#[derive(Debug)]
pub struct Bundle {
    sizes: Bytes,
    data: Bytes,
}

impl Bundle {
    /// `None` if the frame has no message, or its sizes do not add up to its payload.
    pub fn open(
        Frame {
            meta: sizes,
            payload: data,
            ..
        }: Frame,
    ) -> Option<Self> {
        let total: usize = sizes.iter().copied().map(usize::from).sum();
        (!sizes.is_empty() && total == data.len()).then_some(Self { sizes, data })
    }

    /// The bytes of the messages that are left.
    pub(crate) fn bytes(&self) -> usize {
        self.data.len()
    }
}

impl Iterator for Bundle {
    type Item = Bytes;

    #[inline]
    fn next(&mut self) -> Option<Bytes> {
        let size = usize::from(self.sizes.try_get_u8().ok()?);
        let message = Bytes::copy_from_slice(&self.data[..size]);
        self.data.advance(size);
        Some(message)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.sizes.len(), Some(self.sizes.len()))
    }
}

impl ExactSizeIterator for Bundle {}
