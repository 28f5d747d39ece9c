//! Listing the gateway in the directory, where `sss-ctl status` and its senders find it.

use std::net::SocketAddr;
use std::time::Duration;

use sss_daemon::log::warn_throttled;
use sss_wire::{Client, Error, Lease, Location};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::GATEWAY;

const TTL: Duration = Duration::from_secs(15);
/// How often it checks that its address is the same, or tries again after a refusal.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps one socket listed until `stop`. The gateway serves all the same if that fails.
pub(crate) async fn keep_registered(
    client: Client,
    protocol: &str,
    socket: SocketAddr,
    stop: CancellationToken,
) {
    let client = client.with_patience(Duration::ZERO);
    let mut lease = None;
    loop {
        let pause = match update(&client, protocol, socket, &mut lease).await {
            Ok(()) => CHECK_INTERVAL,
            Err(error) => {
                warn_throttled!("`sss-ctl status` cannot show this gateway yet: {error}");
                match error {
                    Error::Refused(_) if !error.is_transient() => CHECK_INTERVAL,
                    _ => RETRY_INTERVAL,
                }
            }
        };
        if stop.run_until_cancelled(sleep(pause)).await.is_none() {
            break;
        }
    }
    if let Some(lease) = lease {
        drop(lease.release().await);
    }
}

async fn update(
    client: &Client,
    protocol: &str,
    socket: SocketAddr,
    lease: &mut Option<Lease>,
) -> Result<(), Error> {
    let address = match socket.ip() {
        any if any.is_unspecified() => client.own_address().await?,
        given => given,
    };
    let location = Location::new(GATEWAY, &address.to_string(), socket.port(), protocol)?;
    let location = location.with_ttl(TTL)?;
    if lease.as_ref().map(Lease::location) != Some(&location) {
        *lease = Some(client.hold(location).await?);
    }
    Ok(())
}
