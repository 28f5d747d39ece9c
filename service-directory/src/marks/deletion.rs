//! Works out what a `del-maintenance` does to the marks.
//!
//! A request may name only some of a mark's hosts. The mark is then replaced by marks on the hosts
//! that are left.

use std::borrow::Cow;

use sss_schemas::pattern::{Pattern, globs_for_hosts, has_host_range};
use sss_schemas::request::MaintenanceSelector;
use sss_schemas::{Item, Maintenance, MaintenanceField, Quoted, Refusal, RefusalKind, Syntax};

use super::{Marks, MarksEdit, expand_glob};

/// The effect of a `del-maintenance`.
#[derive(Default)]
pub(crate) struct Deletion {
    pub(crate) edit: MarksEdit,
    /// The marks, or parts of marks, that the reply lists as deleted.
    pub(crate) deleted: Vec<Maintenance>,
}

impl Marks {
    /// Works out how to take the hosts of `selectors` out of maintenance. A selector's `component`
    /// is matched against the text of a mark's `component`.
    pub(crate) fn plan_deletion(
        &self,
        selectors: &[MaintenanceSelector],
    ) -> Result<Deletion, Refusal> {
        let selectors: Vec<Selector> = selectors
            .iter()
            .map(Selector::compile)
            .collect::<Result<_, _>>()?;
        let mut deletion = Deletion::default();
        for mark in self.iter() {
            let relevant: Vec<_> = selectors
                .iter()
                .filter(|selector| selector.components.matches(mark))
                .collect();
            if !relevant.is_empty() {
                deletion.add_mark(mark, &relevant)?;
            }
        }
        Ok(deletion)
    }
}

impl Deletion {
    /// Deletes as much of `mark` as `selectors` name.
    fn add_mark(&mut self, mark: &Maintenance, selectors: &[&Selector]) -> Result<(), Refusal> {
        if selectors
            .iter()
            .any(|selector| selector.selects_all_of(mark))
        {
            self.edit.removed.push(mark.clone());
            self.deleted.push(mark.clone());
            return Ok(());
        }
        let Some(hosts) = expand_glob(mark.host()) else {
            for selector in selectors {
                selector.check_disjoint_from(mark)?;
            }
            return Ok(());
        };
        let is_selected = |host: &String| {
            selectors
                .iter()
                .any(|selector| selector.hosts.matches(&Host(host)))
        };
        let (selected, left): (Vec<_>, Vec<_>) = hosts.into_iter().partition(is_selected);
        if !selected.is_empty() {
            self.edit.removed.push(mark.clone());
            self.edit.added.extend(narrow_to_hosts(mark, left)?);
            self.deleted.extend(narrow_to_hosts(mark, selected)?);
        }
        Ok(())
    }
}

/// A compiled [`MaintenanceSelector`].
struct Selector {
    /// The text of `hosts`, in lower case.
    host_glob: String,
    hosts: Pattern<MaintenanceField>,
    components: Pattern<MaintenanceField>,
}

impl Selector {
    fn compile(
        MaintenanceSelector { host, component }: &MaintenanceSelector,
    ) -> Result<Self, Refusal> {
        // As a glob, a component with a range would not match a mark that has the same text.
        let component_syntax = if has_host_range(component) {
            Syntax::Exact
        } else {
            Syntax::Glob
        };
        Ok(Self {
            host_glob: host.to_lowercase(),
            hosts: Pattern::new([(MaintenanceField::Host, host.as_str())], Syntax::Glob)?,
            components: Pattern::new(
                [(MaintenanceField::Component, component.as_str())],
                component_syntax,
            )?,
        })
    }

    /// Whether the selector's glob equals the mark's, or matches its text. A `?` could match a `*`
    /// in that text, which stands for more hosts than it does.
    fn selects_all_of(&self, mark: &Maintenance) -> bool {
        self.host_glob == mark.host() || !self.host_glob.contains('?') && self.hosts.matches(mark)
    }

    /// Refuses to take a host out of a mark whose hosts cannot be listed. No glob can say "all but
    /// this host", and leaving the host marked must not look like success.
    fn check_disjoint_from(&self, mark: &Maintenance) -> Result<(), Refusal> {
        let marked = Pattern::new([(MaintenanceField::Host, mark.host())], Syntax::Glob)?;
        let hosts = expand_glob(&self.host_glob).unwrap_or_default();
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

/// A host name as an item, so that a pattern can match it.
struct Host<'a>(&'a str);

impl Item for Host<'_> {
    type Field = MaintenanceField;

    fn get(&self, field: MaintenanceField) -> Option<Cow<'_, str>> {
        (field == MaintenanceField::Host).then(|| self.0.into())
    }
}

/// Returns marks like `mark` that cover just `hosts`.
fn narrow_to_hosts(mark: &Maintenance, hosts: Vec<String>) -> Result<Vec<Maintenance>, Refusal> {
    let with_hosts =
        |glob: String| Maintenance::new(&glob, mark.reason())?.for_component(mark.component());
    globs_for_hosts(hosts).into_iter().map(with_hosts).collect()
}
