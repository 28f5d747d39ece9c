//! Escapes control characters, so that text from other programs cannot drive the terminal.

use std::borrow::Cow;

use sss_json::replace_hazards;

/// `text` on one line, with each hazardous character written as an escape such as `\n` or `\u{1b}`.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    replace_hazards(text, |c| c.escape_default().to_string())
}

/// Like [`printable`], but keeps line breaks and tabs.
pub(crate) fn printable_lines(text: &str) -> String {
    let escape = |c: char| {
        if c == '\n' || c == '\t' {
            c.into()
        } else {
            c.escape_default().to_string()
        }
    };
    replace_hazards(&text.replace("\r\n", "\n"), escape).into_owned()
}

/// Writes the hazardous characters of an XML tag as character references, which keeps its meaning.
pub(super) fn printable_xml(tag: &str) -> Cow<'_, str> {
    let legal = |c| {
        if sss_schemas::xml::is_legal(c) {
            c
        } else {
            char::REPLACEMENT_CHARACTER
        }
    };
    replace_hazards(tag, |c| format!("&#{};", u32::from(legal(c))))
}
