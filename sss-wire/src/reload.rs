//! The check that a daemon makes before it reloads its configuration.

use crate::{Config, Error, SERVICE_DIRECTORY};

/// Refuses a `new` configuration that has lost the service directory, since a running process could
/// then find no one.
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
