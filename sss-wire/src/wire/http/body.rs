//! Parsing HTTP bodies, including the non-standard endings of real SSSRMAP peers.
//!
//! After a chunk's data the standard has `CRLF 0 CRLF CRLF`. Real peers send `0 CRLF`,
//! `CRLF 0 CRLF` or `CRLF NUL`, and then wait. So the `CRLF` after data is optional, and a body is
//! complete at `0 CRLF` or at a NUL.

use bytes::{Buf, Bytes, BytesMut};

use super::head::{Head, Start};
use crate::Refusal;
use crate::wire::framing::{exceeds_limit, malformed};

const MAX_SIZE_LINE_BYTES: usize = 1024;

/// A body that is arriving. Offsets count from the start of its head, which stays in the input.
#[derive(Debug)]
pub(super) struct Body {
    start: usize,
    extent: Extent,
}

/// How the end of a body is found.
#[derive(Debug)]
enum Extent {
    Length(usize),
    UntilClose,
    /// The data of the chunks so far has been made contiguous, and ends at `end`. The next chunk
    /// starts at `next`.
    Chunks {
        end: usize,
        next: usize,
    },
}

/// What the next size line says. `skip` is the number of bytes up to the end of that line.
enum Chunk {
    Incomplete,
    Data { skip: usize, size: usize },
    Last { skip: usize },
}

impl Body {
    /// Starts the body that follows `head`.
    pub(super) fn after(head: &Head) -> Self {
        let extent = match (head.content_length, &head.start) {
            (_, Start::Response { status: 204 }) => Extent::Length(0),
            _ if head.chunked => Extent::Chunks {
                end: head.length,
                next: head.length,
            },
            (Some(length), _) => Extent::Length(length),
            (None, Start::Request { .. }) => Extent::Length(0),
            (None, Start::Response { .. }) => Extent::UntilClose,
        };
        Self {
            start: head.length,
            extent,
        }
    }

    pub(super) fn is_chunked(&self) -> bool {
        matches!(self.extent, Extent::Chunks { .. })
    }

    /// Once the body is complete, removes it and its head from `input`, and returns the body.
    pub(super) fn read(
        &mut self,
        input: &mut BytesMut,
        limit: usize,
    ) -> Result<Option<Bytes>, Refusal> {
        let start = self.start;
        match &mut self.extent {
            Extent::Length(length) if *length > limit => Err(exceeds_limit(limit)),
            Extent::Length(length) if input.len() - start < *length => Ok(None),
            Extent::Length(length) => {
                Ok(Some(take(input, start, start + *length, start + *length)))
            }
            Extent::UntilClose if input.len() - start > limit => Err(exceeds_limit(limit)),
            Extent::UntilClose => Ok(None),
            Extent::Chunks { end, next } => loop {
                match next_chunk(&input[*next..])? {
                    Chunk::Incomplete => return Ok(None),
                    Chunk::Last { skip } => {
                        return Ok(Some(take(input, start, *end, *next + skip)));
                    }
                    // The second bound is for chunks so small that their size lines outweigh them.
                    Chunk::Data { size, .. }
                        if size > limit - (*end - start) || *next - *end > limit.max(1 << 20) =>
                    {
                        return Err(exceeds_limit(limit));
                    }
                    Chunk::Data { skip, size } if input.len() - (*next + skip) < size => {
                        return Ok(None);
                    }
                    Chunk::Data { skip, size } => {
                        input.copy_within(*next + skip..*next + skip + size, *end);
                        *end += size;
                        *next += skip + size;
                    }
                }
            },
        }
    }

    /// Like [`Body::read`], after the stream has ended.
    pub(super) fn read_last(self, input: &mut BytesMut) -> Option<Bytes> {
        match self.extent {
            Extent::UntilClose => Some(take(input, self.start, input.len(), input.len())),
            Extent::Length(_) | Extent::Chunks { .. } => None,
        }
    }
}

/// Removes `consumed` bytes from `input`, and returns those from `start` to `end`.
fn take(input: &mut BytesMut, start: usize, end: usize, consumed: usize) -> Bytes {
    let mut message = input.split_to(consumed);
    message.truncate(end);
    message.advance(start);
    message.freeze()
}

fn next_chunk(input: &[u8]) -> Result<Chunk, Refusal> {
    let line = input.strip_prefix(b"\r\n").unwrap_or(input);
    let skipped = input.len() - line.len();
    if line.first() == Some(&0) {
        return Ok(Chunk::Last { skip: skipped + 1 });
    }
    let bad_size = || malformed("expected the size of an HTTP chunk in hexadecimal");
    if line.first().is_some_and(|byte| !byte.is_ascii_hexdigit()) && input != b"\r" {
        return Err(bad_size());
    }
    match httparse::parse_chunk_size(&line[..line.len().min(MAX_SIZE_LINE_BYTES)]) {
        Ok(httparse::Status::Complete((length, 0))) => Ok(Chunk::Last {
            skip: skipped + length,
        }),
        Ok(httparse::Status::Complete((length, size))) => Ok(Chunk::Data {
            skip: skipped + length,
            size: size.try_into().unwrap_or(usize::MAX),
        }),
        Ok(httparse::Status::Partial) if line.len() < MAX_SIZE_LINE_BYTES => Ok(Chunk::Incomplete),
        _ if input == b"\r" => Ok(Chunk::Incomplete),
        _ => Err(bad_size()),
    }
}
