//! Authenticating datagrams and mails.
//!
//! ```text
//! group u64 | sender's rank u32 | content | the first 16 bytes of an HMAC-SHA256 over all that
//! ```

use ring::hmac;
use subtle::ConstantTimeEq;

use crate::participant::Rank;

const HEAD_BYTES: usize = 12;
const TAG_BYTES: usize = 16;
/// What sealing adds to the content.
pub(crate) const SEAL_BYTES: usize = HEAD_BYTES + TAG_BYTES;

/// One group's keys: the first signs, and any verifies.
#[derive(Debug)]
pub(crate) struct Keys {
    group: u64,
    keys: Vec<hmac::Key>,
}

impl Keys {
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
