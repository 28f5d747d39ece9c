//! What a process takes from the directory's locations in its configuration.

use crate::wire::Wires;
use crate::{Config, Error, Location, SERVICE_DIRECTORY};

impl Wires {
    /// The wire that a component serves on unless it chooses another: the directory's, and one that
    /// authenticates if the directory has several.
    pub fn default_wire(&self) -> Result<String, Error> {
        let mut best = Err(Error::NotFound {
            component: SERVICE_DIRECTORY.into(),
        });
        // An authenticating wire that is broken must not silently give way to an open one.
        let mut broken = None;
        for name in self
            .config()
            .locations_of(SERVICE_DIRECTORY)
            .map(Location::protocol)
        {
            match self.get(&name) {
                Ok(wire) if wire.authenticates() => return Ok(name.into()),
                Ok(_) => best = best.or(Ok(name.into())),
                Err(error) => broken = broken.or(Some(error)),
            }
        }
        broken.map_or(best, Err)
    }
}

/// Refuses a `new` configuration that would leave a running process unable to find anyone.
pub fn check_directory_stays(old: &Config, new: &Config) -> Result<(), Error> {
    let has_directory = |config: &Config| config.locations_of(SERVICE_DIRECTORY).next().is_some();
    if has_directory(old) && !has_directory(new) {
        let path = new.path().display();
        return Err(Error::Local(format!(
            "{path} has no location of {SERVICE_DIRECTORY}"
        )));
    }
    Ok(())
}
