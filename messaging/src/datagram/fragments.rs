//! Messages in datagrams: each arrives whole and once, or not at all. Nothing here does I/O.
//!
//! ```text
//! message number u64 | fragment u16 | fragments u16 | data
//! ```

use std::collections::BTreeMap;

use super::Seen;

/// What comes before each fragment's data.
pub(crate) const HEADER_BYTES: usize = 12;
const MOST_INCOMPLETE: usize = 64;

/// The fragments of the message `number`, with at most `size` bytes of it in each. It may not need over 65,535.
pub fn fragments(number: u64, message: &[u8], size: usize) -> impl Iterator<Item = Vec<u8>> {
    let count = message.len().div_ceil(size).max(1);
    (0..count).map(move |place| {
        let data = &message[place * size..message.len().min((place + 1) * size)];
        [
            &number.to_le_bytes()[..],
            &(place as u16).to_le_bytes(),
            &(count as u16).to_le_bytes(),
            data,
        ]
        .concat()
    })
}

/// Puts one sender's fragments together again. An incomplete message holds up no other.
#[derive(Debug)]
pub struct Reassembly {
    most_bytes: usize,
    incomplete: BTreeMap<u64, Incomplete>,
    held_bytes: usize,
    finished: Seen,
}

#[derive(Debug)]
struct Incomplete {
    count: u16,
    fragments: BTreeMap<u16, Vec<u8>>,
    bytes: usize,
}

impl Reassembly {
    /// One that gives up the oldest incomplete messages when it holds more than `most_bytes`.
    pub fn new(most_bytes: usize) -> Self {
        Self {
            most_bytes,
            incomplete: BTreeMap::new(),
            held_bytes: 0,
            finished: Seen::default(),
        }
    }

    /// Whether this fragment has come before.
    pub fn is_repeat(&self, fragment: &[u8]) -> bool {
        parse(fragment).is_some_and(|(number, place, ..)| {
            self.finished.contains(number)
                || self
                    .incomplete
                    .get(&number)
                    .is_some_and(|message| message.fragments.contains_key(&place))
        })
    }

    /// Takes a fragment, and returns the message that it completes.
    pub fn add(&mut self, fragment: &[u8]) -> Option<Vec<u8>> {
        const OVERHEAD: usize = 64;
        let (number, place, count, data) =
            parse(fragment).filter(|(number, ..)| !self.finished.contains(*number))?;
        if count == 1 {
            self.finished.insert(number);
            return Some(data.to_vec());
        }
        let message = self.incomplete.entry(number).or_insert(Incomplete {
            count,
            fragments: BTreeMap::new(),
            bytes: 0,
        });
        if message.count != count || message.fragments.contains_key(&place) {
            return None;
        }
        message.fragments.insert(place, data.to_vec());
        message.bytes += OVERHEAD + data.len();
        self.held_bytes += OVERHEAD + data.len();
        if message.fragments.len() < count.into() {
            while self.held_bytes > self.most_bytes || self.incomplete.len() > MOST_INCOMPLETE {
                self.held_bytes -= self.incomplete.pop_first()?.1.bytes;
            }
            return None;
        }

        let message = self.incomplete.remove(&number)?;
        self.held_bytes -= message.bytes;
        self.finished.insert(number);
        Some(message.fragments.into_values().collect::<Vec<_>>().concat())
    }
}

/// The number of the message that a fragment belongs to.
pub fn message_number(fragment: &[u8]) -> Option<u64> {
    parse(fragment).map(|(number, ..)| number)
}

/// Its message's number, its place, the count of places, and its data.
fn parse(fragment: &[u8]) -> Option<(u64, u16, u16, &[u8])> {
    let (number, rest) = fragment.split_first_chunk()?;
    let (place, rest) = rest.split_first_chunk()?;
    let (count, data) = rest.split_first_chunk()?;
    let (place, count) = (u16::from_le_bytes(*place), u16::from_le_bytes(*count));
    (place < count).then_some((u64::from_le_bytes(*number), place, count, data))
}
