//! From one line of input to its events.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::value::RawValue;
use sss_schemas::{Quoted, xml};
use sss_wire::Event;

use super::Template;

pub(super) struct LineReader {
    pub(super) template: Template,
    pub(super) is_json: bool,
    pub(super) each: bool,
}

impl LineReader {
    /// The events, each of which the event manager will take, and their size. A blank line has none.
    pub(super) fn events(&self, line: &[u8]) -> Result<(Vec<Event>, usize)> {
        if line.trim_ascii().is_empty() {
            return Ok(Default::default());
        }
        let events = if self.is_json {
            self.read_json(line)
        } else {
            self.template.events([&*legible(line)], self.each)
        }?;
        let mut written = String::new();
        events
            .iter()
            .try_for_each(|event| event.write(&mut written))
            .map_err(|refusal| anyhow!("{}", refusal.message()))?;
        Ok((events, written.len()))
    }

    fn read_json(&self, line: &[u8]) -> Result<Vec<Event>> {
        let object: BTreeMap<String, &RawValue> = serde_json::from_slice(line).map_err(|error| {
            anyhow!(
                "it is no JSON object (at column {}); plain lines need COMPONENT and MSG, and no --json",
                error.column()
            )
        })?;
        let (mut template, mut data) = (self.template.clone(), None);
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
            // Anything but a string keeps its spelling: the job step 1234.10 is not 1234.1.
            let text =
                serde_json::from_str(value.get()).unwrap_or_else(|_| Some(value.get().to_owned()));
            *field = text.map(|text| legible(text.as_bytes())).or(field.take());
        }
        template.events([&*data.context("it has no data")?], self.each)
    }
}

/// Logs hold bytes that XML cannot carry. Those become escapes such as `\x1b`, so that the line still gets through.
fn legible(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let escape = |text: &mut String, bytes: &[u8]| {
        bytes
            .iter()
            .for_each(|byte| _ = write!(text, "\\x{byte:02x}"))
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if xml::is_legal(c) {
                text.push(c)
            } else {
                escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes())
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}
