//! The requests that the two daemons take.
//!
//! A daemon reads a request with [`DirectoryRequest::decode`] or [`EventRequest::decode`], which
//! refuse any name that they do not know. A client writes one with the functions of `write.rs`,
//! such as [`get`] and [`add_locations`].

mod batch;
mod directory;
mod event_manager;
mod read;
mod write;

pub use batch::{BatchedEvent, EventBatch};
pub use directory::{AddLocations, AddOptions, DirectoryRequest, MaintenanceSelector};
pub use event_manager::{AddEvents, EventRequest, GetEvents, Paging};
pub use write::{
    ADD_EVENT_END, GET_INFO, GET_MAINTENANCE, add_event_start, add_locations, add_locations_with,
    add_maintenance, add_subscriptions, delete, delete_maintenance, delete_owned, get, get_events,
};
