//! Lists of hosts as people read them: in order, and folded into ranges.

use std::collections::{BTreeMap, BTreeSet};

use super::range::MAX_DIGITS;

/// A sort key under which `node9` comes before `node10`, and case does not count.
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

/// Whether `name` can stand in a folded list, where Slurm and ClusterShell give other characters a meaning.
pub fn is_foldable(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// A list that expands to just these [foldable](is_foldable) names, each once.
///
/// Only the last number of a name is folded. Each padding has its own brackets, since tools disagree on mixed ones.
///
/// ```
/// let folded = sss_schemas::pattern::fold_hosts(["node09", "node10", "node1", "node2", "login"]);
/// assert_eq!(folded, "login,node[1-2],node[09-10]");
/// ```
pub fn fold_hosts<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    fold_terms(names).join(",")
}

pub(super) fn fold_terms<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let (mut families, mut terms) = (BTreeMap::<_, Vec<&str>>::new(), BTreeSet::new());
    for name in names {
        match split_at_last_number(name) {
            Some((before, digits, after)) => {
                families.entry((before, after)).or_default().push(digits)
            }
            None => drop(terms.insert((natural_order(name), 0, name.to_owned()))),
        }
    }
    for ((before, after), numbers) in families {
        for (width, numbers) in by_padding(&numbers) {
            let ranges = ranges(&numbers, width);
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

fn split_at_last_number(name: &str) -> Option<(&str, &str, &str)> {
    let (rest, after) = name.split_at(name.rfind(|c: char| c.is_ascii_digit())? + 1);
    let (before, digits) = rest.split_at(rest.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    (digits.len() <= MAX_DIGITS).then_some((before, digits, after))
}

/// Width 0 is no padding. A number that fills a width which others are padded to goes with those.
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

fn ranges(numbers: &BTreeSet<u64>, width: usize) -> String {
    let numbers: Vec<u64> = numbers.iter().copied().collect();
    let runs = numbers
        .chunk_by(|earlier, later| earlier + 1 == *later)
        .map(|run| match run {
            [first, .., last] => format!("{first:0width$}-{last:0width$}"),
            _ => format!("{:0width$}", run[0]),
        });
    runs.collect::<Vec<_>>().join(",")
}
