//! Reports the peers that connect to a server which is going to send.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use saga_message::{Endpoint, Error, ErrorKind, Metric, MetricEvents};

/// The peers of a server as they connect. Once this is dropped, later ones are refused.
pub(super) struct Arrivals {
    events: MetricEvents,
    /// The IP addresses of the peers by URL, or `None` once it is too late to connect.
    addresses: Arc<Mutex<Option<HashMap<String, String>>>>,
}

/// A peer that has connected.
pub(super) struct Arrival {
    pub(super) url: Arc<str>,
    pub(super) address: Option<String>,
}

impl Arrivals {
    /// Starts to watch `endpoint`, which must not be serving yet.
    pub(super) fn watch(endpoint: &Endpoint) -> Result<Self> {
        let addresses = Arc::new(Mutex::new(Some(HashMap::new())));
        let known = addresses.clone();
        endpoint.add_callback(Metric::Connect, move |event| {
            let mut known = known.lock().ok();
            let Some(known) = known.as_deref_mut().and_then(Option::as_mut) else {
                return Err(Error::new(ErrorKind::NoSuccess, "the transfer has begun"));
            };
            if let Some(address) = event.peer_address() {
                known.insert(event.value.to_string(), address.ip().to_string());
            }
            Ok(true)
        })?;
        Ok(Self {
            events: endpoint.metric_events(),
            addresses,
        })
    }

    /// Waits for the next peer.
    pub(super) async fn next(&mut self) -> Result<Arrival> {
        loop {
            let event = self
                .events
                .next()
                .await
                .context("the endpoint has closed")??;
            if event.metric == Metric::Connect {
                let known = self.addresses.lock().ok();
                let address = known.and_then(|mut known| known.as_mut()?.remove(&*event.value));
                return Ok(Arrival {
                    url: event.value,
                    address,
                });
            }
        }
    }
}

impl Drop for Arrivals {
    fn drop(&mut self) {
        if let Ok(mut addresses) = self.addresses.lock() {
            *addresses = None;
        }
    }
}
