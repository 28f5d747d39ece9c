//! A request in the form in which the directory executes it.
//!
//! Decoding needs no state, and runs on another thread for a large request. So as much work as
//! possible is done here.

use std::sync::Arc;

use sss_daemon::{AnsweredBy, Decoded, Verb};
use sss_schemas::message::write_list;
use sss_schemas::pattern::PatternSet;
use sss_schemas::request::{AddLocations, AddOptions, DirectoryRequest, MaintenanceSelector};
use sss_schemas::{LocationField, Maintenance, MaintenanceField};
use sss_wire::{Refusal, Request};

use super::credentials::uid_of_sender;
use crate::record::Locations;
use crate::table::Owner;

/// A request to the directory.
#[derive(Debug)]
pub enum Action {
    Get(PatternSet<LocationField>),
    Add(Addition),
    Delete(PatternSet<LocationField>),
    DeleteOwned(PatternSet<LocationField>, Owner),
    AddMaintenance(Vec<Maintenance>),
    GetMaintenance(PatternSet<MaintenanceField>),
    DeleteMaintenance(Vec<MaintenanceSelector>),
}

impl Action {
    /// Reads a request, or returns `None` for `get-info`, which `sss-daemon` answers itself.
    pub(super) fn decode(request: &Request) -> Result<Option<Decoded<Self>>, Refusal> {
        let decoded = DirectoryRequest::decode(&request.text()?, request.wire())?;
        let weight = decoded.weight();
        let action = match decoded {
            DirectoryRequest::Get(patterns) => Self::Get(patterns),
            DirectoryRequest::Add(add) => Self::Add(Addition::new(add, request)?),
            DirectoryRequest::Delete(patterns) => Self::Delete(patterns),
            DirectoryRequest::DeleteOwned(patterns, owner) => {
                Self::DeleteOwned(patterns, owner.into())
            }
            DirectoryRequest::AddMaintenance(marks) => Self::AddMaintenance(marks),
            DirectoryRequest::GetMaintenance(patterns) => Self::GetMaintenance(patterns),
            DirectoryRequest::DeleteMaintenance(selectors) => Self::DeleteMaintenance(selectors),
            DirectoryRequest::Info => return Ok(None),
        };
        let verb = action.verb();
        let answered_by = match verb {
            Verb::Get => AnsweredBy::AnyReplica,
            _ => AnsweredBy::Leader,
        };
        Ok(Some(Decoded {
            command: action,
            verb,
            weight,
            answered_by,
        }))
    }

    fn verb(&self) -> Verb {
        match self {
            Self::Get(_) | Self::GetMaintenance(_) => Verb::Get,
            Self::Add(_) | Self::AddMaintenance(_) => Verb::Add,
            Self::Delete(_) | Self::DeleteOwned(..) | Self::DeleteMaintenance(_) => Verb::Delete,
        }
    }
}

/// An `add-location`.
#[derive(Debug)]
pub struct Addition {
    pub(super) locations: Locations,
    pub(super) options: AddOptions,
    pub(super) count_new: bool,
    /// The locations as they were given, in a `<locations>` that has no attributes yet.
    pub(super) reply: String,
}

impl Addition {
    /// On `munge`, the sender becomes the user of each location that names none.
    fn new(add: AddLocations, request: &Request) -> Result<Self, Refusal> {
        let given = add.locations.iter();
        let reply = write_list(given.map(|(location, shape)| (location, *shape)));
        let sender = uid_of_sender(request).map(|uid| uid.to_string());
        let mut locations = Vec::with_capacity(add.locations.len());
        for (mut location, _) in add.locations {
            if let Some(uid) = &sender
                && location.user().is_none()
            {
                location = location.with(LocationField::User, uid)?;
            }
            locations.push(Arc::new(location));
        }
        Ok(Self {
            locations,
            options: add.options,
            count_new: add.count_new,
            reply,
        })
    }
}
