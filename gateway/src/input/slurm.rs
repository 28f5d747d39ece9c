//! The records of Slurm's `jobcomp/elasticsearch`.

use sss_json::Object;
use sss_wire::Event;

use super::batch::with_time_and_body;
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
    let mut time = optional(record, "@end");
    if let Some(time) = &mut time
        && time.len() == "2026-01-02T03:04:05".len()
    {
        time.push('Z');
    }
    // Every user can read events, and a job's script may hold its owner's secrets.
    let body = record.without("script");
    Ok(with_time_and_body(
        Event::new("slurm", msg, id),
        time,
        Some(body),
    ))
}
