//! From one record of input to its events.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::{Deserializer, Visitor};
use serde_json::value::RawValue;
use sss_schemas::Quoted;
use sss_wire::Event;

use super::Template;
use super::split::Record;
use crate::text::{legible, legible_json};

pub(super) struct RecordReader {
    pub(super) template: Template,
    pub(super) is_json: bool,
    pub(super) each: bool,
}

impl RecordReader {
    /// The events, each of which the event manager will take, and their size. A blank line has none.
    pub(super) fn events(&self, record: &Record) -> Result<(Vec<Event>, usize)> {
        let bytes = record.bytes.as_ref().context("it is longer than 8 MiB")?;
        if bytes.trim_ascii().is_empty() {
            return Ok(Default::default());
        }
        let events = if self.is_json {
            self.read_json(&legible_json(bytes), record.line)
        } else {
            self.template.events([&*legible(bytes)], self.each)
        }?;
        let mut written = String::new();
        for event in &events {
            event
                .write(&mut written)
                .map_err(|refusal| anyhow!("{}", refusal.message()))?;
        }
        Ok((events, written.len()))
    }

    fn read_json(&self, text: &str, first_line: u64) -> Result<Vec<Event>> {
        if !text.starts_with('{') {
            bail!("it is no JSON object; plain lines need COMPONENT and MSG, and no --json");
        }
        let object: BTreeMap<String, &RawValue> =
            serde_json::from_str(text).map_err(|error| describe(&error, first_line))?;
        let mut template = self.template.clone();
        let mut data = None;
        for (name, value) in object {
            let field = match name.as_str() {
                "component" => &mut template.component,
                "msg" => &mut template.msg,
                "data" => &mut data,
                "time" => &mut template.time,
                "body" => &mut template.body,
                // `watch` prints these, and the event manager sets them anew.
                "seq" | "received" => continue,
                _ => bail!(
                    "an event has no field {}; it has component, msg, data, time and body",
                    Quoted(&name)
                ),
            };
            *field = text_of(value)?.or(field.take());
        }
        template.events([&*data.context("it has no data")?], self.each)
    }
}

/// The parser counts lines from the start of the record.
fn describe(error: &serde_json::Error, first_line: u64) -> anyhow::Error {
    if error.is_eof() {
        return anyhow!(
            "it is no JSON object, since it is cut short, or a {{ in the first column ends it"
        );
    }
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    let line = first_line + error.line().saturating_sub(1) as u64;
    anyhow!("it is no JSON object: {cause} on line {line}")
}

/// Anything but a string keeps its spelling: the job step 1234.10 is not 1234.1.
fn text_of(value: &RawValue) -> Result<Option<String>> {
    Ok(match value.get() {
        "null" => None,
        string if string.starts_with('"') => {
            Some(serde_json::Deserializer::from_str(string).deserialize_bytes(LenientString)?)
        }
        other => Some(other.into()),
    })
}

/// Reads a JSON string that may hold lone surrogates.
struct LenientString;

impl Visitor<'_> for LenientString {
    type Value = String;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a string")
    }

    /// Python writes a byte that is not UTF-8 as a surrogate from U+DC80 on. It becomes that byte again.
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
                [] => return Ok(legible(&bytes)),
            };
        }
    }
}
