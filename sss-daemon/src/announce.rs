//! Telling others where this daemon listens.

use std::net::IpAddr;
use std::time::Duration;

use sss_wire::internal::default_place;
use sss_wire::{Error, Location};

use crate::Context;
use crate::listen::Plan;

const OWN_TTL: Duration = Duration::from_secs(15);

/// Those on a wire that authenticates come first.
pub(crate) async fn own_locations(
    context: &Context,
    places: &[(Plan, u16)],
) -> Result<Vec<Location>, Error> {
    let mut locations = Vec::new();
    for (plan, port) in places {
        locations.push(location_of(context, plan, *port).await?);
    }
    locations.sort_by_key(|location| {
        !context
            .client
            .wires()
            .get(&location.protocol())
            .is_ok_and(|wire| wire.authenticates())
    });
    Ok(locations)
}

/// Registers a daemon that the configuration does not list, so that clients can still find it.
pub(crate) fn announce(context: &Context, plan: Plan, port: u16) {
    let context = context.clone();
    context.clone().spawn_with_grace(async move {
        let register = async {
            let location = location_of(&context, &plan, port)
                .await?
                .with_ttl(OWN_TTL)?;
            context
                .client
                .with_patience(Duration::MAX)
                .hold(location)
                .await
        };
        match context.stop.run_until_cancelled(register).await {
            Some(Ok(lease)) => {
                context.stopping().await;
                drop(lease.release().await);
            }
            Some(Err(error)) => tracing::error!("cannot register {}: {error}", context.component),
            None => {}
        }
    });
}

async fn location_of(context: &Context, plan: &Plan, port: u16) -> Result<Location, Error> {
    let host = Some(plan.host.clone()).filter(|host| {
        !host
            .parse::<IpAddr>()
            .is_ok_and(|host| host.is_unspecified())
    });
    let (wire, host) = default_place(context.client.wires(), Some(plan.wire.clone()), host).await?;
    Ok(Location::new(context.component, &host, port, &wire)?)
}
