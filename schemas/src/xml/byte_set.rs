//! Fast tests for whether a text has any byte of a given set.

/// From this length on, vector instructions are faster than looking up each byte.
const LONG_TEXT_BYTES: usize = 32;

/// A set of bytes, as a lookup table.
pub(super) struct ByteSet(pub(super) [bool; 256]);

/// Builds, at compile time, the set of the bytes for which a `const fn` returns true.
macro_rules! byte_set {
    ($predicate:path) => {{
        let mut table = [false; 256];
        let mut byte = 0;
        while byte < table.len() {
            table[byte] = $predicate(byte as u8);
            byte += 1;
        }
        $crate::xml::byte_set::ByteSet(table)
    }};
}
pub(super) use byte_set;

impl ByteSet {
    #[inline]
    pub(super) fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    /// Whether `text` has any byte of the set. `predicate` must be the function that the set was
    /// built from.
    #[inline]
    pub(super) fn occurs_in(&self, text: &str, predicate: impl Fn(u8) -> bool) -> bool {
        if text.len() < LONG_TEXT_BYTES {
            return text.bytes().any(|byte| self.has(byte));
        }
        // A fold has no early exit, so it compiles to vector instructions.
        text.bytes()
            .fold(false, |found, byte| found | predicate(byte))
    }
}
