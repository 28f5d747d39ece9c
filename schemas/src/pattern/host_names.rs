//! Host names as people like to read them: in natural order, and folded into ranges.

use std::collections::{BTreeMap, BTreeSet};

use super::range::MAX_DIGITS;

/// Returns a sort key that ignores case, and puts `node9` before `node10`.
pub fn natural_order(name: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = name
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    // Of two numbers the shorter is the smaller, and any number comes before any text.
    let rank = |run: &[u8]| {
        if run.iter().all(u8::is_ascii_digit) {
            run.len()
        } else {
            usize::MAX
        }
    };
    runs.map(|run| (rank(run), run.to_ascii_lowercase()))
        .collect()
}

/// Whether `name` can be part of a folded list. Slurm and ClusterShell give a meaning to most other
/// characters.
pub fn is_foldable(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// Folds [foldable](is_foldable) names into a host list that expands to each of them once.
///
/// Only the last number of a name is folded. Each padding has its own brackets, since tools
/// disagree on mixed ones.
///
/// ```
/// let folded = sss_schemas::pattern::fold_hosts(["node09", "node10", "node1", "node2", "login"]);
/// assert_eq!(folded, "login,node[1-2],node[09-10]");
/// ```
pub fn fold_hosts<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    fold_terms(names).join(",")
}

pub(super) fn fold_terms<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    // The numbers of the names that differ only in their last number, by the text around that.
    let mut families = BTreeMap::<_, Vec<&str>>::new();
    // Each term comes after its sort key, which is its prefix and its padding.
    let mut terms = BTreeSet::new();
    for name in names {
        match split_at_last_number(name) {
            Some((before, digits, after)) => {
                families.entry((before, after)).or_default().push(digits)
            }
            None => {
                terms.insert((natural_order(name), 0, name.to_owned()));
            }
        }
    }
    for ((before, after), numbers) in families {
        for (width, numbers) in by_padding(&numbers) {
            let ranges = format_ranges(&numbers, width);
            let middle = if numbers.len() == 1 {
                ranges
            } else {
                format!("[{ranges}]")
            };
            terms.insert((
                natural_order(before),
                width,
                format!("{before}{middle}{after}"),
            ));
        }
    }
    terms.into_iter().map(|(.., term)| term).collect()
}

/// Splits a name into the text before its last number, the number's digits, and the text after.
fn split_at_last_number(name: &str) -> Option<(&str, &str, &str)> {
    let (rest, after) = name.split_at(name.rfind(|c: char| c.is_ascii_digit())? + 1);
    let (before, digits) = rest.split_at(rest.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    (digits.len() <= MAX_DIGITS).then_some((before, digits, after))
}

/// Groups numbers by the width to which they are padded, with 0 for no padding. A number that fills
/// a width, as `10` does beside `09`, joins the group of that width.
fn by_padding(numbers: &[&str]) -> BTreeMap<usize, BTreeSet<u64>> {
    let padded: BTreeSet<usize> = numbers
        .iter()
        .filter(|digits| digits.len() > 1 && digits.starts_with('0'))
        .map(|digits| digits.len())
        .collect();
    let mut groups = BTreeMap::<_, BTreeSet<u64>>::new();
    for digits in numbers {
        let width = if padded.contains(&digits.len()) {
            digits.len()
        } else {
            0
        };
        groups
            .entry(width)
            .or_default()
            .extend(digits.parse::<u64>());
    }
    groups
}

fn format_ranges(numbers: &BTreeSet<u64>, width: usize) -> String {
    let numbers: Vec<u64> = numbers.iter().copied().collect();
    let runs = numbers
        .chunk_by(|earlier, later| earlier + 1 == *later)
        .map(|run| match run {
            [first, .., last] => format!("{first:0width$}-{last:0width$}"),
            _ => format!("{:0width$}", run[0]),
        });
    runs.collect::<Vec<_>>().join(",")
}
