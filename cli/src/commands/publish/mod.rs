//! `add-event`: publishes events from the arguments or from standard input.
//!
//! Events from the arguments are built by a [`Template`] and sent in one request. With `--stdin`,
//! [`stdin`] publishes records as they arrive: [`split`] finds where each record ends, and
//! [`record`] turns it into events. With `--spool`, either kind goes through a [`Spool`] on disk.

mod record;
mod split;
mod spool;
mod stdin;
mod summary;
mod template;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use sss_wire::{EVENT_MANAGER, Event};

use self::record::RecordParser;
use self::spool::Spool;
use self::summary::print_count;
use self::template::Template;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::input;
use crate::output::{Format, list, note};
use crate::session::Session;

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
        value_parser = input::argument()
    )]
    data: Vec<String>,
    /// Publish standard input as it comes: each line as DATA, or without COMPONENT and MSG each
    /// JSON object
    #[arg(long)]
    stdin: bool,
    /// Read JSON even with COMPONENT and MSG, which then stand in for missing fields
    #[arg(long, requires = "stdin")]
    json: bool,
    /// Read DATA as lists of hosts, such as node[001-128],login1, and publish one event for each
    /// host
    #[arg(long)]
    each: bool,
    /// Free text to go with each event
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, value_parser = input::argument())]
    body: Option<String>,
    /// When it happened, in any form [default: when the event manager takes it]
    #[arg(long, value_parser = input::argument())]
    time: Option<String>,
    /// Keep the events in this folder until the event manager has them, and first send what waits
    /// there. With no event, only do that
    #[arg(long, value_name = "DIR")]
    spool: Option<PathBuf>,
}

impl Publish {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        if self.stdin {
            let parser = RecordParser {
                template: self.template(),
                is_json: self.json || self.msg.is_none(),
            };
            return stdin::run(parser, self.spool.as_deref(), globals).await;
        }
        if let Some(folder) = &self.spool {
            return self.run_with_spool(folder, globals).await;
        }
        let events = self.events()?;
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

    /// Writes the events to the spool before anything else can fail, and then sends all that waits.
    async fn run_with_spool(&self, folder: &Path, globals: &Globals) -> Result<()> {
        let events = match &self.component {
            None => Vec::new(),
            Some(_) if self.data.is_empty() => {
                let message = "give COMPONENT, MSG and DATA, or none of them";
                return Err(Failure::Usage(message.into()).into());
            }
            Some(_) => self.events()?,
        };
        if events.is_empty() && !folder.exists() {
            note(format_args!(
                "there is no {}, so nothing waits there",
                folder.display()
            ));
            return Ok(());
        }
        let spool = Spool::open(folder)?;
        let added = spool.add(&events)?;
        let session = Session::new(globals)?;
        let refused = spool.send_and_report(session.client()).await?;
        ensure!(
            !refused.iter().any(|entry| added.contains(entry)),
            "these events were refused"
        );
        match globals.format {
            Format::Table => print_count(spool.published()),
            format => list(format, &events),
        }
    }

    fn events(&self) -> Result<Vec<Event>> {
        self.template().events(self.data.iter().map(String::as_str))
    }

    fn template(&self) -> Template {
        Template {
            component: self.component.clone(),
            msg: self.msg.clone(),
            body: self.body.clone(),
            time: self.time.clone(),
            expands_hosts: self.each,
        }
    }
}
