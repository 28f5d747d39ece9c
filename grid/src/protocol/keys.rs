//! Authenticating datagrams and mails. Their content is *sealed* like this, and is not encrypted:
//!
//! ```text
//! group u64 | sender's rank u32 | content | the first 16 bytes of an HMAC-SHA256 over all that
//! ```

use ring::hmac;
use subtle::ConstantTimeEq;

use crate::participant::Rank;

const GROUP_BYTES: usize = size_of::<u64>();
const HEAD_BYTES: usize = GROUP_BYTES + size_of::<Rank>();
const TAG_BYTES: usize = 16;
/// What sealing adds to the content.
pub(crate) const SEAL_BYTES: usize = HEAD_BYTES + TAG_BYTES;

/// One group's keys. The first signs, and any may verify, so that the secret can be rotated.
#[derive(Debug)]
pub(crate) struct Keys {
    group: u64,
    keys: Vec<hmac::Key>,
}

impl Keys {
    pub(crate) fn new<'a>(secrets: impl IntoIterator<Item = &'a [u8]>, group: u64) -> Self {
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let derive = |secret| {
            let label = format!("sss-grid 1 {group:016x}");
            let derived = hmac::sign(&key(secret), label.as_bytes());
            key(derived.as_ref())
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

    /// Returns the sender and the content, or `None` if no key verifies them.
    pub(crate) fn open<'a>(&self, sealed: &'a [u8]) -> Option<(Rank, &'a [u8])> {
        let (signed, tag) = sealed.split_last_chunk::<TAG_BYTES>()?;
        let (sender, content) = signed.get(GROUP_BYTES..)?.split_first_chunk()?;
        let is_authentic = self.keys.iter().any(|key| {
            let expected = hmac::sign(key, signed);
            expected.as_ref()[..TAG_BYTES].ct_eq(tag).into()
        });
        is_authentic.then_some((Rank::from_le_bytes(*sender), content))
    }
}

/// The group that a sealed datagram or mail claims to be for. The claim is not yet verified.
pub(crate) fn group_of(sealed: &[u8]) -> Option<u64> {
    sealed.first_chunk().copied().map(u64::from_le_bytes)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn keys(secrets: &[&str], group: u64) -> Keys {
        Keys::new(secrets.iter().map(|secret| secret.as_bytes()), group)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_change_or_cut_and_any_other_key_is_noticed(
            content in vec(any::<u8>(), 0..100),
            index: usize,
            flip in 1..=255u8,
        ) {
            let own = keys(&["a"], 7);
            let mut sealed = own.seal(3, &content);
            prop_assert_eq!(keys(&["b", "a"], 7).open(&sealed), Some((3, &content[..])));
            prop_assert_eq!(keys(&["b"], 7).open(&sealed), None);
            prop_assert_eq!(keys(&["a"], 8).open(&sealed), None);

            let index = index % sealed.len();
            prop_assert_eq!(own.open(&sealed[..index]), None);
            sealed[index] ^= flip;
            prop_assert_eq!(own.open(&sealed), None);
        }
    }
}
