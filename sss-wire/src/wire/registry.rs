//! The registry of wires by name. The built-in wires are listed in [`Wires::new`].
//!
//! Clients and listeners ask it for their wire on each new connection, and never keep one. That is
//! how new credentials take effect without a restart.

use std::collections::BTreeMap;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use sss_net::{Resolver, warn_throttled};
use sss_schemas::Field;

use super::challenge::Challenge;
use super::handshake_limiter::HandshakeLimiter;
use super::http::Http;
use super::length::NoHandshake;
use super::munge::{MUNGE, Munge};
use super::tls::Tls;
use super::{LengthFraming, Wire};
use crate::{Config, Error, Location, LocationField, SERVICE_DIRECTORY};

/// The wires that a process knows by name, with the configuration that they are made from.
///
/// A wire is made on first use, and only then reads its secret or key. For each new connection, a
/// built-in wire reads those files again if they have changed, so a component needs no restart for
/// a new secret or certificate.
///
/// Clones share the configuration and the wires.
#[derive(Clone)]
pub struct Wires {
    recipes: Arc<BTreeMap<String, Recipe>>,
    current: Arc<Mutex<Generation>>,
    /// Whether a wire is made again when its files change. [`Wires::pinned`] turns this off.
    follows_files: bool,
    resolver: Resolver,
    handshake_limiter: HandshakeLimiter,
}

type Factory = dyn Fn(&Config) -> Result<Arc<dyn Wire>, Error> + Send + Sync;

/// Lists the files that a wire is made from.
type ListFiles = fn(&Config) -> Vec<PathBuf>;

/// How to make one wire from a configuration.
#[derive(Clone)]
struct Recipe {
    make: Arc<Factory>,
    files: ListFiles,
}

/// A configuration and the wires made from it so far. A reload replaces both at once.
#[derive(Clone)]
struct Generation {
    config: Arc<Config>,
    made: BTreeMap<String, MadeWire>,
}

#[derive(Clone)]
struct MadeWire {
    wire: Arc<dyn Wire>,
    /// The state of its files when it was made, with `None` for a missing one.
    stamps: Vec<Option<FileStamp>>,
}

/// The metadata that shows whether a file has been changed or replaced.
#[derive(Clone, PartialEq)]
struct FileStamp {
    inode: u64,
    size: u64,
    ctime: i64,
    ctime_nsec: i64,
}

impl Wires {
    /// Creates a registry of the [built-in wires](super). No secret or key is read yet.
    pub fn new(config: Config) -> Self {
        let current = Generation {
            config: Arc::new(config),
            made: BTreeMap::new(),
        };
        Self {
            recipes: Arc::default(),
            current: Arc::new(current.into()),
            follows_files: true,
            resolver: Resolver::default(),
            handshake_limiter: HandshakeLimiter::new(),
        }
        .with("basic", |_| Ok(NoHandshake(LengthFraming::default)))
        .with("memfrob", |_| Ok(NoHandshake(LengthFraming::memfrob)))
        .with_files("challenge", Challenge::new, Challenge::files)
        .with("http", |_| Ok(Http::Plain))
        .with("sssrmap", |config| {
            Ok(Http::Sssrmap {
                chunked: config.wire_option("sssrmap", "dialect") == Some("chunked"),
            })
        })
        .with_files("ssl", Tls::new, Tls::files)
        .with_files(MUNGE, Munge::new, Munge::files)
    }

    /// Adds a wire under `name`, or replaces the one that has that name. See the [example](super).
    ///
    /// `make` is called when the wire is first used, and again on each [`Wires::reload`]. It can
    /// read the wire's settings with [`Config::wire_option`]. Clones that were made earlier do not
    /// get the new wire.
    pub fn with<W: Wire>(
        self,
        name: &str,
        make: impl Fn(&Config) -> Result<W, Error> + Send + Sync + 'static,
    ) -> Self {
        self.with_files(name, make, |_| Vec::new())
    }

    /// Like [`Wires::with`], for a wire that must be made again when any of its `files` changes.
    fn with_files<W: Wire>(
        mut self,
        name: &str,
        make: impl Fn(&Config) -> Result<W, Error> + Send + Sync + 'static,
        files: ListFiles,
    ) -> Self {
        let name = LocationField::Protocol.normalize(name);
        let mut current = self.current.lock().clone();
        current.made.remove(&*name);
        let make: Arc<Factory> = Arc::new(move |config| Ok(Arc::new(make(config)?)));
        Arc::make_mut(&mut self.recipes).insert(name.into(), Recipe { make, files });
        Self {
            current: Arc::new(current.into()),
            ..self
        }
    }

    /// Stops watching files, so that secrets and certificates are read again only by
    /// [`Wires::reload`].
    pub fn pinned(self) -> Self {
        Self {
            follows_files: false,
            ..self
        }
    }

