//! Turning a received message into something that a C string can hold.

use sss_schemas::xml;

use crate::failure::{Cause, Failure, Result};

/// Returns the message as bytes with no NUL.
///
/// Real peers end a message with NUL, or send it in UTF-16, and such a message is converted to
/// plain UTF-8. Any other message is passed on as it came.
pub(crate) fn to_text(message: &[u8]) -> Result<Vec<u8>> {
    let is_plain = str::from_utf8(message).is_ok() && !message.contains(&0);
    if is_plain {
        return Ok(message.to_vec());
    }
    let text: Vec<u8> = match xml::decode(message) {
        Ok(decoded) => without_declaration(&decoded).into(),
        Err(_) => message.to_vec(),
    };
    if text.contains(&0) {
        return Err(Failure::new(
            Cause::Other,
            "a message had a NUL byte inside, which a string cannot hold",
        ));
    }
    Ok(text)
}

/// Removes the XML declaration, which would name an encoding that the text no longer has.
fn without_declaration(text: &str) -> &str {
    text.trim_start()
        .strip_prefix("<?xml ")
        .and_then(|rest| rest.split_once("?>"))
        .map_or(text, |(_, rest)| rest)
}
