//! Frames on a stream of bytes. Nothing here does I/O.
//!
//! ```text
//! kind u8 | meta length u24 | payload length u64 | check of those 12 bytes u32 | meta | payload | CRC-32 u32
//! ```
//! All numbers are little-endian. The CRC covers the meta, and the payload unless the link is `Unverified`.

use bytes::{BufMut, Bytes};
use crc32fast::Hasher;

use crate::protocol::META_BYTES;

const HEADER_BYTES: usize = 16;
const CRC_BYTES: usize = 4;
/// A payload up to this size is copied through a buffer. A larger one is read and written in place.
pub(crate) const SMALL_BYTES: usize = 32 << 10;
const BUFFER_BYTES: usize = 128 << 10;
/// A large payload is moved in steps that stay in the processor's cache for their checksum.
pub(crate) const STEP_BYTES: usize = 256 << 10;

/// What a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A message, a probe or a parcel.
    Data = 1,
    /// A link's own business, or a greeting.
    Control = 2,
    /// How many frames of the other kinds have arrived. It is also the heartbeat.
    Ack = 3,
    /// Short messages with no attributes, on a link with no relay.
    Bundle = 4,
    /// The envelope of a message that a relay could not pass on. Since revision 1.
    Lost = 5,
}

/// One frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// What it is for.
    pub kind: Kind,
    /// Its description.
    pub meta: Bytes,
    /// A message's data.
    pub payload: Bytes,
    /// The length of a payload for which there was no memory, and which was skipped.
    pub skipped: u64,
}

impl Frame {
    /// A frame with no payload.
    pub fn new(kind: Kind, meta: Bytes) -> Self {
        Self {
            kind,
            meta,
            payload: Bytes::new(),
            skipped: 0,
        }
    }

    /// What it counts against a window: its bytes, and about what it takes to keep them.
    #[inline]
    pub(crate) fn cost(&self) -> u64 {
        (256 + self.meta.len() as u64 + self.payload.len() as u64).saturating_add(self.skipped)
    }

    /// Appends all of it.
    #[inline]
    pub fn write(&self, verified: bool, out: &mut Vec<u8>) {
        let start = out.len() + HEADER_BYTES;
        self.write_start(out);
        out.extend_from_slice(&self.payload);
        out.put_u32_le(crc32fast::hash(
            &out[start..out.len() - if verified { 0 } else { self.payload.len() }],
        ));
    }

    /// Appends what comes before its payload.
    #[inline]
    pub(crate) fn write_start(&self, out: &mut Vec<u8>) {
        let (first, length) = (
            self.kind as u32 | (self.meta.len() as u32) << 8,
            self.payload.len() as u64,
        );
        out.put_u32_le(first);
        out.put_u64_le(length);
        out.put_u32_le(check(first, length));
        out.extend_from_slice(&self.meta);
    }
}

/// A damaged length must be caught before it is waited for, so the header has a check of its own.
#[inline]
fn check(first: u32, length: u64) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (length ^ ODD).wrapping_mul(ODD).rotate_left(29) ^ u64::from(first);
    (mixed.wrapping_mul(ODD) >> 32) as u32
}

/// Cuts bytes into frames. Memory grows with the bytes that have come, never with a length that was only announced.
#[derive(Debug)]
pub struct Decoder {
    verified: bool,
    max_payload: u64,
    buffer: Vec<u8>,
    start: usize,
    large: Option<Large>,
    /// The longest payload that has just arrived whole. The next may get that much at once.
    proven: usize,
}

/// A frame whose payload is arriving.
#[derive(Debug)]
struct Large {
    frame: Frame,
    payload: Vec<u8>,
    /// How much of `payload` is in `crc`, and is counted in `missing`.
    counted: usize,
    missing: u64,
    crc: Hasher,
}

impl Decoder {
    /// A decoder that skips payloads longer than `max_payload`.
    pub fn new(verified: bool, max_payload: u64) -> Self {
        Self {
            verified,
            max_payload,
            buffer: Vec::new(),
            start: 0,
            large: None,
            proven: 0,
        }
    }

    pub(crate) fn configure(&mut self, verified: bool, max_payload: u64) {
        (self.verified, self.max_payload) = (verified, max_payload);
    }

    /// Where to put the next bytes. Call [`Decoder::frame`] until it gives `None` before asking again.
    pub fn space(&mut self) -> bytes::buf::Limit<&mut Vec<u8>> {
        if let Some(large) = self
            .large
            .as_mut()
            .filter(|large| large.missing > 0 && large.frame.skipped == 0)
        {
            let step = large.missing.min(STEP_BYTES as u64) as usize;
            large.make_room(step, self.proven);
        }
        if let Some(large) = self
            .large
            .as_mut()
            .filter(|large| large.missing > 0 && large.frame.skipped == 0)
        {
            return (&mut large.payload).limit(large.missing.min(STEP_BYTES as u64) as usize);
        }
        self.buffer.drain(..std::mem::take(&mut self.start));
        if self.buffer.is_empty() && self.buffer.capacity() > 2 * BUFFER_BYTES {
            self.buffer = Vec::new();
        }
        // After a large payload another is likely, and what is read here has to be copied.
        let step = if self.proven > 0 && self.buffer.is_empty() {
            4096
        } else {
            BUFFER_BYTES
        };
        self.buffer.reserve(step);
        (&mut self.buffer).limit(step)
    }

