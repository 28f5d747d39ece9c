//! Globs with `*`, `?` and host ranges, matched in time linear in the text.
//!
//! The stars cut a glob into *segments*, and a segment is a sequence of *pieces*: fixed text, runs
//! of `?`, and host ranges. The first segment must match at the start of the text, and the last at
//! the end. Each *floating* segment between them takes the earliest match that it can, so there is
//! no backtracking.
//!
//! A glob keeps its text once, and its pieces are offsets into that text. So it takes at most a
//! dozen times its own length in memory.

use smallvec::{SmallVec, smallvec};

use super::range::{HostRange, MAX_DIGITS};
use crate::limits;

/// A value with at least one `*`, `?` or host range.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Glob {
    text: Box<str>,
    pieces: Box<[StoredPiece]>,
    /// There is one more segment than there are runs of stars. The first and the last may be empty.
    segments: Box<[StoredSegment]>,
    ranges: Box<[HostRange]>,
    cost: Cost,
}

/// A [`Piece`] as offsets into the glob's `text` and `ranges`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum StoredPiece {
    Text { start: u32, end: u32 },
    AnyChars(u32),
    Range { index: u32 },
}

/// A [`Segment`] as its end in the glob's `pieces`, and how many characters it can match.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct StoredSegment {
    pieces_end: u32,
    min_chars: u32,
    max_chars: u32,
}

/// An estimate of the steps that one match takes at worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Cost {
    fixed: u32,
    per_byte: u32,
}

/// A part of a glob that has no star in it.
#[derive(Clone, Copy)]
pub(super) struct Segment<'a> {
    glob: &'a Glob,
    pieces: &'a [StoredPiece],
    min_chars: usize,
    max_chars: usize,
}

#[derive(Clone, Copy)]
pub(super) enum Piece<'a> {
    Text(&'a str),
    AnyChars(usize),
    Range(&'a HostRange),
}

/// Byte offsets at which a partial match may go on, in order.
type Positions = SmallVec<[usize; 8]>;

impl Glob {
    /// Compiles a glob, or returns `None` if `text` has no special characters. An error says which
    /// limit was exceeded.
    pub fn parse(text: &str) -> Result<Option<Self>, String> {
        if !text.contains(['*', '?', '[']) {
            return Ok(None);
        }
        let mut glob = Parser::default().parse(text);
        if glob.segments.len() == 1 && glob.segment(0).as_text().is_some() {
            return Ok(None);
        }
        if glob.ranges.len() > limits::GLOB_RANGES {
            return Err(format!("has more than {} host ranges", limits::GLOB_RANGES));
        }
        let max = limits::GLOB_FLOATING_CHARS;
        let is_too_long =
            |segment: Segment<'_>| segment.as_text().is_none() && segment.min_chars > max;
        if glob.floating_segments().any(is_too_long) {
            return Err(format!(
                "has more than {max} characters between two stars, with a ? or a range among them"
            ));
        }
        glob.cost = glob.estimate_cost();
        Ok(Some(glob))
    }

    /// Whether all of `text` matches.
    pub fn matches(&self, text: &str) -> bool {
        let ends = self.segment(0).advance(text, smallvec![0]);
        if self.segments.len() == 1 {
            return ends.last() == Some(&text.len());
        }
        let Some(&end) = ends.first() else {
            return false;
        };
        let mut rest = &text[end..];
        for segment in self.floating_segments() {
            match segment.earliest_end(rest) {
                Some(end) => rest = &rest[end..],
                None => return false,
            }
        }
        self.segment(self.segments.len() - 1).matches_end_of(rest)
    }

    /// About how many steps it takes at worst to match a text of `bytes`.
    #[inline]
    pub(super) fn cost(&self, bytes: usize) -> usize {
        self.cost.fixed as usize + self.cost.per_byte as usize * bytes
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    /// About how much memory the glob `text` takes, with its entries in an index.
    pub(super) fn weight_of(text: &str) -> usize {
        let weight = |byte: u8| match byte {
            b'*' | b'?' => size_of::<StoredSegment>() + size_of::<StoredPiece>(),
            // Each item of a range may become several spans, and each span two index entries.
            b'[' | b',' | b'-' => 64,
            _ => 1,
        };
        size_of::<Self>() + text.bytes().map(weight).sum::<usize>()
    }

    pub(super) fn segments(&self) -> impl DoubleEndedIterator<Item = Segment<'_>> {
        (0..self.segments.len()).map(|index| self.segment(index))
    }

    /// The segments between two stars, which may match anywhere.
    fn floating_segments(&self) -> impl Iterator<Item = Segment<'_>> {
        (1..self.segments.len() - 1).map(|index| self.segment(index))
    }

    #[inline]
    fn segment(&self, index: usize) -> Segment<'_> {
        let stored = self.segments[index];
        let start = match index {
            0 => 0,
            _ => self.segments[index - 1].pieces_end,
        };
        Segment {
            glob: self,
            pieces: &self.pieces[start as usize..stored.pieces_end as usize],
            min_chars: stored.min_chars as usize,
            max_chars: stored.max_chars as usize,
        }
    }

    fn estimate_cost(&self) -> Cost {
        // A segment is followed from each position that its ranges leave open.
        let fixed: usize = self
            .segments()
            .map(|segment| 16 + (1 + segment.max_chars - segment.min_chars) * segment.steps())
            .sum();
        // Floating segments share the text between them, so the slowest sets the pace.
        let per_byte = self
            .floating_segments()
            .map(|segment| match segment.as_text() {
                Some(_) => 2,
                None => 2 * segment.steps(),
            });
        let saturate = |steps: usize| u32::try_from(steps).unwrap_or(u32::MAX);
        Cost {
            fixed: saturate(fixed),
            per_byte: saturate(per_byte.max().unwrap_or(0)),
        }
    }
}

