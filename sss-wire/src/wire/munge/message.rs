//! The messages on munged's socket, in version 4 of its protocol. Nothing here does I/O.
//!
//! A connection takes one request and gives one reply. Numbers are big-endian.

use std::fmt;

use bytes::{Buf, BufMut};

/// The length of the header before each message.
pub const HEADER_BYTES: usize = 11;
const MAGIC: u32 = 0x0060_6d4b;
const VERSION: u8 = 4;
/// Far more than the reply to any credential that a handshake carries.
const MAX_BODY_BYTES: usize = 64 << 10;
/// The uid or gid that lets anybody decode a credential.
pub(super) const ANYBODY: u32 = u32::MAX;

/// What munged is asked to do. The type of its reply is one higher.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    /// Make a credential.
    Encode = 2,
    /// Check a credential, and say what it holds.
    Decode = 4,
}

/// What a valid credential says.
#[derive(Debug, PartialEq)]
pub struct Decoded {
    /// The user who made the credential.
    pub uid: u32,
    /// The user who may decode it.
    pub reader: u32,
    /// What its maker put in it.
    pub payload: Vec<u8>,
}

/// Why munged gave no result.
#[derive(Debug, PartialEq)]
pub enum Failure {
    /// The credential was made too long ago, or in the future, by the decoder's clock.
    OutOfTime {
        /// The difference between the two clocks.
        seconds: u32,
    },
    /// The credential has been decoded before.
    Replayed,
    /// The credential is restricted to another user.
    WrongReader,
    /// The credential was made with another key, or changed on its way.
    WrongKey,
    /// The text is not a credential. The string is munged's explanation.
    NoCredential(String),
    /// munged itself failed, which says nothing about the credential.
    Broken(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfTime { seconds } => write!(
                f,
                "the clocks of the two machines are {seconds} s apart, too far for MUNGE; set them"
            ),
            Self::Replayed => f.write_str("the MUNGE credential has been used before"),
            Self::WrongReader => f.write_str("the MUNGE credential is meant for another user"),
            Self::WrongKey => f.write_str(
                "the MUNGE credential was made with another key; both machines need the same munge.key",
            ),
            Self::NoCredential(cause) => write!(f, "that is no MUNGE credential: {cause}"),
            Self::Broken(cause) => write!(f, "munged failed: {cause}"),
        }
    }
}

impl From<bytes::TryGetError> for Failure {
    fn from(_: bytes::TryGetError) -> Self {
        cut_short()
    }
}

/// Asks for a credential with `payload` that only `reader` can decode.
pub(super) fn encode_request(reader: u32, payload: &[u8]) -> Vec<u8> {
    /// munged's own choice of cipher, MAC and compression, and no realm.
    const DEFAULTS: [u8; 4] = [1, 1, 1, 0];
    /// 0 selects munged's default. The lifetime is also the tolerated clock skew, so the default
    /// keeps that the same as for Slurm.
    const DEFAULT_LIFETIME: u32 = 0;
    let mut body = DEFAULTS.to_vec();
    body.put_u32(DEFAULT_LIFETIME);
    body.put_u32(reader);
    body.put_u32(ANYBODY);
    put_counted(&mut body, payload);
    with_header(Operation::Encode, &body)
}

pub(super) fn decode_request(credential: &[u8]) -> Vec<u8> {
    let mut body = Vec::new();
    put_counted(&mut body, &[credential, b"\0"].concat());
    with_header(Operation::Decode, &body)
}

/// Checks the `header` of a reply to `operation`, and returns the length of its body.
pub fn body_length(operation: Operation, mut header: &[u8]) -> Result<usize, Failure> {
    let magic = header.try_get_u32()?;
    let version = header.try_get_u8()?;
    let kind = header.try_get_u8()?;
    let _retries = header.try_get_u8()?;
    let length = header.try_get_u32()? as usize;
    let problem = if magic != MAGIC {
        "its socket is that of another program".into()
    } else if version != VERSION {
        format!("it speaks version {version} of its protocol, and not {VERSION}")
    } else if kind != operation as u8 + 1 {
        format!("it sent a message of type {kind}")
    } else if length > MAX_BODY_BYTES {
        format!("it announced a reply of {length} bytes")
    } else {
        return Ok(length);
    };
    Err(Failure::Broken(problem))
}

/// The credential in the reply to an [`Operation::Encode`].
pub fn read_credential(mut body: &[u8]) -> Result<Vec<u8>, Failure> {
    let (status, text) = take_status(&mut body)?;
    if status != 0 {
        return Err(Failure::Broken(text));
    }
    let length = body.try_get_u32()?;
    let credential = take(&mut body, length)?;
    Ok(credential.strip_suffix(b"\0").unwrap_or(credential).into())
}

