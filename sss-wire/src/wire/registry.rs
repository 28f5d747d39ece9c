//! The wires that a process knows, by name.

use std::collections::BTreeMap;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use sss_schemas::Field;

use super::challenge::Challenge;
use super::http::Http;
use super::length::Bare;
use super::munge::{MUNGE, Munge};
use super::tls::Tls;
use super::turns::Turns;
use super::{LengthFraming, Wire};
use crate::{Config, Error, LocationField};
use sss_net::Resolver;
use sss_net::warn_throttled;

type Factory = dyn Fn(&Config) -> Result<Arc<dyn Wire>, Error> + Send + Sync;
/// Lists the files that a wire is made from.
type Files = fn(&Config) -> Vec<PathBuf>;

#[derive(Clone)]
struct Recipe {
    make: Arc<Factory>,
    files: Files,
}

/// A configuration and the wires made from it. Clones share both.
///
/// A wire is made on first use, which is when its secret or key is read. A new connection reads those files again if
/// they have changed, so a component needs no restart for a new secret or certificate.
#[derive(Clone)]
pub struct Wires {
    recipes: Arc<BTreeMap<String, Recipe>>,
    current: Arc<Mutex<Generation>>,
    follows_files: bool,
    resolver: Resolver,
    turns: Turns,
}

/// What a reload replaces at once.
#[derive(Clone)]
struct Generation {
    config: Arc<Config>,
    made: BTreeMap<String, (Arc<dyn Wire>, Stamp)>,
}

/// The inode, size and time of change of each file that a wire was made from.
type Stamp = Vec<Option<(u64, u64, i64, i64)>>;

impl Wires {
    /// The built-in wires.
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
            turns: Turns::new(),
        }
        .with("basic", |_| Ok(Bare(LengthFraming::default)))
        .with("memfrob", |_| Ok(Bare(LengthFraming::memfrob)))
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

    /// Adds or replaces a wire. Its settings are in [`Config::wire_option`].
    pub fn with<W: Wire>(
        self,
        name: &str,
        make: impl Fn(&Config) -> Result<W, Error> + Send + Sync + 'static,
    ) -> Self {
        self.with_files(name, make, |_| Vec::new())
    }

    /// The same for a wire that is made anew when any of its `files` changes.
    fn with_files<W: Wire>(
        mut self,
        name: &str,
        make: impl Fn(&Config) -> Result<W, Error> + Send + Sync + 'static,
        files: Files,
    ) -> Self {
        let (name, mut current) = (
            LocationField::Protocol.normalize(name),
            self.current.lock().clone(),
        );
        current.made.remove(&*name);
        let make: Arc<Factory> = Arc::new(move |config| Ok(Arc::new(make(config)?)));
        Arc::make_mut(&mut self.recipes).insert(name.into(), Recipe { make, files });
        Self {
            current: Arc::new(current.into()),
            ..self
        }
    }

    /// Reads secrets and certificates again only on [`Wires::reload`].
    pub fn pinned(self) -> Self {
        Self {
            follows_files: false,
            ..self
        }
    }

    /// The wire with this name.
    pub fn get(&self, name: &str) -> Result<Arc<dyn Wire>, Error> {
        let normal = LocationField::Protocol.normalize(name);
        let Some(Recipe { make, files }) = self.recipes.get(&*normal) else {
            return Err(Error::UnknownWire {
                name: name.into(),
                known: self.names().map(Into::into).collect(),
            });
        };
        let Generation { config, made } = &mut *self.current.lock();
        let stamp = if self.follows_files {
            stamp(&files(config))
        } else {
            Stamp::new()
        };
        let Some((wire, made_from)) = made.get_mut(&*normal) else {
            let wire = make(config)?;
            made.insert(normal.into(), (wire.clone(), stamp));
            return Ok(wire);
        };
        if *made_from != stamp && self.follows_files {
            // A certificate and its key are not replaced in the same instant.
            match make(config) {
                Ok(new) => (*wire, *made_from) = (new, stamp),
                Err(error) => {
                    warn_throttled!("keeping the credentials that were read before: {error}")
                }
            }
        }
        Ok(wire.clone())
    }

    /// The wire with this normal name as it was last made, with no look at its files.
    pub(crate) fn made(&self, name: &str) -> Option<Arc<dyn Wire>> {
        self.current
            .lock()
            .made
            .get(name)
            .map(|(wire, _)| wire.clone())
    }

    /// The built-in `munge` wire as it was last made.
    #[doc(hidden)]
    pub fn munge(&self) -> Result<Munge, Error> {
        let wire = self.made(MUNGE).map_or_else(|| self.get(MUNGE), Ok)?;
        let replaced = || Error::Local("this program has a munge wire of its own".into());
        wire.as_munge().cloned().ok_or_else(replaced)
    }

    /// Runs a handshake of `wire` so that it takes turns with this process's others.
    pub(crate) async fn in_turns<T>(
        &self,
        wire: &dyn Wire,
        handshake: impl Future<Output = T>,
    ) -> T {
        // Boxed, or each connection would have room for its handshake twice.
        let handshake = Box::pin(handshake);
        match wire.authenticates() {
            true => self.turns.run(handshake).await,
            false => handshake.await,
        }
    }

    /// Takes on `config`, and makes every wire that is in use anew. If one fails, nothing changes.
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
            let stamp = stamp(&files(&config));
            made.insert(name.clone(), (make(&config)?, stamp));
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

    /// What looks up the hosts of its connections.
    #[doc(hidden)]
    pub fn resolver(&self) -> &Resolver {
        &self.resolver
    }

    /// The configuration as it is now.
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

fn stamp(files: &[PathBuf]) -> Stamp {
    let stamp =
        |file: std::fs::Metadata| (file.ino(), file.size(), file.ctime(), file.ctime_nsec());
    files
        .iter()
        .map(|path| path.metadata().ok().map(stamp))
        .collect()
}
