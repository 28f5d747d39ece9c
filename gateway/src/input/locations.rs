//! Locations, with the fields that `sss-ctl -o json get-locations` prints.

use hyper::HeaderMap;
use sss_json::{Object, quoted, text_of};
use sss_wire::{Location, LocationField, check_single_host};

use super::json::{for_each_object, optional, required};
use crate::problem::Problem;

/// The JSON name of each field, in the order of a listing. `FILTERS` in `api/locations.rs` and
/// `api/openapi.json` have the same fields.
pub(crate) const LOCATION_FIELDS: [(&str, LocationField); 10] = [
    ("component", LocationField::Component),
    ("host", LocationField::Host),
    ("port", LocationField::Port),
    ("protocol", LocationField::Protocol),
    ("schema_version", LocationField::SchemaVersion),
    ("tier", LocationField::Tier),
    ("ttl", LocationField::Ttl),
    ("meta", LocationField::Meta),
    ("down", LocationField::Down),
    ("user", LocationField::User),
];

pub(crate) fn read_locations(
    headers: &HeaderMap,
    body: &[u8],
    default_wire: &str,
) -> Result<Vec<Location>, Problem> {
    let mut locations = Vec::new();
    for_each_object(headers, body, |object| {
        locations.push(read(object, default_wire)?);
        Ok(())
    })?;
    Ok(locations)
}

fn read(object: &Object<'_>, default_wire: &str) -> Result<Location, Problem> {
    // A mistyped name says more than the field that is missing because of it.
    let mut values = Vec::new();
    for (name, value) in object.members() {
        let field = field_called(name)?;
        // The directory would take the gateway's word, and callers would send that user
        // credentials.
        if field == LocationField::User {
            return Err(Problem::bad_request(
                "only the directory sets the user of a location; leave it out",
            ));
        }
        // Any text in `down` is a reason, but nobody means that by `false`.
        if field != LocationField::Down || value.get() != "false" {
            values.push((field, text_of(value)));
        }
    }
    let component = required(object, "component")?;
    let host = required(object, "host")?;
    check_single_host(&host)?;
    required(object, "port")?;
    let wire = optional(object, "protocol").unwrap_or(default_wire.into());
    // The real port is set with the other fields, which checks its text.
    let mut location = Location::new(&component, &host, 1, &wire)?;
    for (field, value) in values {
        if let Some(value) = value {
            location = location.with(field, &value)?;
        }
    }
    Ok(location)
}

fn field_called(name: &str) -> Result<LocationField, Problem> {
    let found = LOCATION_FIELDS.iter().find(|(known, _)| *known == name);
    found.map(|(_, field)| *field).ok_or_else(|| {
        let known = LOCATION_FIELDS.map(|(name, _)| name).join(", ");
        let name = quoted(name);
        Problem::bad_request(format!("a location has no field {name}; it has {known}"))
    })
}
