//! The content of datagrams and mails.
//!
//! A packet is a list of parcels. A mail holds one packet, and a datagram holds a fragment of one.
//! All of it is written with postcard, and every release must be able to read it: a new [`Kind`]
//! or field would make an older one drop the whole packet.

use bytes::Bytes;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::participant::Rank;

/// About what a [`Target`] takes up in a packet.
const TARGET_BYTES: usize = 16;

/// What a piece of a stream is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// It only acknowledges.
    Nothing,
    /// The next piece goes on with the same message.
    Part,
    Message,
    Notice,
}

/// One piece, for any number of the participants at an address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parcel {
    pub(crate) kind: Kind,
    pub(crate) bytes: Bytes,
    pub(crate) targets: SmallVec<[Target; 1]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) rank: Rank,
    /// The piece's position in the stream to this rank.
    pub(crate) number: u64,
    /// How many pieces have come from this rank.
    pub(crate) acknowledged: u64,
}

/// A message or a part of one. Its copies for several ranks have the same id.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub(crate) id: u64,
    pub(crate) kind: Kind,
    pub(crate) bytes: Bytes,
}

/// A whole message or notice, and the ranks that it is for.
#[derive(Debug)]
pub(crate) struct Addressed {
    pub(crate) bytes: Bytes,
    pub(crate) ranks: Vec<Rank>,
}

/// Makes packets of about `max_bytes` each, in which a piece for several ranks appears once.
pub(crate) fn pack<'a>(
    pieces: impl IntoIterator<Item = (&'a Piece, Target)>,
    max_bytes: usize,
) -> Vec<Vec<Parcel>> {
    let mut parcels = Vec::new();
    let mut indexes = HashMap::default();
    for (piece, target) in pieces {
        let index = *indexes.entry(piece.id).or_insert(parcels.len());
        if index == parcels.len() {
            parcels.push(Parcel {
                kind: piece.kind,
                bytes: piece.bytes.clone(),
                targets: SmallVec::new(),
            });
        }
        parcels[index].targets.push(target);
    }

    let mut packets = Vec::<Vec<Parcel>>::new();
    let mut room = 0;
    for parcel in parcels {
        let size = parcel.bytes.len() + TARGET_BYTES * parcel.targets.len();
        match packets.last_mut() {
            Some(open) if size <= room => open.push(parcel),
            _ => {
                packets.push(vec![parcel]);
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

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn pieces_come_through_fragments_in_any_order_whole_and_once(
            pieces in vec((vec(any::<u8>(), 0..300), vec(any::<(u32, u64)>(), 1..4)), 1..8), size in 1..200usize, turn: usize,
        ) {
            let keys = Keys::new([&b"secret"[..]], 7);
            let parcel = |(bytes, targets): (Vec<u8>, Vec<(u32, u64)>)| Parcel {
                kind: Kind::Message,
                bytes: bytes.into(),
                targets: targets.into_iter().map(|(rank, number)| Target { rank, number, acknowledged: !number }).collect(),
            };
            let parcels: Vec<Parcel> = pieces.into_iter().map(parcel).collect();
            let pieces: Vec<_> = parcels.iter().zip(0..).map(|(one, id)| Piece { id, kind: one.kind, bytes: one.bytes.clone() }).collect();
            let addressed = pieces.iter().zip(&parcels).flat_map(|(piece, one)| one.targets.iter().map(move |target| (piece, *target)));
            let (mut reassembly, mut arrived) = (Reassembly::new(1 << 20), Vec::new());
            for (packet, number) in pack(addressed, 500).iter().zip(1..) {
                let mut datagrams: Vec<_> = fragments(number, &encode(packet), size).map(|part| keys.seal(3, &part)).collect();
                let turn = turn % datagrams.len();
                datagrams.rotate_left(turn);
                for (sender, fragment) in datagrams.iter().chain(&datagrams).map(|sealed| keys.open(sealed).unwrap()) {
                    prop_assert_eq!(sender, 3);
                    arrived.extend(reassembly.add(fragment).into_iter().flat_map(|whole| decode::<Vec<Parcel>>(&whole).unwrap()));
                }
            }
            prop_assert_eq!(arrived, parcels);
        }

        #[test]
        fn any_change_or_cut_and_any_other_key_is_noticed(content in vec(any::<u8>(), 0..100), place: usize, flip in 1..=255u8) {
            let [own, both, stranger] = [&["a"][..], &["b", "a"], &["b"]].map(|secrets| Keys::new(secrets.iter().map(|secret| secret.as_bytes()), 7));
            let mut sealed = own.seal(3, &content);
            prop_assert_eq!(both.open(&sealed), Some((3, &content[..])));
            prop_assert_eq!((stranger.open(&sealed), Keys::new([&b"a"[..]], 8).open(&sealed)), (None, None));
            let place = place % sealed.len();
            prop_assert_eq!(own.open(&sealed[..place]), None);
            sealed[place] ^= flip;
            prop_assert_eq!(own.open(&sealed), None);
        }

        #[test]
        fn noise_yields_no_more_than_it_holds(noise in vec(prop_oneof![0..4u8, any::<u8>()], 0..200)) {
            let parcels = decode::<Vec<Parcel>>(&noise).unwrap_or_default();
            prop_assert!(parcels.iter().map(|parcel| parcel.bytes.len() + parcel.targets.len()).sum::<usize>() <= noise.len());
            prop_assert!(Reassembly::new(1024).add(&noise).is_none_or(|whole| whole.len() < noise.len()));
        }
    }
}
