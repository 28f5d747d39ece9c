//! The group's key, which keeps outsiders from publishing into it, and under `Encrypted` from
//! reading it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac::{self, HMAC_SHA256};

const TAG_BYTES: usize = 32;

pub(super) struct GroupKey {
    /// The shared secret, from which the other keys are derived.
    pub(super) secret: [u8; 32],
    authentication: hmac::Key,
    naming: hmac::Key,
    /// `None` if events are only authenticated.
    encryption: Option<hmac::Key>,
}

impl GroupKey {
    /// A key that authenticates events, and leaves them readable.
    pub(super) fn authenticating(secret: [u8; 32]) -> Self {
        Self {
            secret,
            authentication: derive(&secret, "authentication"),
            naming: derive(&secret, "naming"),
            encryption: None,
        }
    }

    /// A key that also encrypts events, and hides the names of channels.
    pub(super) fn encrypting(secret: [u8; 32]) -> Self {
        Self {
            encryption: Some(derive(&secret, "encryption")),
            ..Self::authenticating(secret)
        }
    }

    /// A name that tells this group's events from those of earlier groups with the same URL.
    pub(super) fn group_name(&self) -> String {
        self.alias("")
    }

    /// The name that `channel` has in events.
    pub(super) fn channel_name(&self, channel: &str) -> String {
        if self.encryption.is_some() {
            self.alias(&format!("#{channel}"))
        } else {
            format!("#{channel}")
        }
    }

    /// Authenticates or encrypts `content`, and returns it as the body of an event.
    pub(super) fn seal(&self, mut content: Vec<u8>) -> Option<String> {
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

    /// Undoes [`GroupKey::seal`]. Returns `None` if an outsider made or changed the event.
    pub(super) fn open(&self, body: &str) -> Option<Vec<u8>> {
        let mut bytes = BASE64_STANDARD.decode(body).ok()?;
        let (tag_or_salt, content) = bytes.split_at_mut_checked(TAG_BYTES)?;
        let Some(encryption) = &self.encryption else {
            return hmac::verify(&self.authentication, content, tag_or_salt)
                .ok()
                .map(|()| content.to_vec());
        };
        let (key, nonce) = one_time_key(encryption, tag_or_salt)?;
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

fn derive(secret: &[u8; 32], purpose: &str) -> hmac::Key {
    let derived = hmac::sign(&hmac::Key::new(HMAC_SHA256, secret), purpose.as_bytes());
    hmac::Key::new(HMAC_SHA256, derived.as_ref())
}

/// Each event has a key of its own, so that many senders need no shared count of nonces.
fn one_time_key(encryption: &hmac::Key, salt: &[u8]) -> Option<(LessSafeKey, Nonce)> {
    let key = UnboundKey::new(&CHACHA20_POLY1305, hmac::sign(encryption, salt).as_ref()).ok()?;
    Some((
        LessSafeKey::new(key),
        Nonce::assume_unique_for_key([0; NONCE_LEN]),
    ))
}
