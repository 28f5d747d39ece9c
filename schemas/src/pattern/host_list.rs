//! Host lists, as Slurm and ClusterShell write them. Every crate parses them here.
//!
//! A list is terms such as `rack[1-2]n[01-16/2,20]`, with commas or white space between them.
//! ClusterShell's `!`, `&` and `^` join terms too, and all of these apply from left to right.

use std::collections::HashSet;
use std::fmt::Write;

use super::range::MAX_DIGITS;
use crate::host::is_ipv6_address;
use crate::{Quoted, Refusal};

/// A list that has been checked, and not yet expanded.
#[derive(Debug)]
pub struct HostList<'a> {
    pub(super) terms: Vec<Term<'a>>,
}

/// One name or family of names, such as `rack[1-2]n[01-16]`.
#[derive(Debug)]
pub(super) struct Term<'a> {
    /// How the term combines with all the terms before it.
    pub(super) operator: Operator,
    pub(super) text: &'a str,
    /// One for each pair of brackets.
    groups: Vec<Group<'a>>,
    /// The text after the last pair of brackets.
    suffix: &'a str,
}

/// A pair of brackets, with the text before it.
#[derive(Debug)]
struct Group<'a> {
    prefix: &'a str,
    ranges: Vec<NumberRange>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operator {
    /// A comma, a line break, or the start of the list.
    Union,
    /// A union that is written with spaces alone, and so might be a sentence.
    Space,
    Difference,
    Intersection,
    SymmetricDifference,
}

/// One item in brackets, such as `01-16/2`.
#[derive(Debug)]
struct NumberRange {
    first: u64,
    last: u64,
    step: u64,
    /// The width to which every number is padded, which is that of the first number.
    width: usize,
}

impl<'a> HostList<'a> {
    /// Reads a list. The refusal says what is wrong, and in which term.
    pub fn parse(text: &'a str) -> Result<Self, Refusal> {
        let mut terms = Vec::new();
        let mut rest = text;
        loop {
            let start = rest.find(|c| !is_separator(c)).unwrap_or(rest.len());
            let (separator, after) = rest.split_at(start);
            let is_between_terms = !terms.is_empty() && !after.is_empty();
            let operator =
                read_operator(separator, is_between_terms).map_err(|why| refuse(text, why))?;
            if after.is_empty() {
                return Ok(Self { terms });
            }
            let (term, after) = after.split_at(term_length(after));
            terms.push(Term::parse(term, operator).map_err(|why| refuse(term, &why))?);
            rest = after;
        }
    }

    /// Splits off the terms that have a `*` or a `?`, and returns them as globs. It refuses a list
    /// that has both such a term and a set operation.
    pub fn without_wildcards(mut self) -> Result<(Self, Vec<&'a str>), Refusal> {
        let has_operation = self.terms.iter().any(|term| !term.operator.is_union());
        let globs: Vec<&str> = self
            .terms
            .extract_if(.., |term| term.has_wildcard())
            .map(|term| term.text)
            .collect();
        match globs.first() {
            Some(glob) if has_operation => Err(refuse(
                glob,
                "has a wildcard, so it cannot go with !, & or ^",
            )),
            _ => Ok((self, globs)),
        }
    }

    /// Lists the hosts, in the order written. A host that is written twice comes twice, as in
    /// Slurm, unless `!`, `&` or `^` follows.
    ///
    /// ```
    /// let list = sss_schemas::pattern::HostList::parse("node[08-12/2]!node10 login")?;
    /// assert_eq!(list.expand(1000)?, ["node08", "node12", "login"]);
    /// # Ok::<(), sss_schemas::Refusal>(())
    /// ```
    ///
    /// If the names of all terms would take more than `max_bytes`, counting one extra byte for each
    /// name, the list is refused before any memory is allocated.
    pub fn expand(&self, max_bytes: usize) -> Result<Vec<String>, Refusal> {
        if let Some(term) = self.terms.iter().find(|term| term.has_wildcard()) {
            return Err(refuse(
                term.text,
                "has a wildcard, so its hosts cannot be listed",
            ));
        }
        let bytes = self
            .terms
            .iter()
            .map(Term::bytes)
            .fold(0, u64::saturating_add);
        if bytes > max_bytes as u64 {
            return Err(Refusal::too_large(
                "the host list has too many hosts; give it in parts",
            ));
        }
        let mut hosts = Vec::new();
        for term in &self.terms {
            hosts = term.operator.apply(hosts, term.names());
        }
        Ok(hosts)
    }
}

impl<'a> Term<'a> {
    fn parse(text: &'a str, operator: Operator) -> Result<Self, String> {
        if text.starts_with('@') {
            return Err("is a node group; expand it with `nodeset --fold` first".into());
        }
        let is_plain = is_ipv6_address(text) || is_tag(text);
        let mut groups = Vec::new();
        let mut rest = text;
        while !is_plain && let Some((before, after)) = rest.split_once('[') {
            let Some((inside, after)) = after.split_once(']') else {
                return Err("has a [ that is not closed".into());
            };
            let ranges = inside
                .split(',')
                .map(NumberRange::parse)
                .collect::<Result<_, _>>()?;
            groups.push(Group {
                prefix: before,
                ranges,
            });
            rest = after;
        }
        let mut outside = groups.iter().map(|group| group.prefix).chain([rest]);
        if !is_plain && outside.any(|part| part.contains(']')) {
            return Err("has a ] that closes nothing".into());
        }
        Ok(Self {
            operator,
            text,
            groups,
            suffix: rest,
        })
    }

