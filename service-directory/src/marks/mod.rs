//! The maintenance marks, and which locations they cover.
//!
//! Look-ups never read the marks, since each covered row of the table has its own copy of the
//! reason. The state consults them when a location is added, and `tasks/apply_marks.rs` does after
//! they change.

mod deletion;

use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use sss_schemas::pattern::{HostList, Pattern, PatternIndex, has_host_range};
use sss_schemas::{
    EVENT_MANAGER, Location, LocationField, Maintenance, Refusal, SERVICE_DIRECTORY, limits,
};

/// The components of running jobs start with these. A mark for every component (`*`) does not cover
/// them, so that the jobs can finish.
const JOB_PREFIXES: [&str; 2] = ["saga/", "grid/"];
const MAX_EXPANDED_BYTES: usize = 16 << 20;

/// All the marks at one moment. An edit makes a new value, so a search can hold one with no lock.
#[derive(Default)]
pub(crate) struct Marks {
    /// Oldest first.
    marks: Vec<Arc<Mark>>,
    index: PatternIndex<LocationField>,
}

struct Mark {
    maintenance: Maintenance,
    pattern: Pattern<LocationField>,
}

/// A change to the marks, which is part of the stored format. An added mark replaces any mark with
/// the same two globs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct MarksEdit {
    pub(crate) removed: Vec<Maintenance>,
    pub(crate) added: Vec<Maintenance>,
}

impl Marks {
    pub(crate) fn len(&self) -> usize {
        self.marks.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Maintenance> {
        self.marks.iter().map(|mark| &mark.maintenance)
    }

    /// Returns the reason of the newest mark that covers `location`. No mark covers the two
    /// daemons.
    #[inline]
    pub(crate) fn reason_for(&self, location: &Location) -> Option<&str> {
        if self.marks.is_empty() {
            return None;
        }
        let component = location.component();
        if [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&component) {
            return None;
        }
        let is_job = JOB_PREFIXES
            .iter()
            .any(|prefix| component.starts_with(prefix));
        let mut ids = Vec::new();
        self.index.candidates(location, &mut ids);
        ids.sort_unstable();
        let covers = |mark: &&Arc<Mark>| {
            let is_exempt = is_job && matches!(mark.maintenance.component(), "*" | "**");
            !is_exempt && mark.pattern.matches(location)
        };
        let newest = ids
            .iter()
            .rev()
            .map(|id| &self.marks[*id as usize])
            .find(covers)?;
        Some(newest.maintenance.reason())
    }

    /// Returns the marks as they are after `edit`, which must have passed [`Marks::check`].
    pub(crate) fn edited(&self, edit: &MarksEdit) -> Self {
        // Go from the newest to the oldest, so that of two marks with the same globs the later
        // stays.
        let mut superseded = HashSet::default();
        let mut marks = Vec::new();
        for maintenance in edit.added.iter().rev() {
            let is_latest = superseded.insert(globs_of(maintenance));
            if is_latest && let Ok(pattern) = maintenance.pattern() {
                let maintenance = maintenance.clone();
                marks.push(Arc::new(Mark {
                    maintenance,
                    pattern,
                }));
            }
        }
        superseded.extend(edit.removed.iter().map(globs_of));
        let kept = self
            .marks
            .iter()
            .filter(|mark| !superseded.contains(&globs_of(&mark.maintenance)));
        marks.extend(kept.rev().cloned());
        marks.reverse();

        let mut index = PatternIndex::default();
        for (mark, id) in marks.iter().zip(0..) {
            index.insert(&mark.pattern, id);
        }
        Self { marks, index }
    }

    /// Refuses an `edit` that has an invalid glob, or that would exceed the limits on marks. A
    /// sender with a quota may not fill the last tenth of those limits.
    pub(crate) fn check(&self, edit: &MarksEdit, has_quota: bool) -> Result<(), Refusal> {
        for maintenance in &edit.added {
            maintenance.pattern()?;
        }
        let after = self.edited(edit);
        let size =
            |mark: &Maintenance| mark.host().len() + mark.component().len() + mark.reason().len();
        let bytes: usize = after.iter().map(size).sum();
        let is_nearly_full = after.len() > limits::open_to_users(limits::MARKS)
            || bytes > limits::open_to_users(limits::MARK_BYTES);
        if has_quota && is_nearly_full && !edit.added.is_empty() {
            return Err(Refusal::too_large(
                "the directory keeps the last tenth of its maintenance marks for the system; delete some",
            ));
        }
        if after.len() > limits::MARKS || bytes > limits::MARK_BYTES {
            return Err(Refusal::too_large(
                "the directory holds at most 10,000 maintenance marks, of 4 MiB together; delete some, or use host ranges",
            ));
        }
        Ok(())
    }
}

/// Lists the names that `glob` matches, or returns `None` if it has a wildcard or they are too
/// many.
pub(crate) fn expand_glob(glob: &str) -> Option<Vec<String>> {
    if !has_host_range(glob) && !glob.contains(['*', '?']) {
        return Some(vec![glob.into()]);
    }
    HostList::parse(glob).ok()?.expand(MAX_EXPANDED_BYTES).ok()
}

fn globs_of(maintenance: &Maintenance) -> (&str, &str) {
    (maintenance.host(), maintenance.component())
}
