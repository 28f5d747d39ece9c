//! The content of datagrams and mails.
//!
//! A packet is a list of frames. A mail holds one packet, and a datagram holds a fragment of one.
//! Packets are written with postcard, and every release must be able to read them: a new [`Kind`]
//! or field would make an older release drop the whole packet.

use bytes::Bytes;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::participant::Rank;

/// About what a [`Target`] takes up in a packet.
const TARGET_BYTES: usize = 16;

/// What a piece holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// Nothing. The frame is sent only for the acknowledgement in its target.
    Ack,
    /// A part of a message or notice, which the next piece continues.
    Part,
    /// A whole message, or its last part.
    Message,
    /// A whole notice, or its last part.
    Notice,
}

/// One piece as it travels, for any number of the participants at one address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Frame {
    pub(crate) kind: Kind,
    pub(crate) bytes: Bytes,
    pub(crate) targets: SmallVec<[Target; 1]>,
}

/// One receiver of a frame, and the state of the link to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) rank: Rank,
    /// The piece's position in the stream to this rank. In a mail it is the mail's number.
    pub(crate) number: u64,
    /// How many pieces the frame's sender has taken from this rank.
    pub(crate) acknowledged: u64,
}

/// A message or notice, or a part of one. Its copies for several ranks have the same id.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub(crate) id: u64,
    pub(crate) kind: Kind,
    pub(crate) bytes: Bytes,
}

/// A whole message or notice, and the ranks that it is for.
#[derive(Debug)]
pub(crate) struct Outgoing {
    pub(crate) bytes: Bytes,
    pub(crate) ranks: Vec<Rank>,
}

/// Groups pieces into packets of about `max_bytes` each. A piece for several ranks becomes one
/// frame with several targets.
pub(crate) fn packetize<'a>(
    pieces: impl IntoIterator<Item = (&'a Piece, Target)>,
    max_bytes: usize,
) -> Vec<Vec<Frame>> {
    let mut frames = Vec::new();
    let mut indexes = HashMap::default();
    for (piece, target) in pieces {
        let index = *indexes.entry(piece.id).or_insert(frames.len());
        if index == frames.len() {
            frames.push(Frame {
                kind: piece.kind,
                bytes: piece.bytes.clone(),
                targets: SmallVec::new(),
            });
        }
        frames[index].targets.push(target);
    }

    let mut packets = Vec::<Vec<Frame>>::new();
    let mut room = 0;
    for frame in frames {
        let size = frame.bytes.len() + TARGET_BYTES * frame.targets.len();
        match packets.last_mut() {
            Some(open) if size <= room => open.push(frame),
            _ => {
                packets.push(vec![frame]);
                room = max_bytes;
            }
        }
        room = room.saturating_sub(size);
    }
    packets
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_io(value, Vec::with_capacity(128)).expect("the protocol is plain data")
}

pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use sss_messaging::datagram::{Reassembly, fragments};

    use super::*;
    use crate::protocol::keys::Keys;

    fn frame() -> impl Strategy<Value = Frame> {
        let target = any::<(Rank, u64)>().prop_map(|(rank, number)| Target {
            rank,
            number,
            acknowledged: !number,
        });
        (vec(any::<u8>(), 0..300), vec(target, 1..4)).prop_map(|(bytes, targets)| Frame {
            kind: Kind::Message,
            bytes: bytes.into(),
            targets: targets.into(),
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn pieces_come_through_fragments_in_any_order_whole_and_once(
            frames in vec(frame(), 1..8),
            fragment_size in 1..200usize,
            rotation: usize,
        ) {
            let keys = Keys::new([&b"secret"[..]], 7);
            let mut pieces = Vec::new();
            for (frame, id) in frames.iter().zip(0..) {
                let piece = Piece { id, kind: frame.kind, bytes: frame.bytes.clone() };
                pieces.extend(frame.targets.iter().map(|target| (piece.clone(), *target)));
            }
            let packets = packetize(pieces.iter().map(|(piece, target)| (piece, *target)), 500);

            let mut reassembly = Reassembly::new(1 << 20);
            let mut arrived = Vec::new();
            for (packet, number) in packets.iter().zip(1..) {
                let mut datagrams: Vec<_> = fragments(number, &encode(packet), fragment_size)
                    .map(|fragment| keys.seal(3, &fragment))
                    .collect();
                let rotation = rotation % datagrams.len();
                datagrams.rotate_left(rotation);
                // Each datagram arrives twice.
                for sealed in datagrams.iter().chain(&datagrams) {
                    let (sender, fragment) = keys.open(sealed).unwrap();
                    prop_assert_eq!(sender, 3);
                    if let Some(whole) = reassembly.add(fragment) {
                        arrived.extend(decode::<Vec<Frame>>(&whole).unwrap());
                    }
                }
            }
            prop_assert_eq!(arrived, frames);
        }

        #[test]
        fn noise_yields_no_more_than_it_holds(
            noise in vec(prop_oneof![0..4u8, any::<u8>()], 0..200),
        ) {
            let frames = decode::<Vec<Frame>>(&noise).unwrap_or_default();
            let sizes = frames.iter().map(|frame| frame.bytes.len() + frame.targets.len());
            prop_assert!(sizes.sum::<usize>() <= noise.len());

            let mut reassembly = Reassembly::new(1024);
            prop_assert!(reassembly.add(&noise).is_none_or(|whole| whole.len() < noise.len()));
        }
    }
}
