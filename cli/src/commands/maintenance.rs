//! `add-maintenance`, `get-maintenance` and `del-maintenance`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use futures_util::{StreamExt, stream};
use sss_schemas::check_single_host;
use sss_schemas::pattern::{HostList, globs_for_hosts, natural_order};
use sss_wire::{Maintenance, Refusal, SERVICE_DIRECTORY};
use tokio::time::{Instant, timeout_at};

use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::{Format, list, note};
use crate::session::Session;

const MAX_LIST_BYTES: usize = 16 << 20;
const MAX_CONCURRENT_LOOKUPS: usize = 64;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Args)]
pub(crate) struct Add {
    /// A host list such as node[001-004],login1, or a glob. A name stands for its addresses too
    hosts: String,
    /// Why, for whoever lists the locations
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Only the components that match this glob [default: all but those of running jobs]
    #[arg(long, default_value = "*", hide_default_value = true)]
    component: String,
}

impl Add {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let mark =
            |hosts: &str| Maintenance::new(hosts, &self.reason)?.for_component(&self.component);
        // A placeholder host lets --reason and --component be checked before any slow name lookups.
        mark("any").map_err(Failure::usage)?;
        check_one_component(&self.component)?;
        let hosts = Hosts::parse(&self.hosts).map_err(Failure::usage)?;
        let globs = hosts.into_globs(&session).await;
        let marks = globs
            .iter()
            .map(|glob| mark(glob))
            .collect::<Result<Vec<_>, _>>()?;
        let covered = session
            .ask(SERVICE_DIRECTORY, async |client| {
                client.add_maintenance(&marks).await
            })
            .await?;
        note(match covered {
            1 => "1 location is down for this maintenance".into(),
            _ => format!("{covered} locations are down for this maintenance"),
        });
        list(globals.format, &marks)
    }
}

#[derive(Debug, Args)]
pub(crate) struct Get {}

impl Get {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let marks = session
            .ask(SERVICE_DIRECTORY, async |client| {
                client.get_maintenance().await
            })
            .await?;
        show(globals.format, marks, "nothing is in maintenance")
    }
}

#[derive(Debug, Args)]
pub(crate) struct Delete {
    /// The hosts to bring back, with their addresses. The other hosts of a mark stay in it
    hosts: String,
    /// Only from the marks for this component
    #[arg(long, default_value = "*", hide_default_value = true)]
    component: String,
}

impl Delete {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let session = Session::new(globals)?;
        let hosts = Hosts::parse(&self.hosts).map_err(Failure::usage)?;
        let globs = hosts.into_globs(&session).await;
        check_one_component(&self.component)?;
        let globs: Vec<&str> = globs.iter().map(String::as_str).collect();
        let delete = async |client: &sss_wire::Client| {
            client.delete_maintenance(&globs, &self.component).await
        };
        let removed = session.ask(SERVICE_DIRECTORY, delete).await?;
        let if_empty = match self.component.as_str() {
            "*" => "nothing was deleted: no mark has these hosts",
            _ => {
                "nothing was deleted: no mark for just this component has these hosts, and a wider one cannot lose a component"
            }
        };
        show(globals.format, removed, if_empty)
    }
}

/// The hosts on the command line, split into single names and globs.
struct Hosts {
    names: Vec<String>,
    wildcards: Vec<String>,
}

impl Hosts {
    fn parse(text: &str) -> Result<Self, Refusal> {
        let (list, wildcards) = HostList::parse(text)?.without_wildcards()?;
        let names: Vec<String> = list
            .expand(MAX_LIST_BYTES)?
            .iter()
            .map(|name| name.to_lowercase())
            .collect();
        for name in &names {
            check_single_host(name)?;
        }
        if names.is_empty() && wildcards.is_empty() {
            return Err(Refusal::invalid("the list names no host"));
        }
        let wildcards = wildcards.into_iter().map(Into::into).collect();
        Ok(Self { names, wildcards })
    }

    /// Returns globs for the hosts and for their addresses, since most programs register an
    /// address.
    async fn into_globs(self, session: &Session) -> Vec<String> {
        let resolver = session.client().wires().resolver();
        let deadline = Instant::now() + LOOKUP_TIMEOUT.min(session.client().timeout());
        let names = self
            .names
            .iter()
            .filter(|name| name.parse::<IpAddr>().is_err());
        let lookups = names.map(|name| async move {
            (name, timeout_at(deadline, resolver.resolve(name, 0)).await)
        });
        let mut answers = stream::iter(lookups).buffer_unordered(MAX_CONCURRENT_LOOKUPS);
        let mut addresses = BTreeSet::new();
        let mut unresolved = 0;
        while let Some((name, answer)) = answers.next().await {
            let found = answer.ok().and_then(Result::ok).unwrap_or_default();
            if found.is_empty() {
                unresolved += 1;
            }
            // A machine's own name may map to loopback, which is not what it registers.
            let is_relevant = |address: &IpAddr| !address.is_loopback() || name == "localhost";
            addresses.extend(found.iter().map(|socket| socket.ip()).filter(is_relevant));
        }
        drop(answers);
        if unresolved > 0 {
            note(format_args!(
                "{unresolved} of the names have no address here, so they count only as names"
            ));
        }
        let addresses = addresses.iter().map(IpAddr::to_string).collect();
        [
            self.wildcards,
            globs_for_hosts(self.names),
            globs_for_hosts(addresses),
        ]
        .concat()
    }
}

/// Refuses a list of components. Filters take lists, but a mark would read one as a single name
/// that matches nothing.
fn check_one_component(glob: &str) -> Result<(), Failure> {
    let mut outside_ranges = glob.split(['[', ']']).step_by(2);
    if outside_ranges.any(|text| text.contains(',')) {
        let message = "--component takes one name or glob, not a list; repeat the command for each";
        return Err(Failure::Usage(message.into()));
    }
    Ok(())
}

fn show(format: Format, mut marks: Vec<Maintenance>, if_empty: &str) -> Result<()> {
    if marks.is_empty() {
        format.explain_empty(if_empty);
    }
    marks.sort_by_cached_key(|mark| [mark.host(), mark.component()].map(natural_order));
    list(format, &marks)
}
