//! From one record of input to its events.

use anyhow::{Context, Result, anyhow, bail};
use sss_json::{EventFields, Object, legible_json};
use sss_wire::{Event, legible};

use super::Template;
use super::split::Record;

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
        let object = Object::parse(text).map_err(|error| describe(&error, first_line))?;
        let given = EventFields::read(&object).map_err(anyhow::Error::msg)?;
        let defaults = self.template.clone();
        let template = Template {
            component: given.component.or(defaults.component),
            msg: given.msg.or(defaults.msg),
            time: given.time.or(defaults.time),
            body: given.body.or(defaults.body),
        };
        template.events([&*given.data.context("it has no data")?], self.each)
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
