//! The group's key, which keeps outsiders from publishing into it, and under `Encrypted` from reading it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac::{self, HMAC_SHA256};

const TAG_BYTES: usize = 32;

pub(super) struct Seal {
    pub(super) key: [u8; 32],
    authentication: hmac::Key,
    naming: hmac::Key,
    /// `None` if events are only authenticated.
    encryption: Option<hmac::Key>,
}

impl Seal {
    pub(super) fn new(key: [u8; 32], encrypts: bool) -> Self {
        let derive = |purpose: &str| {
            hmac::Key::new(
                HMAC_SHA256,
                hmac::sign(&hmac::Key::new(HMAC_SHA256, &key), purpose.as_bytes()).as_ref(),
            )
        };
        Self {
            key,
            authentication: derive("authentication"),
            naming: derive("naming"),
            encryption: encrypts.then(|| derive("encryption")),
        }
    }

    /// Tells this group's events from those of earlier ones with the same name.
    pub(super) fn group_name(&self) -> String {
        self.alias("")
    }

    /// What a channel is called in events.
    pub(super) fn channel_name(&self, channel: &str) -> String {
        if self.encryption.is_some() {
            self.alias(&format!("#{channel}"))
        } else {
            format!("#{channel}")
        }
    }

    /// The body of an event that holds `content`.
    pub(super) fn close(&self, mut content: Vec<u8>) -> Option<String> {
        let Some(encryption) = &self.encryption else {
            let tag = hmac::sign(&self.authentication, &content);
            return Some(BASE64_STANDARD.encode([tag.as_ref(), &content].concat()));
        };
        let salt: [u8; TAG_BYTES] = rand::random();
        let (key, nonce) = one_time_key(encryption, &salt)?;
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut content)
            .ok()?;
        Some(BASE64_STANDARD.encode([&salt[..], &content].concat()))
    }

    /// The content of an event, unless an outsider made or changed it.
    pub(super) fn open(&self, body: &str) -> Option<Vec<u8>> {
        let mut bytes = BASE64_STANDARD.decode(body).ok()?;
        let (start, content) = bytes.split_at_mut_checked(TAG_BYTES)?;
        let Some(encryption) = &self.encryption else {
            return hmac::verify(&self.authentication, content, start)
                .ok()
                .map(|()| content.to_vec());
        };
        let (key, nonce) = one_time_key(encryption, start)?;
        key.open_in_place(nonce, Aad::empty(), content)
            .ok()
            .map(|plain| plain.to_vec())
    }

    fn alias(&self, name: &str) -> String {
        hmac::sign(&self.naming, name.as_bytes()).as_ref()[..16]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    }
}

/// Each event has a key of its own, so that many senders need no shared count of nonces.
fn one_time_key(encryption: &hmac::Key, salt: &[u8]) -> Option<(LessSafeKey, Nonce)> {
    let key = UnboundKey::new(&CHACHA20_POLY1305, hmac::sign(encryption, salt).as_ref()).ok()?;
    Some((
        LessSafeKey::new(key),
        Nonce::assume_unique_for_key([0; NONCE_LEN]),
    ))
}
