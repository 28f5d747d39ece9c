//! Writing an event, a location or any other row of text as one line of JSON.

use std::borrow::Cow;

use serde_json::Value;
use sss_wire::Event;

/// The fields, of any kind of item, that are written as JSON numbers. All others are strings.
const NUMBER_FIELDS: &[&str] = &[
    "port",
    "ttl",
    "user",
    "seq",
    "matches",
    "delivered",
    "failures",
    "lag",
];

/// Writes an object with these names and values, in their order. The names are not escaped.
pub fn to_json<'a>(fields: impl IntoIterator<Item = (&'a str, impl AsRef<str>)>) -> String {
    let mut members = Vec::new();
    for (name, text) in fields {
        let text = text.as_ref();
        let value = match text.trim_ascii().parse::<u64>() {
            Ok(number) if NUMBER_FIELDS.contains(&name) => Value::from(number),
            _ => Value::from(text),
        };
        members.push(format!("\"{name}\":{value}"));
    }
    let members = members.join(",");
    let escape = |c| format!("\\u{:04x}", u32::from(c));
    format!("{{{}}}", replace_hazards(&members, escape))
}

/// Writes an object with the fields that `event` has.
pub fn event_to_json(event: &Event) -> String {
    let seq = event.seq().map(|seq| seq.to_string());
    let fields = [
        ("component", Some(event.component())),
        ("msg", Some(event.msg())),
        ("data", Some(event.data())),
        ("time", event.time()),
        ("body", Some(event.body()).filter(|body| !body.is_empty())),
        ("seq", seq.as_deref()),
        ("received", event.received()),
    ];
    to_json(
        fields
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?))),
    )
}

/// Replaces each character that could control a terminal with the result of `escape`.
pub fn replace_hazards(text: &str, escape: impl Fn(char) -> String) -> Cow<'_, str> {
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

/// Control characters, line and paragraph separators, and the marks that reorder bidirectional
/// text.
fn is_hazard(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
