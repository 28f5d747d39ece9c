//! Encoding the application's values as bytes.
//!
//! A value is MessagePack with named fields. Serde presents a `Vec<u8>` or a `[u8; N]` as a list of
//! numbers, in which each number above 127 takes two bytes. So the MessagePack is then *packed*:
//! each long enough run of such numbers is stored as plain bytes.
//!
//! ```text
//! 0xc1, which MessagePack never uses | segments, each with its literal and then its run
//! ```
//!
//! Packing knows nothing of types, and unpacking restores the very same MessagePack. So packing
//! works at any depth, and cannot change what a value decodes to. Using MessagePack's own type for
//! bytes could: serde does not read that type as a list inside a tagged or untagged enum, or a
//! flattened struct.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

const PACKED_MARKER: u8 = 0xc1;
/// MessagePack puts this before each number from 128 to 255. Lower numbers stand for themselves.
const U8_MARKER: u8 = 0xcc;
/// A run must save more than the two lengths of its segment cost.
const MIN_SAVED_BYTES: usize = 3;
const MAX_DEPTH: usize = 128;

/// A part of a packed value. It is written with postcard, which puts a length before each field.
#[derive(Serialize, Deserialize)]
struct Segment<'a> {
    /// MessagePack that is copied unchanged.
    #[serde(serialize_with = "as_bytes")]
    literal: &'a [u8],
    /// Numbers up to 255, at one byte each.
    #[serde(serialize_with = "as_bytes")]
    run: &'a [u8],
}

/// Encodes the value, and packs it if that makes it smaller.
pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> Result<Bytes> {
    let plain = rmp_serde::to_vec_named(value)
        .map_err(|error| Error::Value(format!("cannot serialise the message: {error}")))?;
    Ok(pack(&plain).unwrap_or(plain).into())
}

/// Reads a value that is not packed.
pub(crate) fn decode<'a, T: Deserialize<'a>>(
    plain: &'a [u8],
) -> Result<T, rmp_serde::decode::Error> {
    let mut reader = rmp_serde::Deserializer::from_read_ref(plain);
    reader.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut reader)
}

pub(crate) fn is_packed(encoded: &[u8]) -> bool {
    encoded.first() == Some(&PACKED_MARKER)
}

/// Returns `None` if packing would save nothing.
fn pack(plain: &[u8]) -> Option<Vec<u8>> {
    if !plain.contains(&U8_MARKER) {
        return None;
    }
    let mut packed = vec![PACKED_MARKER];
    let mut run = Vec::new();
    let mut literal_start = 0;
    let mut position = 0;
    while let Some(offset) = plain[position..].iter().position(|byte| *byte == U8_MARKER) {
        let run_start = position + offset;
        let length = read_run(&plain[run_start..], &mut run);
        position = run_start + length.max(1);
        if length - run.len() >= MIN_SAVED_BYTES {
            let literal = &plain[literal_start..run_start];
            postcard::to_io(&Segment { literal, run: &run }, &mut packed).ok()?;
            literal_start = position;
        }
    }
    if literal_start == 0 {
        return None;
    }
    let literal = &plain[literal_start..];
    postcard::to_io(&Segment { literal, run: &[] }, &mut packed).ok()?;
    packed.shrink_to_fit();
    (packed.len() < plain.len()).then_some(packed)
}

/// Reads the numbers at the start of `plain` into `run`, and returns how many bytes they took up.
fn read_run(plain: &[u8], run: &mut Vec<u8>) -> usize {
    run.clear();
    let mut rest = plain;
    while let [number @ ..0x80, after @ ..] | [U8_MARKER, number @ 0x80..=0xff, after @ ..] = rest {
        run.push(*number);
        rest = after;
    }
    plain.len() - rest.len()
}

/// Restores the MessagePack of a packed value. The result has at most twice the size.
pub(crate) fn unpack(packed: &[u8]) -> Result<Vec<u8>> {
    let mut plain = Vec::with_capacity(packed.len());
    let mut rest = packed.get(1..).unwrap_or_default();
    while !rest.is_empty() {
        let (segment, after) = postcard::take_from_bytes::<Segment>(rest)
            .map_err(|error| Error::Value(format!("the message is damaged: {error}")))?;
        plain.extend_from_slice(segment.literal);
        for &number in segment.run {
            if number >= 0x80 {
                plain.push(U8_MARKER);
            }
            plain.push(number);
        }
        rest = after;
    }
    Ok(plain)
}

fn as_bytes<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn noise() -> impl Strategy<Value = Vec<u8>> {
        vec(prop_oneof![Just(U8_MARKER), 0..4u8, any::<u8>()], 0..300)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn unpacking_restores_any_bytes(plain in noise()) {
            if let Some(packed) = pack(&plain) {
                prop_assert_eq!(unpack(&packed).unwrap(), plain);
            }
        }

        #[test]
        fn noise_unpacks_to_at_most_twice_its_size(packed in noise()) {
            prop_assert!(unpack(&packed).unwrap_or_default().len() <= 2 * packed.len());
        }

        #[test]
        fn bytes_cost_their_size_and_a_small_header(bytes in vec(any::<u8>(), 0..2000)) {
            prop_assert!(encode(&bytes).unwrap().len() <= bytes.len() + 12);
        }
    }

    #[test]
    fn bytes_are_packed_at_any_depth_and_come_back_as_they_were() {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(untagged)]
        enum Body {
            Text(String),
            Raw(Vec<u8>),
        }
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde(tag = "kind")]
        enum Task {
            Hash {
                body: Body,
                key: [u8; 32],
                rest: Option<VecDeque<u8>>,
            },
        }
        let task = Task::Hash {
            // As MessagePack's own bytes, these would come back as text.
            body: Body::Raw("é".repeat(500).into()),
            key: [0xff; 32],
            rest: Some(vec![0xcc; 1000].into()),
        };
        let packed = encode(&task).unwrap();
        assert!(packed.len() < 2032 + 64, "{}", packed.len());
        assert_eq!(decode::<Task>(&unpack(&packed).unwrap()).unwrap(), task);
    }

    #[test]
    fn the_packed_form_has_the_bytes_that_other_releases_read() {
        let packed = encode(&([0xffu8; 8], true)).unwrap();
        assert_eq!(
            packed,
            [&b"\xc1\x02\x92\x98\x08"[..], &[0xff; 8], b"\x01\xc3\0"].concat()
        );
    }
}
