//! A loaded `sss.conf`.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use sss_schemas::{Field, Location, LocationField};

use crate::access::Rule;
use crate::wire_options::{WireOptions, check_options};
use crate::{ConfigError, Rights, Secret, files, parse};

/// The contents of `sss.conf`: the static locations, and the settings of the wires.
///
/// A *static* location is one that this file lists. Clients find the service directory that way.
/// The secret and the certificates are not read with the file, but only when a wire needs them.
#[derive(Clone)]
pub struct Config {
    path: PathBuf,
    locations: Vec<Location>,
    /// The attributes of each `<wire>`, by protocol.
    wires: BTreeMap<String, WireOptions>,
    /// The `<access>` rules for certificates, in the file's order.
    rules: Vec<Rule>,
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
    /// Loads the file at `explicit`. With `None`, it loads `$SSS_CONF` if that is set, and
    /// otherwise `~/.config/sss/sss.conf` (or the same under `$XDG_CONFIG_HOME`) or else
    /// `/etc/sss.conf`.
    pub fn find(explicit: Option<&Path>) -> Result<Self, ConfigError> {
        match explicit {
            Some(path) => Self::load(path),
            None => Self::load(files::default_path()?),
        }
    }

    /// Loads the file at `path`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let bytes = files::read_file(path).map_err(|error| {
            let advice = "give the path of an sss.conf, or create one with `sss-ctl init DIR`";
            ConfigError::file(
                path,
                format!("cannot read the configuration: {error}; {advice}"),
            )
        })?;
        // Secrets are read later, when the working folder may have changed.
        Self::parse(&bytes, std::path::absolute(path).as_deref().unwrap_or(path))
    }

    /// Reads `bytes` as if they were the file at `path`. Relative paths in them start at that
    /// file's folder.
    pub fn parse(bytes: &[u8], path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let contents = parse::parse(bytes, path)?;
        Ok(Self {
            path: path.to_owned(),
            locations: contents.locations,
            wires: contents.wires,
            rules: contents.rules,
        })
    }

    /// The file that the configuration was read from.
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

    /// Returns the attribute `name` of the `<wire>` element for `protocol`. A third-party wire
    /// reads its settings with this.
    pub fn wire_option(&self, protocol: &str, name: &str) -> Option<&str> {
        self.wires
            .get(&*LocationField::Protocol.normalize(protocol))?
            .get(name)
            .map(String::as_str)
    }

    /// Like [`Config::wire_option`], for a setting that is a path. A relative path starts at the
    /// folder of the configuration file.
    pub fn wire_path(&self, protocol: &str, name: &str) -> Option<PathBuf> {
        self.wire_option(protocol, name)
            .map(|path| self.resolve_path(path))
    }

    /// The path of the shared secret. By default it is `sss.key`, beside the configuration file.
    pub fn secret_file(&self) -> PathBuf {
        self.wire_path("challenge", "secret-file")
            .unwrap_or_else(|| self.resolve_path("sss.key"))
    }

    /// Reads the shared secret.
    pub fn secret(&self) -> Result<Secret, ConfigError> {
        Secret::load(&self.secret_file())
    }

    /// The path of the optional second secret.
    #[doc(hidden)]
    pub fn second_secret_file(&self) -> PathBuf {
        self.secret_file().with_added_extension("also")
    }

    /// Reads the second secret, if its file exists. Servers accept it beside the first while the
    /// cluster's secret is being changed. Its path is that of the first, with `.also` appended.
    pub fn second_secret(&self) -> Result<Option<Secret>, ConfigError> {
        let path = self.second_secret_file();
        if path.symlink_metadata().is_err() {
            return Ok(None);
        }
        Secret::load(&path).map(Some)
    }

    /// What the certificate with this common name may do.
    #[doc(hidden)]
    pub fn rights_of<'a>(&'a self, certificate: &'a str) -> Rights<'a> {
        Rights::of_certificate(certificate, &self.rules)
    }

    /// Whether the file has `<access>` rules for certificates.
    #[doc(hidden)]
    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Whether the file has a `<wire>` element for `protocol`, or a location on that wire.
    #[doc(hidden)]
    pub fn mentions_wire(&self, protocol: &str) -> bool {
        let is_on_wire = |location: &Location| location.protocol() == protocol;
        self.wires.contains_key(protocol) || self.locations.iter().any(is_on_wire)
    }

    /// Refuses settings that the built-in wire `protocol` does not have.
    #[doc(hidden)]
    pub fn check_wire_options(&self, protocol: &str) -> Result<(), ConfigError> {
        let Some(options) = self.wires.get(protocol) else {
            return Ok(());
        };
        check_options(protocol, options).map_err(|cause| ConfigError::file(&self.path, cause))
    }

    /// The paths of the `ssl` wire's certificates and key, or an error that says how to configure
    /// them.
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

    fn resolve_path(&self, path: &str) -> PathBuf {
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
