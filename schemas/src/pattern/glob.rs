//! Globs with `*`, `?` and host ranges, matched in time linear in the text.
//!
//! The stars cut a glob into segments. The first must match at the start and the last at the end. Each one between
//! takes the earliest end that it can, which never has to be undone.

use smallvec::{SmallVec, smallvec};

use super::range::{HostRange, MOST_DIGITS};
use crate::limits;

/// A value with at least one `*`, `?` or host range.
#[derive(Clone, Debug, PartialEq)]
pub struct Glob {
    /// One more than there are runs of stars.
    segments: Vec<Segment>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Segment {
    pieces: Vec<Piece>,
    fewest_chars: usize,
    most_chars: usize,
}

#[derive(Clone, Debug, PartialEq)]
enum Piece {
    Text(String),
    AnyChars(usize),
    Range(HostRange),
}

/// Byte offsets at which a partial match may go on, in order.
type Positions = SmallVec<[usize; 8]>;

impl Glob {
    /// Reads a glob. Plain text gives `None`, and an error says which limit was passed.
    pub fn parse(text: &str) -> Result<Option<Self>, String> {
        let mut segments = Vec::new();
        let (mut segment, mut rest, mut ranges) = (Segment::default(), text, 0);
        while let Some(c) = rest.chars().next() {
            if let Some((range, after)) = HostRange::parse(rest) {
                segment.push_range(range);
                (rest, ranges) = (after, ranges + 1);
                continue;
            }
            match c {
                '*' if segment.pieces.is_empty() && !segments.is_empty() => {}
                '*' => segments.push(std::mem::take(&mut segment)),
                _ => segment.push_char(c),
            }
            rest = &rest[c.len_utf8()..];
        }
        if segments.is_empty() && segment.as_text().is_some() {
            return Ok(None);
        }
        if ranges > limits::GLOB_RANGES {
            return Err(format!("has more than {} host ranges", limits::GLOB_RANGES));
        }
        if segments
            .iter()
            .skip(1)
            .any(|s| s.as_text().is_none() && s.fewest_chars > limits::GLOB_FLOATING_CHARS)
        {
            let most = limits::GLOB_FLOATING_CHARS;
            return Err(format!(
                "has more than {most} characters between two stars, with a ? or a range among them"
            ));
        }
        segments.push(segment);
        Ok(Some(Self { segments }))
    }

    /// Whether all of `text` matches.
    pub fn matches(&self, text: &str) -> bool {
        let [first, rest @ ..] = self.segments.as_slice() else {
            return false;
        };
        let ends = first.advance(text, smallvec![0]);
        let [between @ .., last] = rest else {
            return ends.last() == Some(&text.len());
        };
        let rest = ends.first().map(|end| &text[*end..]);
        let rest = rest.and_then(|rest| {
            between
                .iter()
                .try_fold(rest, |rest, s| Some(&rest[s.earliest_end(rest)?..]))
        });
        rest.is_some_and(|rest| last.ends(rest))
    }

    /// About how much memory it takes, with its entries in an index.
    pub(super) fn weight(&self) -> usize {
        let pieces = self
            .segments
            .iter()
            .flat_map(|segment| &segment.pieces)
            .map(|piece| match piece {
                Piece::Text(text) => 64 + 2 * text.len(),
                Piece::AnyChars(_) => 64,
                Piece::Range(range) => 128 + 128 * range.spans.capacity(),
            });
        192 * self.segments.len() + pieces.sum::<usize>()
    }

    /// The text that every match starts with, and the range that follows it, if one does.
    pub(super) fn start(&self) -> (&str, Option<&HostRange>) {
        match self
            .segments
            .first()
            .map_or(&[][..], |segment| &segment.pieces)
        {
            [Piece::Text(text), Piece::Range(range), ..] => (text, Some(range)),
            [Piece::Range(range), ..] => ("", Some(range)),
            [Piece::Text(text), ..] => (text, None),
            _ => ("", None),
        }
    }

