//! Encoding and decoding frames on a stream of bytes. Nothing here does I/O.
//!
//! ```text
//! header: kind u8 | meta length u24 | payload length u64 | checksum of those 12 bytes u32
//! frame:  header | meta | payload | CRC-32 u32
//! ```
//! All numbers are little-endian. The CRC covers the meta, and the payload unless the link is
//! `Unverified`.

use bytes::{BufMut, Bytes};
use crc32fast::Hasher;

use crate::protocol::MAX_META_BYTES;

const HEADER_BYTES: usize = 16;
const CRC_BYTES: usize = 4;
/// Roughly the memory that a queued frame takes, beside its meta and payload.
const FRAME_OVERHEAD: u64 = 256;
/// A payload up to this size is copied through a buffer. A larger payload is read and written in
/// place.
pub(crate) const MAX_SMALL_BYTES: usize = 32 << 10;
const BUFFER_BYTES: usize = 128 << 10;
/// A large payload is moved in chunks of this size, which stay in the CPU cache until they have
/// been checksummed.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;

/// The type of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A message, probe, parcel or marker. The meta is its envelope.
    Data = 1,
    /// A control or handshake message.
    Control = 2,
    /// The number of frames of other kinds that have arrived. It doubles as the heartbeat.
    Ack = 3,
    /// Short messages with no attributes, on a link with no relay.
    Bundle = 4,
    /// The envelope of a message that a relay could not forward. Added in revision 1.
    Lost = 5,
}

impl Kind {
    const ALL: [Self; 5] = [
        Self::Data,
        Self::Control,
        Self::Ack,
        Self::Bundle,
        Self::Lost,
    ];
}

/// The unit in which everything travels on a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The type of the frame.
    pub kind: Kind,
    /// The frame's metadata, whose format depends on `kind`.
    pub meta: Bytes,
    /// A message's data.
    pub payload: Bytes,
    /// If the decoder had no memory for the payload and skipped it, its length. Otherwise 0.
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

    /// How much of a window the frame uses.
    #[inline]
    pub(crate) fn cost(&self) -> u64 {
        let in_memory = FRAME_OVERHEAD + self.meta.len() as u64 + self.payload.len() as u64;
        in_memory.saturating_add(self.skipped)
    }

    /// Appends the whole frame to `out`. With `verified`, the checksum covers the payload too.
    #[inline]
    pub fn write(&self, verified: bool, out: &mut Vec<u8>) {
        let meta_start = out.len() + HEADER_BYTES;
        self.write_start(out);
        let meta_end = out.len();
        out.extend_from_slice(&self.payload);
        let checked_end = if verified { out.len() } else { meta_end };
        out.put_u32_le(crc32fast::hash(&out[meta_start..checked_end]));
    }

    /// Appends the header and the meta to `out`.
    #[inline]
    pub(crate) fn write_start(&self, out: &mut Vec<u8>) {
        let kind_and_meta_length = self.kind as u32 | (self.meta.len() as u32) << 8;
        let payload_length = self.payload.len() as u64;
        out.put_u32_le(kind_and_meta_length);
        out.put_u64_le(payload_length);
        out.put_u32_le(header_checksum(kind_and_meta_length, payload_length));
        out.extend_from_slice(&self.meta);
    }
}

/// Splits a stream of bytes into frames. Memory grows with the bytes that have arrived, never with
/// a length that the peer has only announced.
#[derive(Debug)]
pub struct Decoder {
    verified: bool,
    max_payload: u64,
    buffer: Vec<u8>,
    /// How much of `buffer` has been consumed.
    start: usize,
    large: Option<Large>,
    /// The size of the latest payload, if that was large. The peer has shown that it sends this
    /// much, so the next payload may be allocated up to this size at once.
    proven: usize,
}

/// A frame whose payload is still arriving, and is read in place or skipped.
#[derive(Debug)]
struct Large {
    frame: Frame,
    payload: Vec<u8>,
    /// How much of `payload` has been added to `crc` and subtracted from `missing`.
    counted: usize,
    missing: u64,
    crc: Hasher,
}