/// Reads the reply to an [`Operation::Decode`].
///
/// The reply about an expired or replayed credential also has a uid and a payload, so only the
/// status shows that it is valid.
pub fn read_decoded(mut body: &[u8]) -> Result<Decoded, Failure> {
    let (status, text) = take_status(&mut body)?;
    let _algorithms = take(&mut body, 3)?;
    let _realm = take_short(&mut body)?;
    let _lifetime = body.try_get_u32()?;
    let _address = take_short(&mut body)?;
    let encoded_at = body.try_get_u32()?;
    let decoded_at = body.try_get_u32()?;
    let uid = body.try_get_u32()?;
    let _gid = body.try_get_u32()?;
    let reader = body.try_get_u32()?;
    let _reader_gid = body.try_get_u32()?;
    let length = body.try_get_u32()?;
    let payload = take(&mut body, length)?.to_vec();
    // The numbers are those of `munge_err_t`.
    match status {
        0 => Ok(Decoded {
            uid,
            reader,
            payload,
        }),
        2 | 3 | 8..=13 => Err(Failure::NoCredential(text)),
        14 => Err(Failure::WrongKey),
        15 | 16 => Err(Failure::OutOfTime {
            seconds: encoded_at.abs_diff(decoded_at),
        }),
        17 => Err(Failure::Replayed),
        18 => Err(Failure::WrongReader),
        _ => Err(Failure::Broken(text)),
    }
}

/// Text from another program, made safe to log and print.
pub(super) fn printable(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes);
    text.trim_end_matches('\0')
        .replace(|c: char| c.is_control(), " ")
}

fn with_header(operation: Operation, body: &[u8]) -> Vec<u8> {
    let mut message = Vec::with_capacity(HEADER_BYTES + body.len());
    message.put_u32(MAGIC);
    message.put_u8(VERSION);
    message.put_u8(operation as u8);
    // The retry count must be 0, since munged lets a retry decode a credential a second time.
    message.put_u8(0);
    put_counted(&mut message, body);
    message
}

fn put_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32(bytes.len() as u32);
    out.extend_from_slice(bytes);
}

fn take_status(body: &mut &[u8]) -> Result<(u8, String), Failure> {
    Ok((body.try_get_u8()?, printable(take_short(body)?)))
}

/// Takes a field that follows a length of one byte.
fn take_short<'a>(body: &mut &'a [u8]) -> Result<&'a [u8], Failure> {
    let length = body.try_get_u8()?;
    take(body, length.into())
}

fn take<'a>(body: &mut &'a [u8], length: u32) -> Result<&'a [u8], Failure> {
    body.split_off(..length as usize).ok_or_else(cut_short)
}

fn cut_short() -> Failure {
    Failure::Broken("its reply is cut short".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode_reply(status: u8) -> Vec<u8> {
        let mut body = vec![status, 3, b'n', b'\n', 0, 4, 5, 0, 0];
        body.put_u32(300);
        body.extend([4, 127, 0, 0, 1]);
        for number in [1000, 1400, 7, 8, 9, ANYBODY] {
            body.put_u32(number);
        }
        put_counted(&mut body, b"payload");
        body
    }

    #[test]
    fn only_status_0_gives_a_user() {
        let decoded = read_decoded(&decode_reply(0)).unwrap();
        assert_eq!((decoded.uid, decoded.reader), (7, 9));
        assert_eq!(decoded.payload, b"payload");
        assert!((1..=255).all(|status| read_decoded(&decode_reply(status)).is_err()));
        assert_eq!(
            read_decoded(&decode_reply(15)),
            Err(Failure::OutOfTime { seconds: 400 })
        );
        assert_eq!(
            read_decoded(&decode_reply(1)),
            Err(Failure::Broken("n ".into()))
        );
    }

    #[test]
    fn a_reply_that_is_cut_anywhere_is_refused() {
        let whole = decode_reply(0);
        for length in 0..whole.len() {
            assert_eq!(read_decoded(&whole[..length]), Err(cut_short()));
        }
    }

    #[test]
    fn a_header_must_be_that_of_the_reply_and_announce_little() {
        let header = |kind: u8, length: u32| {
            [
                &[0, 0x60, 0x6d, 0x4b, 4, kind, 0],
                &length.to_be_bytes()[..],
            ]
            .concat()
        };
        assert_eq!(body_length(Operation::Decode, &header(5, 40)), Ok(40));
        assert!(body_length(Operation::Decode, &header(3, 40)).is_err());
        assert!(body_length(Operation::Decode, &header(5, 1 << 30)).is_err());
        assert!(body_length(Operation::Decode, b"HTTP/1.1 400").is_err());
    }
}