    pub(super) fn has_wildcard(&self) -> bool {
        self.text.contains(['*', '?'])
    }

    /// The term's characters outside brackets.
    pub(super) fn plain_chars(&self) -> impl Iterator<Item = char> {
        let parts = self.groups.iter().map(|group| group.prefix);
        parts.chain([self.suffix]).flat_map(str::chars)
    }

    pub(super) fn range_count(&self) -> usize {
        self.groups.len()
    }

    /// An upper bound on the bytes in all the term's names.
    fn bytes(&self) -> u64 {
        let mut count = 1_u64;
        let mut length = self.suffix.len() + 1;
        for Group { prefix, ranges } in &self.groups {
            let counts = ranges.iter().map(NumberRange::count);
            let digits = ranges.iter().map(NumberRange::max_digits);
            count = count.saturating_mul(counts.fold(0, u64::saturating_add));
            length += prefix.len() + digits.max().unwrap_or(0);
        }
        count.saturating_mul(length as u64)
    }

    fn names(&self) -> Vec<String> {
        let mut names = vec![String::new()];
        for Group { prefix, ranges } in &self.groups {
            let mut longer = Vec::new();
            for name in &names {
                for number_range in ranges {
                    longer.extend(number_range.numbers().map(|number| {
                        let mut name = [name, *prefix].concat();
                        _ = write!(name, "{number:0width$}", width = number_range.width);
                        name
                    }));
                }
            }
            names = longer;
        }
        names.into_iter().map(|name| name + self.suffix).collect()
    }
}

impl NumberRange {
    fn parse(item: &str) -> Result<Self, String> {
        let (range, step) = item.split_once('/').unwrap_or((item, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let number = |digits: &str| {
            let digits = digits.trim();
            let is_number =
                digits.len() <= MAX_DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit());
            digits
                .parse::<u64>()
                .ok()
                .filter(|_| is_number)
                .ok_or_else(|| {
                    format!(
                        "has {} in brackets, where a number or a range such as 01-16 belongs",
                        Quoted(item)
                    )
                })
        };
        let number_range = Self {
            first: number(first)?,
            last: number(last)?,
            step: number(step)?,
            width: first.trim().len(),
        };
        if number_range.first > number_range.last {
            return Err(format!(
                "has the range {}, which runs backwards",
                Quoted(item)
            ));
        }
        if number_range.step == 0 || item.contains('/') && !range.contains('-') {
            return Err(format!(
                "has {}, but a step is above zero and follows a range",
                Quoted(item)
            ));
        }
        Ok(number_range)
    }

    fn numbers(&self) -> impl Iterator<Item = u64> {
        (0..self.count()).map(|index| self.first + index * self.step)
    }

    fn count(&self) -> u64 {
        (self.last - self.first) / self.step + 1
    }

    fn max_digits(&self) -> usize {
        self.width
            .max(self.last.checked_ilog10().unwrap_or(0) as usize + 1)
    }
}

impl Operator {
    pub(super) fn is_union(self) -> bool {
        matches!(self, Self::Union | Self::Space)
    }

    fn apply(self, mut left: Vec<String>, right: Vec<String>) -> Vec<String> {
        if self.is_union() {
            left.extend(right);
            return left;
        }
        let in_left: HashSet<&String> = left.iter().collect();
        let in_right: HashSet<&String> = right.iter().collect();
        let is_kept = |name: &&String| match self {
            Self::Difference => !in_right.contains(name),
            Self::Intersection => in_left.contains(name) && in_right.contains(name),
            _ => in_left.contains(name) != in_right.contains(name),
        };
        let mut seen = HashSet::new();
        let kept = left.iter().chain(&right).filter(is_kept);
        kept.filter(|name| seen.insert(*name)).cloned().collect()
    }
}

/// Whether `text` is a word in brackets, such as `[ERROR]`, which is not meant as a range.
fn is_tag(text: &str) -> bool {
    let word = text
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    word.is_some_and(|word| !word.is_empty() && word.chars().all(char::is_alphabetic))
}

fn is_separator(c: char) -> bool {
    matches!(c, ',' | '!' | '&' | '^') || c.is_whitespace()
}

/// Reads the separator before a term. Extra commas are ignored, as in Slurm.
fn read_operator(separator: &str, is_between_terms: bool) -> Result<Operator, &'static str> {
    match separator.trim() {
        "" if is_between_terms && !separator.contains('\n') => Ok(Operator::Space),
        "!" if is_between_terms => Ok(Operator::Difference),
        "&" if is_between_terms => Ok(Operator::Intersection),
        "^" if is_between_terms => Ok(Operator::SymmetricDifference),
        other if other.contains(['!', '&', '^']) => {
            Err("needs hosts on both sides of each !, & and ^")
        }
        _ => Ok(Operator::Union),
    }
}

fn term_length(text: &str) -> usize {
    let mut is_in_brackets = false;
    let ends_term = |c| {
        is_in_brackets = c == '[' || is_in_brackets && c != ']';
        !is_in_brackets && is_separator(c)
    };
    text.find(ends_term).unwrap_or(text.len())
}

fn refuse(text: &str, why: &str) -> Refusal {
    Refusal::invalid(format!("the host list {} {why}", Quoted(text)))
}
