//! `add-event`.

mod feed;
mod record;
mod split;
mod spool;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use sss_schemas::limits;
use sss_schemas::pattern::HostList;
use sss_wire::{EVENT_MANAGER, Event, RefusalKind};

use self::spool::Spool;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::{Format, list, note, print};
use crate::session::Session;
use crate::text;

const EMPTY_EVENT: &str = r#"<event component="" msg="" data=""/>"#;

#[derive(Debug, Args)]
pub(crate) struct Publish {
    /// The component that they come from
    #[arg(required_unless_present_any = ["stdin", "spool"])]
    component: Option<String>,
    /// The kind of event, such as node-down
    #[arg(required_unless_present_any = ["stdin", "spool"])]
    msg: Option<String>,
    /// What it is about. Each gives one event, and all of them are stored or none
    #[arg(
        required_unless_present_any = ["stdin", "spool"],
        conflicts_with = "stdin",
        allow_negative_numbers = true,
        value_parser = text::argument()
    )]
    data: Vec<String>,
    /// Publish standard input as it comes: each line as DATA, or without COMPONENT and MSG each JSON object
    #[arg(long)]
    stdin: bool,
    /// Read JSON even with COMPONENT and MSG, which then stand in for missing fields
    #[arg(long, requires = "stdin")]
    json: bool,
    /// Read DATA as lists of hosts, such as node[001-128],login1, and publish one event for each host
    #[arg(long)]
    each: bool,
    /// Free text to go with each event
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, value_parser = text::argument())]
    body: Option<String>,
    /// When it happened, in any form [default: when the event manager takes it]
    #[arg(long, value_parser = text::argument())]
    time: Option<String>,
    /// Keep the events in this folder until the event manager has them, and first send what waits there. With no event, only do that
    #[arg(long, value_name = "DIR")]
    spool: Option<PathBuf>,
}

impl Publish {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        if self.stdin {
            return feed::run(self, globals).await;
        }
        if let Some(folder) = &self.spool {
            return self.run_with_spool(folder, globals).await;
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

    /// The events are on the disk before anything else can go wrong.
    async fn run_with_spool(&self, folder: &Path, globals: &Globals) -> Result<()> {
        let events = match (&self.component, &self.data[..]) {
            (None, _) => Vec::new(),
            (Some(_), []) => {
                return Err(
                    Failure::Usage("give COMPONENT, MSG and DATA, or none of them".into()).into(),
                );
            }
            (Some(_), data) => self
                .template()
                .events(data.iter().map(String::as_str), self.each)?,
        };
        if events.is_empty() && !folder.exists() {
            note(format_args!(
                "there is no {}, so nothing waits there",
                folder.display()
            ));
            return Ok(());
        }
        let spool = Spool::open(folder)?;
        let own = spool.add(&events)?;
        let refused = spool
            .send_and_report(Session::new(globals)?.client())
            .await?;
        ensure!(
            !refused.iter().any(|entry| own.contains(entry)),
            "these events were refused"
        );
        match globals.format {
            Format::Table => print_count(spool.published()),
            format => list(format, &events),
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
        for data in data {
            let names = match each {
                true => hosts_in(data, room)?.context(too_many)?,
                false => vec![data.into()],
            };
            for name in names {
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

/// There are none if their names alone have more than `max_bytes`.
fn hosts_in(list: &str, max_bytes: usize) -> Result<Option<Vec<String>>> {
    match HostList::parse(list).and_then(|list| list.expand(max_bytes)) {
        Ok(hosts) => Ok(Some(hosts)),
        Err(refusal) if *refusal.kind() == RefusalKind::TooLarge => Ok(None),
        Err(refusal) => Err(anyhow!("{}", refusal.message())),
    }
}
