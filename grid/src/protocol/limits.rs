//! The sizes that bound a participant's memory.

/// The largest message through memory or UDP.
pub(crate) const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// The sizes of pieces and queues. The simulation uses small ones, so that it reaches them often.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// A message is cut into pieces of this size.
    pub(crate) piece_bytes: usize,
    /// A link sends no new piece while this much is in flight.
    pub(crate) window_bytes: usize,
    /// A sender waits while this much is queued on a link.
    pub(crate) queue_bytes: usize,
    /// A receiver takes no new message while this much is unread.
    pub(crate) inbox_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            piece_bytes: 24 << 10,
            // This fits in a socket's default receive buffer.
            window_bytes: 96 << 10,
            queue_bytes: 16 << 20,
            inbox_bytes: 64 << 20,
        }
    }
}
