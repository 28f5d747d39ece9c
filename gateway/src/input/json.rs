//! From a body to its JSON objects, whatever its `Content-Type` says.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use hyper::{HeaderMap, header};
use serde::Deserialize;
use serde_json::Deserializer;
use serde_json::value::RawValue;
use sss_json::{Object, legible_json};

use crate::problem::Problem;

/// Gives `take` each object of a body that holds objects or arrays of them, one after another.
pub(super) fn for_each_object(
    headers: &HeaderMap,
    body: &[u8],
    mut take: impl FnMut(&Object<'_>) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let bytes = to_utf8(headers, body);
    // Senders in C may count the NUL at the end of their string.
    let text = legible_json(bytes.strip_suffix(b"\0").unwrap_or(&bytes));
    if text.trim_ascii().is_empty() {
        return Err(Problem::bad_request("the body is empty; send JSON"));
    }
    let mut take_value = |value: &RawValue| take(&object(value)?);
    let mut count = 0;
    for value in Deserializer::from_str(&text).into_iter::<&RawValue>() {
        let value = value.map_err(|error| not_json(&error))?;
        let Some(items) = items_of(value) else {
            count += 1;
            match take_value(value) {
                // A number would be no help where there may be only this one object.
                Err(problem) if count == 1 => return Err(problem),
                taken => taken.map_err(|problem| problem.at(format_args!("item {count}")))?,
            }
            continue;
        };
        for item in items {
            count += 1;
            take_value(item).map_err(|problem| problem.at(format_args!("item {count}")))?;
        }
    }
    Ok(())
}

pub(super) fn object(value: &RawValue) -> Result<Object<'_>, Problem> {
    if !value.get().starts_with('{') {
        return Err(Problem::bad_request("expected a JSON object"));
    }
    Object::parse(value.get()).map_err(|error| Problem::bad_request(error.to_string()))
}

/// The items of an array, one at a time, since a list of millions would take far more than their
/// text.
fn items_of(value: &RawValue) -> Option<impl Iterator<Item = &RawValue>> {
    let mut rest = value.get().strip_prefix('[')?;
    // A raw value is valid JSON, so this ends only at the closing bracket.
    Some(std::iter::from_fn(move || {
        let item = <&RawValue>::deserialize(&mut Deserializer::from_str(rest)).ok()?;
        let after = rest.trim_ascii_start()[item.get().len()..].trim_ascii_start();
        rest = after.strip_prefix(',').unwrap_or(after);
        Some(item)
    }))
}

/// Gives `take` each item of the array called `name`, as an object and as its text.
pub(super) fn for_each_in(
    parent: &Object<'_>,
    name: &str,
    mut take: impl FnMut(&Object<'_>, &str) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let items = parent.get(name).ok_or_else(|| missing(name))?;
    let not_array = || Problem::bad_request("expected a JSON array").at(name);
    for (index, item) in items_of(items).ok_or_else(not_array)?.enumerate() {
        let taken = object(item).and_then(|object| take(&object, item.get()));
        taken.map_err(|problem| problem.at(format_args!("{name}[{index}]")))?;
    }
    Ok(())
}

/// A field's text, unless it is missing or empty.
pub(super) fn optional(object: &Object<'_>, name: &str) -> Option<String> {
    object.text(name).filter(|text| !text.is_empty())
}

pub(super) fn required(object: &Object<'_>, name: &str) -> Result<String, Problem> {
    optional(object, name).ok_or_else(|| missing(name))
}

pub(super) fn missing(name: &str) -> Problem {
    Problem::bad_request(format!("the field {name} is missing"))
}

/// Converts a body to UTF-8. Bytes that fit no encoding are kept, and later become escapes.
pub(super) fn to_utf8<'a>(headers: &HeaderMap, body: &'a [u8]) -> Cow<'a, [u8]> {
    let (encoding, content) = match (Encoding::for_bom(body), body) {
        (Some((encoding, length)), _) => (encoding, &body[length..]),
        (None, [b'{' | b'[', 0, ..]) => (UTF_16LE, body),
        (None, [0, b'{' | b'[', ..]) => (UTF_16BE, body),
        // Libraries label their UTF-8 as ISO-8859-1 by default, so the bytes come first.
        (None, _) if str::from_utf8(body).is_ok() => (UTF_8, body),
        (None, _) => (declared_encoding(headers).unwrap_or(UTF_8), body),
    };
    if encoding == UTF_8 {
        return content.into();
    }
    let (text, _) = encoding.decode_without_bom_handling(content);
    text.into_owned().into_bytes().into()
}

/// The `Content-Type` in lower case, or nothing.
pub(super) fn content_type(headers: &HeaderMap) -> String {
    let value = headers.get(header::CONTENT_TYPE);
    let text = value.and_then(|value| value.to_str().ok());
    text.unwrap_or_default().to_ascii_lowercase()
}

fn declared_encoding(headers: &HeaderMap) -> Option<&'static Encoding> {
    let content_type = content_type(headers);
    let label = content_type.split_once("charset=")?.1.split(';').next()?;
    Encoding::for_label_no_replacement(label.trim_matches(['"', ' ']).as_bytes())
}

fn not_json(error: &serde_json::Error) -> Problem {
    Problem::bad_request(format!("the body is not JSON: {error}"))
}
