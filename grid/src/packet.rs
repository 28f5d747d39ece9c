//! What travels in datagrams and mails. Nothing here does I/O.
//!
//! ```text
//! group u64 | sender's rank u32 | content | the first 16 bytes of an HMAC-SHA256 over all that
//! ```
//! A mail's content is a list of parcels, and a datagram's is a fragment of one.

use bytes::Bytes;
use foldhash::HashMap;
use ring::hmac;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use sss_wire::Config;
use subtle::ConstantTimeEq;

use crate::{Participant, Rank, Result};

const HEAD_BYTES: usize = 12;
const TAG_BYTES: usize = 16;
pub(crate) const OVERHEAD: usize = HEAD_BYTES + TAG_BYTES;

/// What a piece of a stream is. Serialised with postcard, as all here: add variants only at the end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// It only acknowledges.
    Nothing,
    /// The next piece goes on with the same message.
    Part,
    Message,
    Notice,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Notice {
    Joined(Participant),
    Left(Rank),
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
    /// Its place among the pieces for this rank, and how many have come from that rank.
    pub(crate) number: u64,
    pub(crate) acknowledged: u64,
}

/// A message or a part of one. Its copies for several ranks have the same id.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub(crate) id: u64,
    pub(crate) kind: Kind,
    pub(crate) bytes: Bytes,
}

/// Lists of parcels with about `most_bytes` each, in which a piece for several ranks appears once.
pub(crate) fn pack<'a>(
    pieces: impl IntoIterator<Item = (&'a Piece, Target)>,
    most_bytes: usize,
) -> Vec<Vec<Parcel>> {
    const TARGET_BYTES: usize = 16;
    let (mut parcels, mut places) = (Vec::<Parcel>::new(), HashMap::default());
    for (Piece { id, kind, bytes }, target) in pieces {
        let place = *places.entry(*id).or_insert(parcels.len());
        if place == parcels.len() {
            parcels.push(Parcel {
                kind: *kind,
                bytes: bytes.clone(),
                targets: SmallVec::new(),
            });
        }
        parcels[place].targets.push(target);
    }
    let (mut packets, mut room) = (Vec::<Vec<Parcel>>::new(), 0);
    for parcel in parcels {
        let size = parcel.bytes.len() + TARGET_BYTES * parcel.targets.len();
        match packets.last_mut().filter(|_| size <= room) {
            Some(open) => open.push(parcel),
            None => (room, _) = (most_bytes, packets.push(vec![parcel])),
        }
        room = room.saturating_sub(size);
    }
    packets
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(128)).expect("the protocol is plain data")
}

pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// One group's keys: the first signs, and any verifies.
#[derive(Debug)]
pub(crate) struct Keys {
    group: u64,
    keys: Vec<hmac::Key>,
}

impl Keys {
    pub(crate) fn load(config: &Config, group: u64) -> Result<Self> {
        let secrets = [Some(config.secret()?), config.second_secret()?];
        Ok(Self::new(
            secrets.iter().flatten().map(|secret| secret.expose()),
            group,
        ))
    }

    pub(crate) fn new<'a>(secrets: impl IntoIterator<Item = &'a [u8]>, group: u64) -> Self {
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let derive = |secret| {
            key(hmac::sign(&key(secret), format!("sss-grid 1 {group:016x}").as_bytes()).as_ref())
        };
        Self {
            group,
            keys: secrets.into_iter().map(derive).collect(),
        }
    }

    pub(crate) fn seal(&self, sender: Rank, content: &[u8]) -> Vec<u8> {
        let mut sealed = [
            &self.group.to_le_bytes()[..],
            &sender.to_le_bytes(),
            content,
            &[0; TAG_BYTES],
        ]
        .concat();
        let (signed, tag) = sealed.split_at_mut(HEAD_BYTES + content.len());
        tag.copy_from_slice(&hmac::sign(&self.keys[0], signed).as_ref()[..TAG_BYTES]);
        sealed
    }

    /// The sender and the content, unless it is forged.
    pub(crate) fn open<'a>(&self, sealed: &'a [u8]) -> Option<(Rank, &'a [u8])> {
        let (signed, tag) = sealed.split_last_chunk::<TAG_BYTES>()?;
        let (sender, content) = signed.get(8..)?.split_first_chunk()?;
        let fits = |key| {
            hmac::sign(key, signed).as_ref()[..TAG_BYTES]
                .ct_eq(tag)
                .into()
        };
        self.keys
            .iter()
            .any(fits)
            .then_some((Rank::from_le_bytes(*sender), content))
    }
}

/// The group that it claims to be for.
pub(crate) fn group_of(sealed: &[u8]) -> Option<u64> {
    sealed.first_chunk().copied().map(u64::from_le_bytes)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use sss_messaging::datagram::{Reassembly, fragments};

    use super::*;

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
