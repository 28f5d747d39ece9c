//! Writing requests, as a client does.

use std::num::NonZeroU64;

use super::{AddOptions, Paging};
use crate::field::check_value;
use crate::message::Shape;
use crate::{
    EventFilter, Field, Filter, Location, LocationField, Maintenance, MaintenanceField, Refusal,
    Subscription, xml,
};

/// Asks a daemon about itself.
pub const GET_INFO: &str = "<get-info/>";
/// Asks the directory for all its maintenance marks.
pub const GET_MAINTENANCE: &str = "<get-maintenance><maintenance/></get-maintenance>";
/// Ends what [`add_event_start`] began.
pub const ADD_EVENT_END: &str = "</add-event>";

/// An `add-location` whose reply says how many locations were new.
pub fn add_locations(locations: &[Location], exclusive: bool) -> String {
    let options = AddOptions {
        exclusive,
        ..AddOptions::default()
    };
    add_locations_with(locations, &options)
}

/// An `add-location` with any options, whose reply says how many locations were new.
pub fn add_locations_with(locations: &[Location], options: &AddOptions) -> String {
    let mut out = String::from(r#"<add-location count_new="true""#);
    if options.exclusive {
        xml::write_attribute(&mut out, "exclusive", "true");
    }
    if let Some(owner) = &options.owner {
        xml::write_attribute(&mut out, "owner", owner);
    }
    if options.standby {
        xml::write_attribute(&mut out, "standby", "true");
    }
    out += ">";
    for location in locations {
        Shape::of(LocationField::ALL).write(&mut out, location);
    }
    out + "</add-location>"
}

/// The start tag of an `add-event` that is safe to repeat. [`Event::write`](crate::Event::write)
/// gives its content.
pub fn add_event_start(producer: &str, batch: u64) -> String {
    let mut out = String::from(r#"<add-event echo="false""#);
    xml::write_attribute(&mut out, "producer", producer);
    xml::write_attribute(&mut out, "batch", itoa::Buffer::new().format(batch));
    out + ">"
}

/// An `add-subscription`.
pub fn add_subscriptions(subscriptions: &[Subscription]) -> Result<String, Refusal> {
    let mut out = String::from("<add-subscription>");
    for subscription in subscriptions {
        subscription.write(&mut out)?;
    }
    Ok(out + "</add-subscription>")
}

/// A `get-` request for whole items that pass any of the filters.
pub fn get<F: Field>(filters: &[Filter<F>]) -> Result<String, Refusal> {
    command_with_filters("get-", "", filters)
}

/// A `del-` request for the items that pass any of the filters.
pub fn delete<F: Field>(filters: &[Filter<F>]) -> Result<String, Refusal> {
    command_with_filters("del-", "", filters)
}

/// A `del-location` for those matches that `owner` holds.
pub fn delete_owned(filters: &[Filter<LocationField>], owner: &str) -> Result<String, Refusal> {
    let mut options = String::new();
    xml::write_attribute(&mut options, "owner", owner);
    command_with_filters("del-", &options, filters)
}

/// An `add-maintenance`.
pub fn add_maintenance(marks: &[Maintenance]) -> String {
    let mut out = String::from("<add-maintenance>");
    for mark in marks {
        Shape::of(MaintenanceField::ALL).write(&mut out, mark);
    }
    out + "</add-maintenance>"
}

/// A `del-maintenance` for each of the globs `hosts`.
pub fn delete_maintenance(hosts: &[&str], component: &str) -> Result<String, Refusal> {
    check_value(MaintenanceField::Component, component)?;
    let mut out = String::from("<del-maintenance>");
    for host in hosts {
        check_value(MaintenanceField::Host, host)?;
        out += "<maintenance";
        xml::write_attribute(&mut out, "host", host);
        xml::write_attribute(&mut out, "component", component);
        out += "/>";
    }
    Ok(out + "</del-maintenance>")
}

/// A `get-event` whose reply is a [`Page`](crate::reply::Page).
pub fn get_events(filters: &[EventFilter], paging: Paging) -> Result<String, Refusal> {
    let mut options = String::new();
    for (name, position) in [("since", paging.since), ("until", paging.until)] {
        if let Some(position) = position {
            xml::write_attribute(&mut options, name, &position.to_string());
        }
    }
    if paging.latest {
        xml::write_attribute(&mut options, "latest", "true");
    }
    // A reply is a page only if its request has a paging option, so make sure that it has one.
    let no_limit = paging.since.is_none().then_some(NonZeroU64::MAX);
    if let Some(limit) = paging.limit.or(no_limit) {
        xml::write_attribute(&mut options, "limit", &limit.to_string());
    }
    if let Some(wait) = paging.wait {
        xml::write_attribute(&mut options, "wait", &wait.as_secs_f64().to_string());
    }
    command_with_filters("get-", &options, filters)
}

fn command_with_filters<F: Field>(
    verb: &str,
    options: &str,
    filters: &[Filter<F>],
) -> Result<String, Refusal> {
    let mut out = ["<", verb, F::ELEMENT, options, ">"].concat();
    for filter in filters {
        filter.write(&mut out)?;
    }
    out.extend(["</", verb, F::ELEMENT, ">"]);
    Ok(out)
}
