//! Reading JSON as people and their programs write it.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error as _, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;
use sss_wire::legible;

/// Bounds the memory for an object, since a member takes many times the size of its text.
const MAX_MEMBERS: usize = 10_000;

/// Like [`legible`], for JSON text. The backslash of each `\xNN` escape is doubled, so that the
/// result is still JSON and its strings hold the escapes.
pub fn legible_json(bytes: &[u8]) -> Cow<'_, str> {
    if let Cow::Borrowed(text) = legible(bytes) {
        return text.into();
    }
    // Split at the original backslashes, so that only those which `legible` adds are doubled.
    let parts: Vec<String> = bytes
        .split(|byte| *byte == b'\\')
        .map(|part| legible(part).replace('\\', r"\\"))
        .collect();
    parts.join(r"\").into()
}

/// Formats a sender's text for an error message: in quotes, shortened, and with its control
/// characters escaped.
pub fn quoted(text: &str) -> String {
    format!("{:?}", format!("{text:.120}"))
}

/// Converts a JSON value to text, or to `None` if it is `null`.
///
/// Anything but a string keeps its spelling: the job step 1234.10 is not 1234.1.
pub fn text_of(value: &RawValue) -> Option<String> {
    match value.get() {
        "null" => None,
        string if string.starts_with('"') => serde_json::Deserializer::from_str(string)
            .deserialize_bytes(LenientStringVisitor)
            .ok(),
        other => Some(other.into()),
    }
}

/// A JSON object whose members are in their order, and whose values are not parsed yet.
#[derive(Debug, Default)]
pub struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Object<'a> {
    /// Reads `text`, which must hold one object and nothing else.
    pub fn parse(text: &'a str) -> serde_json::Result<Self> {
        serde_json::from_str(text)
    }

    /// The names and values, in their order.
    pub fn members(&self) -> impl DoubleEndedIterator<Item = (&str, &'a RawValue)> {
        self.0.iter().map(|(name, value)| (&**name, *value))
    }

    /// Returns the value with this name. If the name is repeated, the last value counts.
    pub fn get(&self, name: &str) -> Option<&'a RawValue> {
        let found = self.members().rfind(|(given, _)| *given == name);
        found.map(|(_, value)| value)
    }

    /// Returns the value with this name as [text](text_of).
    pub fn text(&self, name: &str) -> Option<String> {
        text_of(self.get(name)?)
    }

    /// Writes the object as JSON again, without the members named `unwanted`.
    pub fn without(&self, unwanted: &str) -> String {
        let members: Vec<String> = self
            .members()
            .filter(|(name, _)| *name != unwanted)
            .map(|(name, value)| format!("{}:{value}", Value::from(name)))
            .collect();
        format!("{{{}}}", members.join(","))
    }
}

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ObjectVisitor)
    }
}

/// The fields of an event, as far as a JSON object gives them.
#[derive(Debug, Default)]
#[allow(missing_docs, reason = "these are the fields of `Event`")]
pub struct EventFields {
    pub component: Option<String>,
    pub msg: Option<String>,
    pub data: Option<String>,
    pub time: Option<String>,
    pub body: Option<String>,
}

impl EventFields {
    /// Reads the fields from `object`. An unknown name is refused, since it is most likely a typing
    /// mistake.
    pub fn read(object: &Object<'_>) -> Result<Self, String> {
        let mut fields = Self::default();
        for (name, value) in object.members() {
            let field = match name {
                "component" => &mut fields.component,
                "msg" => &mut fields.msg,
                "data" => &mut fields.data,
                "time" => &mut fields.time,
                "body" => &mut fields.body,
                // A listed event can be published again, and the event manager then sets these
                // anew.
                "seq" | "received" => continue,
                _ => {
                    return Err(format!(
                        "an event has no field {}; it has component, msg, data, time and body",
                        quoted(name)
                    ));
                }
            };
            *field = text_of(value);
        }
        Ok(fields)
    }
}

struct ObjectVisitor;

impl<'a> Visitor<'a> for ObjectVisitor {
    type Value = Object<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Object<'a>, M::Error> {
        let mut members = Vec::new();
        while let Some(member) = map.next_entry()? {
            if members.len() == MAX_MEMBERS {
                let cause = format!("an object has more than {MAX_MEMBERS} members");
                return Err(M::Error::custom(cause));
            }
            members.push(member);
        }
        Ok(Object(members))
    }
}

/// Reads a JSON string that may hold lone surrogates.
struct LenientStringVisitor;

impl Visitor<'_> for LenientStringVisitor {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    /// Python writes a byte that is not UTF-8 as a lone surrogate from U+DC80 to U+DCFF. This turns
    /// each of those back into its byte.
    fn visit_bytes<E>(self, mut rest: &[u8]) -> Result<String, E> {
        let mut bytes = Vec::with_capacity(rest.len());
        loop {
            rest = match rest {
                [0xed, high @ (0xb2 | 0xb3), low, rest @ ..] => {
                    bytes.push(high << 6 | low & 0x3f);
                    rest
                }
                [byte, rest @ ..] => {
                    bytes.push(*byte);
                    rest
                }
                [] => return Ok(legible(&bytes).into()),
            };
        }
    }
}
