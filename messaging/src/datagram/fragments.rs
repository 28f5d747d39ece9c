//! Splitting a message into fragments, and reassembling it. Nothing here does I/O.
//!
//! A message comes out of [`Reassembly`] whole and once, or not at all. A fragment has this layout,
//! with little-endian numbers:
//!
//! ```text
//! message number u64 | fragment index u16 | fragment count u16 | data
//! ```

use std::collections::BTreeMap;

use super::Seen;

/// The size of the fields before a fragment's data.
pub(crate) const HEADER_BYTES: usize = 12;
const MAX_INCOMPLETE_MESSAGES: usize = 64;
/// Roughly the memory that storing a fragment takes, beside its data.
const FRAGMENT_OVERHEAD: usize = 64;

/// Splits `message` into fragments with at most `size` bytes of data each. The caller must choose
/// `size` so that there are at most 65,535 fragments.
pub fn fragments(number: u64, message: &[u8], size: usize) -> impl Iterator<Item = Vec<u8>> {
    let count = message.len().div_ceil(size).max(1);
    (0..count).map(move |index| {
        let data = &message[index * size..message.len().min((index + 1) * size)];
        [
            &number.to_le_bytes()[..],
            &(index as u16).to_le_bytes(),
            &(count as u16).to_le_bytes(),
            data,
        ]
        .concat()
    })
}

/// The number of the message that a fragment belongs to, or `None` if the fragment is malformed.
pub fn message_number(fragment: &[u8]) -> Option<u64> {
    Fragment::parse(fragment).map(|fragment| fragment.number)
}

/// Reassembles the messages of one sender. An incomplete message does not delay any other.
#[derive(Debug)]
pub struct Reassembly {
    max_bytes: usize,
    incomplete: BTreeMap<u64, Incomplete>,
    held_bytes: usize,
    finished: Seen,
}

#[derive(Debug)]
struct Incomplete {
    fragment_count: u16,
    fragments: BTreeMap<u16, Vec<u8>>,
    bytes: usize,
}

impl Reassembly {
    /// Starts empty. Whenever more than `max_bytes` are held, the oldest incomplete messages are
    /// dropped.
    pub fn new(max_bytes: usize) -> Self {
        Self {
            max_bytes,
            incomplete: BTreeMap::new(),
            held_bytes: 0,
            finished: Seen::default(),
        }
    }

    /// Whether this fragment has arrived before.
    pub fn is_repeat(&self, fragment: &[u8]) -> bool {
        let Some(Fragment { number, index, .. }) = Fragment::parse(fragment) else {
            return false;
        };
        let has_fragment = |message: &Incomplete| message.fragments.contains_key(&index);
        self.finished.contains(number) || self.incomplete.get(&number).is_some_and(has_fragment)
    }

    /// Stores a fragment, and returns its message if that is now complete. Malformed and repeated
    /// fragments are ignored.
    pub fn add(&mut self, fragment: &[u8]) -> Option<Vec<u8>> {
        let Fragment {
            number,
            index,
            count,
            data,
        } = Fragment::parse(fragment)?;
        if self.finished.contains(number) {
            return None;
        }
        if count == 1 {
            self.finished.insert(number);
            return Some(data.to_vec());
        }
        let message = self.incomplete.entry(number).or_insert(Incomplete {
            fragment_count: count,
            fragments: BTreeMap::new(),
            bytes: 0,
        });
        if message.fragment_count != count || message.fragments.contains_key(&index) {
            return None;
        }
        message.fragments.insert(index, data.to_vec());
        message.bytes += FRAGMENT_OVERHEAD + data.len();
        self.held_bytes += FRAGMENT_OVERHEAD + data.len();
        if message.fragments.len() < count.into() {
            self.evict_oldest();
            return None;
        }

        let message = self.incomplete.remove(&number)?;
        self.held_bytes -= message.bytes;
        self.finished.insert(number);
        Some(message.fragments.into_values().collect::<Vec<_>>().concat())
    }

    /// Drops incomplete messages, oldest first, until the rest are within the limits.
    fn evict_oldest(&mut self) {
        while self.held_bytes > self.max_bytes || self.incomplete.len() > MAX_INCOMPLETE_MESSAGES {
            let Some((_, oldest)) = self.incomplete.pop_first() else {
                return;
            };
            self.held_bytes -= oldest.bytes;
        }
    }
}

struct Fragment<'a> {
    /// The number of the whole message.
    number: u64,
    index: u16,
    count: u16,
    data: &'a [u8],
}

impl<'a> Fragment<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (number, rest) = bytes.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        let (count, data) = rest.split_first_chunk()?;
        let fragment = Self {
            number: u64::from_le_bytes(*number),
            index: u16::from_le_bytes(*index),
            count: u16::from_le_bytes(*count),
            data,
        };
        (fragment.index < fragment.count).then_some(fragment)
    }
}
