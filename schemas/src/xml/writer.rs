//! Escaping that keeps every character, in attributes and in text alike.

use std::borrow::Cow;

/// Whether [`escape_into`] would change `text`.
#[inline]
pub fn needs_escaping(text: &str) -> bool {
    text.bytes().fold(false, |found, b| {
        found | (b < b' ') | (b == b'"') | (b == b'&') | (b == b'<') | (b == b'>')
    })
}

/// Appends `text` escaped. Tabs and line ends are escaped too, since a reader would turn them into spaces.
#[inline]
pub fn escape_into(out: &mut String, text: &str) {
    if !needs_escaping(text) {
        return out.push_str(text);
    }
    let mut written = 0;
    for (at, byte) in text.bytes().enumerate() {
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

/// Undoes [`escape_into`]. Text that it could not have written is returned as it is.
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
