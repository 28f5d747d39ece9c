//! The events that Redfish controllers push.

use std::net::IpAddr;

use sss_json::Object;
use sss_wire::Event;

use super::batch::{Batch, with_time_and_body};
use super::json::{for_each_in, optional, required};
use crate::problem::Problem;

pub(super) fn read(message: &Object<'_>, sender: IpAddr, batch: &mut Batch) -> Result<(), Problem> {
    let context = optional(message, "Context");
    let mut take = |record: &Object<'_>, text: &str| {
        // The first version of the schema had the context in each record.
        let data = context.clone().or_else(|| optional(record, "Context"));
        let data = data.unwrap_or_else(|| sender.to_string());
        let msg = without_version(&required(record, "MessageId")?);
        let time = optional(record, "EventTimestamp");
        batch.push(with_time_and_body(
            Event::new("redfish", msg, data),
            time,
            Some(text.into()),
        ))
    };
    // Some controllers send a record with nothing around it.
    if message.get("Events").is_none() && message.get("MessageId").is_some() {
        return take(message, &message.without("Events"));
    }
    for_each_in(message, "Events", take)
}

/// `ResourceEvent.1.3.ResourceCreated` becomes `ResourceEvent.ResourceCreated`, so that a filter
/// outlasts a firmware update.
fn without_version(id: &str) -> String {
    let parts: Vec<&str> = id.split('.').collect();
    let is_number = |part: &&&str| part.bytes().all(|byte| byte.is_ascii_digit());
    // The key may have dots, and its end may be a number too.
    let [registry, middle @ .., end] = &parts[..] else {
        return id.into();
    };
    let key = middle.iter().skip_while(is_number).chain([end]);
    let kept: Vec<&str> = [registry].into_iter().chain(key).copied().collect();
    kept.join(".")
}