    /// The text that every match ends with.
    pub(super) fn end(&self) -> &str {
        match self
            .segments
            .last()
            .and_then(|segment| segment.pieces.last())
        {
            Some(Piece::Text(text)) => text,
            _ => "",
        }
    }

    /// Whether matching takes about as long as comparing a short string, however long the text.
    pub(super) fn is_cheap(&self) -> bool {
        self.segments.len() <= 2 && self.segments.iter().all(|segment| segment.most_chars <= 64)
    }
}

impl Segment {
    fn push_char(&mut self, c: char) {
        match (self.pieces.last_mut(), c) {
            (Some(Piece::AnyChars(count)), '?') => *count += 1,
            (_, '?') => self.pieces.push(Piece::AnyChars(1)),
            (Some(Piece::Text(text)), _) => text.push(c),
            _ => self.pieces.push(Piece::Text(c.into())),
        }
        self.fewest_chars += 1;
        self.most_chars += 1;
    }

    fn push_range(&mut self, range: HostRange) {
        self.fewest_chars += range.fewest_digits();
        self.most_chars += range.most_digits();
        self.pieces.push(Piece::Range(range));
    }

    fn as_text(&self) -> Option<&str> {
        match self.pieces.as_slice() {
            [] => Some(""),
            [Piece::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// Where the segment can end if it starts at one of `positions`. Following them together avoids backtracking.
    fn advance(&self, text: &str, mut positions: Positions) -> Positions {
        for piece in &self.pieces {
            match piece {
                Piece::Text(expected) => positions.retain(|at| {
                    let found = text[*at..].starts_with(expected.as_str());
                    *at += expected.len();
                    found
                }),
                Piece::AnyChars(count) => positions.retain(|at| {
                    let last = text[*at..].char_indices().nth(count - 1);
                    last.inspect(|(offset, c)| *at += offset + c.len_utf8())
                        .is_some()
                }),
                Piece::Range(range) => positions = past_range(range, text, &positions),
            }
            if positions.is_empty() {
                break;
            }
        }
        positions
    }

    fn earliest_end(&self, text: &str) -> Option<usize> {
        if let Some(expected) = self.as_text() {
            return text.find(expected).map(|at| at + expected.len());
        }
        // Doubling keeps the work in proportion to the text that is passed, however many segments follow.
        let mut reach = 2 * self.fewest_chars;
        loop {
            let window = &text[..text.floor_char_boundary(reach)];
            let end = self
                .advance(window, window.char_indices().map(|(at, _)| at).collect())
                .first()
                .copied();
            if end.is_some() || window.len() == text.len() {
                return end;
            }
            reach *= 2;
        }
    }

    fn ends(&self, text: &str) -> bool {
        if let Some(expected) = self.as_text() {
            return text.ends_with(expected);
        }
        let starts = text
            .char_indices()
            .rev()
            .take(self.most_chars)
            .skip(self.fewest_chars - 1);
        let mut starts: Positions = starts.map(|(at, _)| at).collect();
        starts.reverse();
        self.advance(text, starts).last() == Some(&text.len())
    }
}

/// Where `range` can end if it starts at one of `starts`.
fn past_range(range: &HostRange, text: &str, starts: &[usize]) -> Positions {
    // Bit `n` stands for the end `n` bytes after the current start. It merges the ends that neighbours share.
    let (mut ends, mut ahead) = (Positions::new(), 0u32);
    for (i, &at) in starts.iter().enumerate() {
        ahead = range
            .prefix_lengths(&text.as_bytes()[at..])
            .fold(ahead, |ahead, length| ahead | 1 << length);
        let step = starts
            .get(i + 1)
            .map_or(usize::MAX, |next| next - at)
            .min(MOST_DIGITS);
        while ahead != 0 && ahead.trailing_zeros() as usize <= step {
            ends.push(at + ahead.trailing_zeros() as usize);
            ahead &= ahead - 1;
        }
        ahead >>= step;
    }
    ends
}
