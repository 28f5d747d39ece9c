//! Requests as a client writes them.

use super::Paging;
use crate::message::Shape;
use crate::{EventFilter, Field, Filter, Location, LocationField, Refusal, Subscription, xml};

/// Asks a daemon about itself.
pub const GET_INFO: &str = "<get-info/>";
/// Ends what [`add_event_start`] began.
pub const ADD_EVENT_END: &str = "</add-event>";

/// An `add-location` whose reply says how many locations were new.
pub fn add_locations(locations: &[Location], exclusive: bool) -> String {
    let mut out = String::from(r#"<add-location count_new="true""#);
    out += if exclusive {
        r#" exclusive="true">"#
    } else {
        ">"
    };
    locations
        .iter()
        .for_each(|location| Shape::of(LocationField::ALL).write(&mut out, location));
    out + "</add-location>"
}

/// The start tag of an `add-event` that is safe to repeat. [`Event::write`](crate::Event::write) gives its content.
pub fn add_event_start(producer: &str, batch: u64) -> String {
    let mut out = String::from(r#"<add-event echo="false""#);
    xml::write_attribute(&mut out, "producer", producer);
    xml::write_attribute(&mut out, "batch", itoa::Buffer::new().format(batch));
    out + ">"
}

/// An `add-subscription`.
pub fn add_subscriptions(subscriptions: &[Subscription]) -> Result<String, Refusal> {
    let mut out = String::from("<add-subscription>");
    subscriptions
        .iter()
        .try_for_each(|subscription| subscription.write(&mut out))?;
    Ok(out + "</add-subscription>")
}

/// A `get-` request for whole items that pass any of the filters.
pub fn get<F: Field>(filters: &[Filter<F>]) -> Result<String, Refusal> {
    with_patterns("get-", "", filters)
}

/// A `del-` request for the items that pass any of the filters.
pub fn delete<F: Field>(filters: &[Filter<F>]) -> Result<String, Refusal> {
    with_patterns("del-", "", filters)
}

/// A `get-event` whose reply is a [`Page`](crate::reply::Page).
pub fn get_events(filters: &[EventFilter], paging: Paging) -> Result<String, Refusal> {
    let mut options = String::new();
    xml::write_attribute(
        &mut options,
        "since",
        &paging.since.unwrap_or(crate::Since::Start).to_string(),
    );
    if let Some(limit) = paging.limit {
        xml::write_attribute(&mut options, "limit", &limit.to_string());
    }
    if let Some(wait) = paging.wait {
        xml::write_attribute(&mut options, "wait", &wait.as_secs_f64().to_string());
    }
    with_patterns("get-", &options, filters)
}

fn with_patterns<F: Field>(
    verb: &str,
    options: &str,
    filters: &[Filter<F>],
) -> Result<String, Refusal> {
    let mut out = ["<", verb, F::ELEMENT, options, ">"].concat();
    filters
        .iter()
        .try_for_each(|filter| filter.write(&mut out))?;
    out.extend(["</", verb, F::ELEMENT, ">"]);
    Ok(out)
}
