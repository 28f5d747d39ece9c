//! The `basic` and `memfrob` wires: a decimal length, a space, and the message.

use bytes::{Buf, Bytes, BytesMut};
use tokio::net::TcpStream;

use super::framing::{Framing, Padding, exceeds_limit, malformed};
use super::{Handshake, Session, Wire};
use crate::{Location, Refusal};

/// Enough for any 64-bit length.
const MAX_DIGITS: usize = 20;

/// A framing that writes each message as its length in decimal, a space, and its bytes: `4 <a/>`.
///
/// White space and NUL bytes between messages are skipped.
#[derive(Debug, Default)]
pub struct LengthFraming {
    /// Each byte of a message is XORed with this.
    mask: u8,
    padding: Padding,
}

impl LengthFraming {
    /// The framing of `memfrob`, in which each byte of the message is XORed with 42.
    pub fn memfrob() -> Self {
        Self {
            mask: 42,
            ..Self::default()
        }
    }

    fn apply_mask(&self, bytes: &mut [u8]) {
        if self.mask != 0 {
            for byte in bytes {
                *byte ^= self.mask;
            }
        }
    }
}

impl Framing for LengthFraming {
    fn decode(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal> {
        self.padding.skip(input)?;
        let mut length = 0usize;
        for (at, byte) in input.iter().enumerate() {
            match byte {
                b'0'..=b'9' if at < MAX_DIGITS => {
                    length = length
                        .saturating_mul(10)
                        .saturating_add(usize::from(byte - b'0'));
                    if length > limit {
                        return Err(exceeds_limit(limit));
                    }
                }
                b' ' if input.len() - (at + 1) < length => break,
                b' ' => {
                    input.advance(at + 1);
                    let mut message = input.split_to(length);
                    self.apply_mask(&mut message);
                    self.padding = Padding::default();
                    return Ok(Some(message.freeze()));
                }
                _ => {
                    let found = input[..=at].escape_ascii();
                    return Err(malformed(format!(
                        "expected a length and a space, not \"{found}\"; is this the right wire?"
                    )));
                }
            }
        }
        Ok(None)
    }

    fn begin(&mut self, length: usize, output: &mut Vec<u8>) {
        output.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        output.push(b' ');
    }

    /// A leading zero does not change the length that follows.
    fn write_early_byte(&mut self, output: &mut Vec<u8>) {
        output.push(b'0');
    }

    fn encode(&mut self, part: &[u8], output: &mut Vec<u8>) {
        let start = output.len();
        output.extend_from_slice(part);
        self.apply_mask(&mut output[start..]);
    }
}

/// A wire with no handshake. It holds the function that makes each connection's framing.
pub(super) struct NoHandshake<F>(pub(super) fn() -> F);

impl<F: Framing> Wire for NoHandshake<F> {
    fn authenticates(&self) -> bool {
        false
    }

    fn connect<'a>(&'a self, socket: TcpStream, _: &'a Location) -> Handshake<'a> {
        self.accept(socket, &[])
    }

    fn accept<'a>(&'a self, socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async { Ok(Session::new(socket, self.0())) })
    }
}
