//! A fast path for the *plain* elements that make up nearly all traffic: `<name a="b" c='d'/>`,
//! with single spaces and nothing to unescape.
//!
//! It reads each byte once, where the general reader takes four passes. It reports no errors: on
//! anything unusual it gives up, and the general reader starts over at the same element.

/// Reads a plain, empty element called `name` at the start of `text`, and returns its length.
///
/// `each` is called with the name and value of each attribute, and may give up by returning `None`.
/// If the result is `None`, the caller must discard the attributes that it has been given.
#[inline]
pub(super) fn read<'a>(
    text: &'a str,
    name: &str,
    mut each: impl FnMut(&'a str, &'a str) -> Option<()>,
) -> Option<usize> {
    let bytes = text.as_bytes();
    if !bytes.strip_prefix(b"<")?.starts_with(name.as_bytes()) {
        return None;
    }
    let mut at = 1 + name.len();
    while *bytes.get(at)? == b' ' {
        let equals = find(bytes, at + 1, |word| flag_equal(word, b'='))?;
        let quote = *bytes
            .get(equals + 1)
            .filter(|quote| matches!(quote, b'"' | b'\''))?;
        let end = find(bytes, equals + 2, |word| {
            flag_equal(word, quote)
                | flag_equal(word, b'&')
                | flag_equal(word, b'<')
                | flag_below(word, b' ')
        })?;
        if bytes[end] != quote {
            return None;
        }
        each(&text[at + 1..equals], &text[equals + 2..end])?;
        at = end + 1;
    }
    bytes[at..].starts_with(b"/>").then_some(at + 2)
}

/// Returns the offset of the first byte from `start` on that `flag` flags. It looks at eight bytes
/// at a time, so it may miss one among the last seven.
#[inline]
fn find(bytes: &[u8], mut start: usize, flag: impl Fn(u64) -> u64) -> Option<usize> {
    loop {
        match flag(u64::from_le_bytes(*bytes.get(start..)?.first_chunk()?)) {
            0 => start += 8,
            flags => return Some(start + flags.trailing_zeros() as usize / 8),
        }
    }
}

const ONES: u64 = u64::from_le_bytes([1; 8]);

/// Sets the high bit of the first byte of `word` that is below `limit`. Later bytes may be flagged
/// wrongly, so only the lowest flag counts.
#[inline]
fn flag_below(word: u64, limit: u8) -> u64 {
    word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7)
}

/// Sets the high bit of the first byte of `word` that equals `byte`.
#[inline]
fn flag_equal(word: u64, byte: u8) -> u64 {
    flag_below(word ^ (ONES * u64::from(byte)), 1)
}
