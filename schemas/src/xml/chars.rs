//! Which characters XML allows in text and in names.

use std::borrow::Cow;
use std::fmt::Write;

use super::byte_set::{ByteSet, byte_set};

/// Whether XML 1.0 can carry this character, escaped or not.
pub fn is_legal(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..)
}

/// Converts any bytes to text that an event or a location can hold.
///
/// Bytes that are not UTF-8, and characters that XML cannot carry, become `\xNN` escapes. Use this
/// on the output of other programs, which may hold terminal codes.
///
/// ```
/// # use sss_schemas::xml::legible;
/// assert_eq!(legible(b"\x1b[1mcaf\xe9"), r"\x1b[1mcaf\xe9");
/// ```
pub fn legible(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && find_illegal(text).is_none()
    {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            _ = write!(text, r"\x{byte:02x}");
        }
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_legal(c) {
                text.push(c)
            } else {
                escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes())
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text.into()
}

/// The first character that XML cannot carry, and its offset.
pub fn find_illegal(text: &str) -> Option<(usize, char)> {
    // A quick test rules out most texts. In UTF-8, U+FFFE and U+FFFF start with 0xEF.
    const fn is_suspect(byte: u8) -> bool {
        (byte < b' ') & (byte != b'\t') & (byte != b'\n') & (byte != b'\r') | (byte == 0xef)
    }
    static SUSPECT: ByteSet = byte_set!(is_suspect);
    if !SUSPECT.occurs_in(text, is_suspect) {
        return None;
    }
    text.char_indices().find(|(_, c)| !is_legal(*c))
}

pub(super) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

/// The length of the XML name at the start of `bytes`. Any non-ASCII character may be part of one.
pub(super) fn name_length(bytes: &[u8]) -> usize {
    const fn is_in_name(byte: u8) -> bool {
        !byte.is_ascii()
            || byte.is_ascii_alphanumeric()
            || matches!(byte, b'_' | b':' | b'-' | b'.')
    }
    static IN_NAME: ByteSet = byte_set!(is_in_name);
    match bytes.first() {
        Some(b'0'..=b'9' | b'-' | b'.') => 0,
        _ => bytes
            .iter()
            .position(|byte| !IN_NAME.has(*byte))
            .unwrap_or(bytes.len()),
    }
}

/// Strips the namespace prefix from a name.
pub(super) fn local_name(name: &str) -> &str {
    name.bytes()
        .position(|byte| byte == b':')
        .map_or(name, |colon| &name[colon + 1..])
}
