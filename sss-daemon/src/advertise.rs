//! Telling others where this daemon listens.

use std::time::Duration;

use sss_net::Retry;
use sss_wire::Holding;
use sss_wire::advertise::{Advertised, Advertiser, LocalService};
use sss_wire::{Error, Location};

use crate::Context;
use crate::listen::Endpoint;

const OWN_TTL: Duration = Duration::from_secs(15);

/// Where the other replicas can reach this one. Locations on a wire that authenticates come first.
pub(crate) async fn own_locations(
    context: &Context,
    bound: &[(Endpoint, u16)],
) -> Result<Vec<Location>, Error> {
    let mut locations = Vec::new();
    for (endpoint, port) in bound {
        let choice = choose_with_retries(&advertiser(context, endpoint), context).await?;
        locations.push(Location::new(
            context.component,
            &choice.host,
            *port,
            &endpoint.wire,
        )?);
    }
    let wires = context.client.wires();
    locations.sort_by_key(|location| {
        !wires
            .get(&location.protocol())
            .is_ok_and(|wire| wire.authenticates())
    });
    Ok(locations)
}

/// Registers a daemon that the configuration does not list, so that clients can still find it.
pub(crate) fn register(context: &Context, endpoint: Endpoint, port: u16) {
    let context = context.clone();
    let component = context.component;
    let service = LocalService::new(advertiser(&context, &endpoint), move |choice| {
        Ok(Location::new(component, &choice.host, port, &endpoint.wire)?.with_ttl(OWN_TTL)?)
    });
    context.clone().spawn_with_grace(async move {
        let client = context.client.with_patience(Duration::MAX);
        match context
            .stop
            .run_until_cancelled(client.hold_local(service, Holding::Shared))
            .await
        {
            Some(Ok(lease)) => {
                context.stopping().await;
                drop(lease.release().await);
            }
            Some(Err(error)) => tracing::error!("cannot register {component}: {error}"),
            None => client.finish_cancelled_holds().await,
        }
    });
}

/// A host in `sss.conf` is how others know the daemon. One in `--listen` is only where it listens,
/// so `SSS_HOST` comes before that.
fn advertiser(context: &Context, endpoint: &Endpoint) -> Advertiser {
    let advertiser = Advertiser::new(context.client.wires(), &endpoint.wire);
    if context.options.listen.is_empty() {
        return advertiser.with_host(Some(endpoint.host.clone()));
    }
    advertiser.listening_as(&endpoint.host)
}

/// Chooses the host to advertise, and retries for as long as the failure may pass.
async fn choose_with_retries(
    advertiser: &Advertiser,
    context: &Context,
) -> Result<Advertised, Error> {
    let mut retry = Retry::within(Duration::MAX);
    loop {
        match advertiser.choose(context.client.timeout()).await {
            Err(error) if error.is_transient() => retry.pause_or(error).await?,
            outcome => return outcome,
        }
    }
}