#[derive(Default)]
struct Parser {
    pieces: Vec<StoredPiece>,
    segments: Vec<StoredSegment>,
    ranges: Vec<HostRange>,
    /// The segment that is being read.
    current: StoredSegment,
}

impl Parser {
    fn parse(mut self, text: &str) -> Glob {
        let mut rest = text;
        while let Some(c) = rest.chars().next() {
            if let Some((range, after)) = HostRange::parse(rest) {
                self.push_range(range);
                rest = after;
                continue;
            }
            let is_repeated_star = self.current.min_chars == 0 && !self.segments.is_empty();
            match c {
                '*' if is_repeated_star => {}
                '*' => self.close_segment(),
                _ => self.push_char(c, (text.len() - rest.len()) as u32),
            }
            rest = &rest[c.len_utf8()..];
        }
        self.close_segment();
        Glob {
            text: text.into(),
            pieces: self.pieces.as_slice().into(),
            segments: self.segments.as_slice().into(),
            ranges: self.ranges.into(),
            cost: Cost::default(),
        }
    }

    fn push_char(&mut self, c: char, start: u32) {
        let end = start + c.len_utf8() as u32;
        let last = self
            .pieces
            .last_mut()
            .filter(|_| self.current.min_chars > 0);
        match (last, c) {
            (Some(StoredPiece::AnyChars(count)), '?') => *count += 1,
            (_, '?') => self.pieces.push(StoredPiece::AnyChars(1)),
            (Some(StoredPiece::Text { end: text_end, .. }), _) => *text_end = end,
            _ => self.pieces.push(StoredPiece::Text { start, end }),
        }
        self.current.min_chars += 1;
        self.current.max_chars += 1;
    }

    fn push_range(&mut self, range: HostRange) {
        self.current.min_chars += range.min_digits() as u32;
        self.current.max_chars += range.max_digits() as u32;
        let index = self.ranges.len() as u32;
        self.pieces.push(StoredPiece::Range { index });
        self.ranges.push(range);
    }

    fn close_segment(&mut self) {
        self.current.pieces_end = self.pieces.len() as u32;
        self.segments.push(std::mem::take(&mut self.current));
    }
}

