//! The host ranges of globs, such as `[001-128,200]`. Zero padding is part of a name.
//!
//! The protocol fixes this form. People may type more, such as steps, which `host_list` reads.

/// A number of 18 digits still fits in 64 bits.
pub(super) const MAX_DIGITS: usize = 18;

/// The numbers from `low` to `high`, each written with exactly `digits` digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Span {
    pub(super) digits: usize,
    pub(super) low: u64,
    pub(super) high: u64,
}

/// A host range, ready for matching.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct HostRange {
    /// Sorted and disjoint.
    pub(super) spans: Box<[Span]>,
}

impl HostRange {
    /// Reads the range at the start of `text`, and returns it with the text that follows.
    pub(super) fn parse(text: &str) -> Option<(Self, &str)> {
        let (mut spans, rest) = parse_spans(text)?;
        spans.sort_unstable();
        // Merge the spans that overlap or touch.
        spans.dedup_by(|next, kept| {
            let touches = next.digits == kept.digits && next.low <= kept.high + 1;
            if touches {
                kept.high = kept.high.max(next.high);
            }
            touches
        });
        let spans = spans.as_slice().into();
        Some((Self { spans }, rest))
    }

    /// The lengths of those prefixes of `text` that are in the range.
    pub(super) fn prefix_lengths(&self, text: &[u8]) -> impl Iterator<Item = usize> {
        let mut number = 0;
        let digits = text
            .iter()
            .take(self.max_digits())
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

    pub(super) fn min_digits(&self) -> usize {
        self.spans.first().map_or(0, |span| span.digits)
    }

    pub(super) fn max_digits(&self) -> usize {
        self.spans.last().map_or(0, |span| span.digits)
    }
}

/// Reads `[…]` into spans, in the order written. Brackets that form no range give `None`.
fn parse_spans(text: &str) -> Option<(Vec<Span>, &str)> {
    let text = text.strip_prefix('[')?;
    let list_length = text
        .bytes()
        .position(|byte| !matches!(byte, b'0'..=b'9' | b'-' | b','))?;
    let (list, rest) = text.split_at(list_length);
    let rest = rest.strip_prefix(']')?;
    let mut spans = Vec::new();
    for item in list.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let low: u64 = first.parse().ok()?;
        let high: u64 = last.parse().ok()?;
        let pads_differently = last.starts_with('0') && last.len() != first.len();
        if low > high || last.len() > MAX_DIGITS || last.len() < first.len() || pads_differently {
            return None;
        }

        // An item such as `8-120` becomes a span for each number of digits.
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

/// Whether `text` holds a host range. Brackets that form none, as in `[ERROR]`, are plain text.
pub fn has_host_range(text: &str) -> bool {
    count_host_ranges(text) > 0
}

pub(super) fn count_host_ranges(text: &str) -> usize {
    let starts = text.match_indices('[');
    starts
        .filter(|(at, _)| parse_spans(&text[*at..]).is_some())
        .count()
}
