//! The maintenance marks, and which locations they cover.

use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use sss_schemas::pattern::{HostList, Pattern, PatternIndex, globs_for_hosts, has_host_range};
use sss_schemas::{
    EVENT_MANAGER, Item, Location, LocationField, Maintenance, MaintenanceField, Quoted, Refusal,
    RefusalKind, SERVICE_DIRECTORY, Syntax, limits,
};

/// The components of running jobs, which a mark for `*` lets finish.
const JOB_PREFIXES: [&str; 2] = ["saga/", "grid/"];
const MAX_EXPANDED_BYTES: usize = 16 << 20;

/// All the marks at one moment. A change makes a new set, so searches need no lock.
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

/// A change to the marks. One that is added replaces any with the same two globs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Edit {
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

    /// The reason of the newest mark that covers `location`.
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
            let spares_it = is_job && matches!(mark.maintenance.component(), "*" | "**");
            !spares_it && mark.pattern.matches(location)
        };
        let newest = ids
            .iter()
            .rev()
            .map(|id| &self.marks[*id as usize])
            .find(covers)?;
        Some(newest.maintenance.reason())
    }

    /// The marks after `edit`, which has been checked.
    pub(crate) fn edited(&self, edit: &Edit) -> Self {
        // From the newest back, so that of two with the same globs the later one stays.
        let mut seen = HashSet::default();
        let mut marks = Vec::new();
        for maintenance in edit
            .added
            .iter()
            .rev()
            .filter(|one| seen.insert(identity(one)))
        {
            if let Ok(pattern) = maintenance.pattern() {
                let maintenance = maintenance.clone();
                marks.push(Arc::new(Mark {
                    maintenance,
                    pattern,
                }));
            }
        }
        seen.extend(edit.removed.iter().map(identity));
        let kept = self
            .marks
            .iter()
            .filter(|mark| !seen.contains(&identity(&mark.maintenance)));
        marks.extend(kept.rev().cloned());
        marks.reverse();
        let mut index = PatternIndex::default();
        for (mark, id) in marks.iter().zip(0..) {
            index.insert(&mark.pattern, id);
        }
        Self { marks, index }
    }

    /// Refuses an `edit` with a glob that cannot be read, or that makes the marks too many.
    pub(crate) fn check(&self, edit: &Edit, has_quota: bool) -> Result<(), Refusal> {
        for maintenance in &edit.added {
            maintenance.pattern()?;
        }
        let after = self.edited(edit);
        let size =
            |one: &Maintenance| one.host().len() + one.component().len() + one.reason().len();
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

    /// What takes the hosts of `patterns` out of the marks, and the parts of marks that go.
    ///
    /// Their component is matched against that of a mark as text.
    pub(crate) fn plan_deletion(
        &self,
        patterns: &[Deletion],
    ) -> Result<(Edit, Vec<Maintenance>), Refusal> {
        let mut edit = Edit::default();
        let mut gone = Vec::new();
        for mark in self.iter() {
            let applying: Vec<_> = patterns
                .iter()
                .filter(|one| one.components.matches(mark))
                .collect();
            if applying.is_empty() {
                continue;
            }
            if applying.iter().any(|one| one.takes_whole(mark)) {
                edit.removed.push(mark.clone());
                gone.push(mark.clone());
                continue;
            }
            let Some(hosts) = hosts_of(mark.host()) else {
                applying
                    .iter()
                    .try_for_each(|one| one.check_apart_from(mark))?;
                continue;
            };
            let is_taken =
                |host: &String| applying.iter().any(|one| one.hosts.matches(&Host(host)));
            let (taken, left): (Vec<_>, Vec<_>) = hosts.into_iter().partition(is_taken);
            if !taken.is_empty() {
                edit.removed.push(mark.clone());
                edit.added.extend(on_hosts(mark, left)?);
                gone.extend(on_hosts(mark, taken)?);
            }
        }
        Ok((edit, gone))
    }
}

/// One pattern of a `del-maintenance`.
#[derive(Debug)]
pub(crate) struct Deletion {
    text: String,
    hosts: Pattern<MaintenanceField>,
    components: Pattern<MaintenanceField>,
}

impl Deletion {
    pub(crate) fn new(host: &str, component: &str) -> Result<Self, Refusal> {
        let glob = |field, value| Pattern::new([(field, value)], Syntax::Glob);
        Ok(Self {
            text: host.to_lowercase(),
            hosts: glob(MaintenanceField::Host, host)?,
            // A glob with a range does not match its own text.
            components: match has_host_range(component) {
                true => Pattern::new([(MaintenanceField::Component, component)], Syntax::Exact)?,
                false => glob(MaintenanceField::Component, component)?,
            },
        })
    }

    fn takes_whole(&self, mark: &Maintenance) -> bool {
        self.text == mark.host() || !self.text.contains('?') && self.hosts.matches(mark)
    }

    /// No glob can say "all but these", and leaving them marked must not pass for success.
    fn check_apart_from(&self, mark: &Maintenance) -> Result<(), Refusal> {
        let marked = Pattern::new([(MaintenanceField::Host, mark.host())], Syntax::Glob)?;
        let hosts = hosts_of(&self.text).unwrap_or_default();
        let Some(host) = hosts.iter().find(|host| marked.matches(&Host(host))) else {
            return Ok(());
        };
        let message = format!(
            "{} is under the mark on {}, which cannot be split; delete that whole, and mark the other hosts",
            Quoted(host),
            Quoted(mark.host())
        );
        Err(Refusal::new(RefusalKind::Conflict, message))
    }
}

/// A host, for matching.
struct Host<'a>(&'a str);

impl Item for Host<'_> {
    type Field = MaintenanceField;

    fn get(&self, field: MaintenanceField) -> Option<std::borrow::Cow<'_, str>> {
        (field == MaintenanceField::Host).then(|| self.0.into())
    }
}

/// The names that `glob` matches, unless they are too many to list.
pub(crate) fn hosts_of(glob: &str) -> Option<Vec<String>> {
    if !has_host_range(glob) && !glob.contains(['*', '?']) {
        return Some(vec![glob.into()]);
    }
    HostList::parse(glob).ok()?.expand(MAX_EXPANDED_BYTES).ok()
}

fn on_hosts(mark: &Maintenance, hosts: Vec<String>) -> Result<Vec<Maintenance>, Refusal> {
    let on = |glob: String| Maintenance::new(&glob, mark.reason())?.for_component(mark.component());
    globs_for_hosts(hosts).into_iter().map(on).collect()
}

fn identity(maintenance: &Maintenance) -> (&str, &str) {
    (maintenance.host(), maintenance.component())
}
