//! The parts of a glob that every match must contain, and so can serve as its key in an index.

use super::glob::{Glob, Piece};
use super::range::HostRange;

/// Longer fixed text at the start or the end would tell few more patterns apart.
const MAX_AFFIX_BYTES: usize = 64;
/// The widths of the windows into text that may be anywhere. Each costs a pass over the value.
const WINDOW_BYTES: [usize; 3] = [8, 16, 32];

/// Where in a value a key is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Anchor {
    Start,
    End,
    Anywhere,
}

/// A part of a glob that every match contains: fixed text, a host range, or text and then a range.
#[derive(Clone, Copy)]
pub(super) struct Fragment<'a> {
    anchor: Anchor,
    text: &'a [u8],
    range: Option<&'a HostRange>,
}

/// Where a key is in a value, and how long its parts are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct KeyLayout {
    pub(super) anchor: Anchor,
    text_bytes: u8,
    /// How many digits follow the text.
    digits: u8,
    /// How many low bits of the number are dropped to give its *bucket*. A span of a host range is
    /// filed under the one or two buckets that cover it.
    shift: u8,
}

/// What is hashed for a fragment. A glob and a value that it matches yield an equal key.
#[derive(Hash)]
pub(super) struct Key<'a> {
    pub(super) layout: KeyLayout,
    text: &'a [u8],
    bucket: u64,
}

impl<'a> Fragment<'a> {
    /// Returns the fragments with which every match of `glob` starts and ends.
    pub(super) fn anchored(glob: &'a Glob) -> impl Iterator<Item = Self> {
        let mut first = glob.segments().take(1).flat_map(|segment| segment.pieces());
        let (text, range) = match (first.next(), first.next()) {
            (Some(Piece::Text(text)), Some(Piece::Range(range))) => (text.as_bytes(), Some(range)),
            (Some(Piece::Text(text)), _) => (text.as_bytes(), None),
            (Some(Piece::Range(range)), _) => (&[][..], Some(range)),
            _ => (&[][..], None),
        };
        let start = Self {
            anchor: Anchor::Start,
            text: &text[..text.len().min(MAX_AFFIX_BYTES)],
            range: range.filter(|_| text.len() <= MAX_AFFIX_BYTES),
        };
        let last = glob.segments().next_back();
        let end = match last.and_then(|segment| segment.pieces().next_back()) {
            Some(Piece::Text(text)) => tail(text.as_bytes(), MAX_AFFIX_BYTES),
            _ => &[],
        };
        let end = Self {
            anchor: Anchor::End,
            text: end,
            range: None,
        };
        [start, end]
            .into_iter()
            .filter(|fragment| !fragment.text.is_empty() || fragment.range.is_some())
    }

    /// Returns the fragments that every match of `glob` has somewhere, other than the
    /// [anchored](Fragment::anchored) ones.
    pub(super) fn floating(glob: &'a Glob) -> Vec<Self> {
        let anchored: Vec<Self> = Self::anchored(glob).collect();
        let mut fragments = Vec::new();
        let mut add = |text, range| {
            fragments.push(Self {
                anchor: Anchor::Anywhere,
                text,
                range,
            });
        };
        for segment in glob.segments() {
            let mut text_before: &[u8] = &[];
            for piece in segment.pieces() {
                match piece {
                    Piece::Text(text) => {
                        text_before = text.as_bytes();
                        let is_anchored = anchored
                            .iter()
                            .any(|fragment| std::ptr::eq(fragment.text, text_before));
                        if !is_anchored {
                            for window in windows(text_before) {
                                add(window, None);
                            }
                        }
                    }
                    Piece::Range(range) => {
                        let mut covered = anchored.iter().filter_map(|fragment| fragment.range);
                        if !covered.any(|other| std::ptr::eq(other, range)) {
                            add(tail(text_before, WINDOW_BYTES[0]), Some(range));
                        }
                        text_before = &[];
                    }
                    Piece::AnyChars(_) => text_before = &[],
                }
            }
        }
        fragments
    }

    /// The keys of which every match has at least one.
    pub(super) fn keys(self) -> Vec<Key<'a>> {
        let key = |digits: usize, shift: u32, bucket| Key {
            layout: KeyLayout {
                anchor: self.anchor,
                text_bytes: self.text.len() as u8,
                digits: digits as u8,
                shift: shift as u8,
            },
            text: self.text,
            bucket,
        };
        let Some(range) = self.range else {
            return vec![key(0, 0, 0)];
        };
        let mut keys = Vec::new();
        for span in &range.spans {
            let shift = (span.high - span.low + 1).next_power_of_two().ilog2();
            let buckets = span.low >> shift..=span.high >> shift;
            keys.extend(buckets.map(|bucket| key(span.digits, shift, bucket)));
        }
        keys
    }
}

impl KeyLayout {
    /// The offsets at which a value of `bytes` may have such a key.
    #[inline]
    pub(super) fn offsets(self, bytes: usize) -> std::ops::Range<usize> {
        let width = usize::from(self.text_bytes) + usize::from(self.digits);
        match (bytes.checked_sub(width), self.anchor) {
            (None, _) => 0..0,
            (Some(_), Anchor::Start) => 0..1,
            (Some(last), Anchor::End) => last..last + 1,
            (Some(last), Anchor::Anywhere) => 0..last + 1,
        }
    }

    /// The key at the start of `value`, if it has one.
    #[inline]
    pub(super) fn key(self, value: &[u8]) -> Option<Key<'_>> {
        let (text, rest) = value.split_at_checked(self.text_bytes.into())?;
        let mut number = 0;
        for byte in rest.get(..self.digits.into())? {
            number = number * 10 + u64::from(char::from(*byte).to_digit(10)?);
        }
        Some(Key {
            layout: self,
            text,
            bucket: number >> self.shift,
        })
    }
}

/// Windows that overlap by half and cover `text`, the narrowest first.
fn windows(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let narrowest = WINDOW_BYTES[0].min(text.len());
    let wider = WINDOW_BYTES[1..].iter().copied();
    let widths = std::iter::once(narrowest).chain(wider.filter(|width| *width <= text.len()));
    widths.flat_map(move |width| {
        let last = text.len() - width;
        let offsets = (0..last).step_by(width.div_ceil(2)).chain([last]);
        offsets.map(move |offset| &text[offset..offset + width])
    })
}

fn tail(text: &[u8], max_bytes: usize) -> &[u8] {
    &text[text.len().saturating_sub(max_bytes)..]
}
