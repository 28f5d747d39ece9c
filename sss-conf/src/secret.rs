//! The cluster's shared secret.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use secrecy::{ExposeSecret, SecretSlice};

use crate::ConfigError;
use crate::config::read_file;

/// The cluster's shared secret. It is never empty, does not show in `Debug`, and is wiped when dropped.
#[derive(Clone, Debug)]
pub struct Secret(SecretSlice<u8>);

impl Secret {
    /// Reads a file, without its trailing line ending. A file that everyone can read draws a warning.
    #[doc(hidden)]
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut bytes = read_file(path).map_err(|error| {
            let advice = "copy the cluster's secret there, readable by this user";
            ConfigError::file(path, format!("cannot read the secret: {error}; {advice}"))
        })?;
        if bytes.pop_if(|byte| *byte == b'\n').is_some() {
            bytes.pop_if(|byte| *byte == b'\r');
        }
        if bytes.is_empty() {
            return Err(ConfigError::file(
                path,
                "the secret is empty; put the cluster's secret in this file",
            ));
        }
        if path
            .metadata()
            .is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0)
        {
            tracing::warn!(
                "everyone can read the secret in {}; restrict it with chmod o-r",
                path.display()
            );
        }
        Ok(Self(bytes.into()))
    }

    /// The bytes themselves.
    pub fn expose(&self) -> &[u8] {
        self.0.expose_secret()
    }
}
