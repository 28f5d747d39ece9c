//! A service on this machine, whose location follows the address of the machine.

use std::time::Duration;

use super::{Advertised, Advertiser};
use crate::{Error, Location};

type Describe = Box<dyn FnMut(&Advertised) -> Result<Location, Error> + Send + Sync>;

/// A service on this machine whose location follows the machine's address.
///
/// Give it to [`Client::hold_local`](crate::Client::hold_local), as in the [module's
/// example](super).
pub struct LocalService {
    advertiser: Advertiser,
    describe: Describe,
    /// The latest choice, and the location that `describe` returned for it.
    current: Option<(Advertised, Location)>,
}

impl LocalService {
    /// Creates a service whose host `advertiser` chooses.
    ///
    /// `describe` returns the service's location for a choice, and that location must have a ttl.
    /// If the service does not yet listen on [`Advertised::listen`], `describe` must also bind that
    /// address. It is called for the first choice, and again whenever the host or that address
    /// changes. It runs on the async runtime, so it must not block.
    pub fn new(
        advertiser: Advertiser,
        describe: impl FnMut(&Advertised) -> Result<Location, Error> + Send + Sync + 'static,
    ) -> Self {
        Self {
            advertiser,
            describe: Box::new(describe),
            current: None,
        }
    }

    /// Makes a fresh choice and returns its location. Each attempt at the first registration calls
    /// this.
    pub(crate) async fn locate(&mut self, time: Duration) -> Result<Location, Error> {
        let choice = self.advertiser.choose(time).await?;
        self.adopt(choice)
    }

    /// Returns the current location if the choice had to be made again, and `None` otherwise. Each
    /// renewal calls this.
    pub(crate) async fn relocate(
        &mut self,
        is_failing: bool,
        time: Duration,
    ) -> Result<Option<Location>, Error> {
        let Some((current, _)) = &self.current else {
            return Ok(None);
        };
        let choice = self.advertiser.reconsider(current, is_failing, time).await;
        match choice {
            Some(choice) => self.adopt(choice).map(Some),
            None => Ok(None),
        }
    }

    fn adopt(&mut self, choice: Advertised) -> Result<Location, Error> {
        let location = match &self.current {
            Some((current, location)) if current.has_same_addresses(&choice) => location.clone(),
            _ => (self.describe)(&choice)?,
        };
        self.current = Some((choice, location.clone()));
        Ok(location)
    }
}

impl std::fmt::Debug for LocalService {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("LocalService")
            .field("advertiser", &self.advertiser)
            .finish_non_exhaustive()
    }
}
