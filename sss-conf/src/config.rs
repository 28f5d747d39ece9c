//! A loaded configuration.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use sss_schemas::{Field, Location, LocationField};

use crate::access::Rule;
use crate::{ConfigError, Rights, Secret, parse, search};

/// Far more than any real file has. It stops a path such as `/dev/zero` from filling memory.
const MOST_FILE_BYTES: u64 = 64 << 20;

/// What `sss.conf` says. Secrets and keys are read only when they are asked for.
#[derive(Clone)]
pub struct Config {
    pub(crate) path: PathBuf,
    pub(crate) locations: Vec<Location>,
    /// The attributes of each `<wire>`, by protocol.
    pub(crate) wires: BTreeMap<String, BTreeMap<String, String>>,
    pub(crate) rules: Vec<Rule>,
}

/// The files of the `ssl` wire, all in PEM.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TlsFiles {
    /// The authorities that peers' certificates must come from.
    pub ca: PathBuf,
    /// This host's certificate chain.
    pub certificate: PathBuf,
    /// This host's private key.
    pub key: PathBuf,
}

impl Config {
    /// Loads `explicit`, or else the first of `$SSS_CONF`, the user's own file and `/etc/sss.conf`.
    pub fn find(explicit: Option<&Path>) -> Result<Self, ConfigError> {
        Self::load(explicit.map_or_else(search::default_path, |path| Ok(path.to_owned()))?)
    }

    /// Loads one file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let bytes = read_file(path).map_err(|error| {
            let advice = "give the path of an sss.conf, or create one with `sss-ctl init DIR`";
            ConfigError::file(
                path,
                format!("cannot read the configuration: {error}; {advice}"),
            )
        })?;
        // Secrets are read later, when the working folder may have changed.
        Self::parse(&bytes, std::path::absolute(path).as_deref().unwrap_or(path))
    }

    /// Reads `bytes` as if they were the file at `path`.
    pub fn parse(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        parse::parse(bytes, path.as_ref())
    }

    /// The file that it came from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Every static location, in the file's order.
    pub fn locations(&self) -> &[Location] {
        &self.locations
    }

    /// The static locations of one component.
    pub fn locations_of<'a>(&'a self, component: &'a str) -> impl Iterator<Item = &'a Location> {
        self.locations
            .iter()
            .filter(move |location| location.component() == component)
    }

    /// An attribute of the `<wire>` element for `protocol`.
    pub fn wire_option(&self, protocol: &str, name: &str) -> Option<&str> {
        self.wires
            .get(&*LocationField::Protocol.normalize(protocol))?
            .get(name)
            .map(String::as_str)
    }

    /// The same, as a path that starts at the configuration's folder.
    pub fn wire_path(&self, protocol: &str, name: &str) -> Option<PathBuf> {
        self.wire_option(protocol, name)
            .map(|path| self.beside(path))
    }

    /// Where the shared secret is.
    pub fn secret_file(&self) -> PathBuf {
        self.wire_path("challenge", "secret-file")
            .unwrap_or_else(|| self.beside("sss.key"))
    }

    /// Reads the shared secret.
    pub fn secret(&self) -> Result<Secret, ConfigError> {
        Secret::load(&self.secret_file())
    }

    /// Where a second secret may be, which servers accept too while the secret is being changed.
    #[doc(hidden)]
    pub fn second_secret_file(&self) -> PathBuf {
        self.secret_file().with_added_extension("also")
    }

    /// Reads the second secret, if there is one.
    pub fn second_secret(&self) -> Result<Option<Secret>, ConfigError> {
        let path = self.second_secret_file();
        path.symlink_metadata()
            .is_ok()
            .then(|| Secret::load(&path))
            .transpose()
    }

    /// What the certificate with this common name may do.
    #[doc(hidden)]
    pub fn rights_of<'a>(&'a self, certificate: &'a str) -> Rights<'a> {
        Rights::of_certificate(certificate, &self.rules)
    }

    /// Whether it has `<access>` rules for certificates.
    #[doc(hidden)]
    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Whether it has a `<wire>` for `protocol`, or a location on that.
    #[doc(hidden)]
    pub fn mentions_wire(&self, protocol: &str) -> bool {
        let is_on_it = |location: &Location| location.protocol() == protocol;
        self.wires.contains_key(protocol) || self.locations.iter().any(is_on_it)
    }

    /// Refuses settings that the built-in wire `protocol` does not have.
    #[doc(hidden)]
    pub fn check_wire_options(&self, protocol: &str) -> Result<(), ConfigError> {
        let Some(options) = self.wires.get(protocol) else {
            return Ok(());
        };
        parse::check_options(protocol, options)
            .map_err(|cause| ConfigError::file(&self.path, cause))
    }

    /// Where the certificates are.
    pub fn tls_files(&self) -> Result<TlsFiles, ConfigError> {
        match ["ca-file", "cert-file", "key-file"].map(|name| self.wire_path("ssl", name)) {
            [Some(ca), Some(certificate), Some(key)] => Ok(TlsFiles {
                ca,
                certificate,
                key,
            }),
            _ => {
                let element = r#"<wire protocol="ssl" ca-file="ca.pem" cert-file="host.pem" key-file="host.key"/>"#;
                Err(ConfigError::file(
                    &self.path,
                    format!("the ssl wire needs certificates; add {element}"),
                ))
            }
        }
    }

    fn beside(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }
}

/// Leaves out the settings of wires, since a third-party wire may keep a secret among them.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("path", &self.path)
            .field("locations", &self.locations)
            .field("wires", &self.wires.keys())
            .finish()
    }
}

pub(crate) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MOST_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MOST_FILE_BYTES {
        Err(io::Error::other("it is larger than 64 MiB"))
    } else {
        Ok(bytes)
    }
}
