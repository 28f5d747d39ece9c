//! The ways in which a lease can hold its component's name, and the requests for each.

use std::time::Duration;

use sss_schemas::reply::Registered;
use sss_schemas::request::AddOptions;
use sss_schemas::{reply, request};

use crate::client::compat::lacks_extension;
use crate::client::exchange::Idempotence;
use crate::{Client, Error, Location, LocationFilter};

/// Whether a lease shares its component's name with other locations.
///
/// [`Client::hold_local`] takes one. The other ways to take a lease each have theirs built in:
///
/// | Value | Same as | If the component has another location |
/// |---|---|---|
/// | [`Holding::Shared`] | [`Client::hold`] | Both are registered. |
/// | [`Holding::Exclusive`] | [`Client::hold_exclusive`] | It is refused with `conflict`. |
/// | [`Holding::standby()`] | [`Client::hold_in_turn`] | It waits until that one has gone. |
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Holding {
    /// The component may have any number of other locations.
    Shared,
    /// The component must have no other location when this one is registered. That does not stop
    /// others from joining it later with a shared registration.
    Exclusive,
    /// The component has no other location for as long as the lease lasts, since the directory
    /// refuses them. [`Lease::turn_ended`](crate::Lease::turn_ended) says when the holder can no
    /// longer rely on that.
    ///
    /// A directory of the first release does not know owners, and gets an exclusive registration
    /// instead.
    Owned {
        /// A token that identifies the holder. A process that has the same token may take the lease
        /// over, so it must be unique to one instance of the service.
        owner: String,
        /// Whether to wait for the name instead of failing with `conflict`. A standby also gives
        /// the name up, and does not take it, while its host is in maintenance.
        is_standby: bool,
    },
}

impl Holding {
    /// Returns [`Holding::Exclusive`] if `is_exclusive`, and otherwise [`Holding::Shared`].
    pub fn of(is_exclusive: bool) -> Self {
        if is_exclusive {
            Self::Exclusive
        } else {
            Self::Shared
        }
    }

    /// Returns a [`Holding::Owned`] for a standby, with a new random token.
    pub fn standby() -> Self {
        Self::Owned {
            owner: format!("{:032x}", rand::random::<u128>()),
            is_standby: true,
        }
    }

    /// The longest time between renewals. An owner must stop work before its lease ends, so it
    /// renews more often.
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

    /// Registers or renews `location`.
    pub(super) async fn register(
        &self,
        client: &Client,
        location: &Location,
    ) -> Result<Registered, Error> {
        let send = async |options: AddOptions| {
            let request = request::add_locations_with(std::slice::from_ref(location), &options);
            client
                .directory_command(&request, Idempotence::Idempotent, reply::registered)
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

    /// Deletes `location` from the directory. An owner deletes it only if it still owns it.
    pub(super) async fn remove(&self, client: &Client, location: &Location) -> Result<(), Error> {
        let filter = [LocationFilter::all()
            .component(location.component())
            .host(location.host())
            .port(location.port())
            .protocol(location.protocol())
            .schema_version(location.schema_version().unwrap_or_default())];
        // A repeated delete differs only in its reply, which is ignored here, so one repeat is
        // safe.
        let send = async |request: String| {
            let once = || {
                client.directory_command(&request, Idempotence::NotIdempotent, |text| {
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
