//! A short cut for the tags that make up nearly all traffic: `<name a="b" c='d'/>`, with nothing to unescape.
//!
//! It reads each byte once, where the general way takes four passes. Anything else is left to that way.

/// Reads a plain, empty element called `name` at the start of `text`, and returns its length.
///
/// `each` gets its attributes, and may give up with `None`. On `None`, forget what it got.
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
        let equals = find(bytes, at + 1, |word| equal(word, b'='))?;
        let quote = *bytes
            .get(equals + 1)
            .filter(|quote| matches!(quote, b'"' | b'\''))?;
        let end = find(bytes, equals + 2, |word| {
            equal(word, quote) | equal(word, b'&') | equal(word, b'<') | below(word, b' ')
        })?;
        if bytes[end] != quote {
            return None;
        }
        each(&text[at + 1..equals], &text[equals + 2..end])?;
        at = end + 1;
    }
    bytes[at..].starts_with(b"/>").then_some(at + 2)
}

/// The first byte from `start` on that `mark` flags, looking at eight at a time. The last seven may be passed over.
#[inline]
fn find(bytes: &[u8], mut start: usize, mark: impl Fn(u64) -> u64) -> Option<usize> {
    loop {
        match mark(u64::from_le_bytes(*bytes.get(start..)?.first_chunk()?)) {
            0 => start += 8,
            flags => return Some(start + flags.trailing_zeros() as usize / 8),
        }
    }
}

const ONES: u64 = u64::from_le_bytes([1; 8]);

/// Flags the first byte of `word` that is below `limit`, and perhaps some after it.
#[inline]
fn below(word: u64, limit: u8) -> u64 {
    word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7)
}

#[inline]
fn equal(word: u64, byte: u8) -> u64 {
    below(word ^ (ONES * u64::from(byte)), 1)
}
