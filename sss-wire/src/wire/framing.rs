//! The [`Framing`] trait, and what the built-in framings share.

use bytes::{Buf, Bytes, BytesMut};

use crate::{Refusal, RefusalKind};

/// Finds and marks the boundaries of messages, for one end of one connection. It does no I/O.
///
/// Only [`decode`](Self::decode) and [`begin`](Self::begin) are required. To send a message, the
/// connection calls `begin` once, [`encode`](Self::encode) for each part, and then
/// [`end`](Self::end). The other methods serve protocols like HTTP, whose framing also says
/// something about the connection. The framing of a built-in wire needs one more, as
/// [its steps](super#adding-a-built-in-wire) say.
///
/// ```
/// use sss_wire::Refusal;
/// use sss_wire::wire::{Bytes, BytesMut, Framing};
///
/// /// Each message follows its length, which takes four bytes.
/// struct Prefixed;
///
/// impl Framing for Prefixed {
///     fn decode(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal> {
///         let Some(prefix) = input.first_chunk() else {
///             return Ok(None);
///         };
///         let length = u32::from_be_bytes(*prefix) as usize;
///         if length > limit {
///             return Err(Refusal::too_large("the message is too long"));
///         }
///         if input.len() < 4 + length {
///             return Ok(None);
///         }
///         Ok(Some(input.split_to(4 + length).freeze().slice(4..)))
///     }
///
///     fn begin(&mut self, length: usize, output: &mut Vec<u8>) {
///         output.extend((length as u32).to_be_bytes());
///     }
/// }
///
/// let mut input = BytesMut::from(&b"\0\0\0\x02hi"[..]);
/// assert_eq!(Prefixed.decode(&mut input, 100)?, Some(Bytes::from("hi")));
/// # Ok::<(), Refusal>(())
/// ```
pub trait Framing: Send + 'static {
    /// Removes the next message from the front of `input`, or returns `None` if it is incomplete.
    ///
    /// - Leave an incomplete message in `input`. That is how the connection knows that a message
    ///   has begun, which starts its timeout, and how much memory it takes.
    /// - This is called again after every read, with all of `input`. A framing that searches for a
    ///   delimiter must remember how far it has searched, or long messages take quadratic time.
    /// - Refuse a message of more than `limit` bytes, counted after decoding, as soon as you can
    ///   tell. Only the framing enforces that limit.
    /// - An error ends the connection. A server first sends the refusal as its last message.
    fn decode(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal>;

    /// Shows the next message before [`begin`](Self::begin), for a header that depends on the
    /// content.
    #[doc(hidden)]
    fn preview(&mut self, _parts: &mut dyn Iterator<Item = &[u8]>) {}

    /// Writes what comes before a message of `length` bytes.
    fn begin(&mut self, length: usize, output: &mut Vec<u8>);

    /// Writes the next part of the message. The default copies it unchanged.
    fn encode(&mut self, part: &[u8], output: &mut Vec<u8>) {
        output.extend_from_slice(part);
    }

    /// Writes what comes after the message.
    fn end(&mut self, _output: &mut Vec<u8>) {}

    /// Called while a message is incomplete. Writes anything that the peer waits for before it
    /// sends the rest, such as HTTP's `100 Continue`.
    fn prompt(&mut self, _output: &mut Vec<u8>) {}

    /// Writes one byte that may go out before the coming reply is known, such as padding that
    /// `decode` skips. A server sends up to six, to find out whether a waiting client has closed.
    /// Without them, an abandoned long poll keeps its connection until its time is up.
    #[doc(hidden)]
    fn write_early_byte(&mut self, _output: &mut Vec<u8>) {}

    /// Called when the stream ends with bytes left in `input`. Returns them as a message if the
    /// protocol lets the end of the stream complete one.
    fn decode_last(&mut self, _input: &mut BytesMut) -> Option<Bytes> {
        None
    }

    /// Whether the connection must close once the current request has its reply.
    fn closes(&self) -> bool {
        false
    }

    /// Notes that the next message is the connection's last, for a framing that can tell the peer
    /// so.
    fn close_after_next(&mut self) {}

    /// Whether the last error from [`decode`](Self::decode) means that the server rejected the
    /// request without handling it, as an HTTP status 4xx does. The client may then try another
    /// location.
    fn turned_away(&self) -> bool {
        false
    }

    /// Whether the last reply reported success and was empty on purpose, as with HTTP's status 204.
    #[doc(hidden)]
    fn had_no_content(&self) -> bool {
        false
    }

    /// The component that the last request was for, as an index into the `components` that were
    /// given to [`Wire::accept`](super::Wire::accept).
    fn addressee(&self) -> usize {
        0
    }
}

/// Counts the white space and NUL bytes between two messages, so that a peer cannot send them for
/// ever.
#[derive(Debug, Default)]
pub(super) struct Padding(usize);

impl Padding {
    const MAX_BYTES: usize = 64 << 10;

    #[inline]
    pub(super) fn skip(&mut self, input: &mut BytesMut) -> Result<(), Refusal> {
        let length = input
            .iter()
            .take_while(|byte| byte.is_ascii_whitespace() || **byte == 0)
            .count();
        self.skip_bytes(input, length)
    }

    #[inline]
    pub(super) fn skip_bytes(
        &mut self,
        input: &mut BytesMut,
        length: usize,
    ) -> Result<(), Refusal> {
        input.advance(length);
        self.0 += length;
        if self.0 > Self::MAX_BYTES {
            Err(Refusal::too_large(
                "more than 64 KiB came between two messages",
            ))
        } else {
            Ok(())
        }
    }
}

pub(super) fn malformed(message: impl Into<String>) -> Refusal {
    Refusal::new(RefusalKind::Malformed, message)
}

pub(super) fn exceeds_limit(limit: usize) -> Refusal {
    Refusal::too_large(format!(
        "the message is longer than the limit of {limit} bytes; send it in parts"
    ))
}
