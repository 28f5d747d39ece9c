//! Host ranges such as `[001-128,200]`. Zero padding is part of a name.

/// A number of 18 digits still fits in 64 bits.
pub(super) const MOST_DIGITS: usize = 18;

/// The numbers from `low` to `high`, each written with exactly `digits` digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Span {
    pub(super) digits: usize,
    pub(super) low: u64,
    pub(super) high: u64,
}

/// A host range, ready for matching.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct HostRange {
    /// Sorted and disjoint.
    pub(super) spans: Vec<Span>,
}

impl HostRange {
    /// Reads the range that `text` starts with, and gives the text after it.
    pub(super) fn parse(text: &str) -> Option<(Self, &str)> {
        let (mut spans, rest) = parse_spans(text)?;
        spans.sort_unstable();
        spans.dedup_by(|next, kept| {
            let touches = next.digits == kept.digits && next.low <= kept.high + 1;
            if touches {
                kept.high = kept.high.max(next.high);
            }
            touches
        });
        Some((Self { spans }, rest))
    }

    /// The lengths of those prefixes of `text` that are in the range.
    pub(super) fn prefix_lengths(&self, text: &[u8]) -> impl Iterator<Item = usize> {
        let mut number = 0;
        let digits = text
            .iter()
            .take(self.most_digits())
            .take_while(|byte| byte.is_ascii_digit());
        digits.zip(1..).filter_map(move |(digit, digits)| {
            number = number * 10 + u64::from(digit - b'0');
            let at = self
                .spans
                .partition_point(|span| (span.digits, span.high) < (digits, number));
            self.spans
                .get(at)
                .is_some_and(|span| span.digits == digits && span.low <= number)
                .then_some(digits)
        })
    }

    pub(super) fn fewest_digits(&self) -> usize {
        self.spans.first().map_or(0, |span| span.digits)
    }

    pub(super) fn most_digits(&self) -> usize {
        self.spans.last().map_or(0, |span| span.digits)
    }
}

/// Reads `[…]` into spans, in the order written. Brackets that form no range give `None`.
fn parse_spans(text: &str) -> Option<(Vec<Span>, &str)> {
    let text = text.strip_prefix('[')?;
    let (list, rest) = text.split_at(
        text.bytes()
            .position(|byte| !matches!(byte, b'0'..=b'9' | b'-' | b','))?,
    );
    let rest = rest.strip_prefix(']')?;
    let mut spans = Vec::new();
    for item in list.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (low, high) = (first.parse::<u64>().ok()?, last.parse::<u64>().ok()?);
        let pads_differently = last.starts_with('0') && last.len() != first.len();
        if low > high || last.len() > MOST_DIGITS || last.len() < first.len() || pads_differently {
            return None;
        }
        spans.extend((first.len()..=last.len()).map(|digits| {
            let ceiling = 10u64.pow(digits as u32);
            Span {
                digits,
                low: if digits == first.len() {
                    low
                } else {
                    ceiling / 10
                },
                high: high.min(ceiling - 1),
            }
        }));
    }
    Some((spans, rest))
}

/// The text before the first range, that range, and the text after it.
fn split_at_range(text: &str) -> Option<(&str, Vec<Span>, &str)> {
    text.match_indices('[').find_map(|(at, _)| {
        parse_spans(&text[at..]).map(|(spans, rest)| (&text[..at], spans, rest))
    })
}

/// Whether `text` holds a host range. Brackets that form none, as in `[ERROR]`, are plain text.
pub fn has_host_range(text: &str) -> bool {
    split_at_range(text).is_some()
}

/// The names that the host ranges in `text` stand for, in the order written, or `None` if there are more than `most`.
///
/// ```
/// let names = sss_schemas::pattern::expand_hosts("node[08-10]", 100);
/// assert_eq!(names.unwrap(), ["node08", "node09", "node10"]);
/// ```
pub fn expand_hosts(text: &str, most: usize) -> Option<Vec<String>> {
    let (mut names, mut rest) = (vec![String::new()], text);
    while let Some((before, spans, after)) = split_at_range(rest) {
        let count = spans.iter().try_fold(0u64, |count, span| {
            count.checked_add(span.high - span.low + 1)
        })?;
        if count.checked_mul(names.len() as u64)? > most as u64 {
            return None;
        }
        let numbers = || {
            spans
                .iter()
                .flat_map(|span| (span.low..=span.high).map(|number| (number, span.digits)))
        };
        names = names
            .iter()
            .flat_map(|name| {
                numbers().map(move |(n, digits)| format!("{name}{before}{n:0digits$}"))
            })
            .collect();
        rest = after;
    }
    Some(names.into_iter().map(|name| name + rest).collect())
}
