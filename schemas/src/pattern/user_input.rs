//! Turning the filters that people type into patterns.
//!
//! The protocol has globs, but no lists. So a typed value that reads as a host list becomes several
//! [`alternatives`], and a filter becomes one pattern for each of their [`combinations`].
//! `sss-ctl`, the gateway and the admin port all read filters this way.

use std::collections::HashSet;

use super::host_list::{HostList, Operator, Term};
use super::host_names::{fold_terms, is_foldable};
use super::range::{count_host_ranges, has_host_range};
use crate::field::is_wildcard;
use crate::host::is_name_char;
use crate::{Refusal, Syntax, limits};

const MAX_EXPANDED_BYTES: usize = 32 << 20;
/// This many names fold into a glob that is well within the size limit of a field.
const NAMES_PER_GLOB: usize = 2000;
const MAX_COMBINATIONS: usize = 100_000;

/// What a filter's value is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// Any text. A value that is not a host list is just a glob.
    Text,
    /// A host. A value that is not a valid host list is refused.
    Host,
    /// A value of an existing subscription, which may be the very text of one term of the list.
    Subscription,
    /// Future events, for a new subscription. A single glob such as `node[1-8]` stays one
    /// subscription, as scripts expect.
    Subscribing,
}

/// One thing that a typed value can mean.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Alternative {
    /// A glob, or text with nothing special in it.
    Glob(String),
    /// Text in which brackets are ordinary characters, and not host ranges.
    Literal(String),
}

/// A value for each field of a filter.
#[derive(Debug, PartialEq, Eq)]
pub struct Combination {
    /// In the order of the fields.
    pub values: Vec<String>,
    /// [`Syntax::Plain`] unless a value needs a glob, since the syntax is part of a subscription's
    /// identity.
    pub syntax: Syntax,
}

/// Returns everything that the typed `value` can mean: the value as a glob, its literal text if it
/// has ranges, and its terms if it is a host list.
pub fn alternatives(value: &str, subject: Subject) -> Result<Vec<Alternative>, Refusal> {
    let parts = match HostList::parse(value) {
        Ok(list) if reads_as_hosts(&list, subject) => globs_of(&list)?,
        Err(refusal) if subject == Subject::Host && !value.contains(':') => return Err(refusal),
        _ => Vec::new(),
    };
    if parts.iter().all(|part| part == value) {
        let needs_own_text = has_host_range(value) && subject != Subject::Subscribing;
        let own_text = needs_own_text.then(|| Alternative::Literal(value.into()));
        return Ok([Alternative::Glob(value.into())]
            .into_iter()
            .chain(own_text)
            .collect());
    }
    let mut all = Vec::new();
    // A long list may exceed the limits of a value or a glob, and then only its parts count.
    if value.len() <= limits::FIELD_BYTES {
        if count_host_ranges(value) <= limits::GLOB_RANGES {
            all.push(Alternative::Glob(value.into()));
        }
        if has_host_range(value) {
            all.push(Alternative::Literal(value.into()));
        }
    }
    for part in parts {
        if subject == Subject::Subscription && has_host_range(&part) {
            all.push(Alternative::Literal(part.clone()));
        }
        all.push(Alternative::Glob(part));
    }
    let mut seen = HashSet::new();
    all.retain(|alternative| seen.insert(alternative.clone()));
    Ok(all)
}

/// Every way to take one alternative for each field.
pub fn combinations(fields: &[Vec<Alternative>]) -> Result<Vec<Combination>, Refusal> {
    let count = fields.iter().map(Vec::len).fold(1, usize::saturating_mul);
    let mean_length = |field: &Vec<Alternative>| {
        field
            .iter()
            .map(|alternative| alternative.text().len())
            .sum::<usize>()
            / field.len().max(1)
    };
    let bytes = count.saturating_mul(fields.iter().map(mean_length).sum());
    if count > MAX_COMBINATIONS || bytes > limits::MESSAGE_BYTES {
        return Err(Refusal::too_large(
            "these lists have too many combinations; give fewer lists, or shorter ones",
        ));
    }
    let combination = |mut index: usize| {
        let mut chosen = Vec::new();
        for field in fields {
            chosen.push(&field[index % field.len()]);
            index /= field.len();
        }
        Combination::of(&chosen)
    };
    Ok((0..count).map(combination).collect())
}

