//! How the filters on a command line are read: as globs and host lists, where they look like those.

use anyhow::Result;
use clap::Args;
use sss_schemas::pattern::{Combination, Subject, alternatives, combinations};
use sss_schemas::{Field, Filter, Refusal, Syntax};

use crate::failure::Failure;

/// A filter's value if one was given, the way to set it, and what it is compared with.
pub(crate) type Term<'a, F> = (
    &'a Option<String>,
    fn(Filter<F>, String) -> Filter<F>,
    Subject,
);

#[derive(Debug, Args)]
pub(crate) struct Matching {
    /// Take filters as plain text. Otherwise they may hold * and ?, or be host lists such as node[001-128],login1
    #[arg(long)]
    literal: bool,
}

/// What some filters select.
pub(crate) struct Selection<F> {
    /// An item is selected if it passes any of these.
    pub(crate) filters: Vec<Filter<F>>,
    is_everything: bool,
}

impl Matching {
    pub(crate) fn select<F: Field>(&self, terms: &[Term<'_, F>]) -> Result<Selection<F>, Failure> {
        let given: Vec<_> = terms
            .iter()
            .filter_map(|(value, set, subject)| Some((value.as_deref()?, set, *subject)))
            .collect();
        let values: Vec<_> = given
            .iter()
            .map(|(value, _, subject)| (*value, *subject))
            .collect();
        let readings = self.read(&values).map_err(|refusal| {
            Failure::Usage(format!(
                "{}; for plain text, add --literal",
                refusal.message()
            ))
        })?;
        let is_everything = !self.literal
            && readings
                .iter()
                .any(|one| one.values.iter().all(|value| is_only_wildcards(value)));
        let filter = |Combination { values, syntax }| {
            let mut filter = match syntax {
                Syntax::Glob => Filter::all().glob(),
                Syntax::Exact => Filter::all().exact(),
                _ => Filter::all(),
            };
            for (value, (_, set, _)) in values.into_iter().zip(&given) {
                filter = set(filter, value);
            }
            filter
        };
        Ok(Selection {
            filters: readings.into_iter().map(filter).collect(),
            is_everything: is_everything || given.is_empty(),
        })
    }

    fn read(&self, values: &[(&str, Subject)]) -> Result<Vec<Combination>, Refusal> {
        if !self.literal {
            let fields = values
                .iter()
                .map(|(value, subject)| alternatives(value, *subject));
            return combinations(&fields.collect::<Result<Vec<_>, _>>()?);
        }
        // The plain syntax wherever it will do, since it is part of what tells subscriptions apart.
        let has_star = values.iter().any(|(value, _)| matches!(*value, "*" | "**"));
        Ok(vec![Combination {
            values: values.iter().map(|(value, _)| value.to_string()).collect(),
            syntax: if has_star {
                Syntax::Exact
            } else {
                Syntax::Plain
            },
        }])
    }
}

impl<F: Field> Selection<F> {
    /// The filters for a delete, which may take everything only if `all` says so.
    pub(crate) fn for_delete(self, all: bool) -> Result<Vec<Filter<F>>> {
        if self.is_everything && !all {
            let message = format!(
                "this would delete every {}; narrow it with a filter, or add --all",
                F::ELEMENT
            );
            return Err(Failure::Usage(message).into());
        }
        Ok(self.filters)
    }
}

/// `?*` takes every name just as `*` does.
fn is_only_wildcards(value: &str) -> bool {
    value.contains('*') && value.chars().all(|c| c == '*' || c == '?')
}
