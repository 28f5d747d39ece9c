//! Turns one record of standard input into events.

use anyhow::{Context, Result, anyhow, bail};
use sss_json::{EventFields, Object, legible_json};
use sss_wire::{Event, legible};

use super::split::Record;
use super::template::Template;

pub(super) struct RecordParser {
    pub(super) template: Template,
    pub(super) is_json: bool,
}

/// The events of one record.
#[derive(Default)]
pub(super) struct Parsed {
    pub(super) events: Vec<Event>,
    /// Their size as XML.
    pub(super) bytes: usize,
}

impl RecordParser {
    /// Parses a record, and checks its events as the event manager would, so that a wrong one
    /// cannot have a whole batch refused. A blank line gives no events.
    pub(super) fn parse(&self, record: &Record) -> Result<Parsed> {
        let bytes = record.bytes.as_ref().context("it is longer than 8 MiB")?;
        if bytes.trim_ascii().is_empty() {
            return Ok(Parsed::default());
        }
        let events = if self.is_json {
            self.parse_json(&legible_json(bytes), record.line)
        } else {
            self.template.events([&*legible(bytes)])
        }?;
        let mut written = String::new();
        for event in &events {
            event
                .write(&mut written)
                .map_err(|refusal| anyhow!("{}", refusal.message()))?;
        }
        Ok(Parsed {
            events,
            bytes: written.len(),
        })
    }

    fn parse_json(&self, text: &str, first_line: u64) -> Result<Vec<Event>> {
        if !text.starts_with('{') {
            bail!("it is no JSON object; plain lines need COMPONENT and MSG, and no --json");
        }
        let object =
            Object::parse(text).map_err(|error| describe_json_error(&error, first_line))?;
        let given = EventFields::read(&object).map_err(anyhow::Error::msg)?;
        let defaults = self.template.clone();
        let template = Template {
            component: given.component.or(defaults.component),
            msg: given.msg.or(defaults.msg),
            time: given.time.or(defaults.time),
            body: given.body.or(defaults.body),
            expands_hosts: defaults.expands_hosts,
        };
        let data = given.data.context("it has no data")?;
        template.events([&*data])
    }
}

/// Rewords a parser's error with its line in the whole input, and not in the record.
fn describe_json_error(error: &serde_json::Error, first_line: u64) -> anyhow::Error {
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
