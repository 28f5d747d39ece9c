//! A service on this machine, whose location follows the address of the machine.

use std::time::Duration;

use super::{Advertised, Advertiser};
use crate::{Error, Location};

type Describe = Box<dyn FnMut(&Advertised) -> Result<Location, Error> + Send + Sync>;

/// A service on this machine that is to be registered.
pub struct LocalService {
    advertiser: Advertiser,
    describe: Describe,
    /// The choice that `describe` last got, and what it made of that.
    current: Option<(Advertised, Location)>,
}

impl LocalService {
    /// `describe` makes sure that the service can be reached as a choice says, and gives its
    /// location there. It is called for the first choice, and again whenever that changes.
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

    /// Chooses afresh, as is right until the first registration has worked.
    pub(crate) async fn locate(&mut self, time: Duration) -> Result<Location, Error> {
        let choice = self.advertiser.choose(time).await?;
        self.adopt(choice)
    }

    /// Its location, if there was reason to think about that again.
    pub(crate) async fn relocate(
        &mut self,
        is_failing: bool,
        time: Duration,
    ) -> Result<Option<Location>, Error> {
        let Some((current, _)) = &self.current else {
            return Ok(None);
        };
        let choice = self.advertiser.reconsider(current, is_failing, time).await;
        choice.map(|choice| self.adopt(choice)).transpose()
    }

    fn adopt(&mut self, choice: Advertised) -> Result<Location, Error> {
        let location = match &self.current {
            Some((current, location)) if current.is_same_place(&choice) => location.clone(),
            _ => (self.describe)(&choice)?,
        };
        self.current = Some((choice, location.clone()));
        Ok(location)
    }
}
