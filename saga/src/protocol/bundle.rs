//! Bundles: many short messages in one frame, sharing its header, checksum and queue entry.
//!
//! The frame's meta has one byte for the size of each message. Its payload has the messages' data,
//! end to end.

use bytes::{Buf, Bytes};

use super::frame::{Frame, Kind, MAX_SMALL_BYTES};

/// The size of the largest message that goes in a bundle.
pub(crate) const MAX_BUNDLED_BYTES: usize = u8::MAX as usize;

/// A bundle that is being filled.
#[derive(Debug, Default)]
pub(crate) struct Packer {
    sizes: Vec<u8>,
    data: Vec<u8>,
}

impl Packer {
    /// Adds a message of at most [`MAX_BUNDLED_BYTES`].
    #[inline]
    pub(crate) fn add(&mut self, message: &[u8]) {
        self.sizes.push(message.len() as u8);
        self.data.extend_from_slice(message);
    }

    /// Whether one more message might not fit.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.sizes.len() + self.data.len() + MAX_BUNDLED_BYTES >= MAX_SMALL_BYTES
    }

    #[inline]
    pub(crate) fn message_count(&self) -> usize {
        self.sizes.len()
    }

    /// Returns the bundle as a frame, and starts an empty one.
    pub(crate) fn take(&mut self) -> Frame {
        let copy = |bytes: &mut Vec<u8>| Bytes::copy_from_slice(bytes.drain(..).as_slice());
        Frame {
            payload: copy(&mut self.data),
            ..Frame::new(Kind::Bundle, copy(&mut self.sizes))
        }
    }
}

/// An iterator over the messages of a received bundle. Each message is copied out, so that keeping
/// it does not keep the memory of the others.
#[derive(Debug)]
pub struct Bundle {
    sizes: Bytes,
    data: Bytes,
}

impl Bundle {
    /// Returns `None` if the frame has no message, or if its sizes do not add up to its payload.
    pub fn open(frame: Frame) -> Option<Self> {
        let sizes = frame.meta;
        let data = frame.payload;
        let total: usize = sizes.iter().copied().map(usize::from).sum();
        (!sizes.is_empty() && total == data.len()).then_some(Self { sizes, data })
    }

    /// The total size of the messages that are left.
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
