//! Keeps other people's text from driving the terminal.

use std::borrow::Cow;

/// `text` on one line, with each hazardous character written as an escape such as `\n` or `\u{1b}`.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    replace_hazards(text, |c| c.escape_default().to_string())
}

/// The same, but it keeps its lines and tabs.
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

/// One line of JSON with the same meaning and no hazardous character.
pub(super) fn printable_json(json: &str) -> Cow<'_, str> {
    replace_hazards(json, |c| format!("\\u{:04x}", u32::from(c)))
}

/// One XML tag with the same meaning and no hazardous character.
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

fn replace_hazards(text: &str, escape: impl Fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(is_hazard) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_hazard(c) {
            safe += &escape(c)
        } else {
            safe.push(c)
        }
    }
    safe.into()
}

/// Control characters, line and paragraph separators, and the marks that reorder bidirectional text.
fn is_hazard(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
