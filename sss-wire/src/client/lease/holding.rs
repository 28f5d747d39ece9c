//! The ways in which a lease can hold its component's name, and the requests for each.

use std::time::Duration;

use sss_schemas::reply::Registered;
use sss_schemas::request::AddOptions;
use sss_schemas::{reply, request};

use crate::client::exchange::Repeat;
use crate::client::health::lacks_extension;
use crate::{Client, Error, Location, LocationFilter};

/// How a lease holds its component's name.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Holding {
    /// With any others.
    Shared,
    /// Alone at first. Others may join it by registering plainly.
    Exclusive,
    /// Alone, for as long as the lease lasts.
    Owned {
        /// Whoever has this token may take the lease over.
        owner: String,
        /// Whether it takes no turn, and ends the one that it has, during maintenance.
        is_standby: bool,
    },
}

impl Holding {
    /// Exclusive or shared.
    pub fn of(is_exclusive: bool) -> Self {
        if is_exclusive {
            Self::Exclusive
        } else {
            Self::Shared
        }
    }

    /// As a standby with a token of its own.
    pub fn standby() -> Self {
        Self::Owned {
            owner: format!("{:032x}", rand::random::<u128>()),
            is_standby: true,
        }
    }

    /// The longest pause between renewals. An owner must stop before its lease ends, so it keeps more in hand.
    pub(super) fn renewal_interval(&self, ttl: Duration) -> Duration {
        match self {
            Self::Owned { .. } => ttl / 5,
            _ => ttl / 3,
        }
    }

    pub(super) fn is_standby(&self) -> bool {
        matches!(
            self,
            Self::Owned {
                is_standby: true,
                ..
            }
        )
    }

    fn owner(&self) -> Option<&str> {
        match self {
            Self::Owned { owner, .. } => Some(owner),
            _ => None,
        }
    }

    /// A directory that knows no owners gets a plain exclusive request.
    pub(super) async fn register(
        &self,
        client: &Client,
        location: &Location,
    ) -> Result<Registered, Error> {
        let send = async |options: AddOptions| {
            let request = request::add_locations_with(std::slice::from_ref(location), &options);
            client
                .ask_directory(&request, Repeat::Safe, reply::registered)
                .await
        };
        let plain = AddOptions {
            exclusive: *self != Self::Shared,
            ..AddOptions::default()
        };
        let Some(owner) = self.owner() else {
            return send(plain).await;
        };
        let owned = AddOptions {
            owner: Some(owner.into()),
            standby: self.is_standby(),
            ..plain
        };
        match send(owned).await {
            Err(error) if lacks_extension(&error, "owner") => send(plain).await,
            outcome => outcome,
        }
    }

    pub(super) async fn remove(&self, client: &Client, location: &Location) -> Result<(), Error> {
        let filter = [LocationFilter::all()
            .component(location.component())
            .host(location.host())
            .port(location.port())
            .protocol(location.protocol())
            .schema_version(location.schema_version().unwrap_or_default())];
        // Nobody reads what was removed, so here a delete is safe to repeat.
        let send = async |request: String| {
            let once = || {
                client.ask_directory(&request, Repeat::Never, |text| {
                    reply::expect(text, "locations")
                })
            };
            match once().await {
                Err(Error::OutcomeUnknown(_)) => once().await,
                outcome => outcome,
            }
        };
        if let Some(owner) = self.owner() {
            match send(request::delete_owned(&filter, owner)?).await {
                Err(error) if lacks_extension(&error, "owner") => {}
                outcome => return outcome,
            }
        }
        send(request::delete(&filter)?).await
    }
}
