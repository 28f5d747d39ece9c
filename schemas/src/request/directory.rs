//! Reading the service directory's requests.

use std::borrow::Cow;

use super::read::{ITEM_OVERHEAD_BYTES, read_get_info, read_request, unknown_command};
use crate::message::{Message, Row, Shape, parse_flag};
use crate::pattern::{PatternSet, Purpose};
use crate::{Location, LocationField, Maintenance, MaintenanceField, Refusal, limits};

/// A request to the service directory.
#[derive(Debug)]
pub enum DirectoryRequest {
    /// `add-location`
    Add(AddLocations),
    /// `get-location`
    Get(PatternSet<LocationField>),
    /// `del-location`
    Delete(PatternSet<LocationField>),
    /// `del-location` with the token of an owner
    DeleteOwned(PatternSet<LocationField>, String),
    /// `add-maintenance`
    AddMaintenance(Vec<Maintenance>),
    /// `get-maintenance`
    GetMaintenance(PatternSet<MaintenanceField>),
    /// `del-maintenance`
    DeleteMaintenance(Vec<MaintenanceSelector>),
    /// `get-info`
    Info,
}

/// An `add-location`.
#[derive(Debug)]
pub struct AddLocations {
    /// The locations, each with the shape in which it was given.
    pub locations: Vec<(Location, Shape<LocationField>)>,
    /// How they are to be held.
    pub options: AddOptions,
    /// Whether the reply is to say how many of the locations were not registered before.
    pub count_new: bool,
}

/// How the locations of an `add-location` are to be held.
#[derive(Clone, Debug, Default)]
pub struct AddOptions {
    /// Refuse the request if one of its components has any other location.
    pub exclusive: bool,
    /// A token that reserves the component's name. This implies `exclusive`, and while the lease
    /// lasts, every registration of that name without the token is refused.
    pub owner: Option<String>,
    /// Refuse a new owner whose location would be down for maintenance.
    pub standby: bool,
}

/// One pattern of a `del-maintenance`.
#[derive(Debug)]
pub struct MaintenanceSelector {
    /// A glob for the hosts to take out of maintenance.
    pub host: String,
    /// A glob for the `component` of the marks to change.
    pub component: String,
}

impl DirectoryRequest {
    /// About how many bytes the request holds until it is answered, not counting the message text.
    pub fn weight(&self) -> usize {
        match self {
            Self::Add(add) => add
                .locations
                .iter()
                .map(|(location, _)| ITEM_OVERHEAD_BYTES + 2 * location.size())
                .sum(),
            Self::Get(patterns) | Self::Delete(patterns) | Self::DeleteOwned(patterns, _) => {
                patterns.weight()
            }
            Self::GetMaintenance(patterns) => patterns.weight(),
            Self::AddMaintenance(marks) => marks.len() * ITEM_OVERHEAD_BYTES,
            Self::DeleteMaintenance(selectors) => selectors.len() * ITEM_OVERHEAD_BYTES,
            Self::Info => 0,
        }
    }

    /// Reads a request that came on the wire named `wire`. That wire is the default `protocol` of a
    /// new location.
    pub fn decode(text: &str, wire: &str) -> Result<Self, Refusal> {
        read_request(text, |command, message| match command {
            "get-location" => PatternSet::read_command(message, Purpose::Get).map(Self::Get),
            "add-location" => AddLocations::read(message, wire).map(Self::Add),
            "del-location" => {
                let [owner] = message.options(["owner"])?;
                let patterns = PatternSet::read(message, Purpose::Delete)?;
                Ok(match read_owner(owner)? {
                    Some(owner) => Self::DeleteOwned(patterns, owner),
                    None => Self::Delete(patterns),
                })
            }
            "add-maintenance" => {
                read_marks(message, Maintenance::from_row).map(Self::AddMaintenance)
            }
            "get-maintenance" => {
                PatternSet::read_command(message, Purpose::Get).map(Self::GetMaintenance)
            }
            "del-maintenance" => read_marks(message, read_selector).map(Self::DeleteMaintenance),
            "get-info" => {
                read_get_info(message)?;
                Ok(Self::Info)
            }
            _ => {
                let commands =
                    "add-, get- and del-location, the same for maintenance, and get-info";
                Err(unknown_command(message, "service directory", commands))
            }
        })
    }
}

impl AddLocations {
    fn read(message: &mut Message<'_>, wire: &str) -> Result<Self, Refusal> {
        let [exclusive, count_new, owner, standby] =
            message.options(["exclusive", "count_new", "owner", "standby"])?;
        let mut locations = Vec::with_capacity(1);
        message.rows(|row| {
            locations.push((Location::from_row(row, Some(wire))?, row.given));
            Ok(())
        })?;
        let options = AddOptions {
            exclusive: parse_flag("exclusive", exclusive.as_deref(), false)?,
            owner: read_owner(owner)?,
            standby: parse_flag("standby", standby.as_deref(), false)?,
        };
        let is_one_leased_location = matches!(&locations[..], [(only, _)] if only.ttl().is_some());
        if options.owner.is_some() && !is_one_leased_location {
            return Err(Refusal::invalid(
                "an owner holds just one location, which needs a ttl",
            ));
        }
        if options.standby && options.owner.is_none() {
            return Err(Refusal::invalid("the option standby needs an owner"));
        }
        Ok(Self {
            locations,
            options,
            count_new: parse_flag("count_new", count_new.as_deref(), false)?,
        })
    }
}

fn read_owner(owner: Option<Cow<'_, str>>) -> Result<Option<String>, Refusal> {
    match owner {
        Some(owner) if !(1..=limits::OWNER_BYTES).contains(&owner.len()) => Err(Refusal::invalid(
            "the token of an owner must have 1 to 256 bytes",
        )),
        owner => Ok(owner.map(Cow::into_owned)),
    }
}

fn read_marks<T>(
    message: &mut Message<'_>,
    read: fn(&Row<'_, MaintenanceField>) -> Result<T, Refusal>,
) -> Result<Vec<T>, Refusal> {
    message.options([])?;
    let mut marks = Vec::new();
    message.rows(|row| {
        if marks.len() == limits::MARKS {
            return Err(Refusal::too_large(
                "a request may name at most 10,000 marks; use host ranges",
            ));
        }
        marks.push(read(row)?);
        Ok(())
    })?;
    Ok(marks)
}

fn read_selector(row: &Row<'_, MaintenanceField>) -> Result<MaintenanceSelector, Refusal> {
    if row
        .value(MaintenanceField::Reason)
        .is_some_and(|reason| reason != "*")
    {
        return Err(Refusal::invalid(
            "del-maintenance goes by host and component, and takes no reason",
        ));
    }
    let component = row.value(MaintenanceField::Component).unwrap_or("*");
    Ok(MaintenanceSelector {
        host: row.required(MaintenanceField::Host)?.into(),
        component: component.into(),
    })
}
