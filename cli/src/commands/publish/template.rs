//! The fields that a set of events shares, and the events that are made from them.

use anyhow::{Context, Result, anyhow};
use sss_schemas::limits;
use sss_schemas::pattern::HostList;
use sss_wire::{Event, RefusalKind};

/// The least XML that an event takes beside its values.
const EMPTY_EVENT: &str = r#"<event component="" msg="" data=""/>"#;
const TOO_LARGE: &str =
    "these events have more than 16 MiB together, so none was published; publish them in parts";

/// Every field of an event except its data.
#[derive(Clone)]
pub(super) struct Template {
    pub(super) component: Option<String>,
    pub(super) msg: Option<String>,
    pub(super) body: Option<String>,
    pub(super) time: Option<String>,
    /// Whether each data is a host list, which gives one event for each host (`--each`).
    pub(super) expands_hosts: bool,
}

impl Template {
    /// Makes the events for `data`. It fails as soon as they cannot fit in one request, so that a
    /// huge host list does not fill the memory.
    pub(super) fn events<'a>(&self, data: impl IntoIterator<Item = &'a str>) -> Result<Vec<Event>> {
        let component = self.component.as_ref().context("it has no component")?;
        let msg = self.msg.as_ref().context("it has no msg")?;
        let optional_bytes: usize = self.body.iter().chain(&self.time).map(String::len).sum();
        let shared_bytes = EMPTY_EVENT.len() + component.len() + msg.len() + optional_bytes;
        let mut events = Vec::new();
        let mut bytes_left = limits::MESSAGE_BYTES;
        for data in data {
            let values = if self.expands_hosts {
                expand_hosts(data, bytes_left)?
            } else {
                vec![data.into()]
            };
            for value in values {
                bytes_left = bytes_left
                    .checked_sub(shared_bytes + value.len())
                    .context(TOO_LARGE)?;
                let mut event = Event::new(component, msg, value);
                if let Some(time) = &self.time {
                    event = event.with_time(time);
                }
                if let Some(body) = &self.body {
                    event = event.with_body(body);
                }
                events.push(event);
            }
        }
        Ok(events)
    }
}

fn expand_hosts(list: &str, max_bytes: usize) -> Result<Vec<String>> {
    let hosts = HostList::parse(list).and_then(|list| list.expand(max_bytes));
    hosts.map_err(|refusal| match refusal.kind() {
        RefusalKind::TooLarge => anyhow!(TOO_LARGE),
        _ => anyhow!("{}", refusal.message()),
    })
}
