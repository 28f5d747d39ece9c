//! `get-locations`, `add-location` and `del-location`.
//!
//! A new optional field of a location needs an option in [`Details`], which `run` uses too. To show
//! it in tables, add it to the columns in `output/row.rs`, and to filter by it, add it to
//! [`Filters`].

mod follow;

use std::borrow::Cow;
use std::collections::HashSet;
use std::num::NonZeroU32;

use anyhow::{Result, bail};
use clap::{Args, value_parser};
use sss_net::uid_of;
use sss_schemas::message::Shape;
use sss_schemas::pattern::{HostList, Subject};
use sss_schemas::{Field, Item, Refusal, check_single_host, limits};
use sss_wire::{EventFilter, Location, LocationField, LocationFilter, SERVICE_DIRECTORY};

use self::follow::Follow;
use crate::failure::Failure;
use crate::filters::{Matching, Selection};
use crate::globals::Globals;
use crate::output::{Folding, Format, list, list_folding, render};
use crate::session::Session;

/// The limit on an expanded host list. The locations for a longer one could not fit in one request.
const MAX_HOST_BYTES: usize = 4 << 20;

#[derive(Debug, Args)]
pub(crate) struct Get {
    /// Only this component
    component: Option<String>,
    #[command(flatten)]
    filters: Filters,
    /// Merge the rows that differ only in their host, as in node[001-128]
    #[arg(long)]
    fold: bool,
    /// List the locations that are down too, each with its reason
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    follow: Follow,
}

impl Get {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let mut filters = self.filters.select(&self.component)?.filters;
        if self.all {
            filters = filters
                .into_iter()
                .map(LocationFilter::including_down)
                .collect();
        }
        let session = Session::new(globals)?;
        if self.follow.follow {
            // The directory's events name the component in their `data`.
            let events = self.filters.matching.select(&[(
                &self.component,
                EventFilter::data,
                Subject::Text,
            )])?;
            let render = |locations| self.render(globals.format, locations);
            return self
                .follow
                .run(session.client(), &filters, &events.filters, render)
                .await;
        }
        let found = session
            .ask(SERVICE_DIRECTORY, async |client| {
                client.get_locations(&filters).await
            })
            .await?;
        let if_empty = if self.all {
            "no location matches"
        } else {
            "no location matches; --all lists those that are down too"
        };
        show(globals.format, self.fold.then_some("host"), found, if_empty)
    }

    fn render(&self, format: Format, mut locations: Vec<Location>) -> Result<String> {
        Location::sort(&mut locations);
        if !self.fold {
            return Ok(render(format, &locations));
        }
        let mut folding = Folding::new("host", &[]);
        for location in &locations {
            folding.push(location)?;
        }
        Ok(render(format, &folding.into_rows()))
    }
}

#[derive(Debug, Args)]
pub(crate) struct Add {
    /// The component's name
    component: String,
    /// The name or address at which others reach it. A host list gives one location for each host
    #[arg(long)]
    host: String,
    /// Its TCP port
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// Its wire, such as challenge, ssl or http [default: the wire on which this request travels]
    #[arg(long, value_name = "WIRE")]
    protocol: Option<String>,
    /// Let it expire unless it is added again within this time [default: it stays until it is
    /// deleted]
    #[arg(long, value_name = "SECONDS")]
    ttl: Option<NonZeroU32>,
    #[command(flatten)]
    details: Details,
}

/// The optional fields of a location that is being registered.
#[derive(Debug, Args)]
pub(super) struct Details {
    /// Clients try the lowest tier first [default: 1]
    #[arg(long, allow_negative_numbers = true)]
    tier: Option<String>,
    /// The version of its messages
    #[arg(long, value_name = "VERSION")]
    schema_version: Option<String>,
    /// Text for other components to read
    #[arg(long, value_name = "TEXT")]
    meta: Option<String>,
    /// The name or uid of the user that it runs as, for callers on munge [default: the one who
    /// registers it]
    #[arg(long, value_parser = parse_user)]
    user: Option<String>,
}

impl Details {
    pub(super) fn get(&self, field: LocationField) -> Option<&str> {
        match field {
            LocationField::SchemaVersion => self.schema_version.as_deref(),
            LocationField::Tier => self.tier.as_deref(),
            LocationField::Meta => self.meta.as_deref(),
            LocationField::User => self.user.as_deref(),
            _ => None,
        }
    }
}

/// The location to add for one host. Unlike a `Location` it may have no wire, in which case the
/// directory fills in the wire of the request.
struct NewLocation<'a> {
    arguments: &'a Add,
    host: String,
}

