//! The line that `add-event` ends with, unless it lists the events as JSON or XML.

use anyhow::Result;

use crate::output::print;

pub(super) fn print_count(count: u64) -> Result<()> {
    let noun = if count == 1 { "event" } else { "events" };
    print(format!("Published {count} {noun}.\n"))
}
