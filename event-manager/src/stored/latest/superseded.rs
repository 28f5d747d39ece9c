//! A bit for each cached event, which says whether its pair has a newer one.

use std::collections::VecDeque;
use std::ops::Range;

use crate::stored::segment::Seq;

const WORD_BITS: u64 = u64::BITS as u64;

#[derive(Clone)]
pub(super) struct Superseded {
    /// How many words have been dropped from the front, counting from the event number 0.
    passed_words: u64,
    words: VecDeque<u64>,
}

impl Superseded {
    pub(super) fn starting_at(seq: Seq) -> Self {
        Self {
            passed_words: seq / WORD_BITS,
            words: VecDeque::new(),
        }
    }

    /// Makes room for the events before `end`.
    #[inline]
    pub(super) fn grow_to(&mut self, end: Seq) {
        while (self.passed_words + self.words.len() as u64) * WORD_BITS < end {
            self.words.push_back(0);
        }
    }

    #[inline]
    pub(super) fn set(&mut self, seq: Seq) {
        self.words[(seq / WORD_BITS - self.passed_words) as usize] |= 1 << (seq % WORD_BITS);
    }

    #[inline]
    pub(super) fn forget_before(&mut self, seq: Seq) {
        while self.passed_words < seq / WORD_BITS {
            self.words.pop_front();
            self.passed_words += 1;
        }
    }

    /// The first of `events` that is not superseded.
    #[inline]
    pub(super) fn first_unset(&self, mut events: Range<Seq>) -> Option<Seq> {
        while !events.is_empty() {
            let word = self.words[(events.start / WORD_BITS - self.passed_words) as usize];
            let unset = !word >> (events.start % WORD_BITS);
            if unset != 0 {
                let seq = events.start + u64::from(unset.trailing_zeros());
                return events.contains(&seq).then_some(seq);
            }
            events.start = (events.start / WORD_BITS + 1) * WORD_BITS;
        }
        None
    }
}
