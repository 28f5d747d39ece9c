//! From the bodies that senders post to events and locations. Nothing here does I/O.
//!
//! A reader either gives all that a request holds, or says which part of it is wrong.

mod alertmanager;
mod batch;
mod cloudevents;
mod events;
mod json;
mod locations;
mod redfish;
mod slurm;

use std::net::IpAddr;

use hyper::HeaderMap;
use sss_wire::Event;

pub(crate) use self::locations::{LOCATION_FIELDS, read_locations};
use crate::problem::Problem;

/// The form in which a route takes events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    /// Our own fields, or CloudEvents.
    Events,
    Alertmanager,
    Redfish,
    Slurm,
}

impl Format {
    pub(crate) fn read(
        self,
        headers: &HeaderMap,
        body: &[u8],
        sender: IpAddr,
    ) -> Result<Vec<Event>, Problem> {
        if self == Self::Events && cloudevents::is_binary(headers) {
            return Ok(vec![cloudevents::from_binary(headers, body)?]);
        }
        let mut batch = batch::Batch::default();
        json::for_each_object(headers, body, |object| match self {
            Self::Events => batch.push(events::read(object)?),
            Self::Alertmanager => alertmanager::read(object, &mut batch),
            Self::Redfish => redfish::read(object, sender, &mut batch),
            Self::Slurm => batch.push(slurm::read(object)?),
        })?;
        let mut events = batch.into_events();
        if self == Self::Alertmanager {
            alertmanager::put_resolved_first(&mut events);
        }
        Ok(events)
    }
}

#[cfg(test)]
mod tests;
