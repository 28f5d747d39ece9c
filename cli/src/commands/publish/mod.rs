//! `add-event`.

mod feed;
mod line;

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
    #[arg(required_unless_present = "stdin")]
    component: Option<String>,
    /// The kind of event, such as node-down
    #[arg(required_unless_present = "stdin")]
    msg: Option<String>,
    /// What it is about. Each gives one event, and all of them are stored or none
    #[arg(
        required_unless_present = "stdin",
        conflicts_with = "stdin",
        allow_negative_numbers = true
    )]
    data: Vec<String>,
    /// Publish each line of standard input as it comes: as DATA, or without COMPONENT and MSG as a JSON object
    #[arg(long)]
    stdin: bool,
    /// Read JSON lines even with COMPONENT and MSG, which then stand in for missing fields
    #[arg(long, requires = "stdin")]
    json: bool,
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
        if self.stdin {
            return feed::run(self, globals).await;
        }
        let template = self.template();
        let events = template.events(self.data.iter().map(String::as_str), self.each)?;
        Session::new(globals)?
            .ask(EVENT_MANAGER, async |client| {
                client.publish_all(&events).await
            })
            .await?;
        if globals.format == Format::Table {
            print_count(events.len() as u64)
        } else {
            list(globals.format, &events)
        }
    }

    fn template(&self) -> Template {
        Template {
            component: self.component.clone(),
            msg: self.msg.clone(),
            body: self.body.clone(),
            time: self.time.clone(),
        }
    }
}

fn print_count(count: u64) -> Result<()> {
    print(format!(
        "Published {count} {}.\n",
        if count == 1 { "event" } else { "events" }
    ))
}

/// All of an event but its data.
#[derive(Clone)]
struct Template {
    component: Option<String>,
    msg: Option<String>,
    body: Option<String>,
    time: Option<String>,
}

impl Template {
    /// It fails, before they fill the memory, if the events cannot fit in one request.
    fn events<'a>(
        &self,
        data: impl IntoIterator<Item = &'a str>,
        each: bool,
    ) -> Result<Vec<Event>> {
        let too_many = "these events have more than 16 MiB together, so none was published; publish them in parts";
        let component = self.component.as_ref().context("it has no component")?;
        let msg = self.msg.as_ref().context("it has no msg")?;
        let options = self
            .body
            .iter()
            .chain(&self.time)
            .map(String::len)
            .sum::<usize>();
        let shared_bytes = EMPTY_EVENT.len() + component.len() + msg.len() + options;
        let (mut events, mut room) = (Vec::new(), limits::MESSAGE_BYTES);
        for item in data.into_iter().flat_map(|data| {
            if each {
                split_host_list(data)
            } else {
                vec![data]
            }
        }) {
            let most = room / (shared_bytes + bytes_outside_ranges(item));
            for name in if each {
                expand_hosts(item, most).context(too_many)?
            } else {
                vec![item.into()]
            } {
                room = room
                    .checked_sub(shared_bytes + name.len())
                    .context(too_many)?;
                let event = self
                    .time
                    .iter()
                    .fold(Event::new(component, msg, name), Event::with_time);
                events.push(self.body.iter().fold(event, Event::with_body));
            }
        }
        Ok(events)
    }
}

/// Splits at the commas outside brackets, as in the node lists of Slurm and ClusterShell.
pub(super) fn split_host_list(list: &str) -> Vec<&str> {
    let mut in_brackets = false;
    let is_separator = |c| {
        in_brackets = c == '[' || in_brackets && c != ']';
        c == ',' && !in_brackets
    };
    list.split(is_separator)
        .filter(|item| !item.is_empty())
        .collect()
}

/// The fewest bytes in each of the names that `item` stands for.
fn bytes_outside_ranges(item: &str) -> usize {
    let outside = |part: &str| match part.split_once(']') {
        Some((inside, after)) if has_host_range(&format!("[{inside}]")) => after.len(),
        _ => part.len(),
    };
    item.split('[').map(outside).sum()
}
