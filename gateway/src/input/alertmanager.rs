//! The webhook of Prometheus's Alertmanager.

use std::net::Ipv6Addr;

use sss_daemon::log::warn_throttled;
use sss_json::{Object, quoted};
use sss_wire::Event;

use super::batch::{Batch, with_time_and_body};
use super::json::{for_each_in, missing, object, optional};
use crate::problem::Problem;

const FIRING: &str = "firing";
const RESOLVED: &str = "resolved";
/// Alertmanager takes alerts with no name, and refusing one would lose its whole group.
const UNNAMED: &str = "unnamed";

pub(super) fn read(group: &Object<'_>, batch: &mut Batch) -> Result<(), Problem> {
    if optional(group, "truncatedAlerts").is_some_and(|count| count != "0") {
        warn_throttled!("Alertmanager has left alerts out; remove max_alerts from its webhook");
    }
    let group_status = optional(group, "status");
    for_each_in(group, "alerts", |alert, text| {
        // A group that fires also holds those of its alerts that are resolved.
        let status = optional(alert, "status").or_else(|| group_status.clone());
        let status = status.ok_or_else(|| missing("status"))?;
        batch.push(event_of(alert, &status, text)?)
    })
}

/// Two alerts may have the same name and host. The one that still fires must be the latest event.
pub(super) fn put_resolved_first(events: &mut [Event]) {
    events.sort_by_key(|event| event.msg() != RESOLVED);
}

fn event_of(alert: &Object<'_>, status: &str, text: &str) -> Result<Event, Problem> {
    let time = match status {
        FIRING => optional(alert, "startsAt"),
        RESOLVED => optional(alert, "endsAt"),
        _ => {
            let detail = format!("the status is {}, not firing or resolved", quoted(status));
            return Err(Problem::bad_request(detail));
        }
    };
    let labels = alert.get("labels").ok_or_else(|| missing("labels"))?;
    let labels = object(labels).map_err(|problem| problem.at("labels"))?;
    let name = optional(&labels, "alertname").unwrap_or(UNNAMED.into());
    let data = optional(&labels, "node")
        .or_else(|| optional(&labels, "host"))
        .or_else(|| optional(&labels, "instance").map(|instance| host_of(&instance).into()))
        .or_else(|| optional(alert, "fingerprint"));
    let event = Event::new(format!("alert-{name}"), status, data.unwrap_or_default());
    Ok(with_time_and_body(event, time, Some(text.into())))
}

/// An instance less its port. One that has none, such as the URL of a probe, stays as it is.
fn host_of(instance: &str) -> &str {
    let is_port = |text: &str| text.parse::<u16>().is_ok();
    let host = match instance.rsplit_once(':') {
        Some((host, port)) if is_port(port) && instance.parse::<Ipv6Addr>().is_err() => host,
        _ => instance,
    };
    let bare = host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    bare.unwrap_or(host)
}
