//! `add-event`.

use anyhow::{Context, Result};
use clap::Args;
use sss_schemas::limits;
use sss_schemas::pattern::{expand_hosts, has_host_range};
use sss_wire::{EVENT_MANAGER, Event};

use crate::globals::Globals;
use crate::output::{Format, list, print};
use crate::session::Session;

const EMPTY_EVENT: &str = r#"<event component="" msg="" data=""/>"#;

#[derive(Debug, Args)]
pub(crate) struct Publish {
    /// The component that they come from
    component: String,
    /// The kind of event, such as node-down
    msg: String,
    /// What it is about. Each gives one event, and all of them are stored or none
    #[arg(required = true, allow_negative_numbers = true)]
    data: Vec<String>,
    /// Read DATA as lists of hosts, such as node[001-128],login1, and publish one event for each host
    #[arg(long)]
    each: bool,
    /// Free text to go with each event
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    body: Option<String>,
    /// When it happened, in any form [default: when the event manager takes it]
    #[arg(long)]
    time: Option<String>,
}

impl Publish {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let too_many = "these events have more than 16 MiB together, so none was published; publish them in parts";
        let events = self.events().context(too_many)?;
        Session::new(globals)?.ask(EVENT_MANAGER, async |client| client.publish_all(&events).await).await?;
        match (globals.format, events.len()) {
            (Format::Table, 1) => print("Published 1 event.\n"),
            (Format::Table, count) => print(format!("Published {count} events.\n")),
            (format, _) => list(format, &events),
        }
    }

    /// Gives `None`, before they fill the memory, if the events cannot fit in one request.
    fn events(&self) -> Option<Vec<Event>> {
        let options = self.body.iter().chain(&self.time).map(String::len).sum::<usize>();
        let shared_bytes = EMPTY_EVENT.len() + self.component.len() + self.msg.len() + options;
        let (mut events, mut room) = (Vec::new(), limits::MESSAGE_BYTES);
        for data in &self.data {
            for item in if self.each { split_host_list(data) } else { vec![data.as_str()] } {
                let most = room / (shared_bytes + bytes_outside_ranges(item));
                for name in if self.each { expand_hosts(item, most)? } else { vec![item.into()] } {
                    room = room.checked_sub(shared_bytes + name.len())?;
                    events.push(self.event(&name));
                }
            }
        }
        Some(events)
    }

    fn event(&self, data: &str) -> Event {
        let event = Event::new(&self.component, &self.msg, data);
        let event = self.time.iter().fold(event, Event::with_time);
        self.body.iter().fold(event, Event::with_body)
    }
}

/// Splits at the commas outside brackets, as in the node lists of Slurm and ClusterShell.
fn split_host_list(list: &str) -> Vec<&str> {
    let mut in_brackets = false;
    let is_separator = |c| {
        in_brackets = c == '[' || in_brackets && c != ']';
        c == ',' && !in_brackets
    };
    list.split(is_separator).filter(|item| !item.is_empty()).collect()
}

/// The fewest bytes in each of the names that `item` stands for.
fn bytes_outside_ranges(item: &str) -> usize {
    let outside = |part: &str| match part.split_once(']') {
        Some((inside, after)) if has_host_range(&format!("[{inside}]")) => after.len(),
        _ => part.len(),
    };
    item.split('[').map(outside).sum()
}