impl<'a> Segment<'a> {
    #[inline]
    pub(super) fn pieces(self) -> impl DoubleEndedIterator<Item = Piece<'a>> {
        self.pieces.iter().map(move |piece| match *piece {
            StoredPiece::Text { start, end } => {
                Piece::Text(&self.glob.text[start as usize..end as usize])
            }
            StoredPiece::AnyChars(count) => Piece::AnyChars(count as usize),
            StoredPiece::Range { index } => Piece::Range(&self.glob.ranges[index as usize]),
        })
    }

    /// Returns the segment's text, if it has no `?` and no range.
    fn as_text(self) -> Option<&'a str> {
        match self.pieces().next() {
            None => Some(""),
            Some(Piece::Text(text)) if self.pieces.len() == 1 => Some(text),
            Some(_) => None,
        }
    }

    /// About how many steps it takes to match the segment from one position.
    fn steps(self) -> usize {
        let steps = self.pieces().map(|piece| match piece {
            Piece::Text(text) => 4 + text.len() / 8,
            Piece::AnyChars(count) => 4 + count,
            Piece::Range(range) => 4 + 6 * range.max_digits(),
        });
        steps.sum()
    }

    /// Returns where the segment can end if it starts at one of `positions`. Following all
    /// positions together avoids backtracking.
    fn advance(self, text: &str, mut positions: Positions) -> Positions {
        for piece in self.pieces() {
            match piece {
                Piece::Text(expected) => positions.retain(|at| {
                    let found = text[*at..].starts_with(expected);
                    *at += expected.len();
                    found
                }),
                Piece::AnyChars(count) => positions.retain(|at| {
                    let Some((offset, last)) = text[*at..].char_indices().nth(count - 1) else {
                        return false;
                    };
                    *at += offset + last.len_utf8();
                    true
                }),
                Piece::Range(range) => positions = ends_of_range(range, text, &positions),
            }
            if positions.is_empty() {
                break;
            }
        }
        positions
    }

    /// Returns the offset at which the first match of the segment in `text` ends.
    fn earliest_end(self, text: &str) -> Option<usize> {
        if let Some(expected) = self.as_text() {
            return text.find(expected).map(|at| at + expected.len());
        }
        // Search a window that doubles. The work is then in proportion to the text that this
        // segment consumes, and not to all the text that is left for later segments.
        let mut window_bytes = 2 * self.min_chars;
        loop {
            let window = &text[..text.floor_char_boundary(window_bytes)];
            let starts = window.char_indices().map(|(at, _)| at).collect();
            let end = self.advance(window, starts).first().copied();
            if end.is_some() || window.len() == text.len() {
                return end;
            }
            window_bytes *= 2;
        }
    }

    fn matches_end_of(self, text: &str) -> bool {
        if let Some(expected) = self.as_text() {
            return text.ends_with(expected);
        }
        let last_chars = text.char_indices().rev().take(self.max_chars);
        let starts = last_chars.skip(self.min_chars - 1);
        let mut starts: Positions = starts.map(|(at, _)| at).collect();
        starts.reverse();
        self.advance(text, starts).last() == Some(&text.len())
    }
}

/// Where `range` can end if it starts at one of `starts`.
fn ends_of_range(range: &HostRange, text: &str, starts: &[usize]) -> Positions {
    let mut ends = Positions::new();
    // Bit `n` is set if a match ends `n` bytes after the current start. Neighbouring starts can
    // share ends, and the bits yield those in order and once each.
    let mut ahead = 0u32;
    for (i, &at) in starts.iter().enumerate() {
        for length in range.prefix_lengths(&text.as_bytes()[at..]) {
            ahead |= 1 << length;
        }
        let step = starts
            .get(i + 1)
            .map_or(usize::MAX, |next| next - at)
            .min(MAX_DIGITS);
        while ahead != 0 && ahead.trailing_zeros() as usize <= step {
            ends.push(at + ahead.trailing_zeros() as usize);
            ahead &= ahead - 1;
        }
        ahead >>= step;
    }
    ends
}