    /// Returns the wire `name`, making it first if it is unused so far or its files have changed.
    ///
    /// It fails if there is no such wire, or if the wire cannot be made at its first use. If
    /// changed files cannot be used, it logs a warning and returns the previous wire.
    pub fn get(&self, name: &str) -> Result<Arc<dyn Wire>, Error> {
        let normal = LocationField::Protocol.normalize(name);
        let Some(Recipe { make, files }) = self.recipes.get(&*normal) else {
            return Err(Error::UnknownWire {
                name: name.into(),
                known: self.names().map(Into::into).collect(),
            });
        };
        let Generation { config, made } = &mut *self.current.lock();
        let stamps = if self.follows_files {
            stamps_of(&files(config))
        } else {
            Vec::new()
        };
        let Some(cached) = made.get_mut(&*normal) else {
            let wire = make(config)?;
            made.insert(
                normal.into(),
                MadeWire {
                    wire: wire.clone(),
                    stamps,
                },
            );
            return Ok(wire);
        };
        if self.follows_files && cached.stamps != stamps {
            match make(config) {
                Ok(wire) => *cached = MadeWire { wire, stamps },
                // This is normal for a moment, between the replacing of a certificate and of its
                // key.
                Err(error) => {
                    warn_throttled!("keeping the credentials that were read before: {error}")
                }
            }
        }
        Ok(cached.wire.clone())
    }

    /// The name of the wire that a component serves on unless it chooses another.
    ///
    /// That is the service directory's wire. If the directory has several, one that authenticates
    /// is preferred.
    pub fn default_wire(&self) -> Result<String, Error> {
        let config = self.config();
        let mut first_open = None;
        let mut first_error = None;
        for name in config
            .locations_of(SERVICE_DIRECTORY)
            .map(Location::protocol)
        {
            match self.get(&name) {
                Ok(wire) if wire.authenticates() => return Ok(name.into()),
                Ok(_) => first_open = first_open.or(Some(name.into())),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        // A broken wire may be one that authenticates, and must not silently give way to an open
        // one.
        if let Some(error) = first_error {
            return Err(error);
        }
        first_open.ok_or_else(|| Error::NotFound {
            component: SERVICE_DIRECTORY.into(),
        })
    }

    /// Returns the wire as it was last made, without checking its files. `name` must be normalised.
    pub(crate) fn made(&self, name: &str) -> Option<Arc<dyn Wire>> {
        self.current
            .lock()
            .made
            .get(name)
            .map(|made| made.wire.clone())
    }

    /// The built-in `munge` wire as it was last made.
    #[doc(hidden)]
    pub fn munge(&self) -> Result<Munge, Error> {
        let wire = self.made(MUNGE).map_or_else(|| self.get(MUNGE), Ok)?;
        let replaced = || Error::Local("this program has a munge wire of its own".into());
        wire.as_munge().cloned().ok_or_else(replaced)
    }

    /// Runs a `handshake` of `wire`. One that authenticates costs CPU, so it goes through the
    /// limiter.
    pub(crate) async fn run_handshake<T>(
        &self,
        wire: &dyn Wire,
        handshake: impl Future<Output = T>,
    ) -> T {
        // Without the box, each connection's future would have room for the handshake twice.
        let handshake = Box::pin(handshake);
        match wire.authenticates() {
            true => self.handshake_limiter.run(handshake).await,
            false => handshake.await,
        }
    }

    /// Switches to `config`, and makes every wire that is in use again. If any fails, nothing
    /// changes.
    ///
    /// Listeners and clients use the new credentials for each connection from now on. Within ten
    /// seconds, a server closes the connections that would not be accepted any more.
    pub fn reload(&self, config: Config) -> Result<(), Error> {
        let in_use: Vec<String> = self.current.lock().made.keys().cloned().collect();
        let mut made = BTreeMap::new();
        for (name, Recipe { make, files }) in self
            .recipes
            .iter()
            .filter(|(name, _)| in_use.contains(name))
        {
            let stamps = stamps_of(&files(&config));
            let wire = make(&config)?;
            made.insert(name.clone(), MadeWire { wire, stamps });
        }
        *self.current.lock() = Generation {
            config: Arc::new(config),
            made,
        };
        Ok(())
    }

    /// The names of all the wires.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.recipes.keys().map(String::as_str)
    }

    /// The resolver that looks up hosts for connections on these wires.
    #[doc(hidden)]
    pub fn resolver(&self) -> &Resolver {
        &self.resolver
    }

    /// The current configuration. A later [`Wires::reload`] does not change the returned value.
    pub fn config(&self) -> Arc<Config> {
        self.current.lock().config.clone()
    }
}

impl fmt::Debug for Wires {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wires")
            .field("config", &self.config().path())
            .field("names", &self.recipes.keys())
            .finish()
    }
}

fn stamps_of(files: &[PathBuf]) -> Vec<Option<FileStamp>> {
    let stamp = |path: &PathBuf| {
        let metadata = path.metadata().ok()?;
        Some(FileStamp {
            inode: metadata.ino(),
            size: metadata.size(),
            ctime: metadata.ctime(),
            ctime_nsec: metadata.ctime_nsec(),
        })
    };
    files.iter().map(stamp).collect()
}