impl Decoder {
    /// Makes a decoder that skips payloads longer than `max_payload`. With `verified`, the checksum
    /// covers payloads too.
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
        self.verified = verified;
        self.max_payload = max_payload;
    }

    /// The buffer to read the next bytes into. Call [`Decoder::frame`] until it returns `None`
    /// before calling this again.
    pub fn space(&mut self) -> bytes::buf::Limit<&mut Vec<u8>> {
        if let Some(large) = self.large.as_mut().filter(|large| large.is_filling()) {
            large.make_room(large.next_chunk_bytes(), self.proven);
        }
        // Making room may have failed, in which case the payload is no longer being filled.
        if let Some(large) = self.large.as_mut().filter(|large| large.is_filling()) {
            let chunk_bytes = large.next_chunk_bytes();
            return (&mut large.payload).limit(chunk_bytes);
        }
        self.buffer.drain(..self.start);
        self.start = 0;
        if self.buffer.is_empty() && self.buffer.capacity() > 2 * BUFFER_BYTES {
            self.buffer = Vec::new();
        }
        // One large payload is likely to follow another, and whatever part of it lands in this
        // buffer has to be copied. So read only a little.
        let step = if self.proven > 0 && self.buffer.is_empty() {
            4096
        } else {
            BUFFER_BYTES
        };
        self.buffer.reserve(step);
        (&mut self.buffer).limit(step)
    }

    /// Returns the next complete frame. After an error the stream cannot be used any more.
    #[inline]
    pub fn frame(&mut self) -> Result<Option<Frame>, &'static str> {
        if self.large.is_some() {
            return self.continue_large();
        }
        let input = &self.buffer[self.start..];
        let Some((header, rest)) = input.split_first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let Header {
            kind,
            meta_length,
            payload_length: length,
        } = Header::parse(header)
            .ok_or("a frame's header is damaged, or the peer is no SAGA endpoint")?;
        let Some(meta) = rest.get(..meta_length) else {
            return Ok(None);
        };

        // The limit is on single messages, and each message in a bundle is within any limit.
        let exceeds_limit = length > self.max_payload && kind != Kind::Bundle;
        if length > MAX_SMALL_BYTES as u64 || exceeds_limit {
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
        let checked = if self.verified { content } else { meta };
        if crc32fast::hash(checked) != u32::from_le_bytes(*crc) {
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
        // New bytes of the payload have either been read in place, or are in the buffer.
        let in_place = &large.payload[large.counted..];
        let still_missing = large.missing - in_place.len() as u64;
        let buffered = &self.buffer[self.start..];
        let buffered = &buffered[..(buffered.len() as u64).min(still_missing) as usize];
        if self.verified {
            large.crc.update(in_place);
            large.crc.update(buffered);
        }
        large.missing = still_missing;
        if !buffered.is_empty() {
            large.make_room(buffered.len(), self.proven);
        }
        if large.frame.skipped == 0 {
            large.payload.extend_from_slice(buffered);
        }
        large.missing -= buffered.len() as u64;
        large.counted = large.payload.len();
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
        self.start += CRC_BYTES;
        self.proven = large.payload.len();
        Ok(Some(Frame {
            payload: large.payload.into(),
            ..large.frame
        }))
    }
}

impl Large {
    /// Whether more bytes are to be read into `payload`.
    fn is_filling(&self) -> bool {
        self.missing > 0 && self.frame.skipped == 0
    }

    fn next_chunk_bytes(&self) -> usize {
        self.missing.min(CHUNK_BYTES as u64) as usize
    }

    /// Makes room for `bytes` more. If there is no memory, the payload is skipped from here on.
    fn make_room(&mut self, bytes: usize, proven: usize) {
        if self.frame.skipped > 0 || self.payload.capacity() - self.payload.len() >= bytes {
            return;
        }
        let more =
            self.missing
                .min(self.payload.len().max(proven).max(CHUNK_BYTES) as u64) as usize;
        if self.payload.try_reserve_exact(more).is_err() {
            self.frame.skipped = self.payload.len() as u64 + self.missing;
            self.payload = Vec::new();
            self.counted = 0;
        }
    }
}

struct Header {
    kind: Kind,
    meta_length: usize,
    payload_length: u64,
}

impl Header {
    /// Returns `None` if the header is damaged.
    #[inline]
    fn parse(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        let bits = u128::from_le_bytes(*bytes);
        let kind_and_meta_length = bits as u32;
        let payload_length = (bits >> 32) as u64;
        let checksum = (bits >> 96) as u32;

        let kind = Kind::ALL.into_iter().find(|kind| *kind as u8 == bytes[0])?;
        let meta_length = (kind_and_meta_length >> 8) as usize;
        let is_valid = header_checksum(kind_and_meta_length, payload_length) == checksum
            && meta_length <= MAX_META_BYTES;
        is_valid.then_some(Self {
            kind,
            meta_length,
            payload_length,
        })
    }
}

/// The header has its own checksum, so that the decoder never waits for a damaged length.
#[inline]
fn header_checksum(kind_and_meta_length: u32, payload_length: u64) -> u32 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed =
        (payload_length ^ ODD).wrapping_mul(ODD).rotate_left(29) ^ u64::from(kind_and_meta_length);
    (mixed.wrapping_mul(ODD) >> 32) as u32
}
