//! Deciding when the journal's format may rise.
//!
//! Head nodes are upgraded one at a time, and an old replica cannot read a newer format. So each
//! candidate in the election says which format it knows, and for how many of the daemon's locations
//! in the configuration it answers. The format rises once the new ones answer for all of them.

use std::collections::BTreeSet;
use std::time::Duration;

use sss_wire::Location;

use crate::journal::entry::Format;

/// If the configuration lists no replicas, the candidates after this time are taken to be all.
const UNLISTED_WAIT: Duration = Duration::from_secs(60);
const NOTE_START: &str = "format ";

/// The value of a candidate's key: a `<location>` on each line, and then a note that the first
/// release ignores.
pub(super) fn describe(own: &[Location], configured: &[Location]) -> String {
    let is_configured = |own: &&Location| {
        let is_same =
            |listed: &Location| listed.port() == own.port() && listed.protocol() == own.protocol();
        configured.iter().any(is_same)
    };
    let answers_for = own.iter().filter(is_configured).count().max(1);
    let locations: String = own
        .iter()
        .map(|location| location.to_xml() + "\n")
        .collect();
    format!(
        "{locations}{NOTE_START}{} for {answers_for}\n",
        Format::CURRENT.0
    )
}

/// Where a candidate listens.
pub(super) fn locations_in(description: &str) -> impl Iterator<Item = Location> {
    description
        .lines()
        .filter_map(|line| Location::from_xml(line).ok())
}

/// Whether the candidates are all the replicas, and all know the current format.
pub(super) fn all_know_current_format<'a>(
    descriptions: impl Iterator<Item = &'a str>,
    configured: usize,
    led_for: Duration,
) -> bool {
    // A replica that has just restarted is there twice.
    let distinct: BTreeSet<&str> = descriptions.collect();
    let answered: Option<usize> = distinct.into_iter().map(answers_for).sum();
    answered.is_some_and(|answered| match configured {
        0 => led_for >= UNLISTED_WAIT,
        _ => answered >= configured,
    })
}

/// For how many configured locations a candidate answers, or `None` if it does not know the current
/// format.
fn answers_for(description: &str) -> Option<usize> {
    let note = description
        .lines()
        .find_map(|line| line.strip_prefix(NOTE_START))?;
    let (format, count) = note.split_once(" for ")?;
    if Format(format.parse().ok()?) < Format::CURRENT {
        return None;
    }
    count.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_rises_only_when_new_replicas_answer_for_every_location() {
        let all = ["head1", "head2"].map(|host| Location::new("d", host, 1, "ssl").unwrap());
        let [one, two] = [0, 1].map(|index| describe(&all[index..=index], &all));
        let old = all[1].to_xml();
        let rises = |candidates: &[&str]| {
            all_know_current_format(candidates.iter().copied(), 2, Duration::MAX)
        };
        assert!(rises(&[&one, &two]));
        assert!(!rises(&[&one]) && !rises(&[&one, &one]) && !rises(&[&one, &two, &old]));
    }
}
