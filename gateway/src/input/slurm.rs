//! The records of Slurm's `jobcomp/elasticsearch`.

use sss_json::Object;
use sss_wire::Event;

use super::batch::complete;
use super::json::{optional, required};
use crate::problem::Problem;

pub(super) fn read(record: &Object<'_>) -> Result<Event, Problem> {
    let id = required(record, "jobid")?;
    let msg = match required(record, "state")?.to_lowercase().as_str() {
        // A job whose run has ended is pending only if it will run again.
        "pending" => "job-requeued".into(),
        state => format!("job-{state}"),
    };
    // Slurm writes UTC without saying so.
    let time =
        optional(record, "@end").map(|time| match time.len() == "2026-01-02T03:04:05".len() {
            true => time + "Z",
            false => time,
        });
    // Every user can read events, and a job's script may hold its owner's secrets.
    let body = record.without("script");
    Ok(complete(Event::new("slurm", msg, id), time, Some(body)))
}