impl Alternative {
    /// Converts the alternative to a glob. Globs have no escapes, so a `?` stands in for each `[`
    /// of a literal.
    pub fn to_glob(&self) -> String {
        match self {
            Self::Glob(glob) => glob.clone(),
            Self::Literal(text) => text.replace('[', "?"),
        }
    }

    fn text(&self) -> &str {
        let (Self::Glob(text) | Self::Literal(text)) = self;
        text
    }

    fn needs_glob(&self) -> bool {
        let text = self.text();
        !is_wildcard(text) && text.contains(['*', '?'])
            || matches!(self, Self::Glob(_)) && has_host_range(text)
    }
}

impl Combination {
    fn of(chosen: &[&Alternative]) -> Self {
        if chosen.iter().any(|alternative| alternative.needs_glob()) {
            let values = chosen
                .iter()
                .map(|alternative| alternative.to_glob())
                .collect();
            return Self {
                values,
                syntax: Syntax::Glob,
            };
        }
        let values = chosen
            .iter()
            .map(|alternative| alternative.text().into())
            .collect();
        Self {
            values,
            syntax: Syntax::Plain,
        }
    }
}

/// Whether text that parses as a host list is meant as one. A sentence parses too, so words with
/// only spaces between them count as hosts only if each has a number, as node names do.
fn reads_as_hosts(list: &HostList<'_>, subject: Subject) -> bool {
    if subject == Subject::Host {
        return true;
    }
    let is_name = |term: &Term<'_>| {
        term.plain_chars()
            .all(|c| is_name_char(c) || c == '*' || c == '?')
    };
    let is_numbered = |term: &Term<'_>| {
        term.text.contains(|c: char| c.is_ascii_digit())
            && term.plain_chars().any(|c| !c.is_ascii_digit())
    };
    let has_spaces = list
        .terms
        .iter()
        .any(|term| term.operator == Operator::Space);
    // `*, *` is a glob for text with a comma, and would otherwise select everything.
    let is_bare_wildcard = |term: &Term<'_>| term.text.chars().all(|c| c == '*' || c == '?');
    let needs_expanding = !list.terms.iter().all(is_glob_as_written);
    list.terms
        .iter()
        .all(|term| is_name(term) && !is_bare_wildcard(term))
        && (!has_spaces || list.terms.iter().all(is_numbered))
        && !(needs_expanding && list.terms.iter().any(Term::has_wildcard))
}

/// Globs that together match the hosts of `list`. Only steps and set operations need expanding.
fn globs_of(list: &HostList<'_>) -> Result<Vec<String>, Refusal> {
    if list.terms.iter().all(is_glob_as_written) {
        return Ok(list.terms.iter().map(|term| term.text.into()).collect());
    }
    Ok(globs_for_hosts(list.expand(MAX_EXPANDED_BYTES)?))
}

/// A few globs that together match just these hosts, each within the limits of a field.
pub fn globs_for_hosts(hosts: Vec<String>) -> Vec<String> {
    let (foldable, mut globs): (Vec<String>, Vec<String>) =
        hosts.into_iter().partition(|host| is_foldable(host));
    for chunk in foldable.chunks(NAMES_PER_GLOB) {
        globs.extend(fold_terms(chunk.iter().map(String::as_str)));
    }
    globs
}

/// Whether the term's own text can serve as a glob: it has no step and no set operation, and is not
/// too long.
fn is_glob_as_written(term: &Term<'_>) -> bool {
    term.operator.is_union()
        && term.text.len() <= limits::FIELD_BYTES
        && count_host_ranges(term.text) == term.range_count()
}
