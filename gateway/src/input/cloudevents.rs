//! CloudEvents 1.0: structured, as a JSON object, or binary, with its attributes in headers.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::HeaderMap;
use percent_encoding::percent_decode;
use sss_json::{Object, quoted};
use sss_wire::{Event, legible};

use super::batch::with_time_and_body;
use super::json::{content_type, optional, to_utf8};
use crate::problem::Problem;

pub(super) fn is_structured(object: &Object<'_>) -> bool {
    object.get("specversion").is_some()
}

/// A structured event may repeat its attributes in headers.
pub(super) fn is_binary(headers: &HeaderMap) -> bool {
    headers.contains_key("ce-specversion")
        && !content_type(headers).starts_with("application/cloudevents")
}

pub(super) fn from_structured(object: &Object<'_>) -> Result<Event, Problem> {
    let body = match object.text("data_base64") {
        Some(encoded) => {
            let bytes = STANDARD.decode(encoded);
            let bytes = bytes.map_err(|_| Problem::bad_request("data_base64 is not Base64"))?;
            Some(legible(&bytes).into())
        }
        None => object.text("data"),
    };
    from_attributes(|name| optional(object, name), body)
}

pub(super) fn from_binary(headers: &HeaderMap, body: &[u8]) -> Result<Event, Problem> {
    let attribute = |name: &str| {
        let value = headers.get(format!("ce-{name}"))?;
        let bytes: Vec<u8> = percent_decode(value.as_bytes()).collect();
        (!bytes.is_empty()).then(|| legible(&bytes).into())
    };
    let media_type = content_type(headers);
    let is_text = ["json", "text/", "charset="]
        .iter()
        .any(|sign| media_type.contains(sign));
    let body = if is_text {
        to_utf8(headers, body)
    } else {
        body.into()
    };
    from_attributes(attribute, Some(legible(&body).into()))
}

fn from_attributes(
    attribute: impl Fn(&str) -> Option<String>,
    body: Option<String>,
) -> Result<Event, Problem> {
    let required = |name| {
        let missing = || Problem::bad_request(format!("this CloudEvent has no {name}"));
        attribute(name).ok_or_else(missing)
    };
    let version = required("specversion")?;
    if version != "1.0" {
        let detail = format!("the specversion is {}, and must be 1.0", quoted(&version));
        return Err(Problem::bad_request(detail));
    }
    let subject = attribute("subject").unwrap_or_default();
    let event = Event::new(required("source")?, required("type")?, subject);
    Ok(with_time_and_body(event, attribute("time"), body))
}
