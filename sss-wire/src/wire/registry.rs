//! The wires that a process knows, by name.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use sss_schemas::Field;

use super::challenge::Challenge;
use super::http::Http;
use super::length::Bare;
use super::tls::Tls;
use super::{LengthFraming, Wire};
use crate::{Config, Error, LocationField};

type Factory = dyn Fn(&Config) -> Result<Arc<dyn Wire>, Error> + Send + Sync;

/// A configuration and the wires made from it. Each is made on first use, which is when its secret or key is read.
#[derive(Clone)]
pub struct Wires {
    config: Arc<Config>,
    entries: Arc<BTreeMap<String, Arc<Entry>>>,
}

struct Entry {
    factory: Box<Factory>,
    wire: Mutex<Option<Arc<dyn Wire>>>,
}

impl Wires {
    /// The six built-in wires.
    pub fn new(config: Config) -> Self {
        Self { config: Arc::new(config), entries: Arc::default() }
            .with("basic", |_| Ok(Bare(LengthFraming::default)))
            .with("memfrob", |_| Ok(Bare(LengthFraming::memfrob)))
            .with("challenge", Challenge::new)
            .with("http", |_| Ok(Http::Plain))
            .with("sssrmap", |config| {
                Ok(Http::Sssrmap { chunked: config.wire_option("sssrmap", "dialect") == Some("chunked") })
            })
            .with("ssl", Tls::new)
    }

    /// Adds or replaces a wire. Its settings are in [`Config::wire_option`].
    pub fn with<W: Wire>(
        mut self,
        name: &str,
        make: impl Fn(&Config) -> Result<W, Error> + Send + Sync + 'static,
    ) -> Self {
        let entry = Entry { factory: Box::new(move |config| Ok(Arc::new(make(config)?))), wire: Mutex::default() };
        Arc::make_mut(&mut self.entries).insert(LocationField::Protocol.normalize(name).into(), entry.into());
        self
    }

    /// The wire with this name.
    pub fn get(&self, name: &str) -> Result<Arc<dyn Wire>, Error> {
        let Some(entry) = self.entries.get(&*LocationField::Protocol.normalize(name)) else {
            return Err(Error::UnknownWire { name: name.into(), known: self.names().collect::<Vec<_>>().join(", ") });
        };
        match &mut *entry.wire.lock() {
            Some(wire) => Ok(wire.clone()),
            empty => Ok(empty.insert((entry.factory)(&self.config)?).clone()),
        }
    }

    /// The names of all the wires.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(String::as_str)
    }

    /// The configuration.
    pub fn config(&self) -> &Config {
        &self.config
    }
}

impl fmt::Debug for Wires {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wires").field("config", &self.config.path()).field("names", &self.entries.keys()).finish()
    }
}
