//! What the framing targets share.

use sss_wire::wire::{Bytes, BytesMut, Framing};

/// The limit is small, so that inputs reach it.
const MAX_MESSAGE_BYTES: usize = 600;

/// Checks that a framing finds the same messages however `input` is cut, and that each survives
/// being written again.
pub fn check_framing<R: Framing, W: Framing>(
    input: &[u8],
    reader: impl Fn() -> R,
    writer: impl Fn() -> W,
) {
    let [step, input @ ..] = input else { return };
    let whole = read(reader(), input, usize::MAX);
    assert_eq!(whole, read(reader(), input, usize::from(step % 16) + 1));
    for message in whole.0 {
        assert!(message.len() <= MAX_MESSAGE_BYTES);
        let mut writer = writer();
        let mut written = Vec::new();
        writer.begin(message.len(), &mut written);
        writer.encode(&message, &mut written);
        writer.end(&mut written);
        assert_eq!(read(reader(), &written, usize::MAX), (vec![message], false));
    }
}

/// The messages, and whether a refusal followed them.
fn read(mut framing: impl Framing, input: &[u8], step: usize) -> (Vec<Bytes>, bool) {
    let mut buffer = BytesMut::new();
    let mut messages = Vec::new();
    for piece in input.chunks(step) {
        buffer.extend_from_slice(piece);
        loop {
            match framing.decode(&mut buffer, MAX_MESSAGE_BYTES) {
                Ok(Some(message)) => messages.push(message),
                Ok(None) => break,
                Err(_) => return (messages, true),
            }
        }
    }
    messages.extend(framing.decode_last(&mut buffer));
    (messages, false)
}
