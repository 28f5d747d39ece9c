//! The `charset` parameter of `Content-Type`, which overrides an XML declaration (RFC 7303).

use bytes::Bytes;
use sss_schemas::xml;

use crate::Refusal;
use crate::wire::framing::malformed;

/// Converts `body` so that it can be decoded correctly without knowing `charset`.
pub(super) fn apply(charset: Option<String>, body: Bytes) -> Result<Bytes, Refusal> {
    let Some(charset) = charset.filter(|_| !body.is_ascii()) else {
        return Ok(body);
    };
    // Clients claim UTF-8 by habit. If the body is not valid UTF-8, its XML declaration decides
    // after all.
    let says_utf8 = ["utf-8", "utf8"]
        .iter()
        .any(|label| charset.eq_ignore_ascii_case(label));
    if says_utf8 && (!declares_other_than_utf8(&body) || str::from_utf8(&body).is_err()) {
        return Ok(body);
    }
    let decoded = xml::decode_as(&charset, &body);
    let text = decoded
        .map_err(|error| malformed(format!("by the charset of its Content-Type, {error}")))?;
    Ok(text.into())
}

/// Whether a message needs `charset=utf-8`. Some clients take text without one for Latin-1.
///
/// Plain ASCII is sent without a charset, for peers that compare the whole header.
pub(super) fn is_utf8_beyond_ascii(parts: &mut dyn Iterator<Item = &[u8]>) -> bool {
    let mut parts = parts.peekable();
    if parts
        .peek()
        .is_some_and(|first| declares_other_than_utf8(first))
    {
        return false;
    }
    let mut beyond_ascii = parts.filter(|part| !part.is_ascii()).peekable();
    beyond_ascii.peek().is_some() && beyond_ascii.all(|part| str::from_utf8(part).is_ok())
}

fn declares_other_than_utf8(body: &[u8]) -> bool {
    xml::declared_encoding(body).is_some_and(|label| !label.eq_ignore_ascii_case("utf-8"))
}
