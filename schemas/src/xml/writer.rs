//! Escaping text, so that every character survives both in an attribute and in an element.

use std::borrow::Cow;

use super::byte_set::{ByteSet, byte_set};

static SPECIAL: ByteSet = byte_set!(is_special);

const fn is_special(byte: u8) -> bool {
    (byte < b' ') | (byte == b'"') | (byte == b'&') | (byte == b'<') | (byte == b'>')
}

/// Whether [`escape_into`] would change `text`.
#[inline]
pub fn needs_escaping(text: &str) -> bool {
    SPECIAL.occurs_in(text, is_special)
}

/// Appends `text` escaped. Tabs and line ends are escaped too, since a reader would turn them into
/// spaces.
#[inline]
pub fn escape_into(out: &mut String, text: &str) {
    if needs_escaping(text) {
        push_escaped(out, text);
    } else {
        out.push_str(text);
    }
}

fn push_escaped(out: &mut String, text: &str) {
    let mut written = 0;
    let special = text
        .bytes()
        .enumerate()
        .filter(|(_, byte)| SPECIAL.has(*byte));
    for (at, byte) in special {
        let entity = match byte {
            b'"' => "&quot;",
            b'&' => "&amp;",
            b'<' => "&lt;",
            b'>' => "&gt;",
            b'\t' => "&#9;",
            b'\n' => "&#10;",
            b'\r' => "&#13;",
            _ => continue,
        };
        out.push_str(&text[written..at]);
        out.push_str(entity);
        written = at + 1;
    }
    out.push_str(&text[written..]);
}

/// Undoes [`escape_into`]. Text with an invalid entity is returned unchanged.
pub fn unescape(escaped: &str) -> Cow<'_, str> {
    quick_xml::escape::unescape(escaped).unwrap_or(escaped.into())
}

/// Appends a space and `name="value"`.
#[inline]
pub fn write_attribute(out: &mut String, name: &str, value: &str) {
    out.push(' ');
    out.push_str(name);
    out.push_str("=\"");
    escape_into(out, value);
    out.push('"');
}
