//! `get-locations`, `add-location` and `del-location`.

use std::borrow::Cow;
use std::num::NonZeroU32;

use anyhow::Result;
use clap::{Args, value_parser};
use sss_schemas::message::Shape;
use sss_schemas::pattern::natural_order;
use sss_schemas::{Field, Item, Refusal};
use sss_wire::{Location, LocationField, LocationFilter, SERVICE_DIRECTORY};

use crate::filters::{Matching, Selection};
use crate::globals::Globals;
use crate::output::{Format, list, list_folding};
use crate::session::Session;

#[derive(Debug, Args)]
pub(crate) struct Get {
    /// Only this component
    component: Option<String>,
    #[command(flatten)]
    filters: Filters,
    /// Merge the rows that differ only in their host, as in node[001-128]
    #[arg(long)]
    fold: bool,
}

impl Get {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let filters = [self.filters.select(&self.component).filter];
        let session = Session::new(globals)?;
        let found = session
            .ask(SERVICE_DIRECTORY, async |client| {
                client.get_locations(&filters).await
            })
            .await?;
        show(globals.format, self.fold, found, "no location matches")
    }
}

#[derive(Debug, Args)]
pub(crate) struct Add {
    /// The component's name
    component: String,
    /// The name or address at which others reach it
    #[arg(long)]
    host: String,
    /// Its TCP port
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// Its wire, such as challenge, ssl or http [default: the wire on which this request travels]
    #[arg(long, value_name = "WIRE")]
    protocol: Option<String>,
    /// Let it expire unless it is added again within this time [default: it stays until it is deleted]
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
}

impl Details {
    pub(super) fn get(&self, field: LocationField) -> Option<&str> {
        match field {
            LocationField::SchemaVersion => self.schema_version.as_deref(),
            LocationField::Tier => self.tier.as_deref(),
            LocationField::Meta => self.meta.as_deref(),
            _ => None,
        }
    }
}

impl Add {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        // The stand-in for a missing wire lets the other fields be checked. It is never sent.
        let location = self.location_on(self.protocol.as_deref().unwrap_or("any"))?;
        let session = Session::new(globals)?;
        if self.protocol.is_some() {
            session
                .ask(SERVICE_DIRECTORY, async |client| {
                    client.add_locations(&[location]).await
                })
                .await?;
        } else {
            self.add_without_wire(&session).await?;
        }
        list(globals.format, &[self])
    }

    fn location_on(&self, wire: &str) -> Result<Location, Refusal> {
        let mut given = LocationField::ALL
            .iter()
            .filter_map(|field| Some((*field, self.get(*field)?)));
        let start = Location::new(&self.component, &self.host, self.port, wire)?;
        given.try_fold(start, |location, (field, value)| {
            location.with(field, &value)
        })
    }

    /// A `Location` always has a wire, so the typed call cannot leave it to the directory.
    async fn add_without_wire(&self, session: &Session) -> Result<()> {
        let mut request = String::from("<add-location>");
        Shape::of(LocationField::ALL).write(&mut request, self);
        request += "</add-location>";
        session
            .ask(SERVICE_DIRECTORY, async |client| {
                client.add_written_locations(&request).await
            })
            .await
    }
}

impl Item for Add {
    type Field = LocationField;

    fn get(&self, field: LocationField) -> Option<Cow<'_, str>> {
        match field {
            LocationField::Component => Some(self.component.as_str().into()),
            LocationField::Host => Some(self.host.as_str().into()),
            LocationField::Port => Some(self.port.to_string().into()),
            LocationField::Protocol => self.protocol.as_deref().map(Into::into),
            LocationField::Ttl => self.ttl.map(|ttl| ttl.to_string().into()),
            _ => self.details.get(field).map(Into::into),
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
        let filters = [self.filters.select(&self.component).for_delete(self.all)?];
        let session = Session::new(globals)?;
        let removed = session
            .ask(SERVICE_DIRECTORY, async |client| {
                client.delete_locations(&filters).await
            })
            .await?;
        show(
            globals.format,
            self.fold,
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
    #[command(flatten)]
    matching: Matching,
}

impl Filters {
    fn select(&self, component: &Option<String>) -> Selection<LocationField> {
        self.matching.select(&[
            (component, LocationFilter::component),
            (&self.host, LocationFilter::host),
            (&self.port, LocationFilter::port),
            (&self.protocol, LocationFilter::protocol),
            (&self.tier, LocationFilter::tier),
        ])
    }
}

pub(super) fn show(
    format: Format,
    fold: bool,
    mut locations: Vec<Location>,
    if_empty: &str,
) -> Result<()> {
    if locations.is_empty() {
        format.explain_empty(if_empty);
    }
    locations.sort_by_cached_key(|location| {
        (
            natural_order(location.component()),
            location.tier(),
            natural_order(&location.host()),
            location.port(),
        )
    });
    list_folding(format, &locations, fold.then_some("host"))
}
