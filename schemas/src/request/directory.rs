//! The service directory's commands.

use crate::message::{Message, Shape, parse_flag};
use crate::pattern::{PatternSet, Purpose};
use crate::{Location, LocationField, Refusal};

/// A request to the service directory.
#[derive(Debug)]
pub enum DirectoryRequest {
    /// `add-location`
    Add(AddLocations),
    /// `get-location`
    Get(PatternSet<LocationField>),
    /// `del-location`
    Delete(PatternSet<LocationField>),
    /// `get-info`
    Info,
}

/// An `add-location`.
#[derive(Debug)]
pub struct AddLocations {
    /// The locations, each with the shape in which it was given.
    pub locations: Vec<(Location, Shape<LocationField>)>,
    /// Refuse if one of their components has any other location.
    pub exclusive: bool,
    /// Say in the reply how many were not registered before.
    pub count_new: bool,
}

impl DirectoryRequest {
    /// About how much memory it holds until it is answered, beside the message itself.
    pub fn weight(&self) -> usize {
        match self {
            Self::Add(add) => add
                .locations
                .iter()
                .map(|(location, _)| super::ITEM_WEIGHT + 2 * location.size())
                .sum(),
            Self::Get(patterns) | Self::Delete(patterns) => patterns.weight(),
            Self::Info => 0,
        }
    }

    /// Reads a request that came on the wire named `wire`.
    pub fn decode(text: &str, wire: &str) -> Result<Self, Refusal> {
        super::decode(text, |command, message| match command {
            "get-location" => PatternSet::read_command(message, Purpose::Get).map(Self::Get),
            "add-location" => AddLocations::read(message, wire).map(Self::Add),
            "del-location" => PatternSet::read_command(message, Purpose::Delete).map(Self::Delete),
            "get-info" => super::read_get_info(message).map(|()| Self::Info),
            _ => {
                let commands = "add-location, get-location, del-location and get-info";
                Err(super::unknown_command(
                    &message,
                    "service directory",
                    commands,
                ))
            }
        })
    }
}

impl AddLocations {
    fn read(message: Message<'_>, wire: &str) -> Result<Self, Refusal> {
        let [exclusive, count_new] = message.options(["exclusive", "count_new"])?;
        let mut locations = Vec::with_capacity(1);
        message.rows(|row| {
            Location::from_row(row, Some(wire))
                .map(|location| locations.push((location, row.given)))
        })?;
        Ok(Self {
            locations,
            exclusive: parse_flag("exclusive", exclusive.as_deref(), false)?,
            count_new: parse_flag("count_new", count_new.as_deref(), false)?,
        })
    }
}
