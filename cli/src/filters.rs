//! How the filters on a command line are read: as globs where they look like globs.

use anyhow::Result;
use clap::Args;
use sss_schemas::pattern::has_host_range;
use sss_schemas::{Field, Filter, Syntax};

use crate::failure::Failure;

/// A filter's value, if one was given, and the way to set it.
pub(crate) type Term<'a, F> = (&'a Option<String>, fn(Filter<F>, String) -> Filter<F>);

#[derive(Debug, Args)]
pub(crate) struct Matching {
    /// Take filters as plain text. Otherwise they may hold *, ? and host ranges such as node[001-128,200]
    #[arg(long)]
    literal: bool,
}

/// What some filters select.
pub(crate) struct Selection<F> {
    pub(crate) filter: Filter<F>,
    is_everything: bool,
}

impl Matching {
    pub(crate) fn select<F: Field>(&self, terms: &[Term<'_, F>]) -> Selection<F> {
        let values: Vec<&str> = terms
            .iter()
            .filter_map(|(value, _)| value.as_deref())
            .collect();
        let start = match self.syntax(&values) {
            Syntax::Glob => Filter::all().glob(),
            Syntax::Exact => Filter::all().exact(),
            _ => Filter::all(),
        };
        let given = terms
            .iter()
            .filter_map(|(value, set)| Some((value.as_ref()?, set)));
        Selection {
            filter: given.fold(start, |filter, (value, set)| set(filter, value.clone())),
            is_everything: values
                .iter()
                .all(|value| !self.literal && is_only_wildcards(value)),
        }
    }

    /// The plain syntax wherever it will do: the syntax is part of what tells one subscription from another.
    fn syntax(&self, values: &[&str]) -> Syntax {
        let is_star = |value: &&str| matches!(*value, "*" | "**");
        let needs_glob =
            |value: &&str| !is_star(value) && (value.contains(['*', '?']) || has_host_range(value));
        match self.literal {
            true if values.iter().any(is_star) => Syntax::Exact,
            false if values.iter().any(needs_glob) => Syntax::Glob,
            _ => Syntax::Plain,
        }
    }
}

impl<F: Field> Selection<F> {
    /// The filter for a delete, which may take everything only if `all` says so.
    pub(crate) fn for_delete(self, all: bool) -> Result<Filter<F>> {
        if self.is_everything && !all {
            let message = format!(
                "this would delete every {}; narrow it with a filter, or add --all",
                F::ELEMENT
            );
            return Err(Failure::Usage(message).into());
        }
        Ok(self.filter)
    }
}

/// `?*` takes every name just as `*` does.
fn is_only_wildcards(value: &str) -> bool {
    value.contains('*') && value.chars().all(|c| c == '*' || c == '?')
}
