//! Turns the filter options of a command line into the protocol's filters.
//!
//! A value may be a glob or a host list. The protocol has no host lists, so one command line can
//! become several filters, of which an item must match any one.

use anyhow::Result;
use clap::Args;
use sss_schemas::pattern::{Combination, Subject, alternatives, combinations};
use sss_schemas::{Field, Filter, Refusal, Syntax};
use sss_wire::EventFilter;

use crate::failure::Failure;

/// One filter option, such as `--host`: its value if one was given, the method that sets that value
/// on a filter, and the kind of text that the value is compared with.
pub(crate) type FilterOption<'a, F> = (&'a Option<String>, Setter<F>, Subject);

type Setter<F> = fn(Filter<F>, String) -> Filter<F>;

#[derive(Debug, Args)]
pub(crate) struct Matching {
    /// Take filters as plain text. Otherwise they may hold * and ?, or be host lists such as
    /// node[001-128],login1
    #[arg(long)]
    literal: bool,
}

/// The items that a command line selects.
pub(crate) struct Selection<F> {
    /// An item is selected if it passes any of these.
    pub(crate) filters: Vec<Filter<F>>,
    /// Whether every option is missing or has only wildcards.
    is_everything: bool,
}

impl Matching {
    /// Builds the filters for the `options` that were given.
    pub(crate) fn select<F: Field>(
        &self,
        options: &[FilterOption<'_, F>],
    ) -> Result<Selection<F>, Failure> {
        let given: Vec<_> = options
            .iter()
            .filter_map(|(value, set, subject)| Some((value.as_deref()?, set, *subject)))
            .collect();
        let values: Vec<_> = given
            .iter()
            .map(|(value, _, subject)| (*value, *subject))
            .collect();
        let combinations = self.expand(&values).map_err(|refusal| {
            Failure::Usage(format!(
                "{}; for plain text, add --literal",
                refusal.message()
            ))
        })?;
        let is_everything = !self.literal
            && combinations.iter().any(|combination| {
                combination
                    .values
                    .iter()
                    .all(|value| is_only_wildcards(value))
            });
        let to_filter = |Combination { values, syntax }| {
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
            filters: combinations.into_iter().map(to_filter).collect(),
            is_everything: is_everything || given.is_empty(),
        })
    }

    /// Expands the host lists in `values`, and returns one combination for each filter to send.
    fn expand(&self, values: &[(&str, Subject)]) -> Result<Vec<Combination>, Refusal> {
        if !self.literal {
            let fields = values
                .iter()
                .map(|(value, subject)| alternatives(value, *subject));
            return combinations(&fields.collect::<Result<Vec<_>, _>>()?);
        }
        // The syntax is part of a subscription's identity, so the plain one is used where it will
        // do.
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
    /// The filters for a delete. Selecting everything is an error unless `--all` was given.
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

/// The filters that select events, for a listing or a subscription.
#[derive(Debug, Args)]
pub(crate) struct EventFilters {
    /// Only events from this component
    #[arg(long)]
    component: Option<String>,
    /// Only events of this kind
    #[arg(long)]
    msg: Option<String>,
    /// Only events about this
    #[arg(long, allow_negative_numbers = true)]
    data: Option<String>,
    #[command(flatten)]
    matching: Matching,
}

impl EventFilters {
    pub(crate) fn select(&self, subject: Subject) -> Result<Vec<EventFilter>, Failure> {
        let selection = self.matching.select(&[
            (&self.component, EventFilter::component, subject),
            (&self.msg, EventFilter::msg, subject),
            (&self.data, EventFilter::data, subject),
        ])?;
        Ok(selection.filters)
    }
}

/// Whether `value` matches every name. `?*` does, just as `*` does.
fn is_only_wildcards(value: &str) -> bool {
    value.contains('*') && value.chars().all(|c| c == '*' || c == '?')
}