    /// The next whole frame. After an error the stream is of no more use.
    #[inline]
    pub fn frame(&mut self) -> Result<Option<Frame>, &'static str> {
        if self.large.is_some() {
            return self.continue_large();
        }
        let input = &self.buffer[self.start..];
        let Some((header, rest)) = input.split_first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let header = u128::from_le_bytes(*header);
        let (first, length, meta_length) = (
            header as u32,
            (header >> 32) as u64,
            (header as u32 >> 8) as usize,
        );
        let kind = [
            Kind::Data,
            Kind::Control,
            Kind::Ack,
            Kind::Bundle,
            Kind::Lost,
        ]
        .into_iter()
        .find(|kind| *kind as u8 == first as u8);
        let Some(kind) = kind
            .filter(|_| check(first, length) == (header >> 96) as u32 && meta_length <= META_BYTES)
        else {
            return Err("a frame's header is damaged, or the peer is no SAGA endpoint");
        };
        let Some(meta) = rest.get(..meta_length) else {
            return Ok(None);
        };

        if length > SMALL_BYTES as u64 || length > self.max_payload && kind != Kind::Bundle {
            let mut crc = Hasher::new();
            crc.update(meta);
            let frame = Frame {
                skipped: if length > self.max_payload { length } else { 0 },
                ..Frame::new(kind, Bytes::copy_from_slice(meta))
            };
            self.large = Some(Large {
                frame,
                payload: Vec::new(),
                counted: 0,
                missing: length,
                crc,
            });
            self.start += HEADER_BYTES + meta_length;
            return self.continue_large();
        }
        let Some((content, rest)) = rest.split_at_checked(meta_length + length as usize) else {
            return Ok(None);
        };
        let Some(crc) = rest.first_chunk::<CRC_BYTES>() else {
            return Ok(None);
        };
        if crc32fast::hash(if self.verified { content } else { meta }) != u32::from_le_bytes(*crc) {
            return Err("a frame fails its checksum");
        }
        let frame = Frame {
            payload: Bytes::copy_from_slice(&content[meta_length..]),
            ..Frame::new(kind, Bytes::copy_from_slice(meta))
        };
        self.start += HEADER_BYTES + content.len() + CRC_BYTES;
        if length > 0 {
            self.proven = 0;
        }
        Ok(Some(frame))
    }

    fn continue_large(&mut self) -> Result<Option<Frame>, &'static str> {
        let Some(large) = &mut self.large else {
            return Ok(None);
        };
        let (in_place, buffered) = (&large.payload[large.counted..], &self.buffer[self.start..]);
        let buffered = &buffered
            [..(buffered.len() as u64).min(large.missing - in_place.len() as u64) as usize];
        if self.verified {
            large.crc.update(in_place);
            large.crc.update(buffered);
        }
        large.missing -= in_place.len() as u64;
        if !buffered.is_empty() {
            large.make_room(buffered.len(), self.proven);
        }
        if large.frame.skipped == 0 {
            large.payload.extend_from_slice(buffered);
        }
        (large.missing, large.counted) =
            (large.missing - buffered.len() as u64, large.payload.len());
        self.start += buffered.len();

        let Some(crc) = self.buffer[self.start..].first_chunk::<CRC_BYTES>() else {
            return Ok(None);
        };
        let Some(large) = self.large.take_if(|large| large.missing == 0) else {
            return Ok(None);
        };
        if large.crc.finalize() != u32::from_le_bytes(*crc) {
            return Err("a frame fails its checksum");
        }
        (self.start, self.proven) = (self.start + CRC_BYTES, large.payload.len());
        Ok(Some(Frame {
            payload: large.payload.into(),
            ..large.frame
        }))
    }
}

impl Large {
    /// Makes room for `bytes` more, or else gives the payload up.
    fn make_room(&mut self, bytes: usize, proven: usize) {
        if self.frame.skipped > 0 || self.payload.capacity() - self.payload.len() >= bytes {
            return;
        }
        let more = self
            .missing
            .min(self.payload.len().max(proven).max(STEP_BYTES) as u64) as usize;
        if self.payload.try_reserve_exact(more).is_err() {
            self.frame.skipped = self.payload.len() as u64 + self.missing;
            (self.payload, self.counted) = (Vec::new(), 0);
        }
    }
}
