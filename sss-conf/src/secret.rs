//! The cluster's shared secret.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use secrecy::{ExposeSecret, SecretSlice};

use crate::ConfigError;
use crate::files::read_file;

/// The cluster's shared secret. It is never empty, does not show in `Debug`, and is wiped when
/// dropped.
#[derive(Clone, Debug)]
pub struct Secret(SecretSlice<u8>);

impl Secret {
    /// Reads a secret from a file, and drops one trailing line ending. It logs a warning if
    /// everyone can read the file.
    #[doc(hidden)]
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut bytes = read_file(path).map_err(|error| {
            let advice = "copy the cluster's secret there, readable by this user";
            ConfigError::file(path, format!("cannot read the secret: {error}; {advice}"))
        })?;
        if bytes.ends_with(b"\n") {
            bytes.pop();
            if bytes.ends_with(b"\r") {
                bytes.pop();
            }
        }
        if bytes.is_empty() {
            return Err(ConfigError::file(
                path,
                "the secret is empty; put the cluster's secret in this file",
            ));
        }
        let is_world_readable = path
            .metadata()
            .is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0);
        if is_world_readable {
            tracing::warn!(
                "everyone can read the secret in {}; restrict it with chmod o-r",
                path.display()
            );
        }
        let secret = Self(bytes.into());
        if let Some(suspicious_content) = secret.suspicious_content() {
            tracing::warn!("the secret in {} {suspicious_content}", path.display());
        }
        Ok(secret)
    }

    /// Describes what an editor seems to have added to the secret, such as a byte-order mark. Those
    /// bytes cannot be dropped, since other machines may count them as part of the secret too.
    #[doc(hidden)]
    pub fn suspicious_content(&self) -> Option<&'static str> {
        let bytes = self.expose();
        let is_text = |bytes: &[u8]| {
            bytes
                .iter()
                .all(|byte| matches!(byte, b' '..=b'~' | b'\t' | b'\r' | b'\n'))
        };
        if bytes.strip_prefix(b"\xef\xbb\xbf").is_some_and(is_text) {
            Some("starts with a byte-order mark that counts as part of it")
        } else if matches!(bytes, [0xff, 0xfe, _, 0, ..] | [0xfe, 0xff, 0, ..]) {
            Some("was saved as UTF-16 and so differs from its plain form")
        } else if is_text(bytes) && bytes.trim_ascii() != bytes {
            Some("starts or ends with white space that counts as part of it")
        } else {
            None
        }
    }

    /// The secret's bytes. Take care not to log them.
    pub fn expose(&self) -> &[u8] {
        self.0.expose_secret()
    }
}
