//! Looking for a kind of byte in a text.

/// From this length on, vector instructions win back what it costs to set them up.
const LONG_TEXT_BYTES: usize = 32;

/// A kind of byte, as a table to look it up in.
pub(super) struct ByteSet(pub(super) [bool; 256]);

/// The set of the bytes for which a `const fn` holds.
macro_rules! byte_set {
    ($holds:path) => {{
        let mut table = [false; 256];
        let mut byte = 0;
        while byte < table.len() {
            table[byte] = $holds(byte as u8);
            byte += 1;
        }
        $crate::xml::bytes::ByteSet(table)
    }};
}
pub(super) use byte_set;

impl ByteSet {
    #[inline]
    pub(super) fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    /// Whether `text` has any of them. `holds` is the function that the set was made from.
    #[inline]
    pub(super) fn occurs_in(&self, text: &str, holds: impl Fn(u8) -> bool) -> bool {
        if text.len() < LONG_TEXT_BYTES {
            return text.bytes().any(|byte| self.has(byte));
        }
        // A fold has no early exit, so it compiles to vector instructions.
        text.bytes().fold(false, |found, byte| found | holds(byte))
    }
}