impl Add {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let hosts = self.hosts().map_err(Failure::usage)?;
        let locations: Vec<_> = hosts
            .into_iter()
            .map(|host| NewLocation {
                arguments: &self,
                host,
            })
            .collect();
        let mut request = String::from("<add-location>");
        for location in &locations {
            location.check()?;
            Shape::of(LocationField::ALL).write(&mut request, location);
            if request.len() > limits::MESSAGE_BYTES {
                bail!("these locations have more than 16 MiB together; add them in parts");
            }
        }
        request += "</add-location>";
        Session::new(globals)?
            .ask(SERVICE_DIRECTORY, async |client| {
                client.add_written_locations(&request).await
            })
            .await?;
        list(globals.format, &locations)
    }

    /// Expands `--host` into distinct hosts, in the order given.
    fn hosts(&self) -> Result<Vec<String>, Refusal> {
        // A colon most likely means a port or a URL, and this check says so more clearly than the
        // list parser.
        if self.host.contains(':') && !self.host.contains(',') {
            check_single_host(&self.host)?;
        }
        let mut hosts = HostList::parse(&self.host)?.expand(MAX_HOST_BYTES)?;
        let mut seen = HashSet::new();
        hosts.retain(|host| seen.insert(host.clone()));
        if hosts.is_empty() {
            return Err(Refusal::invalid("--host names no host"));
        }
        for host in &hosts {
            check_single_host(host)?;
        }
        Ok(hosts)
    }
}

impl NewLocation<'_> {
    fn check(&self) -> Result<(), Refusal> {
        let given: Vec<_> = LocationField::ALL
            .iter()
            .filter_map(|field| Some((*field, self.get(*field)?)))
            .collect();
        let given = given.iter().map(|(field, value)| (*field, &**value));
        // A placeholder for a missing wire lets the other fields be checked.
        let placeholder = [(LocationField::Protocol, "any")];
        Location::from_fields(placeholder.into_iter().chain(given))?;
        Ok(())
    }
}

impl Item for NewLocation<'_> {
    type Field = LocationField;

    fn get(&self, field: LocationField) -> Option<Cow<'_, str>> {
        let arguments = self.arguments;
        match field {
            LocationField::Component => Some(arguments.component.as_str().into()),
            LocationField::Host => Some(self.host.as_str().into()),
            LocationField::Port => Some(arguments.port.to_string().into()),
            LocationField::Protocol => arguments.protocol.as_deref().map(Into::into),
            LocationField::Ttl => arguments.ttl.map(|ttl| ttl.to_string().into()),
            _ => arguments.details.get(field).map(Into::into),
        }
    }
}

#[derive(Debug, Args)]
pub(crate) struct Delete {
    /// The component whose locations go
    #[arg(required_unless_present = "all")]
    component: Option<String>,
    #[command(flatten)]
    filters: Filters,
    /// Go ahead even if every filter is a wildcard
    #[arg(long)]
    all: bool,
    /// Merge the rows that differ only in their host, as in node[001-128]
    #[arg(long)]
    fold: bool,
}

impl Delete {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = self.filters.select(&self.component)?.for_delete(self.all)?;
        let session = Session::new(globals)?;
        let removed = session
            .ask(SERVICE_DIRECTORY, async |client| {
                client.delete_locations(&filters).await
            })
            .await?;
        show(
            globals.format,
            self.fold.then_some("host"),
            removed,
            "nothing was deleted: no location matches, apart from any that sss.conf lists",
        )
    }
}

#[derive(Debug, Args)]
struct Filters {
    /// Only on this host
    #[arg(long)]
    host: Option<String>,
    /// Only on this port
    #[arg(long)]
    port: Option<String>,
    /// Only on this wire
    #[arg(long, value_name = "WIRE")]
    protocol: Option<String>,
    /// Only in this tier
    #[arg(long, allow_negative_numbers = true)]
    tier: Option<String>,
    /// Only those of the user with this name or uid, on munge
    #[arg(long, value_parser = parse_user)]
    user: Option<String>,
    #[command(flatten)]
    matching: Matching,
}

impl Filters {
    fn select(&self, component: &Option<String>) -> Result<Selection<LocationField>, Failure> {
        self.matching.select(&[
            (component, LocationFilter::component, Subject::Text),
            (&self.host, LocationFilter::host, Subject::Host),
            (&self.port, LocationFilter::port, Subject::Text),
            (&self.protocol, LocationFilter::protocol, Subject::Text),
            (&self.tier, LocationFilter::tier, Subject::Text),
            (&self.user, LocationFilter::user, Subject::Text),
        ])
    }
}

/// Prints `locations` in order. If there are none, a table gets the note `if_empty`.
pub(super) fn show(
    format: Format,
    folded_field: Option<&'static str>,
    mut locations: Vec<Location>,
    if_empty: &str,
) -> Result<()> {
    if locations.is_empty() {
        format.explain_empty(if_empty);
    }
    Location::sort(&mut locations);
    list_folding(format, &locations, folded_field)
}

/// Converts a user's name or uid to the uid.
fn parse_user(user: &str) -> Result<String, String> {
    let uid = uid_of(user)?.ok_or("this machine has no such user; give the uid")?;
    Ok(uid.to_string())
}
