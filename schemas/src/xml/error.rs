//! The error for text that is not well-formed XML.

/// Why some bytes are not an acceptable XML document.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct SyntaxError {
    pub(super) cause: Box<str>,
    pub(super) offset: usize,
}

impl SyntaxError {
    #[cold]
    pub(super) fn new(offset: usize, cause: impl Into<Box<str>>) -> Self {
        Self {
            cause: cause.into(),
            offset,
        }
    }

    /// The byte offset of the mistake. It counts in the raw bytes for an error of
    /// [`decode`](super::decode), and otherwise in the decoded text.
    pub fn offset(&self) -> usize {
        self.offset
    }
}
